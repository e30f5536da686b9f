"""Compiled programs kept between processes. Whatever goes wrong here costs only time.

To load a program is to run it, so only a folder and files that are the user's alone are read.
"""

import hashlib
import os
import pickle
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

VARIABLE = "BAYESEMU_CACHE"
MOST_BYTES = 200 * 2**20
SUFFIX = ".program"
CHECKSUM_BYTES = 32


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such bits, and keeps each user's cache folder private itself."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def folder() -> Path | None:
    """Return the folder, or None if the cache is off or others can write in it."""
    chosen = os.environ.get(VARIABLE, "")
    settings = jax.config.values
    if chosen.lower() in ("off", "0", "false") or not settings["jax_enable_compilation_cache"]:
        return None
    if (
        not chosen
        and (of_jax := settings["jax_compilation_cache_dir"])
        and "://" not in str(of_jax)
    ):
        chosen = os.path.join(of_jax, "bayesemu")
    root = Path(chosen or platformdirs.user_cache_dir("bayesemu", appauthor=False))
    own = root.expanduser() / "programs"
    own.mkdir(mode=0o700, parents=True, exist_ok=True)
    return own if _is_private(own.stat()) else None


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A loaded program would crash before."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


def _checksum(name: str, contents: bytes) -> bytes:
    return hashlib.sha256(name.encode() + contents).digest()


def read(name: str) -> Any:
    """Return the program of this name, or None."""
    with suppress(Exception):  # The loader's errors are of many kinds.
        if (own := folder()) is None:
            return None
        path = own / (name + SUFFIX)
        with path.open("rb") as file:
            is_private = _is_private(os.fstat(file.fileno()))
            checksum = file.read(CHECKSUM_BYTES)
            contents = file.read()
        if is_private and checksum == _checksum(name, contents):
            with suppress(OSError):
                path.touch()  # So that `trim` keeps what is in use.
            _link_lapack()
            code, inputs, outputs = pickle.loads(zlib.decompress(contents))
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend="cpu", execution_devices=jax.devices("cpu")[:1]
            )
    return None


def write(name: str, program: Any) -> None:
    with suppress(Exception):
        if (own := folder()) is None:
            return
        contents = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
        # It takes its name only when it is whole, since another process may be reading.
        handle, partial = tempfile.mkstemp(SUFFIX, dir=own)
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(name, contents) + contents)
        os.replace(partial, own / (name + SUFFIX))
        trim(own, MOST_BYTES)


def trim(own: Path, most_bytes: int) -> None:
    """Delete the programs that do not fit, beginning with the one that was used longest ago."""
    with os.scandir(own) as entries:
        kept = [(entry.stat(), entry.path) for entry in entries if entry.name.endswith(SUFFIX)]
    for status, path in sorted(kept, key=lambda each: -each[0].st_mtime):
        most_bytes -= status.st_size
        if most_bytes < 0:
            Path(path).unlink(missing_ok=True)

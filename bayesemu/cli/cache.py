"""Compiled code kept between commands, in the user's cache folder."""

import os
import platform
import sys
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 200 * 2**20


def folder() -> Path:
    if given := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(given) / "bayesemu"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "bayesemu"


def trim(cache: Path, most_bytes: int = MOST_BYTES) -> None:
    """Delete the oldest entries that do not fit."""
    entries = [(path.stat(), path) for path in cache.glob("*/*-cache")]
    for status, path in sorted(entries, key=lambda each: -each[0].st_mtime):
        most_bytes -= status.st_size
        if most_bytes < 0:
            path.unlink()


def keep_compiled_code() -> None:
    """JAX reads these settings when it is imported. Any that the user has made stand."""
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    if os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false"):
        return
    with suppress(OSError, RuntimeError):  # Without a home to write in, each command compiles.
        # The code is for one processor, and the machines of a cluster share a home.
        own = folder() / (platform.node() or "local")
        own.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(own, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(own)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
            trim(folder())

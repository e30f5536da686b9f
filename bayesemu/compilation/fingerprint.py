"""The name of a program on disk: a hash of everything that could change it."""

import hashlib
import os
import platform
import sys
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, reduce
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bayesemu.compilation import placement

PACKAGE = Path(__file__).parents[1]
LIBRARIES = ("jaxlib", "numpy", "numpyro", "optax", "scipy")
# Code from anywhere else is a user's. It may read globals or files, so nothing vouches for it.
KNOWN_CODE = ("bayesemu", "builtins", "jax", "numpyro")
# Those that a host may change from one call to the next, and that change what a program computes.
SETTINGS = (
    *("jax_enable_x64", "jax_default_device", "jax_default_matmul_precision"),
    *("jax_default_prng_impl", "jax_threefry_partitionable"),
)
PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU part")


class _Unknown(Exception):
    """Raised for an object whose text would not say all that it does."""


def _files() -> list[tuple[str, int, int]]:
    """Return the path, the size and the time of each source file."""
    found = []
    with suppress(OSError):
        for path in sorted(map(str, PACKAGE.rglob("*.py"))):
            status = os.stat(path)
            found.append((path, status.st_size, status.st_mtime_ns))
    return found


# Python runs the source as it was when it was imported, whatever has been edited since.
_IMPORTED = _files()


def source_is_unchanged() -> bool:
    return bool(_IMPORTED) and _files() == _IMPORTED


@cache
def _source() -> str:
    """Hash the package, or return nothing if its files may not be the code that is running."""
    digest = hashlib.sha256()
    with suppress(OSError):
        for path, _, _ in _IMPORTED:
            digest.update(path.removeprefix(str(PACKAGE)).encode() + Path(path).read_bytes())
    return digest.hexdigest() if source_is_unchanged() else ""


@cache
def _processor() -> list[str]:
    """The machines of a cluster share a home, and code for one may crash another."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        first = lines.read(2**14).partition("\n\n")[0].splitlines()
        if found := [line for line in first if line.startswith(PROCESSOR_FIELDS)]:
            return found
    return [platform.machine(), platform.processor(), platform.node()]


@cache
def _libraries() -> list[str]:
    return [sys.version, *map(version, LIBRARIES)]


def settings() -> tuple[Any, ...]:
    return tuple([getattr(jax.config, name, None) for name in SETTINGS])


def _surroundings() -> list[Any]:
    options = {name: each for name, each in jax.config.values.items() if "cache" not in name}
    # XLA splits its loops by the number of cores, and that changes the order of their sums.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    flags = os.environ.get("XLA_FLAGS")
    return [jax.__version__, _libraries(), _processor(), cores, flags, sorted(options.items())]


def _name_of(code: Any) -> str:
    """Name a class or a function. One that its name does not lead back to may be a closure."""
    module = getattr(code, "__module__", None) or ""
    name = getattr(code, "__qualname__", "")
    found = reduce(
        lambda at, part: getattr(at, part, None), name.split("."), sys.modules.get(module)
    )
    is_itself = code is found or code is getattr(found, "__wrapped__", None)
    if module.partition(".")[0] not in KNOWN_CODE or not is_itself:
        raise _Unknown
    return f"{module}.{name}"


def _describe(value: Any) -> Any:
    """Turn the static part of some arguments into nested lists, whose text is always the same."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.generic):
        return value
    if value is type(None) or isinstance(value, np.dtype):
        return str(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [_describe(value.node_data()), *map(_describe, value.children())]
    if isinstance(value, tuple | list):
        return [_name_of(type(value)), *map(_describe, value)]
    if is_dataclass(value) and not isinstance(value, type):
        parts = [getattr(value, each.name) for each in fields(value)]
        return [_name_of(type(value)), *map(_describe, parts)]
    return _name_of(value)


def of_program(*parts: Any) -> str | None:
    """Name the program that these make. One that holds a user's code has no name."""
    if placement.device() != placement.processor() or not _source():
        return None
    try:
        described = [_source(), _surroundings(), _describe(parts)]
    except _Unknown:
        return None
    return hashlib.sha256(repr(described).encode()).hexdigest()

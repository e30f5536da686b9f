"""How code is compiled, and how it is kept from using up the process's memory maps.

Each new shape of data maps hundreds of small pieces of code, which JAX keeps. Linux allows a
process 65,530 maps by default, and the compiler then crashes it without a message.
"""

import math
import time
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The first halves the time to compile, and the second lets loops use AVX-512.
WANTED_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
MOST_SHARE = 0.75
# Counting takes milliseconds, and compiling maps a few hundred pieces in a second.
SECONDS_BETWEEN_COUNTS = 5.0

_last_count = -math.inf


@cache
def _known_options() -> dict[str, Any]:
    """XLA's options come and go between releases, and it refuses one that it does not know."""
    known = {}
    for name, value in WANTED_OPTIONS.items():
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit` with our options, for a function that no other compiled function calls."""

    @cache  # Not on import, which must leave JAX's devices free to be set up.
    def with_options() -> Any:
        return jax.jit(function, compiler_options=_known_options())

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return with_options()(*arguments, **keywords)

    return call


def share_of_maps() -> float:
    """How much of its limit the process has used, or 0 on a system that states none."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def make_room() -> None:
    """Near the limit, drop all compiled code. What is used again is compiled again."""
    global _last_count
    if time.monotonic() - _last_count >= SECONDS_BETWEEN_COUNTS:
        _last_count = time.monotonic()
        if share_of_maps() > MOST_SHARE:
            jax.clear_caches()

"""How code is compiled, and how it is kept from using up the process's memory maps.

Each new shape of data maps hundreds of small pieces of code, which JAX keeps. Linux allows a
process 65,530 maps by default, and the compiler then crashes it without a message.
"""

import math
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

WANTED_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # Halves the time to compile.
    "xla_cpu_parallel_codegen_split_count": 1,  # Saves a quarter more. Our threads fill the cores.
    "xla_cpu_prefer_vector_width": 512,  # Lets loops use AVX-512.
}
# LLVM's levels. Its higher ones only take longer.
OPTIMISED = 1
PLAIN = 0
# Entries of kernel matrices that plain code gets through in the time that optimising would take.
PLAIN_WORK = 10**7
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


class Compiled(Generic[Arguments, Result]):
    """`jax.jit` with our options, for a function that no other compiled function calls.

    `plain` is not optimised: it compiles five times faster, and its loops run three times slower.
    The two round differently, so a choice between them must rest on sizes alone.
    """

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        # Not on import, which must leave JAX's devices free to be set up.
        self._at_level = cache(
            lambda level: jax.jit(
                function,
                compiler_options=_known_options() | {"xla_backend_optimization_level": level},
            )
        )

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return self._at_level(OPTIMISED)(*arguments, **keywords)

    def plain(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return self._at_level(PLAIN)(*arguments, **keywords)

    def for_work(self, entries: float) -> Callable[Arguments, Result]:
        """Whichever is the sooner done with so many entries of kernel matrices."""
        return self.plain if entries < PLAIN_WORK else self


def compiled(function: Callable[Arguments, Result]) -> Compiled[Arguments, Result]:
    return Compiled(function)


def compiled_plainly(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile without optimising, for a function that never has much to do."""
    return Compiled(function).plain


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

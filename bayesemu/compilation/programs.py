"""Functions that compile once for each structure of their arguments.

`jax.jit` must trace a function before it can look for it on disk, and tracing a NumPyro model takes
as long as compiling it. So programs are looked up here, by their arguments alone.
"""

import math
import threading
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from bayesemu.compilation import disk, fingerprint, placement

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Tree = TypeVar("Tree")

# They are for the CPU. Any other back end keeps its own defaults.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # Halves the time to compile.
    "xla_cpu_parallel_codegen_split_count": 1,  # Saves a quarter more. Our threads fill the cores.
    "xla_cpu_prefer_vector_width": 512,  # Lets loops use AVX-512.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # It makes two loops of every sum.
}
# LLVM's levels. Its higher ones only take longer.
OPTIMISED = 1
PLAIN = 0
# Entries of kernel matrices that plain code gets through in the time that optimising would take.
PLAIN_WORK = 10**7
# Each program maps hundreds of small pieces of code. Linux allows a process 65,530 maps by
# default, and the compiler then crashes it without a message.
MOST_SHARE = 0.75
# Counting takes milliseconds, and compiling maps a few hundred pieces in a second.
SECONDS_BETWEEN_COUNTS = 5.0

_programs: dict[Any, Any] = {}
_compiling: dict[Any, threading.Lock] = {}
_last_count = -math.inf


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _known_options() -> dict[str, Any]:
    """XLA's options come and go between releases, and it refuses one that it does not know."""
    if _are_known(CPU_OPTIONS):
        return CPU_OPTIONS
    return {name: value for name, value in CPU_OPTIONS.items() if _are_known({name: value})}


def options_for(level: int) -> dict[str, Any]:
    if placement.device().platform != "cpu":
        return {}
    return _known_options() | {"xla_backend_optimization_level": level}


@cache
def _hits_of_jax() -> list[str]:
    """List the hits in JAX's own cache. A program from there would be saved without its code."""
    hits: list[str] = []

    def listen(event: str, **details: Any) -> None:
        if event.endswith("compilation_cache/cache_hits"):
            hits.append(event)

    jax.monitoring.register_event_listener(listen)
    return hits


@cache
def _reuse_scratch_memory() -> None:
    """Free one large block, after which glibc keeps freed blocks of up to its size for reuse.

    Otherwise each call maps its scratch matrices afresh, which takes a third of a gradient's time.
    """
    np.empty(2**25 - 2**16, np.uint8)


def _is_inlined(leaves: list[Any]) -> bool:
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return traced or jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _form(leaf: Any) -> tuple[tuple[int, ...], Any]:
    try:
        return leaf.shape, leaf.dtype
    except AttributeError:  # One of Python's own numbers.
        return (), np.dtype(type(leaf))


class Compiled(Generic[Arguments, Result]):
    """`jax.jit` with our options and our cache. Its arguments are positional.

    `plain` is not optimised: it compiles three times faster, and its loops run three times slower.
    The two round differently, so a choice between them must rest on sizes alone.
    """

    def __init__(self, function: Callable[Arguments, Result], level: int = OPTIMISED) -> None:
        self.__wrapped__ = function
        self._level = level
        self._inlined: Any = jax.jit(function)
        self.plain: Compiled[Arguments, Result] = (
            self if level == PLAIN else Compiled(function, PLAIN)
        )

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        assert not keywords, "A compiled function takes its arguments by position."
        leaves, structure = jax.tree.flatten(arguments)
        if _is_inlined(leaves):
            return self._inlined(*arguments)
        return self._program(leaves, structure)(*leaves)

    def for_work(self, entries: float) -> "Compiled[Arguments, Result]":
        """Choose the plain or the optimised program, by the kernel entries to be computed."""
        return self.plain if entries < PLAIN_WORK else self

    def of_last(self, *arguments: Any) -> Callable[[Any], Result]:
        """Bind all but the last argument, which must be one array of a fixed shape.

        The others are flattened only once, which matters when a call takes microseconds.
        """
        leaves, structure = jax.tree.flatten(arguments)
        if _is_inlined(leaves):
            return lambda last: self._inlined(*arguments[:-1], last)
        program = self._program(leaves, structure)
        others = jax.device_put(leaves[:-1])
        return lambda last: program(*others, last)

    def _program(self, leaves: list[Any], structure: Any) -> Any:
        forms = tuple(map(_form, leaves))
        key = self, structure, forms, fingerprint.settings()
        if (program := _programs.get(key)) is None:
            # Threads that want the same program wait for the first of them.
            with _compiling.setdefault(key, threading.Lock()):
                if (program := _programs.get(key)) is None:
                    program = _programs[key] = self._load_or_compile(structure, forms)
        return program

    def _load_or_compile(self, structure: Any, forms: tuple[Any, ...]) -> Any:
        _reuse_scratch_memory()
        name = fingerprint.of_program(self.__wrapped__, self._level, structure, forms)
        if name and (program := disk.read(name)):
            return program

        def flat(*leaves: Any) -> Result:
            return self.__wrapped__(*structure.unflatten(leaves))  # type: ignore[call-arg]

        # With its fingerprint, JAX's own cache seldom has a program that ours lacks.
        flat.__name__ = f"{self.__wrapped__.__name__}_{(name or '')[:12]}"
        canonical = jax.dtypes.canonicalize_dtype
        shapes = [jax.ShapeDtypeStruct(shape, canonical(dtype)) for shape, dtype in forms]
        lowered = jax.jit(flat).lower(*shapes)
        hits = len(_hits_of_jax())
        program = lowered.compile(options_for(self._level))
        if name and hits == len(_hits_of_jax()) and fingerprint.source_is_unchanged():
            disk.write(name, program)
        return program


def compiled(function: Callable[Arguments, Result]) -> Compiled[Arguments, Result]:
    return Compiled(function)


def compiled_plainly(function: Callable[Arguments, Result]) -> Compiled[Arguments, Result]:
    """Compile without optimising, for a function that never has much to do."""
    return Compiled(function, PLAIN)


def on_device(tree: Tree) -> Tree:
    """Move its arrays once, for many calls. Python's numbers stay, so that NumPy can read them."""
    return jax.tree.map(lambda leaf: leaf if type(leaf) is float else jax.device_put(leaf), tree)


def share_of_maps() -> float:
    """How much of its limit the process has used, or 0 on a system that states none."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def forget() -> None:
    """Drop all the programs of this process. What is used again is loaded or compiled again."""
    _programs.clear()
    _compiling.clear()
    jax.clear_caches()


def make_room() -> None:
    global _last_count
    if time.monotonic() - _last_count >= SECONDS_BETWEEN_COUNTS:
        _last_count = time.monotonic()
        if share_of_maps() > MOST_SHARE:
            forget()

"""Users' functions and classes among a model's options. Files name them, and never hold them."""

import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from bayesemu.inference.target import trace_alone
from bayesemu.process.density import Density
from bayesemu.process.parameters import free_sites

MARK = "<user code>"


def _map(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply a function to each piece of code, or to each mark that stands for one."""
    if callable(tree) or (isinstance(tree, Mapping) and MARK in tree):
        return function(tree)
    if isinstance(tree, Mapping):
        return {key: _map(function, each) for key, each in tree.items()}
    return [_map(function, each) for each in tree] if isinstance(tree, list | tuple) else tree


def pieces_of_code(tree: Any) -> list[Any]:
    """The different ones, in order."""
    found: list[Any] = []
    _map(lambda code: code in found or found.append(code), tree)  # type: ignore[func-returns-value]
    return found


def name_of(code: Any) -> str:
    return getattr(code, "__name__", type(code).__name__)


def with_marks(tree: Any) -> Any:
    found = pieces_of_code(tree)
    return _map(lambda code: {MARK: found.index(code), "name": name_of(code)}, tree)


def with_code(tree: Any, found: list[Any]) -> Any:
    return _map(lambda mark: found[mark[MARK]], tree)


def digest(density: Density, points: np.ndarray) -> str:
    """Hash the program that the density now is.

    JAX knows a function by its identity, and would reuse what it compiled even if a global value
    that the function reads has changed since.
    """

    def everything(density: Density, points: np.ndarray) -> Any:
        guesses = {site.name: site.value for site in free_sites(density.parameters)}
        trace = trace_alone(handlers.substitute(density, guesses))
        process = trace.pop("y")["fn"]
        sites = [site for site in trace.values() if site["type"] == "sample"]
        return (
            [site["fn"].log_prob(site["value"]) for site in sites],
            [site["value"] for site in trace.values() if site["type"] == "deterministic"],
            process.marginals(process.condition(), density.runs.features(points), np.ones(())),
        )

    program = jax.make_jaxpr(everything)(density, points)
    found = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(program)).encode())
    for constant in program.consts:
        found.update(np.asarray(constant).tobytes())
    return found.hexdigest()

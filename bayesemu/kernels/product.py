"""Kernels that are a product of one factor for each input, plus a constant noise."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from bayesemu.kernels.kernel import Constant, Kernel, Nugget, Product, Sum, between, terms
from bayesemu.kernels.others import Periodic
from bayesemu.kernels.radial import PowerExponential, SquaredExponential
from bayesemu.numerics.records import Array


def _inputs(kernel: Kernel, count: int) -> set[int]:
    chosen = (getattr(term, "inputs", ()) for term in terms(kernel))
    return {at for each in chosen for at in (range(count) if each is None else each)}


def _is_noisy(kernel: Kernel) -> bool:
    return any(isinstance(term, Nugget) for term in terms(kernel))


def _is_only_noise(kernel: Kernel) -> bool:
    if isinstance(kernel, Sum):
        return _is_only_noise(kernel.left) and _is_only_noise(kernel.right)
    if isinstance(kernel, Product) and isinstance(kernel.left, Constant):
        return _is_only_noise(kernel.right)
    if isinstance(kernel, Product) and isinstance(kernel.right, Constant):
        return _is_only_noise(kernel.left)
    return isinstance(kernel, Nugget)


def _atoms(kernel: Any, count: int) -> list[Kernel] | None:
    """Kernels whose product is the smooth part. Each has one input, or splits over its own."""
    if not _is_noisy(kernel) and len(_inputs(kernel, count)) <= 1:
        return [kernel]
    if isinstance(kernel, Sum):
        if _is_only_noise(kernel.left):
            return _atoms(kernel.right, count)
        return _atoms(kernel.left, count) if _is_only_noise(kernel.right) else None
    if isinstance(kernel, Product):
        scaled = isinstance(kernel.left, Constant) or isinstance(kernel.right, Constant)
        left = _atoms(kernel.left, count)
        right = _atoms(kernel.right, count)
        return left + right if left and right and (scaled or not _is_noisy(kernel)) else None
    splits = isinstance(kernel, PowerExponential) and kernel._by_input
    return [kernel] if splits or isinstance(kernel, SquaredExponential | Periodic) else None


def is_product(kernel: Kernel, count: int) -> bool:
    """Say whether a bound kernel of so many inputs is a product of one for each."""
    return _atoms(kernel, count) is not None


def factors(kernel: Kernel, left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
    """Give each input's matrix between these values of it and those."""
    count = len(left)
    found = []
    for at in range(count):
        # With the other inputs equal, their factors are 1.
        one, other = (jnp.outer(each[at], jnp.arange(count) == at) for each in (left, right))
        factor = jnp.ones((len(one), len(other)))
        for atom in _atoms(kernel, count) or ():
            if at in (_inputs(atom, count) or {0}):
                factor *= between(atom, one, other)
        found.append(factor)
    return tuple(found)

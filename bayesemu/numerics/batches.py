"""Functions of one structure as one loop, so that a program does not grow with their number."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from bayesemu.numerics.records import Array, record, static


@record
class Batch:
    """Functions that are pytrees, with their leaves stacked."""

    functions: Any
    alone: bool = static()  # One function needs no stacking, and no loop.

    def __call__(self, points: Array) -> Any:
        """Return their results, with the functions along a new first axis."""
        if self.alone:
            return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[None], self.functions(points))
        return jax.lax.map(lambda function: function(points), self.functions)


def in_batches(
    functions: Sequence[Callable[[Array], Any]], owners: Sequence[int]
) -> list[tuple[list[int], Batch]]:
    """Group functions by structure, with their positions. No group has one owner twice."""
    groups: dict[Any, list[int]] = {}
    seen = Counter[Any]()
    for at, (function, owner) in enumerate(zip(functions, owners, strict=True)):
        leaves, structure = jax.tree.flatten(function)
        form = structure, tuple(map(np.shape, leaves))
        seen[form, owner] += 1
        groups.setdefault((form, seen[form, owner]), []).append(at)

    def batch(each: list[Any]) -> Batch:
        if len(each) == 1:
            return Batch(each[0], True)
        return Batch(jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *each), False)

    return [(places, batch([functions[at] for at in places])) for places in groups.values()]

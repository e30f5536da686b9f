"""What a trend is a polynomial in: the inputs, expressions in them, or a function's columns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, check_choice, only_jax
from bayesemu.numerics.records import Array, namespace
from bayesemu.process.expressions import Expression, evaluate


@dataclass(frozen=True)
class Derived:
    """The first columns of the points, and then expressions in them."""

    count: int
    expressions: tuple[Expression, ...]

    def __call__(self, points: Array) -> Any:
        with np.errstate(all="ignore"):  # Those who ask check that the values are finite.
            more = [evaluate(each, points) for each in self.expressions]
        return namespace(points).column_stack([points[:, : self.count], *more])


class Columns:
    """What a trend's function is given: an array (points, inputs) that also knows their names."""

    def __init__(self, values: Array, names: tuple[str, ...]) -> None:
        self._values = values
        self._names = names

    def __getitem__(self, key: Any) -> Array:
        if not isinstance(key, str):
            return self._values[key]
        check_choice("input in the trend's function:", key, self._names)
        return self._values[:, self._names.index(key)]

    def __len__(self) -> int:
        return len(self._values)

    def __jax_array__(self) -> Array:
        return self._values

    def __getattr__(self, name: str) -> Any:
        return self[name] if name in self._names else getattr(self._values, name)


def _forward(name: str) -> Callable[..., Any]:
    return lambda columns, *others: getattr(columns._values, name)(*others)


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(Columns, _method, _forward(_method))


@dataclass(frozen=True)
class OfFunction:
    """The columns that a user's function gives."""

    function: Callable[[Any], Any]
    names: tuple[str, ...]

    def labelled(self, points: Array) -> dict[str, Array]:
        given = self.function(Columns(jnp.asarray(points)[:, : len(self.names)], self.names))
        if not isinstance(given, Mapping | list | tuple):
            given = [given]
        wrong = InputError(
            "A trend's function must give its regressors: a list or a dict of columns, or an array "
            f"with a row for each point. For {len(points)} points it gave {given!r}."
        )
        labelled: dict[str, Array] = {}
        for key, value in given.items() if isinstance(given, Mapping) else enumerate(given):
            try:
                block = jnp.asarray(value, float)
            except (TypeError, ValueError):
                raise wrong from None
            if block.ndim > 2 or block.shape[:1] not in ((), (len(points),)):
                raise wrong
            for at, column in enumerate(block.T if block.ndim == 2 else [block]):
                label = f"{key}[{at}]" if block.ndim == 2 else str(key)
                label = label if isinstance(given, Mapping) else f"term {len(labelled) + 1}"
                labelled[label] = jnp.broadcast_to(column, len(points))
        if not labelled:
            raise wrong
        return labelled

    def __call__(self, points: Array) -> Any:
        return namespace(points).stack([*self.labelled(points).values()], axis=1)

    def labels(self, runs: Runs) -> tuple[str, ...]:
        found: list[str] = []
        with only_jax("A trend's function"):
            jax.eval_shape(lambda points: found.extend(self.labelled(points)), runs.x)
        return tuple(found)

"""What every kernel does, and sums, products and noise."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.inputs import read_inputs
from bayesemu.errors import InputError, check_choice, counted, listing
from bayesemu.numerics.gaussian import add_diagonal
from bayesemu.numerics.records import Array, record
from bayesemu.runtime import float64


class Kernel(ABC):
    """What every kernel offers: `+`, `*`, scaling, and a call for its matrix.

    Examples:
        >>> 2 * be.kernels.Matern52(1.0) + be.kernels.Nugget(0.01)
    """

    __array_ufunc__ = None  # So that a NumPy number times a kernel is left to the kernel.

    def __call__(self, X: Any, other: Any = None) -> Any:
        """The covariance matrix between two sets of points.

        Args:
            X: A row for each point and a column for each input.
            other: More points. Without them the result is that of X with itself, and any `Nugget`
                is on its diagonal. A nugget never enters between two sets.

        Examples:
            >>> (be.kernels.Matern52(2.0) + be.kernels.Nugget(0.1))([[0.0], [1.0]])
        """
        if isinstance(X, jax.Array):
            left = X.reshape(len(X), -1)
            names = [f"x{at}" for at in range(X[0].size)]
            right = None if other is None else jnp.reshape(other, (-1, len(names)))
            return _matrix(bind(self, names), left, right)
        x, _, inputs = read_inputs(X)
        with float64():
            points = None if other is None else inputs.match(other)[0]
            matrix = _matrix(bind(self, inputs.names), x, points)
        return matrix if isinstance(matrix, jax.core.Tracer) else np.array(matrix)

    def __add__(self, other: Any) -> "Kernel":
        return Sum(self, _as_kernel(other))

    def __radd__(self, other: Any) -> "Kernel":
        return self if isinstance(other, int) and not other else Sum(_as_kernel(other), self)

    def __mul__(self, other: Any) -> "Kernel":
        return Product(self, _as_kernel(other))

    def __rmul__(self, other: Any) -> "Kernel":
        return Product(_as_kernel(other), self)

    def __truediv__(self, divisor: Any) -> "Kernel":
        return self * (1 / divisor)

    @abstractmethod
    def _between(self, left: Array, right: Array) -> Array: ...

    def _variances(self, points: Array) -> tuple[Array, Array]:
        return jnp.ones(len(points)), jnp.zeros(len(points))

    def _bound(self, names: Sequence[str]) -> Self:
        """Checked, and with the positions of its inputs in place of their names."""
        return self

    def __repr__(self) -> str:
        given = {each.name: getattr(self, each.name) for each in fields(self)}  # type: ignore[arg-type]
        words = [f"{name}={_show(value)}" for name, value in given.items() if value is not None]
        return f"{type(self).__name__}({', '.join(words)})"


def between(kernel: Kernel, left: Array, right: Array) -> Array:
    """(left, right), without noise, for a bound kernel and points in the data's units."""
    return kernel._between(left, right)


def of_both(function: Callable[[Array], Array], left: Array, right: Array) -> tuple[Any, Any]:
    """Map two sets of points. One set that is given twice is traced and differentiated once."""
    mapped = function(left)
    return mapped, mapped if right is left else function(right)


def variances(kernel: Kernel, points: Array) -> tuple[Array, Array]:
    """The variance of the smooth process and that of the noise, at each point."""
    return kernel._variances(points)


def with_noise(
    kernel: Kernel, points: Array, jitter: Any = 0.0, known: Any = 0.0, present: Any = None
) -> Array:
    """The covariance of runs at the points. The jitter is a share of the smooth variance.

    A run whose `present` is 0 has a row of the identity.
    """
    smooth, noise = kernel._variances(points)
    matrix = kernel._between(points, points)
    diagonal = noise + known + jitter * smooth
    if present is None:
        return add_diagonal(matrix, diagonal)
    return add_diagonal(jnp.outer(present, present) * matrix, present * diagonal + (1 - present))


def _matrix(kernel: Kernel, left: Array, right: Array | None) -> Array:
    return with_noise(kernel, left) if right is None else between(kernel, left, right)


def bind(kernel: Kernel, names: Sequence[str]) -> Kernel:
    """The kernel for arrays whose columns are these inputs."""
    return map_terms(lambda term: term._bound(names), kernel)


def map_terms(function: Callable[[Kernel], Kernel], kernel: Kernel) -> Kernel:
    if isinstance(kernel, Sum | Product):
        return type(kernel)(map_terms(function, kernel.left), map_terms(function, kernel.right))
    return function(kernel)


def terms(kernel: Kernel) -> Iterator[Kernel]:
    """The kernels that it is made of, besides sums and products."""
    if isinstance(kernel, Sum | Product):
        yield from (*terms(kernel.left), *terms(kernel.right))
    else:
        yield from (kernel, *(terms(kernel.kernel) if isinstance(kernel, Wrapping) else ()))


def _show(value: Any) -> str:
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    known = isinstance(value, np.ndarray | np.generic | tuple)
    return repr(np.asarray(value).tolist() if known else value)


def _as_kernel(value: Any) -> Kernel:
    if isinstance(value, Kernel):
        return value
    if isinstance(value, numbers.Real | np.ndarray | jax.Array):
        return Constant(value)
    raise InputError(f"A kernel combines with another kernel or a number, not with {value!r}.")


def check_values(
    what: str, value: Any, shapes: Sequence[tuple[int, ...]], wording: str, allowed: Callable
) -> None:
    """A sampled value has only its shape to check."""
    leaves = jax.tree.leaves(value, is_leaf=lambda each: hasattr(each, "log_prob"))
    if any(hasattr(leaf, "log_prob") for leaf in leaves):
        raise InputError(
            f"{what} is a distribution, but kernels hold values. Draw it with numpyro.sample, in a "
            "function for Custom."
        )
    if not leaves or not all(isinstance(leaf, numbers.Real | Array) for leaf in leaves):
        raise InputError(f"{what} must be {wording}, not {value!r}.")
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    values = jnp.asarray(value) if traced else np.asarray(value, float)
    if values.shape not in shapes:
        others = "".join(f", or shape {shape}" for shape in shapes[1:])
        raise InputError(f"{what} has shape {values.shape}. Give one number{others}.")
    if not traced and not np.all(allowed(values) & np.isfinite(values)):
        raise InputError(f"{what} must be {wording}, not {_show(values)}.")


class Wrapping(Kernel):
    """Another kernel, changed by a function of all the inputs."""

    kernel: Kernel
    inputs = None


class OfInputs(Kernel):
    """A kernel of the inputs that `inputs` names, or of all."""

    inputs: Any

    def __post_init__(self) -> None:
        inputs = [self.inputs] if isinstance(self.inputs, str | int) else self.inputs
        for each in fields(self):  # type: ignore[arg-type]
            value = getattr(self, each.name)
            value = value.squeeze().to_pandas() if isinstance(value, xr.DataArray) else value
            if each.name != "inputs" and isinstance(value, Mapping | pd.Series):
                inputs = list(value.keys()) if inputs is None else inputs
                if lacking := [name for name in inputs if name not in value]:
                    raise InputError(f"{each.name} has no value for {listing(lacking)}.")
                object.__setattr__(self, each.name, [value[name] for name in inputs])
        object.__setattr__(self, "inputs", None if inputs is None else tuple(inputs))

    def _chosen(self, points: Array) -> Array:
        if self.inputs is None:
            return points
        return jnp.stack([points[:, at] for at in self.inputs], axis=1)

    def _centred(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Differences are all that count, and an offset would cost them digits."""
        left, right = of_both(self._chosen, left, right)
        origin = jax.lax.stop_gradient(right[0])
        return of_both(lambda points: points - origin, left, right)

    def _bound(self, names: Sequence[str]) -> Self:
        kind = type(self).__name__
        positions = []
        for each in self.inputs or ():
            if not (isinstance(each, numbers.Integral) and 0 <= int(each) < len(names)):
                check_choice(f"input of {kind}:", each, names)
            positions.append(names.index(each) if isinstance(each, str) else int(each))
        if self.inputs is not None and not 0 < len(set(positions)) == len(positions):
            raise InputError(f"{kind} needs at least one input, and each only once.")
        self._check(len(positions or names))
        return replace(self, inputs=tuple(positions) or None)  # type: ignore[type-var]

    def _check(self, count: int) -> None:
        """Check the values, given the number of inputs."""

    def _check_positive(self, name: str, count: int) -> None:
        what = f"The {name} of {type(self).__name__}, over {counted(count, 'input')},"
        check_values(what, getattr(self, name), [(), (count,)], "positive", lambda each: each > 0)


@record
class Constant(Kernel):
    """What a number stands for, among kernels."""

    value: Any

    def _between(self, left: Array, right: Array) -> Array:
        return jnp.full((len(left), len(right)), self.value, float)

    def _variances(self, points: Array) -> tuple[Array, Array]:
        return jnp.full(len(points), self.value, float), jnp.zeros(len(points))

    def _bound(self, names: Sequence[str]) -> Self:
        what = "A number that scales or is added to a kernel"
        check_values(what, self.value, [()], "0 or more", lambda each: each >= 0)
        return self

    def __repr__(self) -> str:
        return _show(self.value)


@record
class Nugget(Kernel):
    """Noise, which is independent between runs even at the same inputs.

    Args:
        variance: Its size, on the scale of the kernels that it is added to.

    Examples:
        >>> be.kernels.Matern52(2.0) + be.kernels.Nugget(1e-4)
    """

    variance: Any

    def _between(self, left: Array, right: Array) -> Array:
        return jnp.zeros((len(left), len(right)))

    def _variances(self, points: Array) -> tuple[Array, Array]:
        return jnp.zeros(len(points)), jnp.full(len(points), self.variance, float)

    def _bound(self, names: Sequence[str]) -> Self:
        what = "The variance of a Nugget"
        check_values(what, self.variance, [()], "0 or more", lambda each: each >= 0)
        return self


@record
class Sum(Kernel):
    left: Kernel
    right: Kernel

    def _between(self, left: Array, right: Array) -> Array:
        return self.left._between(left, right) + self.right._between(left, right)

    def _variances(self, points: Array) -> tuple[Array, Array]:
        one = self.left._variances(points)
        other = self.right._variances(points)
        return one[0] + other[0], one[1] + other[1]

    def __repr__(self) -> str:
        return f"{self.left} + {self.right}"


@record
class Product(Kernel):
    left: Kernel
    right: Kernel

    def _between(self, left: Array, right: Array) -> Array:
        return self.left._between(left, right) * self.right._between(left, right)

    def _variances(self, points: Array) -> tuple[Array, Array]:
        smooth, noise = self.left._variances(points)
        other = self.right._variances(points)
        return smooth * other[0], (smooth + noise) * other[1] + noise * other[0]

    def __repr__(self) -> str:
        both = self.left, self.right
        return " * ".join(f"({each})" if isinstance(each, Sum) else str(each) for each in both)

"""A model's `kernel` option: a name, or kernels whose lengthscales may be left for it to learn."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from bayesemu.errors import InputError, check_choice
from bayesemu.kernels import others, radial
from bayesemu.kernels.kernel import Constant, Kernel, Nugget, Product, Sum, bind, map_terms, terms
from bayesemu.kernels.radial import PowerExponential, Radial
from bayesemu.numerics.records import Array, record

NAMED: dict[str, Any] = {
    "squared_exponential": radial.SquaredExponential,
    "matern52": radial.Matern52,
    "matern32": radial.Matern32,
    "exponential": radial.Exponential,
    "power_exponential": PowerExponential,
}
# The only classes that a saved file can name.
_COMBINING = (Constant, Nugget, Product, Sum)
_OTHERS = (others.Categorical, others.Function, others.Linear, others.Periodic)
_SAVED: dict[str, Any] = {kind.__name__: kind for kind in (*NAMED.values(), *_COMBINING, *_OTHERS)}


def _is_open(term: Any) -> bool:
    return isinstance(term, Radial) and term.lengthscale is None


@record
class Family:
    """A function from a lengthscale for each input to a kernel, as `Matern52` is."""

    kernel: Kernel  # Bound.

    def __call__(self, lengthscale: Array | None) -> Kernel:
        def filled(term: Any) -> Kernel:
            if not _is_open(term) or lengthscale is None:
                return term
            whole = term.inputs is None or not np.ndim(lengthscale)
            own = lengthscale if whole else [lengthscale[at] for at in term.inputs]
            return replace(term, lengthscale=own)

        return map_terms(filled, self.kernel)

    def learned(self, count: int) -> np.ndarray:
        """Mark the inputs that have a lengthscale to be learned."""
        used = np.zeros(count, bool)
        for term in filter(_is_open, terms(self.kernel)):
            used[list(getattr(term, "inputs", None) or range(count))] = True
        return used

    @property
    def is_radial(self) -> bool:
        """Whether it is one function of the distance over all the inputs."""
        kernel: Any = self.kernel
        one_power = not np.ndim(getattr(kernel, "power", 0))
        return _is_open(kernel) and kernel.inputs is None and one_power


def check_kernel(kernel: Any) -> None:
    if isinstance(kernel, Kernel):
        kernel_to_tree(kernel)
    elif isinstance(kernel, type) and issubclass(kernel, Kernel):
        raise InputError(f"kernel is the class {kernel.__name__}. Call it: {kernel.__name__}().")
    else:
        check_choice("kernel", kernel, NAMED)


def family_of(kernel: str | Kernel, power: float, names: Sequence[str]) -> Family:
    if isinstance(kernel, str):
        named = NAMED[kernel]
        return Family(named(power=np.array(float(power))) if named is PowerExponential else named())

    def bound(term: Any) -> Kernel:
        if not _is_open(term):
            return bind(term, names)
        checked: Any = bind(replace(term, lengthscale=1.0), names)
        return replace(checked, lengthscale=None)

    # As plain data has it, so that a loaded emulator is the same to the last digit.
    return Family(map_terms(bound, kernel_from_tree(kernel_to_tree(kernel))))


def kernel_to_tree(kernel: Any) -> dict[str, Any]:
    """Plain data, but for the function of a `Function`."""
    if _SAVED.get(name := type(kernel).__name__) is not type(kernel):
        raise InputError(f"A {name} kernel cannot be a model's option. Use it in Custom.")

    def plain(field: str, value: Any) -> Any:
        if isinstance(value, Kernel):
            return kernel_to_tree(value)
        if value is None or field in ("inputs", "function"):
            return value
        try:
            return np.asarray(value, float).tolist()
        except (TypeError, ValueError):
            raise InputError(
                f"The {field} of {name} must be numbers, not {value!r}. To learn it under a prior, "
                "draw it with numpyro.sample, in a function for Custom."
            ) from None

    names = [each.name for each in fields(kernel)]
    return {name: {field: plain(field, getattr(kernel, field)) for field in names}}


def kernel_from_tree(tree: Mapping[str, Any]) -> Kernel:
    ((name, given),) = tree.items()
    nested = {key: kernel_from_tree(one) for key, one in given.items() if isinstance(one, Mapping)}
    return _SAVED[name](**given | nested)

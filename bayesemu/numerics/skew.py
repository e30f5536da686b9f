"""A skew of the output: z = sinh(asinh s - a), for the standardised output s.

Both tails stay linear, so unlike a logarithm it cannot explode, and it has no special zero.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesemu.numerics.records import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Skew(NamedTuple):
    """Between outputs and the latent values that a process models. Both are in the data's units."""

    amount: Array
    centre: Array
    unit: Array

    def _shift(self, values: Array, amount: Array, library: Any) -> Any:
        standard = (values - self.centre) / self.unit
        shifted = standard * library.cosh(amount) + library.hypot(1, standard) * library.sinh(
            amount
        )
        return self.centre + self.unit * shifted

    def to_output(self, latent: Array, library: Any = np) -> Any:
        return self._shift(latent, self.amount, library)

    def to_latent(self, output: Array, library: Any = np) -> Any:
        return self._shift(output, -self.amount, library)

    def log_slope(self, output: Array, library: Any = np) -> Any:
        """Of the latent value, at this output."""
        standard = (output - self.centre) / self.unit
        lean = standard / library.hypot(1, standard)
        return library.log(library.cosh(self.amount) - lean * library.sinh(self.amount))

    def moments(self, mean: Array, variance: Array, library: Any = np) -> tuple[Any, Any]:
        """Of the output, by quadrature over a normal with these latent moments."""
        sd, weights = library.sqrt(variance + 1e-300), _WEIGHTS / _WEIGHTS.sum()
        middle = self.to_output(mean, library)
        gaps = [self.to_output(mean + node * sd, library) - middle for node in _NODES]
        shift = sum(weight * gap for weight, gap in zip(weights, gaps, strict=True))
        squares = sum(weight * gap**2 for weight, gap in zip(weights, gaps, strict=True))
        return middle + shift, squares - shift**2

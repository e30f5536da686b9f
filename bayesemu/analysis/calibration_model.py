"""The NumPyro model over a simulator's inputs."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import vmap

from bayesemu.numerics import gaussian
from bayesemu.numerics.records import Array, record
from bayesemu.process.priors import Prior

# Each input is a standard normal mapped through its prior's quantiles, which are tabulated here.
KNOTS = np.linspace(-6.5, 6.5, 2601)


@record
class CalibrationModel:
    quantiles: Array  # (inputs, knots)
    predictors: tuple[Callable[[Array], tuple[Array, Array]], ...]
    columns: tuple[Array, ...]  # Each predictor's inputs.
    order: Array  # Of the observations, among all that the predictors give.
    value: Array
    below: Array  # The record's variance on each side.
    above: Array
    discrepancy: Array  # The variance, where it is given.
    group: Array  # The series or output that each observation belongs to.
    emulator_correlation: Array | None  # Each is None where it is the identity, or plays no part.
    record_correlation: Array | None
    lags: Array | None  # In steps, between observations.
    priors: dict[str, Prior]

    def __call__(self) -> None:
        normal = numpyro.sample("normal", dist.Normal(jnp.zeros(len(self.quantiles))))
        x = vmap(jnp.interp, (0, None, 0))(normal, KNOTS, self.quantiles)
        each = [
            predict(x[at][None]) for predict, at in zip(self.predictors, self.columns, strict=True)
        ]
        mean, variance = (jnp.hstack(parts)[0, self.order] for parts in zip(*each, strict=True))
        drawn = {name: numpyro.sample(name, prior.build()) for name, prior in self.priors.items()}
        discrepancy = (
            drawn["discrepancy_sd"][self.group] ** 2
            if "discrepancy_sd" in drawn
            else self.discrepancy
        )
        memory = None
        if self.lags is not None:
            memory = (self.group[:, None] == self.group) * drawn["rho"][self.group] ** self.lags

        # A record with unequal sides is a split normal, whose height must not jump at its peak.
        gap = mean - self.value
        sides = [jnp.sqrt(side + variance + discrepancy) for side in (self.below, self.above)]
        scale, height = jnp.where(gap > 0, sides[1], sides[0]), (sides[0] + sides[1]) / 2
        terms = (
            (variance, self.emulator_correlation),
            (self.below, self.record_correlation),
            (discrepancy, memory),
        )
        white, log_determinant = gap / scale, 2 * jnp.log(height).sum()
        squares = white @ white
        if any(matrix is not None for _, matrix in terms):
            identity = jnp.eye(len(gap))
            total = (1 + 1e-9) * identity
            for size, matrix in terms:
                if matrix is not None:
                    share = jnp.sqrt(size + 1e-30 * height**2) / jnp.minimum(*sides)
                    total += (matrix - identity) * share * share[:, None]
            inverse, of_total = gaussian.invert(total)
            squares, log_determinant = white @ inverse @ white, log_determinant + of_total
        numpyro.factor("observed", -(log_determinant + squares) / 2)

"""The mathematics that a model must supply. All else is built on it, for every model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from bayesemu.numerics.records import Array, record, static
from bayesemu.numerics.skew import Skew


class Marginals(NamedTuple):
    """Separate t distributions (points, cells), in the data's units."""

    location: Array
    squared_scale: Array


class Joint(NamedTuple):
    """A covariance over (points, cells) in C order: a sum of Kronecker products, plus FFᵀ."""

    between_points: list[np.ndarray]
    between_cells: list[np.ndarray]
    loadings: np.ndarray | None = None  # F


class Summary(NamedTuple):
    log_likelihood: Array
    # The least share of a run's variance that the others leave. Near 0, digits are lost.
    pivot: Array
    # What `Process.recover` needs in order to draw the quantities that were integrated out.
    integrated: Any


@record
class Prepared(ABC):
    """Runs as a model's function takes them: with all the work done that no parameter changes."""

    y: Array  # In the data's units, with an axis for each of Y's dimensions.
    jitter: Array  # Added to each run's variance, as a share of it.
    freedom: float = static()  # Of predictions. Infinite if they are normal.

    @abstractmethod
    def observing(self, y: Array) -> Self:
        """With other outputs, standardised in the same way. It is pure JAX."""

    @abstractmethod
    def counted(self) -> np.ndarray:
        """Which cells the density is over. The others follow from the trend, or from these."""

    def restrict(self, solved: Any, cells: np.ndarray) -> tuple[Self, Any] | None:
        """For the marginals of these cells alone, if that saves work."""
        return None

    def features(self, points: Array) -> Array:
        """What a process takes as points."""
        return points

    @property
    def work(self) -> float:
        """Entries of kernel matrices for each run or point, as a guide to how to compile."""
        return len(self.y)

    @property
    def left_out_freedom(self) -> float:
        return self.freedom - 1

    @property
    def temper(self) -> Array | float:
        """The power to which the fit raises each run's density."""
        return 1.0

    def skew(self, values: Mapping[str, Array]) -> Skew | None:
        """If it has one, a process predicts latent values, which this turns into outputs."""
        return None

    def holding_out(self, held: np.ndarray) -> Self | None:
        """With these runs out of the likelihood and the same shapes, so that nothing compiles."""
        return None

    def widened(self, factor: float) -> Self | None:
        return self if factor == 1 else None

    def for_means(self, solved: Any) -> Any:
        """Without what only variances need."""
        return solved

    def with_jitter(self, jitter: float) -> Self:
        return replace(self, jitter=np.array(jitter))


class Process(dist.Distribution):
    """The distribution of the runs at one value of the parameters, and its algebra.

    `solved` is whatever `condition` returns. Points are (points, inputs) in the data's units, and
    `noise` is 1 or 0. The methods down to `summarise` are pure JAX, and the rest are NumPy.
    """

    pytree_data_fields = ("runs", "given")

    def __init__(self, runs: Prepared, *given: Any) -> None:
        self.runs: Any = runs
        self.given = given
        super().__init__(event_shape=runs.y.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def log_prob(self, value: Array) -> Array:
        if value is self.runs.y:  # Its summaries are ready.
            return self.log_density(self.runs)
        leading = jnp.shape(value)[: jnp.ndim(value) - len(self.event_shape)]
        each = jnp.reshape(value, (math.prod(leading), *self.event_shape))
        return jax.lax.map(lambda y: self.log_density(self.runs.observing(y)), each).reshape(
            leading
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        count = math.prod(sample_shape)
        return self.draw(key, count).reshape(*sample_shape, *self.event_shape)

    def log_density(self, runs: Any) -> Array:
        raise NotImplementedError

    def draw(self, key: Array, count: int) -> Array:
        """Runs (count, runs, cells) from the prior.

        What has an improper prior is held at its estimate by least squares.
        """
        raise NotImplementedError

    def condition(self) -> Any:
        """Factor once, for all the predictions at these parameters."""
        raise NotImplementedError

    def marginals(self, solved: Any, points: Array, noise: Array) -> Marginals:
        raise NotImplementedError

    def location(self, solved: Any, points: Array) -> Array:
        return self.marginals(solved, points, np.zeros(())).location

    def joint(self, solved: Any, points: Array, noise: Array) -> tuple[Array, ...]:
        """The mean, and then whatever else `covariance` and `predictive_draws` need."""
        raise NotImplementedError

    def between_cells(self, solved: Any, points: Array, noise: Array) -> tuple[Array, Array]:
        """For models of a few outputs together: the mean, and their covariance at each point."""
        raise NotImplementedError

    def leave_one_out(self, solved: Any) -> tuple[Marginals, Array]:
        """Each run given the others: its cells' marginals, and the whole run's log density."""
        raise NotImplementedError

    def summarise(self, solved: Any, cells: Array) -> Summary:
        """Quantities that vary by cell are reported only at `cells`."""
        raise NotImplementedError

    def recover(self, integrated: Any, generator: np.random.Generator | None) -> dict[str, Any]:
        """Draws of what was integrated out, or without a generator their posterior means.

        `integrated` is stacked over draws, and so are the results.
        """
        raise NotImplementedError

    def precision_between_runs(self, solved: Any, rows: np.ndarray) -> np.ndarray:
        """Scaled to a unit diagonal, it is the correlation of these runs' leave-one-out errors."""
        raise NotImplementedError

    def covariance(self, solved: Any, joint: tuple[np.ndarray, ...]) -> Joint:
        raise NotImplementedError

    def predictive_draws(
        self, solved: Any, joint: tuple[np.ndarray, ...], count: int, generator: np.random.Generator
    ) -> np.ndarray:
        """(count, points, cells)"""
        raise NotImplementedError

    def correlate_cells(
        self, solved: Any, white: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """Give white noise (draws, runs, cells) the correlation of the errors within one run."""
        return white

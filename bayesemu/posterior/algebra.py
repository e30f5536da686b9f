"""A process's compiled algebra, as NumPy code calls it at any value of the parameters."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from bayesemu.compiled_code import compiled
from bayesemu.data.runs import Runs
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.transform import Transform
from bayesemu.numerics.records import Array, Recomputed
from bayesemu.posterior import marginals
from bayesemu.posterior.marginals import Conditioned
from bayesemu.process.density import (
    Density,
    Setup,
    State,
    Values,
    condition,
    leave_one_out,
    summarise,
)
from bayesemu.process.process import Marginals
from bayesemu.runtime import float64


@compiled
def _joint(density: Density, state: State, points: Array, noise: Array) -> tuple[Array, ...]:
    return density.at(state.values).joint(state.solved, points, noise)


@dataclass(frozen=True, eq=False, repr=False)
class Algebra(Recomputed):
    """`passes` says how often a step will be repeated, as a guide to how to compile it."""

    runs: Runs
    setup: Setup
    jitter: float = 0.0

    least_draws = 16  # That predictions average over, however large their factors.

    @property
    def fitted(self) -> Density:
        """The density that the parameters were fitted to, with their priors."""
        return self.setup.density.with_jitter(self.jitter)

    @cached_property
    @float64()
    def bare(self) -> Density:
        return jax.device_put(self.fitted.without_priors())

    @property
    def density(self) -> Density:
        """The density that predictions use."""
        return self.bare

    def work(self, passes: int) -> float:
        return passes * self.runs.count * self.density.runs.work

    def transform(self, values: Values) -> Transform:
        return jax.device_get(self.setup.density.runs.transform(values))

    def condition(self, values: Values, passes: int) -> State:
        return condition.for_work(self.work(passes))(self.density, values)

    def leave_one_out(self, values: Values, passes: int) -> tuple[Marginals, np.ndarray]:
        return jax.device_get(leave_one_out.for_work(self.work(passes))(self.density, values))

    def left_out_student(self, marginals: Marginals) -> StudentT:
        return StudentT(*marginals, self.density.runs.left_out_df)

    def log_likelihood(self, state: State) -> float:
        return summarise(self.density, state, np.zeros(1, int))[0].log_likelihood.item()

    def blocks(self, given: Conditioned, points: np.ndarray) -> tuple[Conditioned, np.ndarray]:
        """Return what compiled code needs in order to predict at these points."""
        return given, marginals.in_blocks(given.density, marginals.padded(points))

    def marginals(self, given: Conditioned, points: np.ndarray, noise: bool) -> Marginals:
        """Return the latent marginals (draws, points, cells)."""
        return marginals.of_draws(*self.blocks(given, points), points, noise)

    def locate(self, density: Density, points: np.ndarray) -> Density:
        """Add whatever the solver needs to know of these points that only NumPy can find."""
        return density

    def joint(
        self, state: State, points: np.ndarray, noise: bool, passes: int
    ) -> tuple[np.ndarray, ...]:
        density = self.locate(self.density, points)
        compute = _joint.for_work(passes * len(points) * (len(points) + density.runs.work))
        features = marginals.features(density, points)
        joint = jax.device_get(compute(density, state, features, np.array(float(noise))))
        marginals.check_finite(joint[0], points)
        return joint

"""The fitted hyperparameters of a process, and how their uncertainty enters predictions.

This file has a mode and chains, and `laplace.py` has the normal approximation.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from bayesemu.distributions.distribution import Distribution, LeftOut
from bayesemu.distributions.predictor import MOST_VALUES
from bayesemu.distributions.student_mixture import by_draw, over_draws
from bayesemu.fits.algebra import Algebra, Use
from bayesemu.fits.marginals import Shifts, stack_draws
from bayesemu.inference import arviz_bridge
from bayesemu.inference.convergence import WITHOUT_RECORD, Convergence, diagnose
from bayesemu.inference.target import Target
from bayesemu.numerics.records import Array, Recomputed
from bayesemu.process.density import Density, LeftOutRuns, State
from bayesemu.process.parameters import free_sites
from bayesemu.process.process import Marginals
from bayesemu.runtime import in_threads

# Predictions average over this many draws, or over fewer if their factors would be too large.
MOST_DRAWS = 128
FACTOR_BYTES = 2**29
LEFT_OUT_DRAWS = 1000
QUICK_DRAWS = 16

Elements = Callable[[], Mapping[str, np.ndarray]]  # The draws of each free element, by its label.


@dataclass(frozen=True)
class Draws:
    values: dict[str, np.ndarray]  # Each parameter (chain, draw, ...).

    @classmethod
    def of_sites(cls, density: Density, sites: Mapping[str, Array], shape: Any) -> "Draws":
        """Assemble whole parameters from draws of their free sites."""
        return cls({each.name: each.assemble(sites, shape) for each in density.parameters})

    @classmethod
    def of_positions(cls, density: Density, target: Target, positions: np.ndarray) -> "Draws":
        return cls.of_sites(density, target.constrain(positions), positions.shape[:2])

    @property
    def shape(self) -> tuple[int, ...]:
        return next((each.shape[:2] for each in self.values.values()), (1, 1))

    @property
    def count(self) -> int:
        return self.shape[0] * self.shape[1]

    def at(self, index: int) -> dict[str, np.ndarray]:
        chain, draw = divmod(index, self.shape[1])
        return {name: values[chain, draw, ...] for name, values in self.values.items()}

    def thinned(self, most: int) -> np.ndarray:
        """Return the indices of evenly spaced draws."""
        count = min(most, self.count)
        return ((np.arange(count) + 0.5) * self.count / count).astype(int)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Recomputed):
    """One value of the hyperparameters, such as a mode. Subclasses add their uncertainty."""

    algebra: Algebra
    draws: Draws  # The values at which the process is conditioned on the runs.
    seed: int

    @property
    def size(self) -> int:
        """The number of parameters that are not fixed."""
        return sum(site.value.size for site in free_sites(self.algebra.fitted.parameters))

    @property
    def tuned(self) -> bool:
        """Whether leave-one-out keeps parameters that were tuned to the run that it leaves out."""
        return self.draws.count == 1 and self.size > 0

    @property
    def passes(self) -> int:
        """How many values of the hyperparameters are evaluated, to guide compilation."""
        return self.draws.count

    @property
    def best(self) -> int:
        """The index of the draw with the greatest posterior density."""
        return 0

    @property
    def reported(self) -> Draws:
        """The draws that users see."""
        return self.draws

    def stream(self, purpose: int) -> tuple[int, ...]:
        """Return a seed that differs by output, or separate outputs' draws would correlate."""
        return self.seed, purpose, *(at for _, at in self.algebra.runs.place.values())

    @cached_property
    def states(self) -> list[State]:
        def condition(index: int) -> State:
            return self.algebra.condition(self.draws.at(index), self.draws.count)

        first = condition(0)
        if self.draws.count == 1:
            return [first]
        room = FACTOR_BYTES // sum(leaf.nbytes for leaf in jax.tree.leaves(first))
        count = int(np.clip(room, self.algebra.least_draws, MOST_DRAWS))
        return in_threads(condition, self.draws.thinned(count))

    def at_reported(self, function: Partial) -> Any:
        """Stack `function(density, values)` over the draws that users see."""
        draws = [*map(self.draws.at, range(self.draws.count))]
        return stack_draws(self.algebra.over_draws(function, draws, lambda at, own: own))

    def shifts(self) -> Shifts | None:
        """Return the steps of the delta method, if predictions need it."""
        return None

    def for_recalibration(self) -> "Fit":
        """Drop the delta method, since held-out errors already include the parameters' error."""
        return self

    def left_out_changes(self, predicted: np.ndarray) -> tuple[Any, Any]:
        """Return how the reported draws change the left-out log densities and the locations."""
        return 0.0, 0.0

    def left_out(self, index: int) -> LeftOutRuns:
        return self.algebra.leave_one_out(self.draws.at(index), self.draws.count)

    def left_out_at(self, indices: Iterable[int], use: Use) -> list[Any]:
        """Pass each of these draws' index and `LeftOutRuns` to `use`, which need not keep them."""
        chosen = [*indices]
        draws = [*map(self.draws.at, chosen)]
        return self.algebra.leave_one_out_at(draws, lambda at, own: use(chosen[at], own))

    def left_out_mixture(self, each: Mapping[int, Marginals], weights: Any = None) -> Distribution:
        """Mix the left-out marginals of some draws, which are given by their indices."""
        transform = by_draw([self.algebra.transform(self.draws.at(index)) for index in each])
        latent = self.algebra.left_out_student(stack_draws([*each.values()]))
        return over_draws(latent, transform, weights)

    def leave_one_out(self, quick: bool) -> LeftOut:
        return LeftOut(self.left_out_mixture({0: self.left_out(0)[0]}))

    def convergence(self, elements: Elements) -> Convergence | None:
        return None

    def pareto_k(self) -> float:
        """Return the Pareto k of Laplace's approximation, or NaN for another method."""
        return np.nan

    def sample_stats(self) -> dict[str, np.ndarray]:
        return {}

    def to_tree(self) -> dict[str, Any]:
        tree = {"values": self.draws.values, "jitter": self.algebra.jitter}
        return tree | {"statistics": self.sample_stats(), "normal": None}


@dataclass(frozen=True, eq=False, repr=False)
class Chains(Fit):
    """Draws from NUTS, or a user's own. Predictions are mixtures over them."""

    statistics: dict[str, np.ndarray]  # A user's may have few, or none.

    @property
    def best(self) -> int:
        return int(np.argmax(self.statistics.get("lp", 0)))

    def leave_one_out(self, quick: bool) -> LeftOut:
        if quick:
            return self._reweighted(QUICK_DRAWS, lambda log_weights: (log_weights, None))
        return self._pareto_smoothed

    @cached_property
    def _pareto_smoothed(self) -> LeftOut:
        return self._reweighted(LEFT_OUT_DRAWS, arviz_bridge.smooth_weights)

    def _reweighted(self, most: int, smooth: Callable[[np.ndarray], Any]) -> LeftOut:
        """Leave each run out by importance sampling: divide the posterior by its density."""
        indices = self.draws.thinned(most)
        room = max(MOST_VALUES // self.algebra.runs.y.size, QUICK_DRAWS)
        places = np.unique(np.linspace(0, len(indices) - 1, min(room, len(indices))).astype(int))
        kept = dict.fromkeys(indices[places])

        def log_density(index: int, own: LeftOutRuns) -> np.ndarray:
            if index in kept:
                kept[index] = jax.tree.map(np.array, own.marginals)  # Not a view of its batch.
            return np.array(own.log_density)

        power = float(self.algebra.fitted.runs.likelihood_power)
        log_weights, pareto_k = smooth(-power * np.stack(self.left_out_at(indices, log_density)))
        weights = np.exp(log_weights[places] - log_weights[places].max(axis=0))
        weights /= weights.sum(axis=0)
        return LeftOut(self.left_out_mixture(kept, weights[:, :, None]), pareto_k)  # type: ignore[arg-type]

    def convergence(self, elements: Elements) -> Convergence:
        if not self.statistics:
            return WITHOUT_RECORD
        return diagnose(elements(), self.statistics["diverging"])

    def sample_stats(self) -> dict[str, np.ndarray]:
        return self.statistics

"""Laplace's normal approximation, carried into predictions by the delta method.

With z standard normal, the parameters are mode + root z. A prediction moves by J z, so its variance
gains JJᵀ. That is safe where draws of the parameters are not, since it is linear. The Jacobians J
are finite differences.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from bayesemu import rules
from bayesemu.distributions.distribution import LeftOut
from bayesemu.distributions.student import variance_factor
from bayesemu.fits.fit import Draws, Elements, Fit
from bayesemu.fits.marginals import Shifts, stack_draws
from bayesemu.inference.arviz_bridge import smooth_weights
from bayesemu.inference.convergence import NORMAL_APPROXIMATION, Convergence
from bayesemu.inference.geometry import normal_root
from bayesemu.inference.optimise import evaluator
from bayesemu.process.density import State, Values
from bayesemu.process.process import Marginals
from bayesemu.runtime import float64, in_threads

STEP = 0.05  # In posterior sds, for differences.
MOST_DRAWS = 4000
STRIDES = (1, 2, 4, 10)
MOST_WORK = 1e10  # Draws times runs cubed.
PARETO_DRAWS = 1000
TAIL_SHAPE = 0.42  # The mean excess of a normal over its 95% quantile.


@dataclass(frozen=True, eq=False, repr=False)
class Laplace(Fit):
    """A normal about the mode, carried into predictions by the delta method."""

    # The mode's `position`. A file adds `root`, `stride`, and any `directions` and `gain`.
    normal: dict[str, np.ndarray]
    delta_method: bool = True  # If not, predictions are those of the mode.

    @property
    def passes(self) -> int:
        return self.size

    @cached_property
    def _root(self) -> np.ndarray:
        """The curvature takes many gradients, so it waits until it is needed."""
        if "root" in self.normal:
            return self.normal["root"]
        return normal_root(self.algebra.target()[0], self.normal["position"])

    def _at(self, standard: np.ndarray) -> Draws:
        positions = self.normal["position"] + standard @ self._root.T
        return Draws.of_positions(self.algebra.fitted, self.algebra.target()[0], positions)

    @property
    def _stride(self) -> int:
        """The thinning of the reported draws, each of which costs a factorisation."""
        if "stride" in self.normal:
            return int(self.normal["stride"])
        runs = self.algebra.fitted.runs
        each = len(runs.y) * runs.work * max(runs.work, self.algebra.runs.width)
        work = MOST_DRAWS * self.algebra.runs.pieces * each
        return next((stride for stride in STRIDES if work <= stride * MOST_WORK), STRIDES[-1])

    @cached_property
    def _standard(self) -> np.ndarray:
        """The z (draws, parameters) of the draws that are reported, as one chain."""
        shape = MOST_DRAWS, self.normal["position"].size
        return np.random.default_rng(self.stream(5)).standard_normal(shape)[:: self._stride]

    @cached_property
    @float64()
    def reported(self) -> Draws:
        return self._at(self._standard[None])

    def at_reported(self, function: Partial) -> Any:
        """Evaluate at each reported draw. One that does not factorise takes the mode's result."""
        draws = [self.draws.at(0), *map(self.reported.at, range(self.reported.count))]
        mode, *each = self.algebra.over_draws(function, draws, lambda at, own: own)
        finite = [all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(own)) for own in each]
        sound = [own if is_finite else mode for own, is_finite in zip(each, finite, strict=True)]
        return stack_draws(sound)

    def pareto_k(self) -> float:
        return self._pareto_k

    @cached_property
    @float64()
    def _pareto_k(self) -> float:
        """Fit the tail of the ratios of the posterior to the normal, at the normal's draws."""
        standard = self._standard[:PARETO_DRAWS]
        potential = evaluator(self.algebra.target()[0])
        positions = self.normal["position"] + standard @ self._root.T
        potentials = np.array(in_threads(lambda at: potential(at).potential, positions))
        log_ratios = (standard**2).sum(axis=1) / 2 - potentials
        finite = log_ratios[np.isfinite(log_ratios)]
        if 2 * finite.size < len(standard):  # Most of the normal lies where nothing factorises.
            return np.inf
        return float(smooth_weights(finite[:, None])[1][0])

    def _left_out_at(self, values: Values) -> tuple[np.ndarray, Any, np.ndarray]:
        """Return the locations under the mode's transform, their scales, and the log densities."""
        (location, squared_scale), density = self.algebra.leave_one_out(values, self.passes)
        outputs = self.algebra.transform(values).to_output(location)
        return self.algebra.transform(self.draws.at(0)).to_latent(outputs), squared_scale, density

    @cached_property
    def _at_mode(self) -> tuple[np.ndarray, Any, np.ndarray]:
        return self._left_out_at(self.draws.at(0))

    @cached_property
    def _jacobians(self) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate in z the left-out locations (z, runs, cells) and densities (z, runs)."""
        location, _, density = self._at_mode
        stepped = self._at(STEP * np.eye(self.normal["position"].size)[None])

        def differences(index: int) -> tuple[np.ndarray, np.ndarray]:
            moved, _, changed = self._left_out_at(stepped.at(index))
            return np.nan_to_num(moved - location) / STEP, np.nan_to_num(changed - density) / STEP

        locations, densities = zip(*in_threads(differences, range(stepped.count)), strict=True)
        return np.array(locations), np.array(densities)

    @property
    def _scores(self) -> np.ndarray:
        """Each run's gradient (z, runs) of the log posterior."""
        return self._jacobians[1] * float(self.algebra.fitted.runs.likelihood_power)

    def _left_out_variance(self) -> Any:
        """Return what the delta method adds to the left-out squared scales."""
        if not self.delta_method:
            return 0.0
        df = self.algebra.density.runs.left_out_df
        return (self._jacobians[0] ** 2).sum(axis=0) / (variance_factor(df) if df > 2 else 1)

    def left_out_changes(self, predicted: np.ndarray) -> tuple[np.ndarray, Any]:
        standard = self._standard
        moves = np.tensordot(standard[predicted % len(standard)], self._jacobians[0], 1)
        return standard @ self._scores, moves if self.delta_method else 0.0

    def leave_one_out(self, quick: bool) -> LeftOut:
        """Move the mode by one Newton step for each run. Pareto k is as reweighting would give."""
        if quick:
            return super().leave_one_out(quick)
        location, squared_scale, _ = self._at_mode
        # Without a run, the mode moves one Newton step against that run's score.
        moved = location - np.einsum("zrc,zr->rc", self._jacobians[0], self._scores)
        marginals = Marginals(moved, squared_scale + self._left_out_variance())
        pareto_k = TAIL_SHAPE * np.linalg.norm(self._scores, axis=0)
        return LeftOut(self.left_out_mixture({0: marginals}), pareto_k)

    @cached_property
    def _directions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the directions in z that move the left-out predictions most, and their gain."""
        if "directions" in self.normal:
            return self.normal["directions"], self.normal["gain"]
        squared_scale = self._at_mode[1]
        jacobian = self._jacobians[0]
        cells = np.flatnonzero(squared_scale.all(axis=0))
        cells = cells[:: max(cells.size // rules.MOST_JUDGED_CELLS, 1)]
        if not cells.size:
            return np.zeros((0, len(jacobian))), np.ones(1)
        relative = jacobian[..., cells] / np.sqrt(squared_scale[:, cells])
        relative = relative.reshape(len(jacobian), -1)
        relative = relative / np.sqrt(1 + (relative**2).sum(axis=0))  # So no one run decides.
        shares, directions = np.linalg.eigh(relative @ relative.T / relative.shape[1])
        needed = int((np.cumsum(shares) > rules.NEGLIGIBLE_VARIANCE).sum())
        count = min(max(needed, 1), rules.MOST_RANK)
        kept = directions.T[::-1][:count]
        # A step forwards differs a little from one backwards, so rounding must not choose.
        kept = kept * np.sign(kept[np.arange(count), np.abs(kept).argmax(axis=1)])[:, None]
        # The gain scales the kept directions up to the variance of all of them.
        gain = np.sqrt(np.abs(shares).sum() / (np.abs(shares[-count:]).sum() + 1e-300))
        return kept, np.array([gain])

    def for_recalibration(self) -> Fit:
        return replace(self, delta_method=False)

    def shifts(self) -> Shifts | None:
        if not self.delta_method:
            return None
        directions, gain = self._directions
        if not len(directions):
            return None
        stepped = self._at(STEP * directions[None])
        density = self.algebra.density

        def state(index: int) -> State:
            values, solved = self.algebra.condition(stepped.at(index), self.passes)
            return State(values, jax.device_put(density.runs.for_means(solved)))

        # Beside a nearly singular matrix, a step may not factorise.
        states = [*map(state, range(stepped.count))]
        sound = [one for one in states if all(np.isfinite(at).all() for at in jax.tree.leaves(one))]
        return Shifts(sound, np.array(gain[0] / STEP)) if sound else None

    def convergence(self, elements: Elements) -> Convergence:
        return NORMAL_APPROXIMATION

    @float64()
    def to_tree(self) -> dict[str, Any]:
        normal = {"position": self.normal["position"], "root": self._root}
        normal["stride"] = np.array(self._stride)
        if self.delta_method:  # Finding them again would take factorisations for each parameter.
            normal["directions"], normal["gain"] = self._directions
        return super().to_tree() | {"normal": normal}

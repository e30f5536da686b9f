"""The uncertainty of the parameters under Laplace's method, carried to first order.

With z standard normal, the parameters are mode + root z. A prediction moves by J z, so its variance
gains JJᵀ. That is safe where draws of the parameters are not, since it is linear.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from bayesemu.inference.geometry import normal_root
from bayesemu.numerics.mixture import Mixture, variance_factor
from bayesemu.numerics.shapes import mixture_of
from bayesemu.posterior import marginals
from bayesemu.posterior.fitting import Draws, draws_at, target_of
from bayesemu.posterior.marginals import Shifts
from bayesemu.process.density import Density, State, Values, condition
from bayesemu.process.process import Marginals
from bayesemu.runtime import in_threads

STEP = 0.05  # In posterior sds, for differences.
CHAINS, DRAWS = 4, 1000  # The shape of the draws that are reported.
# Each direction costs a kernel at every point. Those that add this share of the variance are left.
MOST_DIRECTIONS, NEGLIGIBLE = 8, 0.02
DIRECTIONS_ONCE_WIDENED = 2  # More gain nothing once runs held out have set the widths.
MOST_CELLS = 48  # That the directions are chosen by.
TAIL_SHAPE = 0.42  # The mean excess of a normal over its 95% quantile.


@dataclass(frozen=True)
class Linearised:
    fitted: Density  # With its priors.
    bare: Density  # As predictions use it.
    mode: Draws
    seed: tuple[int, ...]
    left_out: Callable[[Values], tuple[Marginals, np.ndarray]]  # Without any widening.

    @cached_property
    def normal(self) -> dict[str, np.ndarray]:
        """The curvature takes many gradients, so it waits until it is needed."""
        given = self.mode.normal
        assert given is not None
        if "root" in given:
            return given
        return given | {"root": normal_root(target_of(self.fitted)[0], given["position"])}

    def _at(self, standard: np.ndarray) -> Draws:
        positions = self.normal["position"] + standard @ self.normal["root"].T
        return draws_at(self.fitted, target_of(self.fitted)[0], positions)

    @cached_property
    def standard(self) -> np.ndarray:
        """The z of the draws that are reported."""
        shape = CHAINS, DRAWS, self.normal["position"].size
        return np.random.default_rng(self.seed).standard_normal(shape)

    @cached_property
    def draws(self) -> Draws:
        """With the statistics of a sampler that never moves in steps, and so never fails."""
        energy, none = (self.standard**2).sum(axis=-1) / 2, np.zeros((CHAINS, DRAWS), int)
        statistics = {"lp": -energy, "energy": energy, "diverging": none > 0, "n_steps": none}
        statistics |= {"tree_depth": none, "step_size": none + 0.0, "acceptance_rate": none + 1.0}
        return Draws(self._at(self.standard).values, statistics=statistics)

    def _left_out(self, values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Locations as the mode's skew has them, squared scales, and each run's log density."""
        (location, squared), density = self.left_out(values)
        skews = jax.device_get([self.bare.runs.skew(each) for each in (values, self.mode.at(0))])
        return marginals.relocated(skews[0], skews[1], location, np), np.asarray(squared), density

    @cached_property
    def at_mode(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._left_out(self.mode.at(0))

    @cached_property
    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """In z, of the left-out locations (z, runs, cells) and log densities (z, runs)."""
        location, _, density = self.at_mode
        stepped = self._at(STEP * np.eye(self.normal["position"].size)[None])

        def slopes(index: int) -> tuple[np.ndarray, np.ndarray]:
            moved, _, changed = self._left_out(stepped.at(index))
            return np.nan_to_num(moved - location) / STEP, np.nan_to_num(changed - density) / STEP

        of_locations, of_densities = zip(*in_threads(slopes, range(stepped.count)), strict=True)
        return np.array(of_locations), np.array(of_densities)

    def added(self) -> np.ndarray:
        """What the left-out squared scales gain."""
        factor = (
            variance_factor(self.bare.runs.left_out_freedom)
            if self.bare.runs.left_out_freedom > 2
            else 1
        )
        return np.asarray((self.slopes[0] ** 2).sum(axis=0) / factor)

    def leave_one_out(self) -> tuple[Mixture, np.ndarray]:
        """And the Pareto k of the log-normal weights that would take each run out."""
        (location, squared, _), (slopes, pulls) = self.at_mode, self.slopes
        # Without a run, the mode moves one Newton step against that run's own gradient.
        pulls = pulls * float(self.bare.runs.temper)
        moved = location - np.einsum("zrc,zr->rc", slopes, pulls)
        scale, skew = (
            self.mode.widening * np.sqrt(squared + self.added()),
            self.bare.runs.skew(self.mode.at(0)),
        )
        mixture = mixture_of(
            moved[None], scale[None], self.bare.runs.left_out_freedom, np.ones(()), [skew]
        )
        return mixture, TAIL_SHAPE * np.linalg.norm(pulls, axis=0)

    def widened(self, bare: Density, mode: Draws) -> "Linearised":
        wider = replace(self, bare=bare, mode=mode)
        known = {"normal", "slopes", "at_mode"} & {*vars(self)}  # They are those of the plain fit.
        vars(wider).update({name: vars(self)[name] for name in known})
        return wider

    @cached_property
    def directions(self) -> dict[str, np.ndarray]:
        """Those in z that move the left-out predictions most, and their gain. Files keep them."""
        if "directions" in self.normal:
            return {name: self.normal[name] for name in ("directions", "gain")}
        squared, slopes = self.at_mode[1], self.slopes[0]
        cells = np.flatnonzero(squared.all(axis=0))
        cells = cells[:: max(cells.size // MOST_CELLS, 1)]
        if not cells.size:
            return {"directions": np.zeros((0, len(slopes))), "gain": np.ones(1)}
        relative = (slopes[..., cells] / np.sqrt(squared[:, cells])).reshape(len(slopes), -1)
        relative = relative / np.sqrt(1 + (relative**2).sum(axis=0))  # So no one run decides.
        most = MOST_DIRECTIONS if self.mode.widening == 1 else DIRECTIONS_ONCE_WIDENED
        shares, directions = np.linalg.eigh(relative @ relative.T / relative.shape[1])
        count = int(np.clip((np.cumsum(shares) > NEGLIGIBLE).sum(), 1, most))
        kept = directions.T[::-1][:count]
        # A step forwards differs a little from one backwards, so rounding must not choose.
        kept = kept * np.sign(kept[np.arange(count), np.abs(kept).argmax(axis=1)])[:, None]
        # Those that are kept stand in for the rest.
        gain = np.sqrt(np.abs(shares).sum() / (np.abs(shares[-count:]).sum() + 1e-300))
        return {"directions": kept, "gain": np.array([gain])}

    @cached_property
    def shifts(self) -> Shifts | None:
        """A step along each of the directions."""
        directions, gain = self.directions.values()
        count, size = directions.shape
        if not count:
            return None
        # Padded, since a new number of them would compile again.
        stepped = self._at(STEP * np.pad(directions, ((0, size - count), (0, 0)))[None])

        def solve(index: int) -> State:
            values, solved = condition.for_work(len(self.bare.runs.y) ** 2)(
                self.bare, stepped.at(index)
            )
            return State(values, jax.device_put(self.bare.runs.for_means(solved)))

        states = [solve(index) for index in range(count)]
        return Shifts(states, np.array(gain[0] * self.mode.widening / STEP))

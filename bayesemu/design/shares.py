"""Inputs that are shares of a whole (a mixture): each has its bounds, and their sum is fixed.

Each is drawn in turn given those before it, with a density that is the volume left to the rest. So
points that are uniform in the box become uniform on its slice, and none is wasted.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

KNOTS = 4097
STEADY = 0.02  # The most sd of a fixed sum of rounded data, over that of its steadiest part.

Sum = tuple[tuple[str, ...], float]  # The inputs, and their total.


class Shares(NamedTuple):
    """A pytree, so that a sampler can use it. `xp` is NumPy, or JAX's."""

    picks: Any  # (shares, inputs): the rows of an identity matrix. The widest share is last.
    low: Any
    width: Any
    slack: Any  # Knots, from 0 to what the lower bounds leave of the total.
    later: Any  # (shares - 1, knots): the distribution function of the sum of those after each.

    def filled(self, x: Any, xp: Any = np) -> Any:
        """Move points (..., inputs) from the box to the slice. The last share's own is not used."""
        unit = (x @ self.picks.T - self.low) / self.width
        left, taken = self.slack[-1] + 0 * unit[..., 0], []
        for at in range(len(self.later)):
            top, bottom = (
                xp.interp(left - end, self.slack, self.later[at]) for end in (0, self.width[at])
            )
            rest = xp.interp(top - unit[..., at] * (top - bottom), self.later[at], self.slack)
            most = xp.minimum(left, self.width[at + 1 :].sum())
            taken.append(left - xp.clip(rest, xp.maximum(left - self.width[at], 0), most))
            left = left - taken[-1]
        shares = self.low + xp.stack([*taken, left], axis=-1)
        return x * (1 - self.picks.sum(axis=0)) + shares @ self.picks

    def in_box(self, x: np.ndarray) -> np.ndarray:
        """Undo `filled`."""
        own = x @ self.picks.T - self.low
        unit = np.full(own.shape, 0.5)
        for at, later in enumerate(self.later):
            left = self.slack[-1] - own[:, :at].sum(axis=1)
            top, here, bottom = (
                np.interp(left - end, self.slack, later) for end in (0, own[:, at], self.width[at])
            )
            unit[:, at] = (top - here) / (top - bottom + 1e-300)
        return np.asarray(
            x * (1 - self.picks.sum(axis=0)) + (self.low + unit * self.width) @ self.picks
        )


def shares_of(ends: np.ndarray, columns: Sequence[int], total: float) -> Shares | None:
    """`ends` is (inputs, 2), and may hold some. Return None if the bounds leave the sum no room."""
    widths = np.ptp(ends, axis=1)
    free = sorted((at for at in columns if widths[at]), key=widths.__getitem__)
    room = total - ends[[*columns], 0].sum()
    if not 0 < room < widths[free].sum():
        return None
    slack = np.linspace(0, room, KNOTS)
    later = [np.clip(slack / widths[free[-1]], 0, 1)]
    for at in free[-2::-1]:
        integral = cumulative_trapezoid(later[0], slack, initial=0)
        summed = np.maximum.accumulate(integral - np.interp(slack - widths[at], slack, integral))
        later.insert(0, summed / summed[-1])
    tables = np.reshape(later[1:], (-1, KNOTS))
    return Shares(np.eye(len(ends))[free], ends[free, 0], widths[free], slack, tables)


def fixed_sums(x: np.ndarray, names: Sequence[str]) -> list[Sum]:
    """Find the inputs whose sum is the same in every run. A regression on 1 weighs them equally."""
    varying = np.flatnonzero(np.ptp(x, axis=0) > 0) if len(x) else np.zeros(0, int)
    if not 1 < varying.size <= len(x) - 3:
        return []
    x = x[:, varying]
    scale = x.std(axis=0) * np.linspace(1, 2, varying.size)  # So that two sums get two weights.
    weights = np.linalg.lstsq(x / scale, np.ones(len(x)), rcond=1e-9)[0] / scale
    found = {}
    for weight in weights:
        own = np.flatnonzero(np.isclose(weights, weight, rtol=0.02, atol=0))
        sums = x[:, own].sum(axis=1)
        if sums.std() < STEADY * x[:, own].std(axis=0).min():
            total = float(f"{sums.mean():.3g}")
            exact = abs(total - sums.mean()) <= sums.std() + 1e-12
            found[tuple(names[at] for at in varying[own])] = total if exact else float(sums.mean())
    return [*found.items()]

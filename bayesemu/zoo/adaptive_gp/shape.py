"""The functions of the inputs that `AdaptiveGP` is shaped by."""

from collections.abc import Callable
from functools import partial, reduce

import jax.numpy as jnp
import numpy as np

from bayesemu import rules
from bayesemu.numerics.records import Array, namespace, record, static

# These are in ranges. The shape that the runs show holds just past the last of them.
EDGE = 0.6  # From the centre.
WARPED_EDGE = 1.0  # No warp takes a run so far.
TREND_SPAN = 0.25  # The slope over this last stretch carries on.
FARTHEST = 1e12  # So that nothing overflows.
# The coefficients of Legendre's first four polynomials, from the fourth power down.
LEGENDRE = [
    [0, 0, 0, 1, 0],
    [0, 0, 1.5, 0, -0.5],
    [0, 2.5, 0, -1.5, 0],
    [4.375, 0, -3.75, 0, 0.375],
]


@record
class Shape:
    """The design's own coordinates, which span [-½, ½], and the model's choice of parts."""

    logged: Array
    least: Array  # Of an input that is logged, and otherwise 1.
    centre: Array
    reach: Array
    span: Array  # Each input's range in its own units.
    extra: str | None = static()

    def unit(self, points: Array) -> Array:
        xp = namespace(points, self.centre)
        # The logarithm goes on as a straight line from half of the least value down.
        knee = self.least / 2
        logs = xp.log(xp.maximum(points, knee)) + xp.minimum(points / knee - 1, 0)
        own = xp.where(self.logged, logs, points)
        return xp.clip((own - self.centre) / self.reach, -FARTHEST, FARTHEST)

    def warped(self, warp: Array, points: Array) -> Array:
        return _continued(partial(_warp, warp), self.unit(points), EDGE)

    def amplitude(self, slope: Array, points: Array) -> Array:
        return jnp.exp(2 * jnp.clip(self.unit(points), -EDGE, EDGE) @ slope)

    @staticmethod
    def polynomials(sizes: Array, decay: Array, warped: Array) -> Array:
        """Legendre's first four in each input by itself, each degree smaller than the last."""
        each = _continued(_legendre, warped[:, None], WARPED_EDGE)
        shares = jnp.stack([decay**degree for degree in range(4)])[:, None]
        return (shares * sizes * each).reshape(len(warped), -1)


def _warp(warp: Array, unit: Array) -> Array:
    """(exp(2wx) - 1) / (2 sinh w), which is x at w = 0."""
    xp = namespace(warp, unit)
    rate = xp.where(xp.abs(warp) < 1e-6, warp + 2e-6, warp)
    return xp.expm1(2 * rate * unit) * (xp.exp(rate) / xp.expm1(2 * rate))


def _legendre(warped: Array) -> Array:
    by_power = np.array(LEGENDRE).T[..., None]
    return reduce(lambda total, column: total * 2 * warped + column, by_power)


def _continued(function: Callable[[Array], Array], unit: Array, edge: float) -> Array:
    """Take a function of each input straight on, so that it neither flattens nor explodes."""
    xp = namespace(unit)
    within = xp.clip(unit, -edge, edge)
    at_edge = function(within)
    slope = (at_edge - function(within - TREND_SPAN * xp.sign(within))) / TREND_SPAN
    return at_edge + slope * xp.abs(unit - within)


def spans_decades(x: np.ndarray, thresholds: tuple[float, float] | None = None) -> np.ndarray:
    """Mark the inputs that are positive, far-ranging, and lie more evenly on a log scale."""
    ratio, share = thresholds or (rules.LOGGED_RATIO, rules.LOGGED_UNEVENNESS)

    def unevenness(values: np.ndarray) -> float:
        unit = (np.sort(values) - values.min()) / np.ptp(values)
        return float(np.abs(unit - np.linspace(0, 1, values.size)).mean())

    return np.array(
        [
            0 < ratio * each.min() < each.max()
            and unevenness(np.log(each)) < share * unevenness(each)
            for each in x.T
        ]
    )


def shape_of(x: np.ndarray, span: np.ndarray, extra: str | None, logged: np.ndarray) -> Shape:
    own = np.where(logged, np.log(np.where(logged, x, 1)), x)
    low = own.min(axis=0)
    high = own.max(axis=0)
    # An input that never varied must have no effect, whatever value it is given later.
    reach = np.where(high > low, high - low, np.inf)
    return Shape(logged, np.where(logged, x.min(axis=0), 1), (low + high) / 2, reach, span, extra)

"""The errors of the measurements: those that were stated, and any noise of an unknown size.

Repeats enter by their weighted mean and their scatter, which is exact. A point is such a mean, or
an observation that has no repeats.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.calibration.density import Targets
from bayesemu.misfit.components import least_variance
from bayesemu.numerics import gaussian
from bayesemu.numerics.records import Array, record
from bayesemu.observations.table import Table, firsts_of

OPEN_SIDE = 1e6  # An open side of an error has this many times the variance of the runs.
SOFTNESS = 0.02  # The sd of a range's edges, over its width or over the runs' sd.


class RepeatMeans(NamedTuple):
    """The weighted mean of each point's repeats, at one value of the noise's sd."""

    value: Array
    variance: Array
    targets: Targets
    log_scatter: Array | float  # The log density of the repeats, given their means.


@record
class Noise:
    """The measurement error. Its arrays have an entry for each observation, unless noted."""

    value: Array
    stated: Array  # The variance of one normal that stands for both sides.
    floor: Array  # The part of it that allows for rounding.
    targets: Targets
    series: Array
    is_value: Array  # A range has no noise.
    point_of: Array
    firsts: Array  # Each point's first observation.
    covariance: Array | None  # Off the diagonal. With one, every observation is a point.

    def estimated(self, noise_sd: Array) -> Array:
        return self.is_value * noise_sd[..., self.series] ** 2

    def _by_point(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.point_of, len(self.firsts))

    def pooled(self, noise_sd: Array) -> RepeatMeans:
        estimated = self.estimated(noise_sd)
        own, targets = self.stated + estimated, self.targets.plus(estimated)
        if len(self.firsts) == len(self.value):
            return RepeatMeans(self.value, own, targets, 0.0)
        first = targets.take(self.firsts)
        variance = 1 / self._by_point(1 / own)
        departures = self.value - self.value[self.firsts][self.point_of]
        shift = variance * self._by_point(departures / own)
        share = variance / own[self.firsts]
        below, above = share * first.below, share * first.above
        targets = replace(first, ends=first.ends + shift, below=below, above=above)
        each = gaussian.log_student(departures - shift[self.point_of], own, np.inf)
        scatter = each.sum() + (jnp.log(variance) + gaussian.LOG_TWO_PI).sum() / 2
        return RepeatMeans(self.value[self.firsts] + shift, variance, targets, scatter)

    def given_repeats(self, mean: Array, variance: Array, noise_sd: Array) -> Array:
        """Return each value's log density given its other repeats, and a normal for each point."""
        own = self.stated + self.estimated(noise_sd)
        mean, variance = mean[self.point_of], variance[self.point_of]
        pulls = (self.value - mean) / own
        variance /= 1 + variance * (self._by_point(1 / own)[self.point_of] - 1 / own)
        mean += variance * (self._by_point(pulls)[self.point_of] - pulls)
        return gaussian.log_student(self.value - mean, variance + own, np.inf)


def noise_of(table: Table, series: np.ndarray, run_variance: np.ndarray) -> Noise:
    floor = least_variance(table.value, run_variance)
    below, above = np.where(np.isinf(table.sides), OPEN_SIDE * run_variance, table.sides) + floor
    # A limit that is the very end of a range must lie within it.
    ends = table.ends + np.outer([-8, 8], table.is_range * np.sqrt(floor))
    softness = SOFTNESS**2 * np.minimum(np.ptp(table.ends, axis=0) ** 2, run_variance)
    point_of = table.point_numbers()
    return Noise(
        value=table.value,
        stated=np.minimum(table.variance + floor, np.maximum(below, above)),
        floor=floor,
        targets=Targets(ends, below, above, softness, bool(table.is_range.any())),
        series=series,
        is_value=~table.is_range,
        point_of=point_of,
        firsts=firsts_of(point_of),
        covariance=table.covariance,
    )

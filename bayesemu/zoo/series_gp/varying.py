"""A series in which each time is a t process with its own trend and variance, on one kernel.

A joint AR(1) likelihood would fit the kernel to the steps between times, which are mostly noise,
and not to the values that are to be predicted. So the kernel is fitted to the product of the
times' own likelihoods. That composite likelihood is raised to a power, so as to count as many
independent times as the series really has.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.kernels.kernel import Kernel
from bayesemu.numerics import autoregression, gaussian
from bayesemu.numerics.gaussian import Conditional
from bayesemu.numerics.records import Array, namespace, record
from bayesemu.process.kriging import IntegratedT
from bayesemu.process.regression import Regression

# The mean over times of the log likelihood is taken at this many, so long series cost no more.
COMPOSITE_TIMES = 96
SHRINKAGE_TIMES = 200


@record
class VaryingRuns(Regression):
    clock: Array  # Times, in the unit of ρ.
    composite: Array  # Columns of `standard`.
    composite_times: Array
    composite_weights: Array  # They sum to the effective number of times.
    # For each gap between neighbouring times: its length, one minus the correlation of the
    # residuals across it, and the number of independent pairs of values that it stands for.
    gaps: Array
    decays: Array
    pairs: Array
    # For each step between times: which gap that is, and its share of the mean over that gap.
    step_gaps: Array
    step_shares: Array

    by_run: ClassVar = (*Regression.by_run, "composite")

    @property
    def likelihood_power(self) -> Array:
        return self.composite_weights.sum() / jnp.maximum((self.scale > 0).sum(), 1)

    def masking(self, absent: np.ndarray) -> Self:
        return replace(super().masking(absent), composite=~absent[:, None] * self.composite)

    def observing(self, y: Array) -> Self:
        runs = super().observing(y)
        regressors = self.unknown(self.regressors)
        directions = regressors @ gaussian.whiten(regressors.T @ regressors)[0].T
        decays = _step_decays(runs.standard - directions @ (directions.T @ runs.standard))
        by_gap = jnp.zeros(len(self.gaps)).at[self.step_gaps].add(self.step_shares * decays)
        return replace(runs, composite=runs.standard[:, self.composite_times], decays=by_gap)


class VaryingSeries(IntegratedT):
    """A series in which each time is an `IntegratedT`, and all share one kernel.

    Draws are AR(1) over time. `log_prob` is a composite likelihood, and not normalised.

    Args:
        kernel: A correlation, give or take a factor.
        rho: The errors' correlation over one unit of time.
        runs: Those that the function was given, or `runs.about(mean)`.

    Examples:
        >>> def model(runs, priors, correlation):
        ...     kernel = correlation(priors.sample("lengthscale")) + be.kernels.Nugget(1e-6)
        ...     numpyro.sample("y", be.parts.VaryingSeries(kernel, 0.9, runs), obs=runs.y)
    """

    runs: VaryingRuns

    def __init__(self, kernel: Kernel, rho: Array, runs: VaryingRuns) -> None:
        super().__init__(kernel, runs, rho)

    @property
    def rho(self) -> Array:
        return self.given[1]

    def log_density(self, runs: Any) -> Array:
        of_times = self.varying_part(*self.terms(runs.composite))
        # ρ is fitted to the density of each standardised residual given the one before it.
        decay = -jnp.expm1(runs.gaps * jnp.log(self.rho))
        innovation = decay * (2 - decay)
        misfit = jnp.log(innovation) + (decay**2 + 2 * (1 - decay) * runs.decays) / innovation
        return runs.composite_weights @ of_times - runs.pairs @ misfit / 2

    def _white_columns(self, key: Array, count: int) -> Array:
        white = super()._white_columns(key, count)
        rows = white.reshape(-1, white.shape[2])
        return autoregression.colour_traced(rows, self.runs.clock, self.rho).reshape(white.shape)

    def _shapes(self, solved: Conditional) -> tuple[np.ndarray, float]:
        """Whitened residuals (runs, times) of unit length, and the weight to give AR(1) instead.

        Errors have the correlation over time that the residuals show, shrunk towards AR(1) as
        far as its sampling variance warrants (Ledoit and Wolf 2004).
        """
        runs = self.runs
        trend = runs.unknown(np.asarray(runs.regressors)) @ np.asarray(solved.coefficients)
        # As NumPy arrays, a dense whitener stays out of JAX.
        whitener = jax.device_get(solved.whitener)
        white = np.asarray(whitener.whiten(np.asarray(runs.standard) - trend))
        padding = int((1 - np.asarray(runs.present)).sum())
        shapes = _unit_columns(white[: len(white) - padding])
        times = _spaced(np.flatnonzero(np.asarray(runs.scale)), SHRINKAGE_TIMES)
        seen = shapes[:, times].T @ shapes[:, times]
        target = autoregression.correlation(np.asarray(self.runs.clock)[times], float(self.rho))
        spare = len(shapes) - len(runs.offset)
        share = ((1 - seen**2) ** 2).sum() / (spare * ((seen - target) ** 2).sum() + 1e-300)
        return shapes, float(np.clip(share, 1 / (spare + 1), 1))

    def cell_correlation(self, solved: Conditional) -> np.ndarray:
        shapes, share = self._shapes(solved)
        target = autoregression.correlation(np.asarray(self.runs.clock), float(self.rho))
        return np.asarray((1 - share) * shapes.T @ shapes + share * target)

    def correlate_cells(
        self, solved: Conditional, white: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        shapes, share = self._shapes(solved)
        paths = autoregression.colour(white, np.asarray(self.runs.clock), float(self.rho))
        shares = generator.standard_normal((*white.shape[:-1], len(shapes)))
        blends = np.tensordot(shares, shapes, 1)
        return np.asarray(np.sqrt(1 - share) * blends + np.sqrt(share) * paths)


def _unit_columns(columns: Array) -> Any:
    xp = namespace(columns)
    return columns / xp.maximum(xp.linalg.norm(columns, axis=0), 1e-300)


def _step_decays(residuals: Array) -> Any:
    """One minus the residuals' correlation across each step."""
    xp = namespace(residuals)
    changes = xp.diff(_unit_columns(residuals), axis=1)
    return xp.maximum((changes**2).sum(axis=0) / 2, 1e-9)


def _spaced(times: np.ndarray, most: int) -> np.ndarray:
    """Pick a time from each equal stretch, at golden-ratio offsets that follow no season."""
    if times.size <= most:
        return times
    stretches = np.array_split(times, most)
    offsets = np.arange(most) * 0.6180339887498949 % 1
    return np.array(
        [each[int(at * each.size)] for each, at in zip(stretches, offsets, strict=True)]
    )


def effective_columns(residuals: np.ndarray, spare: int) -> float:
    """How many independent columns would estimate a mean square as well: T² / Σ correlation²."""
    count = residuals.shape[1]
    unit = _unit_columns(residuals)
    # Each squared sample correlation is too large by about 1 / spare.
    squares = (((unit @ unit.T) ** 2).sum() - count**2 / spare) * spare / (spare - 1)
    return float(count**2 / np.clip(squares, count, count**2)) if count else 0.0


def varying_runs(plain: Regression, clock: np.ndarray) -> VaryingRuns:
    """Prepare the runs from the regression that has a column for each time."""
    y = np.asarray(plain.standard)
    varies = plain.counted()
    varying = np.flatnonzero(varies)
    spare = len(y) - len(plain.offset)
    effective = effective_columns(y[:, varying], spare)

    # Times with no spread get no weight, but keep their places, so that shapes stay the same.
    chosen = _spaced(varying, COMPOSITE_TIMES)
    padding = (0, min(len(clock), COMPOSITE_TIMES) - chosen.size)
    weights = np.full(chosen.size, effective / max(chosen.size, 1))

    paired = varies[1:] & varies[:-1]
    gaps, which = np.unique(np.diff(clock).astype(np.float32), return_inverse=True)
    counts = np.bincount(which, paired)
    return VaryingRuns(
        **vars(plain),
        clock=clock,
        composite=y.take(np.pad(chosen, padding), axis=1),
        composite_times=np.pad(chosen, padding),
        composite_weights=np.pad(weights, padding),
        gaps=gaps.astype(float),
        decays=np.bincount(which, paired * _step_decays(y)) / np.maximum(counts, 1),
        step_gaps=which,
        step_shares=paired / np.maximum(counts, 1)[which],
        pairs=counts * spare * effective / max(paired.sum(), 1),
    )

"""A series in which each time is a t process with its own trend and variance, on one kernel.

A joint AR(1) likelihood would fit the kernel to the steps between times, which are mostly noise,
and not to the values that are to be predicted. So the kernel is fitted to the product of the
times' own likelihoods, tempered to count as many independent times as the series really has.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from bayesemu.numerics import autoregression, gaussian
from bayesemu.numerics.records import Array, record
from bayesemu.process.kriging import Kriging, State
from bayesemu.process.process import Marginals, Values

# The mean over times of the log likelihood is taken at this many, so long series cost no more.
EVIDENCE_TIMES = 96
SHRINKAGE_TIMES = 200


@record
class VaryingSeries(Kriging):
    clock: Array  # Times, in the unit of ρ.
    evidence: Array  # Columns of y.
    evidence_weights: Array  # They sum to the effective number of times.
    # For each gap between neighbouring times: its length, one minus the correlation of the
    # residuals across it, and the number of independent pairs of values that it stands for.
    gaps: Array
    decays: Array
    pairs: Array

    def log_likelihood(self, values: Values) -> Array:
        terms = gaussian.likelihood_terms(*self._arguments(self._matrix(values), self.evidence))
        # ρ is fitted to the density of each standardised residual given the one before it.
        decay = -jnp.expm1(self.gaps * jnp.log(values["rho"]))
        innovation = decay * (2 - decay)
        misfit = jnp.log(innovation) + (decay**2 + 2 * (1 - decay) * self.decays) / innovation
        return self.evidence_weights @ self._varying_part(*terms) - self.pairs @ misfit / 2

    def leave_one_out(self, state: State) -> tuple[Marginals, Array]:
        marginals, density = super().leave_one_out(state)
        temper = self.evidence_weights.sum() / jnp.maximum((self.scale > 0).sum(), 1)
        return marginals, temper * density

    def _shapes(self, state: State) -> tuple[np.ndarray, float]:
        """Whitened residuals (runs, times) of unit length, and the weight to give AR(1) instead.

        Errors have the correlation over time that the residuals show, shrunk towards AR(1) as
        far as its sampling variance warrants (Ledoit and Wolf 2004).
        """
        conditional = state.conditional
        trend = self._unknown(np.asarray(self.regressors)) @ np.asarray(conditional.coefficients)
        shapes = _unit_columns(np.asarray(conditional.whitener) @ (np.asarray(self.y) - trend))
        times = _spaced(np.flatnonzero(np.asarray(self.scale)), SHRINKAGE_TIMES)
        seen = shapes[:, times].T @ shapes[:, times]
        target = autoregression.correlation(
            np.asarray(self.clock)[times], float(state.values["rho"])
        )
        spare = len(shapes) - len(self.offset)
        share = ((1 - seen**2) ** 2).sum() / (spare * ((seen - target) ** 2).sum() + 1e-300)
        return shapes, float(np.clip(share, 1 / (spare + 1), 1))

    def column_correlation(self, state: State) -> np.ndarray:
        shapes, share = self._shapes(state)
        target = autoregression.correlation(np.asarray(self.clock), float(state.values["rho"]))
        return np.asarray((1 - share) * shapes.T @ shapes + share * target)

    def column_root(
        self, state: State, normal: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        shapes, share = self._shapes(state)
        paths = autoregression.colour(normal, np.asarray(self.clock), float(state.values["rho"]))
        blends = np.tensordot(
            generator.standard_normal((*normal.shape[:-1], len(shapes))), shapes, 1
        )
        return np.asarray(np.sqrt(1 - share) * blends + np.sqrt(share) * paths)


def _unit_columns(columns: np.ndarray) -> np.ndarray:
    return np.asarray(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300))


def _spaced(times: np.ndarray, most: int) -> np.ndarray:
    """One from each of equal stretches, at golden-ratio offsets so as to follow no season."""
    if times.size <= most:
        return times
    stretches = np.array_split(times, most)
    offsets = np.arange(most) * 0.6180339887498949 % 1
    return np.array(
        [each[int(at * each.size)] for each, at in zip(stretches, offsets, strict=True)]
    )


def effective_columns(residuals: np.ndarray, spare: int) -> float:
    """How many independent columns would estimate a mean square as well: T² / Σ correlation²."""
    count, unit = residuals.shape[1], _unit_columns(residuals)
    # Each squared sample correlation is too large by about 1 / spare.
    squares = (((unit @ unit.T) ** 2).sum() - count**2 / spare) * spare / (spare - 1)
    return float(count**2 / np.clip(squares, count, count**2)) if count else 0.0


def varying_series(fields: dict[str, Any], clock: np.ndarray) -> VaryingSeries:
    """From the fields of the `Kriging` that has a column for each time."""
    y, live = fields["y"], np.flatnonzero(fields["scale"])
    spare = len(y) - len(fields["offset"])
    effective = effective_columns(y[:, live], spare)

    # Times with no spread get no weight, but keep their places, so that shapes stay the same.
    chosen = _spaced(live, EVIDENCE_TIMES)
    padding = (0, min(len(clock), EVIDENCE_TIMES) - chosen.size)
    weights = np.full(chosen.size, effective / max(chosen.size, 1))

    unit = _unit_columns(y)
    decays = np.maximum((np.diff(unit, axis=1) ** 2).sum(axis=0) / 2, 1e-9)
    paired = (fields["scale"][1:] > 0) & (fields["scale"][:-1] > 0)
    gaps, which = np.unique(np.diff(clock).astype(np.float32), return_inverse=True)
    counts = np.bincount(which, paired)
    return VaryingSeries(
        **fields,
        clock=clock,
        evidence=y.take(np.pad(chosen, padding), axis=1),
        evidence_weights=np.pad(weights, padding),
        gaps=gaps.astype(float),
        decays=np.bincount(which, paired * decays) / np.maximum(counts, 1),
        pairs=counts * spare * effective / max(paired.sum(), 1),
    )

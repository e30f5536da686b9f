"""How well the calibrated simulator fits, in the observations' own errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from bayesemu.calibration.emulator_error import EmulatorError, InComponents
from bayesemu.errors import counted, listing, warn
from bayesemu.numerics.records import Array
from bayesemu.observations.table import Table

# In sds. Among many observations some are always far out, so the first grows with their number.
WORST_MISS = 4.0
TYPICAL_MISS = 2.5
FALSE_ALARM = 0.001  # The chance that χ² calls a right simulator a poor fit.
NAMED = 3
SOURCES = ("emulator", "run noise", "discrepancy", "measurement")
MINOR_SHARE = 0.2  # Of the variance. Removing less would narrow the posterior by under a tenth.


class ErrorVariances(NamedTuple):
    """The variance from each of the `SOURCES`, as arrays (draws, observations)."""

    emulator: np.ndarray
    run_noise: np.ndarray
    discrepancy: np.ndarray
    measurement: np.ndarray


@dataclass(frozen=True)
class Goodness:
    """The emulator's `mean` (draws, observations), set against the observations."""

    table: Table
    mean: np.ndarray
    errors: ErrorVariances

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.asarray(self.mean - np.clip(self.mean, *self.table.ends))

    @cached_property
    def measured(self) -> np.ndarray:
        """Mark the observations that have a measurement error. Only these count in χ²."""
        return np.asarray((self.errors.measurement > 0).all(axis=0))

    @cached_property
    def residuals(self) -> np.ndarray:
        return np.asarray(
            self.gaps / np.sqrt(np.where(self.measured, self.errors.measurement, np.nan))
        )

    @cached_property
    def chi_squares(self) -> np.ndarray:
        rows = np.flatnonzero(self.measured)
        residuals = self.residuals[:, rows]
        if not rows.size:
            return np.full(len(residuals), np.nan)
        if self.table.covariance is None:
            return np.asarray((residuals**2).sum(axis=1))
        sd = np.sqrt(self.errors.measurement[:, rows].mean(axis=0))
        correlation = self.table.covariance[np.ix_(rows, rows)] / sd / sd[:, None] + np.eye(sd.size)
        precision = np.linalg.pinv(correlation, hermitian=True)
        return np.asarray((residuals @ precision * residuals).sum(axis=1))

    @cached_property
    def best(self) -> int:
        """Find the draw of least χ². With no measurement errors, use the total variance."""
        if self.measured.any():
            return int(self.chi_squares.argmin())
        return int((self.gaps**2 / (sum(self.errors) + 1e-300)).sum(axis=1).argmin())

    def in_words(self) -> str:
        if not (count := int(self.measured.sum())):
            return "The observations have no errors of their own, so there is no χ²."
        best = self.best
        residuals = np.nan_to_num(self.residuals[best])
        worst = np.argsort(-np.abs(residuals), kind="stable")[: min(NAMED, count)]
        named = [f"{self.table.labels[at]} by {residuals[at]:+.3g}" for at in worst]
        return (
            f"The best draw has a χ² of {self.chi_squares[best]:,.1f} for "
            f"{counted(count, 'observation')}. In their own sds, it misses {'; '.join(named)}."
        )

    def judged(self, floor: Array) -> tuple[str, str]:
        """Return a status and its reason. `floor` is the variance of rounding and soft edges."""
        misses = self.gaps / np.sqrt(sum(self.errors) + floor)
        best = np.abs(misses[(misses**2).sum(axis=1).argmin()])
        if _are_far(best):
            typical = np.sqrt(np.mean(best**2))
            others = f", and all of them by {typical:.3g} on average" if best.size > 1 else ""
            reason = (
                f"No inputs fit the observations: the best fit misses "
                f"{self.table.labels[best.argmax()]} by {best.max():.3g} sds{others}. The "
                "posterior only shows the least bad inputs. Check the observations' units and "
                "errors and the bounds, or allow a `discrepancy`."
            )
            warn(reason)
            return "failed", reason
        if (rows := self.measured).any():
            at = self.best
            own = self.errors.measurement[at, rows] + self.errors.discrepancy[at, rows]
            chance = special.chdtrc(rows.sum(), self.chi_squares[at])
            poor = chance < FALSE_ALARM and not self.errors.discrepancy.any()
            if poor or _are_far(np.abs(self.gaps[at, rows]) / np.sqrt(own)):
                return "inconclusive", (
                    "No draw fits the observations within their own errors. The emulator's error "
                    "could hide the misfit, or the simulator may be wrong. Run it at the best "
                    "point to find out."
                )
        return "passed", "Some inputs fit the observations."

    def shares(self, error: EmulatorError | None) -> np.ndarray:
        """Divide a typical observation's variance between the `SOURCES`.

        An emulator's errors are alike from value to value, so they do not average out. Components
        show their true part, each counting as far as the draws vary along it.
        """
        each = np.mean(self.errors, axis=1)
        shares = (each / (each.sum(axis=0) + 1e-300)).mean(axis=1)
        if isinstance(error, InComponents) and error.trailing is None:
            components = error.components
            if components.used.size == self.table.size:
                spread = (self.mean @ components.projection.T).var(axis=0) + 1e-300
                own = np.average(components.share, weights=spread)
                for part, total in ((shares[:2], own), (shares[2:], 1 - own)):
                    part *= total / (part.sum() + 1e-300)
        return np.asarray(shares / (shares.sum() + 1e-300))

    def constants(self, shares: np.ndarray) -> dict[str, Any]:
        sds = np.sqrt(np.mean(self.errors, axis=1))
        return {
            "best_fit": ("observation", self.mean[self.best]),
            "error_sd": xr.DataArray(sds, {"source": [*SOURCES]}, ("source", "observation")),
            "error_share": ("source", shares),
        }


def _are_far(misses: np.ndarray) -> bool:
    one_misses = misses.max() > WORST_MISS + np.log(misses.size) / 2
    return bool(one_misses or (np.mean(misses**2) > TYPICAL_MISS**2 and misses.size > 3))


def advice(shares: np.ndarray) -> str:
    """Say where the error comes from, and what would reduce it."""
    owners = "the emulator", "the runs' noise", "the discrepancy", "the measurements"
    parts = [
        f"{share:.0%} is from {one}"
        for one, share in zip(owners, shares, strict=True)
        if share > 0.005
    ]
    remedy = "More runs would change the posterior little."
    if shares[0] > MINOR_SHARE or shares[0] > shares[1] > MINOR_SHARE / 2:
        remedy = "More runs within the posterior would narrow it."
    if shares[1] > MINOR_SHARE:
        remedy += " If the observations are of a Monte Carlo simulator's mean, give `noise=False`."
    return f"Of the error that limits the posterior, {listing(parts)}. {remedy}" if parts else ""

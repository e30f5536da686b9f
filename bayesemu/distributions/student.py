"""Student's t distribution, which is normal at infinite degrees of freedom."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from bayesemu.distributions.distribution import Distribution
from bayesemu.numerics.records import Array, namespace, record, static

_INTERVALS = 4096
_SQUEEZE = 3.0


def variance_factor(df: float) -> float:
    """Return the variance of a t distribution over its squared scale."""
    return 1 / (1 - 2 / df)


def heavy_tails(df: float, shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    """Draw the random factor that turns a normal draw into a t draw."""
    if np.isinf(df):
        return np.ones(shape)
    return np.sqrt(df / generator.chisquare(df, shape))


def _log_density(t: np.ndarray, df: float) -> np.ndarray:
    if np.isinf(df):
        return -(t**2 + np.log(2 * np.pi)) / 2
    constant = -special.betaln(0.5, df / 2) - np.log(df) / 2
    return constant - (df + 1) / 2 * np.log1p(t**2 / df)


def _half_mean_difference(df: float) -> float:
    """E|T - T'| / 2 for two independent standard t variables."""
    if np.isinf(df):
        return float(1 / np.sqrt(np.pi))
    log_ratio = special.betaln(0.5, df - 0.5) - 2 * special.betaln(0.5, df / 2)
    return float(2 * np.sqrt(df) / (df - 1) * np.exp(log_ratio))


@lru_cache(maxsize=32)
def cdf_table(df: float) -> np.ndarray:
    """Cubic pieces of the t distribution function over u = t / (3 + |t|), which spans (-1, 1).

    Quantiles of a long series need 10⁸ values of it, and SciPy takes a microsecond for each.
    """
    u = np.linspace(-1, 1, _INTERVALS + 1)[1:-1]
    t = _SQUEEZE * u / (1 - np.abs(u))
    value = np.concatenate([[0], special.stdtr(df, t), [1]])
    stretch = _SQUEEZE / (1 - np.abs(u)) ** 2 * 2 / _INTERVALS
    slope = np.pad(np.exp(_log_density(t, df)) * stretch, 1)
    rise = np.diff(value)
    before = slope[:-1]
    after = slope[1:]
    return np.stack([value[:-1], before, 3 * rise - 2 * before - after, before + after - 2 * rise])


def from_table(table: Any, t: Array) -> tuple[Any, Any]:
    """Return the distribution function and the density of the standard t distribution."""
    xp = namespace(table, t)
    shrink = 1 / (_SQUEEZE + xp.abs(t))
    position = (t * shrink + 1) * (_INTERVALS / 2)
    piece = xp.clip(xp.nan_to_num(position).astype(np.int32), 0, _INTERVALS - 1)
    offset = position - piece
    a, b, c, d = (row.take(piece, mode="clip") for row in table)
    slope = (b + offset * (2 * c + 3 * offset * d)) * shrink**2 * (_SQUEEZE * _INTERVALS / 2)
    return a + offset * (b + offset * (c + offset * d)), slope


def mean_distance(t: Array, cdf: Array, density: Array, inverse_df: Array | float) -> Any:
    """Return E|T - t| for a standard t variable, from its cdf and its density at t."""
    return t * (2 * cdf - 1) + 2 * density * (1 + t**2 * inverse_df) / (1 - inverse_df)


@record
class StudentT(Distribution):
    """A scale of 0 means that the value is known."""

    location: Any
    squared_scale: Any
    df: float = static()

    @classmethod
    def with_moments(cls, mean: Array, variance: Array, df: float) -> "StudentT":
        return cls(mean, variance / variance_factor(df), df)

    def moments(self) -> tuple[Any, Any]:
        return self.location, variance_factor(self.df) * self.squared_scale

    def quantile(self, probability: float) -> np.ndarray:
        return self.location + np.sqrt(self.squared_scale) * special.stdtrit(self.df, probability)

    def cdf(self, actual: np.ndarray) -> np.ndarray:
        return from_table(cdf_table(self.df), self._standardised(actual))[0]

    def log_density(self, actual: np.ndarray) -> np.ndarray:
        return _log_density(self._standardised(actual), self.df) - np.log(self._safe_scale())

    def crps(self, actual: np.ndarray) -> np.ndarray:
        t = self._standardised(actual)
        density = np.exp(_log_density(t, self.df))
        distance = mean_distance(t, special.stdtr(self.df, t), density, 1 / self.df)
        score = self._safe_scale() * (distance - _half_mean_difference(self.df))
        return np.where(self.squared_scale > 0, score, np.abs(actual - self.location))

    def least_df(self) -> float:
        return self.df

    def widened(self, factor: Any, added: Any = 0.0) -> "StudentT":
        return replace(self, squared_scale=factor**2 * self.squared_scale + added)

    def _safe_scale(self) -> np.ndarray:
        return np.sqrt(np.where(self.squared_scale > 0, self.squared_scale, 1.0))

    def _standardised(self, actual: np.ndarray) -> np.ndarray:
        return (actual - self.location) / self._safe_scale()

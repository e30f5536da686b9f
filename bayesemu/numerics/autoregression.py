"""The AR(1) correlation R[j, k] = ρ^|tⱼ - tₖ| over sorted times, without forming R to fit.

With φ = ρ^gap, a series is whitened by x₀ and (xₜ - φxₜ₋₁) / √(1 - φ²). When ρ is nearly 1
those differences cancel, so they are written as (xₜ - xₜ₋₁) + (1 - φ) xₜ₋₁.
"""

import jax
import jax.numpy as jnp
import numpy as np

from bayesemu.numerics.records import Array, record, static


def whiten_series(rows: Array, gaps: Array, rho: Array) -> Array:
    """Rows (series, times) turned into independent innovations."""
    decay = -jnp.expm1(gaps * jnp.log(rho))
    innovations = jnp.diff(rows, axis=1) + decay * rows[:, :-1]
    return jnp.concatenate([rows[:, :1], innovations / jnp.sqrt(decay * (2 - decay))], axis=1)


@record
class UnevenSeries:
    rows: Array
    gaps: Array

    def gram(self, rho: Array) -> tuple[Array, Array]:
        """M R⁻¹ Mᵀ for the rows M, and log |R|."""
        white = whiten_series(self.rows, self.gaps, rho)
        return white @ white.T, jnp.log(-jnp.expm1(2 * self.gaps * jnp.log(rho))).sum()


@record
class EvenSeries:
    """With one gap, M R⁻¹ Mᵀ is a quadratic in 1 - φ, so that its cost is free of the times."""

    first: Array  # x₀x₀ᵀ
    changes: Array  # Σ ddᵀ, where d = xₜ - xₜ₋₁
    mixed: Array  # Σ dxₜ₋₁ᵀ + xₜ₋₁dᵀ
    levels: Array  # Σ xₜ₋₁xₜ₋₁ᵀ
    gap: Array
    steps: int = static()

    def gram(self, rho: Array) -> tuple[Array, Array]:
        decay = -jnp.expm1(self.gap * jnp.log(rho))
        innovation = decay * (2 - decay)
        moments = self.changes + decay * self.mixed + decay**2 * self.levels
        return self.first + moments / innovation, self.steps * jnp.log(innovation)


def summarise(rows: np.ndarray, times: np.ndarray) -> EvenSeries | UnevenSeries:
    gaps = np.diff(times)
    if np.ptp(gaps) > 1e-10 * gaps[0]:
        return UnevenSeries(rows, gaps)
    changes = np.diff(rows, axis=1)
    levels = np.ascontiguousarray(rows[:, :-1])
    mixed = changes @ levels.T
    return EvenSeries(
        first=np.outer(rows[:, 0], rows[:, 0]),
        changes=changes @ changes.T,
        mixed=mixed + mixed.T,
        levels=levels @ levels.T,
        gap=np.asarray(gaps.mean()),
        steps=gaps.size,
    )


def correlation(times: np.ndarray, rho: float) -> np.ndarray:
    return rho ** np.abs(times[:, None] - times[None, :])


def colour(noise: np.ndarray, times: np.ndarray, rho: float) -> np.ndarray:
    """Turn white noise (..., times) into series with correlation R."""
    series = np.moveaxis(noise, -1, 0).copy()
    for step, memory in enumerate(rho ** np.diff(times), start=1):
        series[step] = memory * series[step - 1] + np.sqrt(1 - memory**2) * series[step]
    return np.moveaxis(series, 0, -1)


def colour_traced(noise: Array, times: Array, rho: Array) -> Array:
    """`colour` for rows (series, times), inside compiled code."""

    def step(before: jax.Array, given: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
        memory, white = given
        value = memory * before + jnp.sqrt(1 - memory**2) * white
        return value, value

    memories = jnp.append(0.0, rho ** jnp.diff(times))
    return jax.lax.scan(step, jnp.zeros(len(noise)), (memories, noise.T))[1].T

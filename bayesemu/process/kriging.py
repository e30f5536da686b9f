"""Columns of outputs that share one covariance over the runs, each with its own trend and scale.

One column is the classical emulator. Its variance is either integrated out under an inverse
gamma prior (Domingo 2019, chapter 2), or is part of the covariance.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from bayesemu.numerics import gaussian
from bayesemu.numerics.gaussian import LOG_TWO_PI, Conditional
from bayesemu.numerics.kernels import Kernel
from bayesemu.numerics.mixture import variance_factor
from bayesemu.numerics.records import Array, record, static
from bayesemu.numerics.trends import Basis
from bayesemu.process.process import Joint, Marginals, Process, Summary, Values

# Residuals this small beside the values themselves are rounding, so that the trend is exact.
ROUNDING = 2e-14


class Covariance(ABC):
    """The prior covariance of a standardised column, at centred points."""

    @abstractmethod
    def between(self, values: Values, left: Array, right: Array) -> Array: ...

    @abstractmethod
    def variances(self, values: Values, points: Array) -> tuple[Array, Array]:
        """The variance of the smooth process and that of the noise, at each point."""


@record
class Correlation(Covariance):
    kernel: Kernel = static()

    def between(self, values: Values, left: Array, right: Array) -> Array:
        return self.kernel(left, right, values["lengthscale"])

    def variances(self, values: Values, points: Array) -> tuple[Array, Array]:
        return jnp.ones(len(points)), jnp.full(len(points), values["nugget"])


@dataclass(frozen=True)
class TrendPrior:
    """What is known of the coefficients, in the basis's own terms, before the runs are seen."""

    mean: np.ndarray  # (terms, columns). Under a flat prior any value serves.
    precision: np.ndarray | None = None  # For standardised columns. None is a flat prior.
    treatment: str = "integrate"  # Or "profile", or "known" to keep the mean.


def least_squares(regressors: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's coefficients and residual standard deviation, which is 0 for an exact fit."""
    # Taking out the first run makes a constant column exact, and saves digits in an offset one.
    intercept = (regressors == 1).all(axis=0)
    intercept &= np.cumsum(intercept) == 1
    shift = y[0] * intercept.any()
    coefficients = np.linalg.pinv(regressors) @ (y - shift)
    spread = root_mean_square(y - shift - regressors @ coefficients)
    exact = spread <= ROUNDING * np.abs(y).max(axis=0)
    return coefficients + np.outer(intercept, shift), np.where(exact, 0.0, spread)


def root_mean_square(columns: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.mean(columns**2, axis=0)))


class State(NamedTuple):
    values: Values
    conditional: Conditional
    pivot: Array


@record
class Kriging(Process):
    prior: Covariance
    basis: Basis
    centre: Array
    x: Array  # Centred.
    regressors: Array
    y: Array  # (outputs - regressors @ offset) / scale
    offset: Array
    scale: Array  # 0 for a column that its trend fits exactly.
    known_variance: Array
    precision: Array
    prior_sum: Array  # Twice the scale of the inverse gamma prior.
    constant: Array  # For each column, the part of its log likelihood that no parameter changes.
    treatment: str = static()

    def _unknown(self, regressors: Array) -> Array:
        return regressors[:, :0] if self.treatment == "known" else regressors

    def _matrix(self, values: Values) -> Array:
        smooth, noise = self.prior.variances(values, self.x)
        diagonal = noise + self.known_variance + self.jitter * smooth
        return gaussian.add_diagonal(self.prior.between(values, self.x, self.x), diagonal)

    def _arguments(self, matrix: Array, y: Array) -> tuple[Array, Array, Array, Array, bool]:
        return (
            matrix,
            self._unknown(self.regressors),
            y,
            self.precision,
            self.treatment == "integrate",
        )

    def _varying_part(self, log_determinant: Array, quadratic: Array) -> Array:
        if np.isinf(self.freedom):
            return -(log_determinant + quadratic) / 2
        return -(log_determinant + self.freedom * jnp.log((self.prior_sum + quadratic) / 2)) / 2

    def _total(self, log_determinant: Array, quadratic: Array) -> Array:
        each = self._varying_part(log_determinant, quadratic) + self.constant
        return jnp.where(self.scale > 0, each, 0.0).sum()

    def _squared_scale(self, state: State) -> Array:
        if np.isinf(self.freedom):
            return self.scale**2
        return self.scale**2 * (self.prior_sum + state.conditional.quadratic) / self.freedom

    def log_likelihood(self, values: Values) -> Array:
        return self._total(
            *gaussian.likelihood_terms(*self._arguments(self._matrix(values), self.y))
        )

    def condition(self, values: Values) -> State:
        matrix = self._matrix(values)
        conditional = gaussian.condition(*self._arguments(matrix, self.y))
        pivot = 1 / ((conditional.whitener**2).sum(axis=0) * jnp.diagonal(matrix)).max()
        return State(values, conditional, pivot)

    def _at(self, state: State, points: Array) -> tuple[Array, Array, Array]:
        """The mean at the points, their covariances with the runs, and their regressors."""
        regressors = self.basis(points)
        cross = self.prior.between(state.values, points - self.centre, self.x)
        departure = state.conditional.mean(cross, self._unknown(regressors))
        return regressors @ self.offset + self.scale * departure, cross, self._unknown(regressors)

    def marginals(self, state: State, points: Array, noise: Array) -> Marginals:
        mean, cross, regressors = self._at(state, points)
        smooth, nugget = self.prior.variances(state.values, points - self.centre)
        left = jnp.maximum(smooth + state.conditional.variance_change(cross, regressors), 0)
        return Marginals(mean, (left + noise * nugget)[:, None] * self._squared_scale(state))

    def leave_one_out(self, state: State) -> tuple[Marginals, Array]:
        conditional = state.conditional
        variance = 1 / conditional.precision_diagonal()[:, None]
        error = conditional.weights * variance
        if np.isfinite(self.freedom):
            others = self.prior_sum + conditional.quadratic - error * conditional.weights
            variance *= jnp.maximum(others, 1e-15 * conditional.quadratic) / self.left_out_freedom
        mean = self.regressors @ self.offset + self.scale * (self.y - error)
        live = self.scale > 0
        density = gaussian.log_student(error, variance, self.left_out_freedom)
        density = jnp.where(live, density - jnp.log(jnp.where(live, self.scale, 1.0)), 0.0)
        return Marginals(mean, variance * self.scale**2), density.sum(axis=1)

    def restrict(self, state: State, cells: np.ndarray) -> tuple[Self, State]:
        def pick(owner: Any, *names: str) -> dict[str, np.ndarray]:
            return {name: np.asarray(getattr(owner, name))[..., cells] for name in names}

        conditional = state.conditional._replace(
            **pick(state.conditional, "coefficients", "weights", "quadratic")
        )
        narrowed: dict[str, Any] = pick(self, "offset", "scale", "y", "constant")
        return replace(self, **narrowed), state._replace(conditional=conditional)

    def precision_between_runs(self, state: State) -> np.ndarray:
        return state.conditional.precision()

    def summarise(self, state: State, cells: Array) -> Summary:
        conditional, mean = state.conditional, self.offset
        root: Array = jnp.zeros((len(mean), 0))
        if self.treatment != "known":
            mean, root = mean + self.scale * conditional.coefficients, conditional.trend_whitener.T
        total = self._total(conditional.log_determinant, conditional.quadratic)
        return Summary(
            total, state.pivot, (mean[:, cells], root, self._squared_scale(state)[cells])
        )

    def recover(self, integrated: Any, generator: np.random.Generator | None) -> dict[str, Any]:
        mean, root, squared_scale = integrated
        variance = squared_scale * variance_factor(self.freedom)
        if generator is not None:
            variance = (
                squared_scale * heavy_tails(self.freedom, squared_scale.shape, generator) ** 2
            )
            normal = generator.standard_normal((len(mean), root.shape[-1], mean.shape[-1]))
            mean = mean + np.sqrt(variance)[:, None, :] * (root @ normal)
        return {"beta": self.basis.to_data_units() @ mean, "variance": variance}

    def column_root(
        self, state: State, normal: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """Give white noise (..., columns) the correlation that the columns have."""
        return normal

    def column_correlation(self, state: State) -> np.ndarray:
        return np.eye(len(self.scale))

    def covariance(self, state: State, points: np.ndarray, noise: float) -> Joint:
        _, between_points, scale = jax.device_get(_joint(self, state, points, noise))
        between_columns = np.outer(scale, scale) * self.column_correlation(state)
        return Joint([variance_factor(self.freedom) * between_points], [between_columns])

    def sample(
        self,
        state: State,
        points: np.ndarray,
        noise: float,
        count: int,
        generator: np.random.Generator,
    ) -> np.ndarray:
        mean, between_points, scale = jax.device_get(_joint(self, state, points, noise))
        normal = self.column_root(state, generator.standard_normal((count, *mean.shape)), generator)
        tails = heavy_tails(self.freedom, (count, 1, 1), generator)
        return np.asarray(mean + tails * scale * gaussian.correlate(between_points, normal))


@jax.jit
def _joint(process: Kriging, state: State, points: Array, noise: Array) -> tuple[Array, ...]:
    mean, cross, regressors = process._at(state, points)
    centred = points - process.centre
    between = process.prior.between(state.values, centred, centred)
    between += state.conditional.covariance_change(cross, regressors)
    nugget = noise * process.prior.variances(state.values, centred)[1]
    return mean, gaussian.tidy(between) + jnp.diag(nugget), jnp.sqrt(process._squared_scale(state))


def heavy_tails(
    freedom: float, shape: tuple[int, ...], generator: np.random.Generator
) -> np.ndarray:
    """The random factor that turns a normal draw into a t draw."""
    if np.isinf(freedom):
        return np.ones(shape)
    return np.sqrt(freedom / generator.chisquare(freedom, shape))


def kriging_fields(
    prior: Covariance,
    x: np.ndarray,
    y: np.ndarray,
    basis: Basis,
    trend: TrendPrior,
    scale: np.ndarray,
    inverse_gamma: tuple[float, float] | None,
    known_variance: np.ndarray | float = 0.0,
) -> dict[str, Any]:
    """The fields of a `Kriging`, from data in their own units.

    `inverse_gamma` is the shape and scale of the prior on the variance, with (0, 0) for 1/σ².
    Without it, `scale` squared times the covariance is the whole variance.
    """
    regressors = basis(x, np)
    runs, terms = regressors.shape
    unknown = 0 if trend.treatment == "known" else terms
    divisor = np.where(scale > 0, scale, 1.0)
    residual = (y - regressors @ trend.mean) / divisor
    if not scale.all():  # Any filler keeps the algebra finite. A scale of 0 then removes it.
        residual[:, scale == 0] = np.random.default_rng(0).standard_normal((runs, 1))

    counted, constant = runs, 0.0
    if trend.precision is not None:
        constant += np.linalg.slogdet(trend.precision)[1] / 2
    elif trend.treatment == "integrate":
        counted, constant = runs - terms, basis.log_volume()
    constants = constant - counted * (LOG_TWO_PI / 2 + np.log(divisor))
    freedom, prior_sum = np.inf, np.zeros(())
    if inverse_gamma is not None:
        shape, prior_scale = inverse_gamma
        freedom, prior_sum = 2 * shape + counted, np.array(2 * prior_scale / divisor[0] ** 2)
        constants += gammaln(freedom / 2)
        if shape > 0:
            constants += shape * np.log(prior_sum / 2) - gammaln(shape)

    centre = (x.min(axis=0) + x.max(axis=0)) / 2
    return {
        "jitter": np.zeros(()),
        "freedom": float(freedom),
        "prior": prior,
        "basis": basis,
        "centre": centre,
        "x": x - centre,
        "regressors": regressors,
        "y": residual,
        "offset": trend.mean,
        "scale": scale,
        "known_variance": np.broadcast_to(known_variance, runs) / divisor[0] ** 2,
        "precision": np.zeros((unknown, unknown)) if trend.precision is None else trend.precision,
        "prior_sum": prior_sum,
        "constant": constants,
        "treatment": trend.treatment,
    }

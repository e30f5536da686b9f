"""Runs as departures from a trend, standardised column by column."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError
from bayesemu.kernels.kernel import Kernel, Nugget
from bayesemu.numerics.gaussian import LOG_TWO_PI, Conditional
from bayesemu.numerics.padding import padded_rows
from bayesemu.numerics.records import Array, record, static
from bayesemu.numerics.trends import Basis
from bayesemu.process.process import Prepared
from bayesemu.solvers.solver import Solver, System

# Residuals this small beside the values themselves are rounding, so that the trend is exact.
ROUNDING = 2e-14
# A t process trusts the size of known noise as much as an estimate from so many replicates.
KNOWN_NOISE_DF = 20.0


@record
class Regression(Prepared):
    x: Array
    solver: Solver
    basis: Basis
    regressors: Array
    standard: Array  # (y - regressors @ offset) / scale
    offset: Array
    scale: Array  # 0 for a column that its trend fits exactly.
    weights: Array  # How much each column counts for in the likelihood.
    known_variance: Array
    present: Array  # 0 for padding or a masked fold, whose `regressors` and `standard` are 0 too.
    held: Array  # 1 for a run that the likelihood leaves out, though predictions rest on it.
    precision: Array
    prior_sum: Array  # Twice the scale of the inverse gamma prior.
    constant: Array  # For each column, the part of its log likelihood that no parameter changes.
    normal: bool = static()  # Whether `df` is infinite.
    treatment: str = static()
    proper: bool = static()  # Whether the trend's prior is.
    levels: tuple[int, ...] = static()  # How many each input has, or 0 if it is a number.
    mean_function: Callable[[Array], Array] | None = static()  # A user's own, beside the trend.
    noise_known: bool = static()  # Whether a t process is to take its nugget for the known noise.

    by_run: ClassVar[tuple[str, ...]] = (
        "y",
        "x",
        "regressors",
        "standard",
        "known_variance",
        "present",
        "held",
    )

    def unknown(self, regressors: Array) -> Array:
        return regressors[:, :0] if self.treatment == "known" else regressors

    def system(self, kernel: Kernel) -> System:
        return System(
            kernel=kernel,
            x=self.x,
            jitter=self.jitter,
            known_variance=self.known_variance,
            present=self.present,
            held=self.held,
            regressors=self.unknown(self.regressors),
            precision=self.precision,
            integrate=self.treatment == "integrate",
        )

    def mean_at(self, points: Array, regressors: Array) -> Array:
        """Return what the standardised values (points, columns) are departures from."""
        trend = regressors @ self.offset
        if self.mean_function is None:
            return trend
        own = jnp.asarray(self.mean_function(points))
        if own.shape not in ((len(points),), trend.shape):
            raise InputError(
                f"The mean function gave shape {own.shape} for {len(points)} points. Give a value "
                "for each point, or for a series a row."
            )
        return trend + (self.scale > 0) * own.reshape(len(points), -1)

    def about(self, mean_function: Callable[[Array], Array]) -> Self:
        """Take the runs as departures from this function of the points (points, inputs)."""
        return replace(self, mean_function=mean_function).observing(self.y)

    def with_nugget(self, nugget: Array) -> tuple[Self, Kernel]:
        """Return the runs and the kernel of their noise, for a variance that is integrated out.

        If the noise is known, then so is the variance times the nugget. That gives the variance an
        inverse gamma prior, as the replicates' own likelihood would. A new point has no such noise.
        """
        if not self.noise_known:
            return self, Nugget(nugget)
        typical = self.prior_sum / KNOWN_NOISE_DF
        tied = replace(
            self,
            known_variance=nugget * self.known_variance / typical,
            prior_sum=self.prior_sum / nugget,
            constant=self.constant - KNOWN_NOISE_DF / 2 * jnp.log(nugget),
        )
        return tied, Nugget(0.0)

    def observing(self, y: Array) -> Self:
        residual = y.reshape(self.standard.shape) - self.mean_at(self.x, self.regressors)
        standard = self.present[:, None] * residual / jnp.where(self.scale > 0, self.scale, 1.0)
        return replace(self, standard=jnp.where(self.scale > 0, standard, self.standard))

    def counted(self) -> np.ndarray:
        return np.asarray(self.scale) > 0

    def taking(self, rows: np.ndarray) -> Self:
        """Keep these runs, standardised as before, for a likelihood up to a constant."""
        taken = {name: getattr(self, name)[rows] for name in self.by_run}
        return replace(
            self, **taken, df=self.df + float(taken["present"].sum() - self.present.sum())
        )

    def masking(self, absent: np.ndarray) -> Self:
        """Take these runs out but keep the shapes, so that nothing compiles."""
        kept = ~absent[:, None]
        lost = float(self.present[absent].sum())
        zeroed = {"regressors": kept * self.regressors, "standard": kept * self.standard}
        return replace(self, **zeroed, present=self.present * ~absent, df=self.df - lost)

    def padded(self) -> Self:
        if not self.solver.masks_runs:
            return self
        rows, present = padded_rows(len(self.y))
        return self.taking(rows).masking(present == 0)

    @property
    def work(self) -> float:
        return self.solver.work(len(self.y))

    def for_means(self, solved: Conditional) -> Conditional:
        return self.solver.for_means(solved)

    def restrict(self, solved: Conditional, cells: np.ndarray) -> tuple[Self, Conditional]:
        def pick(owner: Any, *names: str) -> dict[str, Any]:
            return {name: np.asarray(getattr(owner, name))[..., cells] for name in names}

        narrowed = replace(self, **pick(self, "offset", "scale", "standard", "constant", "weights"))
        return narrowed, solved._replace(**pick(solved, "coefficients", "weights", "quadratic"))


def shaped(runs: Runs) -> np.ndarray:
    """The outputs, with an axis for each of Y's dimensions."""
    return runs.y.reshape(runs.count, *runs.layout.cells.shape)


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
    sd = root_mean_square(y - shift - regressors @ coefficients)
    exact = sd <= ROUNDING * np.abs(y).max(axis=0)
    return coefficients + np.outer(intercept, shift), np.where(exact, 0.0, sd)


def root_mean_square(columns: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.mean(columns**2, axis=0)))


def regression(
    runs: Runs,
    basis: Basis,
    trend: TrendPrior,
    scale: np.ndarray,
    inverse_gamma: tuple[float, float] | None,
    solver: Solver,
) -> Regression:
    """Prepare a regression from data in their own units.

    `inverse_gamma` is the shape and scale of the prior on the variance, with (0, 0) for 1/σ².
    Without it, `scale` squared times the covariance is the whole variance.
    """
    regressors = basis(runs.x)
    y = runs.y
    count, terms = regressors.shape
    unknown = 0 if trend.treatment == "known" else terms
    divisor = np.where(scale > 0, scale, 1.0)
    residual = (y - regressors @ trend.mean) / divisor
    if not scale.all():  # Any filler keeps the algebra finite. A scale of 0 then removes it.
        residual[:, scale == 0] = np.random.default_rng(0).standard_normal((count, 1))

    counted = count
    constant = 0.0
    if trend.precision is not None:
        constant += np.linalg.slogdet(trend.precision)[1] / 2
    elif trend.treatment == "integrate":
        counted = count - terms
        constant = basis.log_volume()
    constants = constant - counted * (LOG_TWO_PI / 2 + np.log(divisor))
    df = np.inf
    prior_sum = np.zeros(())
    if inverse_gamma is not None:
        shape, prior_scale = inverse_gamma
        df = 2 * shape + counted
        prior_sum = np.array(2 * prior_scale / divisor[0] ** 2)
        constants += gammaln(df / 2)
        if shape > 0:
            constants += shape * np.log(prior_sum / 2) - gammaln(shape)

    known = np.zeros(count) if runs.known_variance is None else runs.known_variance[:, 0]
    return Regression(
        y=shaped(runs),
        jitter=np.zeros(()),
        df=float(df),
        x=runs.x,
        solver=solver,
        basis=basis,
        regressors=regressors,
        standard=residual,
        offset=trend.mean,
        scale=scale,
        weights=(scale > 0).astype(float),
        known_variance=known / divisor[0] ** 2,
        present=np.ones(count),
        held=np.zeros(count),
        precision=np.zeros((unknown, unknown)) if trend.precision is None else trend.precision,
        prior_sum=prior_sum,
        constant=constants,
        normal=inverse_gamma is None,
        treatment=trend.treatment,
        proper=trend.precision is not None,
        levels=tuple(len(runs.inputs.levels.get(name, ())) for name in runs.inputs.names),
        mean_function=None,
        noise_known=False,
    )


def flat_regression(runs: Runs, basis: Basis, solver: Solver) -> Regression:
    """Prepare a regression with a flat prior on the trend, and 1/σ² on each variance.

    Runs with a known variance then need `with_nugget`.
    """
    coefficients, scale = least_squares(basis(runs.x), runs.y)
    trend = TrendPrior(coefficients)
    if runs.known_variance is None or not runs.known_variance.any():
        return regression(runs, basis, trend, scale, (0.0, 0.0), solver)
    prior = KNOWN_NOISE_DF / 2, KNOWN_NOISE_DF / 2 * float(runs.known_variance.mean())
    scale = np.maximum(scale, np.sqrt(runs.known_variance.mean()))  # No trend is exact in noise.
    return replace(regression(runs, basis, trend, scale, prior, solver), noise_known=True)

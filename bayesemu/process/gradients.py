"""What a process gains when its runs have gradients: further rows, and parameters for them.

Where all the derivatives would make the matrix too large, those along the leading eigenvectors of
Σ∇y∇yᵀ are kept. That is the active subspace (Constantine 2015), and the kernel learns it too.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from bayesemu import rules
from bayesemu.compilation.programs import compiled_plainly
from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, Unfittable
from bayesemu.kernels import Exponential, Matern52, PowerExponential, Warped
from bayesemu.kernels.kernel import Kernel, terms
from bayesemu.limits import check_fit
from bayesemu.numerics.gaussian import LOG_TWO_PI
from bayesemu.numerics.records import Array, record
from bayesemu.numerics.trends import Basis
from bayesemu.process.density import Setup
from bayesemu.process.parameters import Declaration, Facts, Priors, Row
from bayesemu.process.priors import log_normal
from bayesemu.process.regression import Regression
from bayesemu.process.settings import NOT_NEGATIVE, POSITIVE
from bayesemu.solvers.derivatives import DerivativeSolver, along

# Of the eigenvalues. At ½, distance would be a typical change of y, which trusts them too far.
METRIC_POWER = 1 / 3
NUGGET_FLOOR = 1e-10
TREND_ROUNDING = 1e-8


class Subspace(NamedTuple):
    """A saved file holds all of this. Its columns are directions in the data's units."""

    directions: np.ndarray  # (inputs, directions), along which derivatives are kept.
    metric: np.ndarray | None  # (inputs, directions): coordinates that stretch the active ones.
    stride: int  # One run in so many keeps its derivatives.


@record
class GradientRuns(Regression):
    """`standard` and `regressors` have the derivatives' rows below those of the values."""

    metric: Array | None

    def observing(self, y: Array) -> Self:
        count = len(self.x)
        values = replace(self, standard=self.standard[:count], regressors=self.regressors[:count])
        standard = Regression.observing(values, y).standard
        return replace(self, standard=jnp.vstack([standard, self.standard[count:]]))


def with_derivatives(kernel: Kernel, runs: Regression, priors: Priors) -> tuple[Kernel, Regression]:
    """Give the derivatives their nugget, and the kernel any active subspace.

    If the runs have no gradients, both are left as they are.

    Args:
        kernel: Of all the inputs.
        runs: Those that the function was given.
        priors: Those that the function was given.

    Returns:
        The kernel and the runs.

    Examples:
        >>> def model(runs, priors, correlation):
        ...     kernel, runs = be.parts.with_derivatives(correlation(1.0), runs, priors)
        ...     numpyro.sample("y", be.parts.IntegratedT(kernel, runs), obs=runs.y)
    """
    if not isinstance(runs, GradientRuns):
        return kernel, runs
    if runs.metric is not None:
        metric = runs.metric / priors.sample("active_lengthscale")
        kernel *= Warped(Matern52(1.0), lambda points: (points - runs.x[0]) @ metric)
    solver = replace(runs.solver, nugget=priors.sample("gradient_nugget"))  # type: ignore[call-arg]
    return kernel, replace(runs, solver=solver)


def _subspace(runs: Runs, gradients: np.ndarray) -> Subspace:
    """Work in each input's range, since the inputs' own units must not matter."""
    known = np.isfinite(gradients)
    used = known.any(axis=0)
    count = int(known.any(axis=1).sum())
    axes = np.diag(runs.spans())[:, used]
    if count * used.sum() <= rules.MOST_DERIVATIVES:
        return Subspace(axes, None, 1)
    scaled = np.nan_to_num(gradients) @ axes
    sizes, vectors = np.linalg.eigh(scaled.T @ scaled)
    weights = (sizes.clip(0) / (sizes.sum() + 1e-300)) ** METRIC_POWER
    metric = np.linalg.pinv(axes).T @ (vectors * weights)
    kept = max(rules.MOST_DERIVATIVES // count, 1)
    return Subspace(axes @ vectors[:, ::-1][:, :kept], metric, -(-count // rules.MOST_DERIVATIVES))


@compiled_plainly
def _slopes_of_terms(basis: Basis, points: Array, directions: Array) -> Array:
    return along(basis, points, directions)


def _observing(plain: Regression, gradients: np.ndarray, subspace: Subspace) -> GradientRuns:
    count = len(gradients)
    rows = np.flatnonzero(np.isfinite(gradients).any(axis=1))[:: subspace.stride]
    # A direction loses the inputs that its run has no derivative for.
    directions = subspace.directions.T[:, None] * np.isfinite(gradients[rows])
    observed = (directions * np.nan_to_num(gradients[rows])).sum(axis=2).reshape(-1, 1)
    check_fit(count + len(observed))
    regressors = np.asarray(_slopes_of_terms(plain.basis, plain.x[rows], directions))
    regressors = regressors.reshape(len(observed), len(plain.offset))
    residuals = observed - regressors @ plain.offset
    (scale,) = plain.scale
    if not scale and np.abs(residuals).max() > TREND_ROUNDING * np.abs(plain.y).max():
        raise Unfittable(
            "The values lie exactly on the trend, but their gradients do not. Check that the "
            "gradients are in the units of X and Y, or add runs elsewhere."
        )
    blocks = np.full((count, 1 + len(directions)), -1)
    blocks[:, 0] = np.arange(count)
    blocks[rows, 1:] = count + np.arange(len(observed)).reshape(len(directions), -1).T
    # The likelihood is of derivatives in the data's units, and a row is one times its length.
    lengths = np.linalg.norm(directions, axis=2)
    lengths = lengths[lengths > 0]
    constant = plain.constant + (np.log(lengths / (scale or 1)) - LOG_TWO_PI / 2).sum()
    df = plain.df + lengths.size
    if not plain.normal:
        constant += gammaln(df / 2) - gammaln(plain.df / 2)
    changes: dict[str, Any] = {
        "solver": DerivativeSolver(rows, directions, blocks, np.zeros(())),
        "standard": np.vstack([plain.standard, residuals / (scale or 1)]),
        "regressors": np.vstack([plain.regressors, regressors]),
    }
    return GradientRuns(
        **vars(plain) | changes | {"df": df, "constant": constant}, metric=subspace.metric
    )


def observing_gradients(setup: Setup, runs: Runs, saved: Mapping[str, Any] | None) -> Setup:
    """Add the runs' gradients, if this output has any, to a regression of its values."""
    if runs.gradients is None:
        return setup
    gradients = np.where(np.ptp(runs.x, axis=0) > 0, runs.gradients[:, 0], np.nan)
    if np.isnan(gradients).all():
        return setup
    (correlation,) = setup.density.options
    if any(isinstance(each, Exponential | PowerExponential) for each in terms(correlation.kernel)):
        raise InputError(
            'A process with this kernel has no derivatives. Use kernel="matern52", or leave '
            "`gradients` out."
        )
    if saved and "subspace" not in saved:
        raise InputError(
            f"The earlier runs had no gradients{runs.subject}, so the parameters say nothing of "
            "their errors. Fit all the runs afresh."
        )
    subspace = Subspace(**saved["subspace"]) if saved else _subspace(runs, gradients)
    prepared = _observing(setup.density.runs, gradients, subspace)  # type: ignore[arg-type]
    kept = f", along {subspace.directions.shape[1]} directions of their active subspace"
    remark = f"It was fitted to gradients too{kept * (subspace.metric is not None)}."
    return replace(
        setup,
        density=replace(setup.density, runs=prepared),
        remarks=(*setup.remarks, remark),
        decided={**setup.decided, "subspace": subspace._asdict()},
    )


def _gradient_nugget(facts: Facts) -> Declaration | None:
    if not isinstance(facts.prepared, GradientRuns):
        return None
    return Declaration(log_normal(1e-3, 5.0, NUGGET_FLOOR), 0.01)


def _active_lengthscale(facts: Facts) -> Declaration | None:
    if not isinstance(facts.prepared, GradientRuns) or facts.prepared.metric is None:
        return None
    return Declaration(log_normal(1.0, 2.0), 1.0)


PARAMETERS = {
    "gradient_nugget": Row(NOT_NEGATIVE, _gradient_nugget),
    "active_lengthscale": Row(POSITIVE, _active_lengthscale),
}

"""Diagnostics that allow for the correlation between test runs (Bastos and O'Hagan 2009)."""

from collections.abc import Iterator

import numpy as np
import scipy
import xarray as xr
from scipy import linalg

from bayesemu.data.runs import Runs
from bayesemu.limits import check_size
from bayesemu.posterior.predictive import Joint
from bayesemu.validation.scoring import Scored

SIMULATIONS = 2000
SAMPLE_VALUES = 2**23  # Held at once.
# A run with less than this share of the greatest variance left is a repeat of the others.
LEAST_PIVOT = 1e-11


def simulate(
    joint: Joint, cells: np.ndarray, runs: Runs, count: int, generator: np.random.Generator
) -> Iterator[np.ndarray]:
    """Batches (draws, runs, cells) of what these cells of the runs could be, by the model."""
    batch = max(SAMPLE_VALUES // (runs.count * cells.size), 1)
    for start in range(0, count, batch):
        draws = joint.sample(min(batch, count - start), generator)
        draws = np.clip(draws, *runs.ends()[:, cells])
        if runs.known_variance is not None:
            sd = np.sqrt(np.nan_to_num(runs.known_variance[:, cells]))
            draws += sd * generator.standard_normal(draws.shape)
        yield draws


def pivoted_whitener(covariance: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix (pivots, runs) that decorrelates errors, and the run behind each pivot.

    Each pivot is the run with the most variance left, given the ones before it.
    """
    rows = np.flatnonzero(seen & (np.diagonal(covariance) > 0))
    if not rows.size:
        return np.zeros((0, len(seen))), rows
    matrix = covariance[np.ix_(rows, rows)]
    factor, order, rank, _ = linalg.lapack.dpstrf(matrix, LEAST_PIVOT * matrix.max(), lower=1)
    whitener = np.zeros((rank, len(seen)))
    rows = rows[order[:rank] - 1]
    whitener[:, rows] = linalg.solve_triangular(factor[:rank, :rank], np.eye(rank), lower=True)
    return whitener, rows


def joint_diagnostics(scored: Scored, generator: np.random.Generator) -> xr.Dataset:
    runs = scored.runs
    tail = (1 - scored.level) / 2
    check_size("These diagnostics", 3 * runs.count * runs.y.size, "Use fewer test runs.")
    mean = scored.flat("mean")
    pivoted = np.full(runs.y.shape, np.nan)
    pivot_run = np.full(runs.y.shape, -1)
    summary = np.full((5, runs.y.shape[1]), np.nan)
    for piece in scored.posterior.pieces:
        joint = piece.posterior.joint(runs.x, True)
        covariances = joint.by_cell()
        whiteners = np.zeros_like(covariances)
        ranks = np.zeros(piece.cells.size, int)
        for at, cell in enumerate(piece.cells):
            error = runs.y[:, cell] - mean[:, cell]
            if runs.known_variance is not None:
                covariances[at] += np.diag(np.nan_to_num(runs.known_variance[:, cell]))
            whitener, rows = pivoted_whitener(covariances[at], np.isfinite(error))
            whiteners[at, : rows.size] = whitener
            ranks[at] = rows.size
            pivoted[: rows.size, cell] = whitener @ np.nan_to_num(error)
            pivot_run[: rows.size, cell] = rows

        distance = np.nansum(pivoted[:, piece.cells] ** 2, axis=0)
        if (reference := _exact_reference(joint.df, np.maximum(ranks, 1))) is not None:
            figures = reference.ppf(tail), reference.isf(tail), reference.cdf(distance)
        else:
            simulated = simulate(joint, piece.cells, runs, SIMULATIONS, generator)
            errors = (np.nan_to_num(draws - mean[:, piece.cells]).T.copy() for draws in simulated)
            drawn = np.hstack([((whiteners @ each) ** 2).sum(axis=1) for each in errors]).T
            lower, upper = np.quantile(drawn, [tail, 1 - tail], axis=0)
            figures = lower, upper, (drawn <= distance).mean(axis=0)
        summary[:, piece.cells] = np.where(ranks, [distance, ranks, *figures], np.nan)

    def label(values: np.ndarray) -> xr.DataArray:
        labelled = runs.layout.label(values, runs.keys[: len(values)])
        return labelled.drop_vars("run").rename(run="pivot").drop_attrs(deep=False)

    names = ("mahalanobis", "expected", "lower", "upper", "probability")
    result = {name: label(each[None])[0] for name, each in zip(names, summary, strict=True)}
    return xr.Dataset(result | {"pivoted_error": label(pivoted), "pivot_run": label(pivot_run)})


def _exact_reference(df: float | None, count: np.ndarray) -> "scipy.stats.rv_continuous | None":
    """Chi-squared for normal predictions, and a scaled F for t. Mixtures have no closed form."""
    if df is None:
        return None
    if np.isinf(df):
        return scipy.stats.chi2(count)
    return scipy.stats.f(count, df, scale=count * (df - 2) / df)

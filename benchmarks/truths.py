"""Whether calibration and matching hold the inputs of held-out runs of seven real ensembles.

The peer is the textbook's recipe: a scikit-learn process for each principal component of the
standardised outputs, and a normal likelihood. It gets the same truths and the same sampler.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import bayesemu as be
from bayesemu.inference import smc
from bayesemu.matching.implausibility import USUAL_CUTOFF
from benchmarks.measure import DATA, report
from benchmarks.peers import COMPONENTS, scikit_learn
from benchmarks.problems import Problem, of_ensemble

ENSEMBLES = ("sicopolis", "citycovid", "pulmonary", "gadget", "genie", "jetscape", "mitr")
ERROR = 0.02  # Of each value's spread over the runs. `jetscape` has its real errors.
FREE_INPUTS = 5  # Any others are held at the truth.
MITR_RUNS = 30  # For each input. With all its runs, the textbook's recipe takes too long.
EXPLAINED = 0.999
PARTICLES = 512
CANDIDATES = 512

LogLikelihood = Callable[[np.ndarray, np.ndarray], np.ndarray]  # Of points and observed values.


def study(name: str, problem: Problem) -> tuple[xr.DataArray, dict[str, Any]]:
    """Return the errors' sds, which are NaN where nothing is observed, and the bounds."""
    spread = problem.Y.std("run")
    sd = ERROR * spread.where(spread > 0)
    if name == "jetscape":
        sd = sd.copy(data=pd.read_csv(DATA / name / "observed.csv")["sd"].to_numpy())
    X = pd.concat([problem.X, problem.new_X])
    free = X.columns[X.nunique() > 1][:FREE_INPUTS]
    return sd, {key: (x.min(), x.max()) if key in free else x.median() for key, x in X.items()}


def _flat(Y: xr.DataArray, sd: xr.DataArray) -> np.ndarray:
    return Y.values.reshape(*Y.shape[: Y.ndim - sd.ndim], -1)[..., sd.notnull().values.ravel()]


def textbook(problem: Problem, sd: xr.DataArray) -> LogLikelihood:
    y, low, span = _flat(problem.Y, sd), problem.X.min().values, np.ptp(problem.X.values, axis=0)
    span = np.where(span > 0, span, 1)
    left, sizes, right = np.linalg.svd((y - y.mean(axis=0)) / y.std(axis=0), full_matrices=False)
    count = min(COMPONENTS, 1 + int((np.cumsum(sizes**2) < EXPLAINED * sizes @ sizes).sum()))
    scores = left[:, :count] * len(y) ** 0.5
    patterns = sizes[:count, None] * right[:count] * y.std(axis=0) / len(y) ** 0.5
    rest = _flat(sd, sd) ** 2 + (y - scores @ patterns).var(axis=0)
    processes = [scikit_learn((problem.X.values - low) / span, each, True) for each in scores.T]
    of_scores = np.linalg.inv(patterns / rest @ patterns.T)

    def log_likelihood(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The values tell of the inputs only through their least-squares scores."""
        mean, variance = np.stack([each((x - low) / span) for each in processes], axis=-1)
        gaps = mean - of_scores @ (patterns / rest) @ (value - y.mean(axis=0))
        total = of_scores + variance[..., None] * np.eye(count)
        squares = (gaps * np.linalg.solve(total, gaps[..., None])[..., 0]).sum(axis=1)
        return -(squares + np.linalg.slogdet(total)[1]) / 2

    return log_likelihood


def observations(problem: Problem, sd: xr.DataArray, keys: Any) -> np.ndarray:
    return np.random.default_rng(0).normal(_flat(problem.new_Y.sel(run=keys), sd), _flat(sd, sd))


def closure_of(
    log_likelihood: LogLikelihood, truths: pd.DataFrame, values: np.ndarray, bounds: dict[str, Any]
) -> dict[str, float]:
    free = np.array([np.ndim(bounds[name]) for name in truths], bool)
    low, high = np.transpose([bounds[name] for name in truths.columns[free]])
    generator, ends = np.random.default_rng(0), []
    for truth, value in zip(truths.values, values, strict=True):

        def log_density(z: np.ndarray, truth: Any = truth, value: Any = value) -> np.ndarray:
            x = np.tile(truth.astype(float), (len(z), 1))
            x[:, free] = low + (high - low) * special.ndtr(z)
            return log_likelihood(x, value) - (z**2).sum(axis=1) / 2

        drawn = special.ndtr(smc.particles(log_density, 0.0 * low, PARTICLES, generator))
        ends.append(np.quantile(drawn, [0.025, 0.975], axis=0) - (truth[free] - low) / (high - low))
    lower, upper = np.swapaxes(ends, 0, 1)
    missed, width = np.maximum(lower, -upper).clip(0), (upper - lower).mean()
    score = width + 40 * missed.mean()
    return {"coverage": (missed == 0).mean(), "width": width, "interval_score": score}


def matches(
    emulator: Any, seen: Any, bounds: dict[str, Any], truths: pd.DataFrame, values: np.ndarray
) -> dict[str, float]:
    """The share of truths that a match keeps, and of the space. One wave serves for them all."""
    match = be.history_match(emulator, seen, bounds, samples=64, cutoff=1e9)  # It seeks no region.
    (wave,), space = match._region.waves, match._space
    candidates = space.values(np.random.default_rng(0).random((CANDIDATES, len(space.names))))
    kept = []
    for truth, value in zip(truths.values, values, strict=True):
        observed = wave.observed._replace(ends=np.tile(value, (2, 1)))
        own = replace(wave, observed=observed, sketch=None)
        own = replace(own, components=replace(wave.components, value=value))
        points = np.vstack([truth, np.where(space.varies, candidates, truth)])
        kept.append(own.scores(points) <= USUAL_CUTOFF)
    return {"kept": np.mean(kept, axis=0)[0], "left": np.mean(kept, axis=0)[1:].mean()}


def compared(name: str, split: int) -> dict[tuple[str, str], float]:
    problem = of_ensemble(name, split, MITR_RUNS if name == "mitr" else None)
    emulator, (sd, bounds) = be.fit(problem.X, problem.Y, progress=False), study(name, problem)
    seen = be.Observations(problem.new_Y[0].where(sd.notnull()).drop_vars("run"), sd=sd)
    ours = be.closure_test(emulator, seen, bounds, X=problem.new_X, Y=problem.new_Y)
    truths, values = problem.new_X.loc[ours["run"]], observations(problem, sd, ours["run"])
    found = {
        "ours": {key: float(ours[key].mean()) for key in ("coverage", "width", "interval_score")},
        "textbook": closure_of(textbook(problem, sd), truths, values, bounds),
        "match": matches(emulator, seen, bounds, truths, values),
    }
    return {(who, key): figure for who, each in found.items() for key, figure in each.items()}


def main(split: int = 0) -> None:
    with warnings.catch_warnings(action="ignore"), jax.enable_x64(True):
        table = pd.DataFrame({name: compared(name, split) for name in ENSEMBLES}).T
    table.loc["mean"] = mean = table.mean()
    print(table.round(3).to_string())
    report("mean coverage", mean["ours", "coverage"], "0.93 to 0.98")
    ratio = mean["ours", "interval_score"] / mean["textbook", "interval_score"]
    report("interval score over the textbook's", ratio, "0.8")
    report("least share of truths that a match keeps", table["match", "kept"].min(), "0.93")

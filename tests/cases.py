"""Small ensembles, and the table of models that the contract tests run over.

They all have the same numbers of runs and inputs, so that tests share compiled code.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc

import bayesemu as be
from bayesemu.emulator.emulator import posterior_of
from bayesemu.posterior.process import ProcessPosterior
from bayesemu.posterior.tree import find

RUNS = 24
TIMES = np.arange(2000, 2008)


def inputs(seed=0, count=RUNS):
    unit = qmc.LatinHypercube(2, rng=seed).random(count)
    keys = pd.RangeIndex(101, 101 + count, name="run")
    return pd.DataFrame(qmc.scale(unit, [10, -1], [30, 2]), keys, ["a", "b"])


def new_inputs(count=3):
    return pd.DataFrame({"a": np.linspace(14, 26, count), "b": np.linspace(1.5, -0.5, count)})


def _noise(X, *shape):
    return np.random.default_rng(int(1e6 * X["a"].iloc[0])).standard_normal((len(X), *shape))


def scalar(X):
    y = 50 + 4 * np.sin(X["a"] / 4) + 3 * X["b"] ** 2 + 0.2 * _noise(X)
    return y.rename("yield")


def slopes(X):
    """The gradient of `scalar`, without its noise."""
    return pd.DataFrame({"a": np.cos(X["a"] / 4), "b": 6 * X["b"]})


def several(X):
    rain = 800 + 30 * np.cos(X["a"] / 5) * (X["b"] + 2) + 2 * _noise(X, 2)[:, 1]
    return pd.DataFrame({"yield": scalar(X), "rain": rain})


def series(X, times=TIMES):
    age = (times - times[0] + 1) / 8
    values = np.outer(scalar(X) - 40, age) + np.outer(np.cos(X["a"] / 5), np.sin(3 * age))
    values += 0.1 * _noise(X, len(times)).cumsum(axis=1)
    return xr.DataArray(values, {"run": X.index, "time": times}, name="ice", attrs={"units": "Gt"})


def several_series(X):
    ice = series(X)
    melt = 2 * np.cos(X["a"] / 5).to_numpy()[:, None] - ice / 3 + 0.1 * _noise(X, 9)[:, 1:]
    both = xr.concat([ice, melt], pd.Index(["ice", "melt"], name="output"))
    return both.transpose("run", ...).rename("mass")


def field(X):
    lat, lon = np.radians([-60, 0, 60])[:, None], np.radians([0, 90, 180, 270])
    patterns = np.cos(lat) + 0 * lon, np.sin(lat) + np.sin(lon) / 2
    values = np.tensordot(several(X) / [1, 20], patterns, 1) + 0.05 * _noise(X, 3, 4)
    coords = {"run": X.index, "lat": [-60, 0, 60], "lon": [0, 90, 180, 270]}
    return xr.DataArray(values, coords, name="heat", attrs={"units": "K"})


def own_kernel():
    """By position, so that it also serves inputs with other names."""
    lengthscale = numpyro.sample("lengthscale", dist.LogNormal(np.log([20.0, 3.0]), 1.0))
    nugget = numpyro.sample("nugget", dist.LogNormal(-6.0, 1.5))
    return be.kernels.Matern52(lengthscale, inputs=[0, 1]) + be.kernels.Nugget(nugget)


@dataclass(frozen=True)
class Case:
    model: be.Model
    simulator: Callable
    # Whether the fit is a function of `parameters` alone, with no stage before them.
    one_stage: bool = True
    # Whether its priors follow the data, as defaults do and a user's own do not.
    adapts: bool = True
    parameter: str = "lengthscale"  # One that is never fixed.


SMALL_NETWORKS = be.DeepEnsemble(networks=3, folds=4, width=8, depth=2, steps=400)

# A new model needs one row here, and a saved file: see `saved/README.md`.
CASES = {
    "t-process": Case(be.TProcess(), scalar),
    "t-process-several": Case(be.TProcess(), several),
    "nugget-gp": Case(be.NuggetGP(), scalar),
    "series-gp": Case(be.SeriesGP(), series),
    "series-gp-constant": Case(be.SeriesGP(time_scale="constant"), series),
    "matrix-t": Case(be.MatrixT(), several),
    "matrix-t-series": Case(be.MatrixT(), several_series),
    "multivator": Case(be.Multivator(), several),
    "kernel-mixture": Case(be.KernelMixture(regions=2, mixing_method="map"), scalar, False),
    "field-pca": Case(be.FieldPCA(components=2), field),
    "field-pca-joint": Case(be.FieldPCA(components=2, model=be.Multivator()), field),
    "by-output": Case(be.ByOutput(models={"yield": be.TProcess(), "rain": be.NuggetGP()}), several),
    "t-process-log": Case(be.TProcess(transform="log"), scalar),
    "multivator-separable": Case(be.Multivator(roughness="c"), several),
    "custom": Case(be.Custom(own_kernel), scalar, adapts=False),
    "adaptive-gp": Case(be.AdaptiveGP(trend="linear"), scalar),
    "local-gp": Case(be.LocalGP(trend="linear", neighbours=6, anchors=10), scalar, False),
    "stack": Case(be.Stack([be.TProcess(), be.NuggetGP()]), scalar, one_stage=False),
    "nugget-gp-varying": Case(be.NuggetGP(noise="varying"), scalar, one_stage=False),
    "deep-ensemble": Case(SMALL_NETWORKS, several, False, parameter="spread_gain"),
    "multi-fidelity": Case(be.MultiFidelity(trend="linear"), several),
}
# Each changes one option of another row, so the dearest checks leave it out.
VARIANTS = ("t-process-several", "t-process-log", "series-gp-constant", "matrix-t")
VARIANTS += ("multivator-separable", "field-pca-joint", "nugget-gp-varying")
MAIN = [name for name in CASES if name not in VARIANTS]
# With the two variants whose algebra is their own.
DISTINCT = (*MAIN, "series-gp-constant", "t-process-log")
# `make test` takes these through the contract. The rest are slow.
QUICK = ("t-process", "series-gp", "field-pca", "adaptive-gp", "stack")
# Each holds its draws in a way of its own. Of the others' chains, only the main checks are made.
SAMPLED = (*QUICK, "kernel-mixture")


def row(name, *others, slow=False, marks=()):
    """A model's tests go to one worker, where they share its fits and its compiled code."""
    marks = [pytest.mark.xdist_group(name), *marks]
    if slow or name not in QUICK:
        marks.append(pytest.mark.slow)
    return pytest.param(name, *others, marks=marks)


def sampled_row(name, *others):
    return row(name, *others, slow=name != "t-process")


def short_of(goal, measured):
    """Marks a test of a goal that is not met yet."""
    return pytest.mark.xfail(
        reason=f"{measured}, against {goal}", strict=True, raises=AssertionError
    )


def with_levels(X):
    """The levels of b are the values that `new_inputs` has."""
    return X.assign(b=pd.Categorical(np.floor(X["b"]).clip(-1, 1) + 0.5))


def replicated(X, copies=3):
    return pd.concat([X] * copies, ignore_index=True)


def floored(X):
    return (scalar(X) - 50).clip(lower=0)


def jumping(X):
    return (scalar(X) - 40).where(scalar(X) > 50, 0)


def kindred(X):
    return several(X).assign(straw=300 * scalar(X) + 40 * _noise(X, 3)[:, 2])


def two_levels(X):
    Y = pd.DataFrame({"coarse": scalar(X), "fine": 1.2 * scalar(X) + X["b"]})
    return Y.assign(fine=Y["fine"].where(np.arange(len(X)) % 3 == 0))


# Ensembles of other kinds: the model, the inputs, the simulator and the options of the fit.
KINDS = {
    "levels": (be.TProcess(), with_levels(inputs()), scalar, {}),
    "levels-series": (be.SeriesGP(), with_levels(inputs()), series, {}),
    "replicates": (be.Replicated(), replicated(inputs()), scalar, {}),
    "replicates-series": (be.Replicated(be.SeriesGP()), replicated(inputs()), series, {}),
    "limits": (be.TProcess(), inputs(), floored, {"limits": (0, None)}),
    "censored": (be.NuggetGP(censored=True), inputs(), jumping, {"limits": (0, None)}),
    "shared": (
        be.SharedComponents(outputs=["yield", "straw"], components=1),
        inputs(),
        kindred,
        {},
    ),
    "gradients": (be.TProcess(), inputs(), scalar, {"gradients": slopes(inputs())[::2]}),
    "fidelities": (be.MultiFidelity(levels=["coarse", "fine"]), inputs(), two_levels, {}),
}


def fit_kind(name, **options):
    model, X, simulator, own = KINDS[name]
    return model.fit(X, simulator(X.astype(float)), **own, **options)


@cache
def fitted(name, method="map"):
    X, case = inputs(), CASES[name]
    options = {"draws": 500, "target_accept": 0.95} if method == "nuts" else {}
    return case.model.fit(X, case.simulator(X), method=method, **options)


def to_arviz(emulator):
    """Without the cautions that come with any fit that has no chains."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This is a point fit|These are independent|ArviZ's loo")
        return emulator.to_arviz()


@cache
def exported(name, method="nuts"):
    return to_arviz(fitted(name, method))


def point(emulator):
    """A point fit's parameters, as arrays."""
    return {name: values.values[0, 0] for name, values in emulator.parameters.items()}


def density_of(emulator):
    """What the fit of a single process worked on."""
    (posterior,) = find(posterior_of(emulator), ProcessPosterior).values()
    return posterior.fit.algebra.density

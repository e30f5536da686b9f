"""`be.fit` with categorical inputs, against one-hot inputs and SMT's mixed kernel."""

import warnings

import numpy as np
import pandas as pd

import bayesemu as be
from benchmarks.measure import report
from benchmarks.peers import scikit_learn

DESIGNS = 10


def cosines(X: pd.DataFrame) -> np.ndarray:
    """Zhou, Qian and Zhou (2011). One level acts in the opposite way to the others."""
    rate, sign = X["z"].map({"a": 6.8, "b": 7.0, "c": 7.2}), np.where(X["z"] == "b", -1, 1)
    return np.asarray(sign * np.cos(rate.astype(float) * np.pi * X["x"] / 2))


def goldstein(X: pd.DataFrame) -> np.ndarray:
    """Pelamatti, Brevault, Balesdent, Talbi and Guerin (2019)."""
    a, b = 100 * X["x1"], 100 * X["x2"]
    c, d = (X[name].map({"low": 20, "mid": 50, "high": 80}).astype(float) for name in ("z1", "z2"))
    alone = 0.184901 * a - 5.02914e-6 * a**3 + 7.72522e-8 * a**4 - 0.0870775 * b
    alone += -0.106959 * c + 7.98772e-6 * c**3 + 0.00242482 * d + 1.32851e-6 * d**3
    pairs = -0.00146393 * a * b - 0.00301588 * a * c - 0.00272291 * a * d
    pairs += 0.0017004 * b * c + 0.0038428 * b * d - 0.000198969 * c * d
    triples = 1.86025e-5 * a * b * c - 1.88719e-6 * a * b * d
    triples += 2.50923e-5 * a * c * d - 5.62199e-5 * b * c * d
    return np.asarray(53.3108 + alone + pairs + triples)


THREE = ["low", "mid", "high"]
CASES = {
    cosines: ({"x": (0, 1), "z": ["a", "b", "c"]}, 24),
    goldstein: ({"x1": (0, 1), "x2": (0, 1), "z1": THREE, "z2": THREE}, 36),
}


def _ours(bounds: dict, X: pd.DataFrame, y: np.ndarray, new: pd.DataFrame) -> np.ndarray:
    return be.fit(X, y).predict(new).mean.values


def _one_hot(bounds: dict, X: pd.DataFrame, y: np.ndarray, new: pd.DataFrame) -> np.ndarray:
    x, other = (pd.get_dummies(each).to_numpy(float) for each in (X, new))
    return y.mean() + y.std() * scikit_learn(x, (y - y.mean()) / y.std(), False)(other)[0]


def _smt(bounds: dict, X: pd.DataFrame, y: np.ndarray, new: pd.DataFrame) -> np.ndarray:
    """Its most general kernel, in which levels may be negatively correlated."""
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    levels = {name: each for name, each in bounds.items() if isinstance(each, list)}
    variables = [
        CategoricalVariable(each) if name in levels else FloatVariable(*each)
        for name, each in bounds.items()
    ]
    x, other = (
        each.assign(**{name: each[name].map(own.index) for name, own in levels.items()}).to_numpy(
            float
        )
        for each in (X, new)
    )
    model = KRG(
        design_space=DesignSpace(variables),
        categorical_kernel=MixIntKernelType.HOMO_HSPHERE,
        hyper_opt="Cobyla",
        print_global=False,
        seed=0,
    )
    model.set_training_values(x, y)
    model.train()
    return model.predict_values(other)[:, 0]


def main() -> None:
    for function, (bounds, runs) in CASES.items():
        new, errors = be.design.sobol(bounds, 512), []
        for seed in range(DESIGNS):
            X = be.design.latin_hypercube(bounds, runs, seed=seed)
            with warnings.catch_warnings(action="ignore"):
                means = [each(bounds, X, function(X), new) for each in (_ours, _one_hot, _smt)]
            errors.append(np.sqrt(np.mean((means - function(new)) ** 2, axis=1)))
        own, one_hot, mixed = np.exp(np.log(errors).mean(axis=0))
        print(f"{function.__name__}: RMSE {own:.3g}, one-hot {one_hot:.3g}, SMT {mixed:.3g}")
        report("RMSE over one-hot's", own / one_hot, "under 1")
        report("RMSE over SMT's", own / mixed, "at most 1")

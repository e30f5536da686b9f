"""Synthetic runs from a model's prior, at parameters that the user gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.inputs import read_inputs
from bayesemu.data.runs import Runs, gather
from bayesemu.errors import InputError
from bayesemu.limits import check_size
from bayesemu.numerics.gaussian import square_root
from bayesemu.numerics.kernels import Kernel
from bayesemu.numerics.trends import Term
from bayesemu.process.parameters import elements_for
from bayesemu.process.settings import Axes
from bayesemu.process.trend import term_names

_correlate = jax.jit(lambda kernel, x, lengthscale: kernel(x, x, lengthscale), static_argnums=0)


def blank_runs(X: Any, outputs: Sequence[Any] | None, times: Any, series: bool) -> Runs:
    """An ensemble with these inputs and labels, all of whose outputs are 0."""
    x, keys, _ = read_inputs(X)
    if series and times is None:
        raise InputError("A series needs `times`, such as times=range(2000, 2100).")
    coords = {"run": keys.rename("run")}
    for dim, labels in {"output": outputs, "time": times}.items():
        if labels is not None:
            if np.ndim(labels) != 1:
                raise InputError(f"{dim}s must be a list of labels, not {labels!r}.")
            coords[dim] = pd.Index(labels, name=dim)
    shape = [len(labels) for labels in coords.values()]
    check_size("This simulation", 3 * len(x) ** 2 + int(np.prod(shape)), "Ask for fewer runs.")
    return gather(X, xr.DataArray(np.zeros(shape), coords), series=series)


@dataclass(frozen=True)
class Given:
    """The parameters of one piece of the ensemble, and the steps that models draw with."""

    runs: Runs
    settings: Mapping[str, Any]
    generator: np.random.Generator

    def value(self, name: str, axes: Axes | None = None, default: Any = None) -> np.ndarray:
        elements = elements_for(self.runs, name, self.settings.get(name), axes or {})
        missing = np.equal(elements, np.array(None))
        if missing.any() and default is None:
            raise InputError(f"To simulate, give all of {name}, in `parameters` or in `fixed`.")
        return np.where(missing, default, elements).astype(float)

    def lengthscale(self) -> np.ndarray:
        return self.value("lengthscale", {"input": pd.Index(self.runs.inputs.names)})

    def correlation(self, kernel: Kernel, x: np.ndarray, lengthscale: np.ndarray) -> np.ndarray:
        return np.asarray(_correlate(kernel, x - x.mean(axis=0), lengthscale))

    def normal(self, covariance: np.ndarray, *columns: int) -> np.ndarray:
        """(runs, *columns), with this covariance down each column."""
        white = self.generator.standard_normal((len(covariance), *columns))
        return np.tensordot(square_root(covariance), white, axes=1)

    def over_runs(self, kernel: Kernel, *columns: int) -> np.ndarray:
        """Draws with the kernel's correlation and the nugget, and a variance of 1 otherwise."""
        matrix = self.correlation(kernel, self.runs.x, self.lengthscale())
        return self.normal(matrix + self.value("nugget", default=0) * np.eye(len(matrix)), *columns)

    def trend(
        self, terms: Sequence[Term], axes: Axes | None = None, times: np.ndarray | None = None
    ) -> np.ndarray:
        """(runs, [times], *axes). With `times`, the last power in each term is that of time."""
        names, x = self.runs.inputs.names, self.runs.x
        powers = np.reshape(terms, (len(terms), len(names) + (times is not None)))
        regressors = np.prod(x[:, None, :] ** powers[:, : len(names)], axis=-1)
        if times is not None:
            names, regressors = (
                (*names, "time"),
                regressors[:, None] * times[:, None] ** powers[:, -1],
            )
        labels = pd.Index(term_names(terms, names))
        return np.tensordot(regressors, self.value("beta", {"term": labels, **(axes or {})}, 0), 1)

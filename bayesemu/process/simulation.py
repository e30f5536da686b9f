"""Synthetic runs from a model's prior, at parameters that the user gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.compilation.programs import compiled
from bayesemu.data.inputs import read_inputs
from bayesemu.data.runs import Runs, gather
from bayesemu.errors import InputError
from bayesemu.kernels.family import Family
from bayesemu.kernels.kernel import Kernel, Nugget, with_noise
from bayesemu.limits import check_size
from bayesemu.numerics.gaussian import square_root
from bayesemu.process.parameters import elements_for
from bayesemu.process.settings import Axes
from bayesemu.process.trend import Terms

_matrix = compiled(with_noise)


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


def _lacking(name: str) -> InputError:
    return InputError(f"To simulate, give all of {name}, in `parameters` or in `fixed`.")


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
            raise _lacking(name)
        return np.where(missing, default, elements).astype(float)

    def kernel(self, family: Family, axes: Axes | None = None, at: Any = ()) -> Kernel:
        """Build the kernel with its lengthscales. `at` picks them from any further axes."""
        names = self.runs.inputs.names
        needed = family.learned(len(names))
        given = self.value("lengthscale", {**(axes or {}), "input": pd.Index(names)}, np.nan)[at]
        if np.isnan(given[needed]).any():
            raise _lacking("lengthscale")
        return family(given)

    def matrix(self, kernel: Kernel, points: np.ndarray | None = None) -> np.ndarray:
        """The covariance of the runs, or of other points."""
        return np.asarray(_matrix(kernel, self.runs.x if points is None else points))

    def normal(self, covariance: np.ndarray, *columns: int) -> np.ndarray:
        """(runs, *columns), with this covariance down each column."""
        white = self.generator.standard_normal((len(covariance), *columns))
        return np.tensordot(square_root(covariance), white, axes=1)

    def over_runs(self, family: Family, *columns: int) -> np.ndarray:
        """Draws from the kernel and the nugget."""
        kernel = self.kernel(family) + Nugget(self.value("nugget", default=0))
        return self.normal(self.matrix(kernel), *columns)

    def trend(self, terms: Terms, axes: Axes | None = None) -> np.ndarray:
        """(runs, times, *axes), with one time if the terms have none."""
        powers = np.reshape(terms.powers, (len(terms.powers), len(terms.names)))
        over_runs = np.prod(terms.over_runs[:, None] ** powers[:, : terms.width], axis=-1)
        over_time = np.prod(terms.over_time[:, None] ** powers[:, terms.width :], axis=-1)
        beta = self.value("beta", {"term": terms.labels(), **(axes or {})}, 0)
        return np.tensordot(over_runs[:, None] * over_time, beta, 1)

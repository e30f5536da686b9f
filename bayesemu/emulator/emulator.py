"""A fitted emulator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.files import PathLike
from bayesemu.data.runs import Runs
from bayesemu.emulator import storage
from bayesemu.emulator.prediction import Prediction
from bayesemu.errors import InputError, check_count, counted, listing, warn
from bayesemu.inference import arviz_bridge
from bayesemu.inference.convergence import Convergence, worst
from bayesemu.inference.options import Candidate, Choice, FitOptions
from bayesemu.limits import check_size
from bayesemu.numerics.records import Array
from bayesemu.posterior import combine
from bayesemu.posterior.part import Piece
from bayesemu.runtime import float64, require_float64, using
from bayesemu.validation import validation
from bayesemu.validation.folds import assign_folds
from bayesemu.validation.validation import Validation

if TYPE_CHECKING:
    from bayesemu.emulator.model import Model

# A design seldom reaches the very edges of its region, so this share beyond it draws no warning.
EXTRAPOLATION_MARGIN = 0.05


class Emulator:
    """A model fitted to runs. `model.fit`, `bayesemu.fit` and `bayesemu.load` make one."""

    def __init__(
        self,
        model: Model,
        runs: Runs,
        pieces: Sequence[Piece],
        options: FitOptions,
        choice: Choice,
        notes: list[str],
    ) -> None:
        self._model, self._runs, self._pieces = model, runs, tuple(pieces)
        self._options, self._choice, self._notes = options, choice, notes

    @property
    def model(self) -> Model:
        return self._model

    @property
    def method(self) -> str:
        return self._options.method

    @property
    def reason(self) -> str:
        """Why `bayesemu.fit` chose this model. It is empty if you chose the model."""
        return self._choice.reason

    @property
    def candidates(self) -> pd.DataFrame:
        """The models that `bayesemu.fit` tried, with the mean log density of a left-out run."""
        return pd.DataFrame(list(self._choice.candidates), columns=Candidate._fields)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings raised while fitting."""
        return tuple(self._notes)

    @property
    def X(self) -> pd.DataFrame:
        """The inputs of the training runs."""
        return self._runs.inputs.frame(self._runs.x.copy(), self._runs.keys)

    @property
    def Y(self) -> xr.DataArray:
        """The outputs of the training runs."""
        return self._runs.layout.label(self._runs.y.copy(), self._runs.keys)

    @property
    @float64()
    def parameters(self) -> xr.Dataset:
        """Draws (chain, draw, ...) in the data's units. A point fit has one."""
        return combine.join([piece.part.parameters() for piece in self._pieces], self._pieces).copy(
            deep=True
        )

    @property
    @float64()
    def log_likelihood(self) -> float:
        """The log density of the data at a point fit. Under NUTS, its posterior mean."""
        return sum(piece.part.log_likelihood() for piece in self._pieces)

    @property
    def priors(self) -> dict[str, str]:
        """Each parameter's prior or fixed value, in words."""
        return {
            f"{name}{part.runs.subject}": text
            for _, _, part in self._pieces
            for name, text in part.priors().items()
        }

    @cached_property
    def convergence(self) -> Convergence | None:
        """The worst `r_hat`, the fewest `effective_draws` and the `divergences`, under NUTS."""
        return worst([piece.part.convergence() for piece in self._pieces])

    @float64()
    def predict(self, X: Any, *, noise: bool = True, executor: Any = None) -> Prediction:
        """Predict the runs at inputs X. `noise=False` leaves out the nugget."""
        points, keys = self._points(X)
        check_size("This prediction", 2 * len(points) * self._cells, "Predict in batches.")
        with using(executor):
            return Prediction(self, points, keys, noise)

    @float64()
    def covariance(self, X: Any, *, noise: bool = True) -> np.ndarray:
        """The covariance of `predict(X).mean`, flattened in C order."""
        points, _ = self._points(X)
        size = len(points) * self._cells
        remedy = "Ask for fewer runs, or use `sample` for joint draws."
        check_size(f"A covariance over {size:,} values", size**2, remedy)
        total = np.zeros((size, size))
        for _, cells, part in self._pieces:
            if np.array_equal(cells, np.arange(self._cells)):
                return part.covariance(points, noise)
            places = (self._cells * np.arange(len(points))[:, None] + cells).ravel()
            total[np.ix_(places, places)] = part.covariance(points, noise)
        return total

    @float64()
    def sample(
        self, X: Any, draws: int = 100, *, seed: int = 0, noise: bool = True
    ) -> xr.DataArray:
        """Joint draws (draw, run, ...) of the runs at inputs X."""
        check_count("draws", draws, 1)
        check_count("seed", seed, 0)
        points, keys = self._points(X)
        size = len(points) * (draws * self._cells + 2 * len(points))
        check_size("This sample", size, "Ask for fewer runs or draws.")
        values = self._draws(points, noise, draws, np.random.default_rng(seed))
        return self._runs.layout.label(values, keys, "draw")

    def as_jax(self, *, noise: bool = True) -> Callable[[Array], tuple[jax.Array, jax.Array]]:
        """A differentiable function from inputs to the mean and variance. It needs float64.

        It takes an array (..., input) in the order of `emulator.X`'s columns.
        """
        require_float64("as_jax")
        with jax.ensure_compile_time_eval():
            functions = [(cells, part.as_jax(noise)) for _, cells, part in self._pieces]
        names, shape = self._runs.inputs.names, self._runs.layout.cells.shape

        @jax.jit
        def predict(x: Array) -> tuple[jax.Array, jax.Array]:
            require_float64("The function from as_jax")
            x = jnp.asarray(x, dtype=float)
            if x.shape[-1:] != (len(names),):
                raise InputError(
                    f"The inputs have shape {x.shape}, but the last axis must hold "
                    f"{listing(names, 40)}."
                )
            points = x.reshape(-1, len(names))
            both = jnp.full((2, len(points), self._cells), jnp.nan)
            for cells, function in functions:
                both = both.at[..., cells].set(jnp.stack(function(points)))
            mean, variance = both.reshape(2, *x.shape[:-1], *shape)
            return mean, variance

        return predict

    @float64()
    def loo(self, *, level: float = 0.95) -> Validation:
        """Predict each run from all the others, in closed form.

        A point fit keeps its parameters, which have seen the run. NUTS draws are reweighted.
        """
        return validation.leave_one_out(self, level)

    @float64()
    def validate(
        self, X: Any, Y: Any, *, level: float = 0.95, known_variance: Any = None
    ) -> Validation:
        """Score the predictions of runs that the emulator has not seen."""
        runs = self._model._check_known(self._runs.like(X, Y, known_variance))
        self._warn_outside(runs.x)
        return validation.on_test_runs(self, runs, level)

    @float64()
    def cross_validate(
        self,
        folds: int = 5,
        *,
        groups: Any = None,
        level: float = 0.95,
        seed: int = 0,
        executor: Any = None,
    ) -> Validation:
        """Fit again without each of `folds` random folds, and predict the runs left out.

        `groups` gives each run's fold instead, as in leaving out one hypercube at a time.
        """
        with using(executor):
            return validation.by_refitting(
                self, assign_folds(self._runs, folds, groups, seed), level
            )

    @float64()
    def to_arviz(self) -> Any:
        """The fit as ArviZ data, with each run's leave-one-out density as its log likelihood."""
        return arviz_bridge.inference_data(combine.inference_groups(self._runs, self._pieces))

    def save(self, path: PathLike) -> None:
        """Write one NetCDF file, which `bayesemu.load` opens in this and every later release."""
        storage.save(self, path)

    @float64()
    def _between_runs(self, X: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each part's covariance between these runs and its noise, with outputs weighed equally."""
        points, _ = self._runs.inputs.match(X)
        variance = np.ma.masked_invalid(self._runs.y).var(axis=0).filled(0)
        weights = np.zeros(self._cells)
        for cells in self._runs.layout.by_output().values():
            weights[cells] = 1 / variance[cells].sum() if variance[cells].any() else 1
        each = []
        for _, cells, part in self._pieces:
            noisy, smooth = (part.moments(points, noise)[1] ** 2 for noise in (True, False))
            noise = np.nan_to_num(np.maximum(noisy - smooth, 0)) @ weights[cells]
            each.append((part.pooled_covariance(points, weights[cells]), noise))
        return each

    def _remarks(self) -> list[str]:
        """What else a summary should say of this kind of emulator."""
        return []

    def __reduce__(self) -> tuple[Any, ...]:
        """As a saved file's plain data, since JAX would unpickle arrays in single precision."""
        return storage.from_tree, (type(self._model), storage.to_tree(self))

    def _tables(self) -> dict[str, pd.DataFrame]:
        """What else the report should show of this kind of emulator, by heading."""
        return {}

    def _optimism(self) -> str:
        """Why closed-form leave-one-out flatters this emulator more than others, if it does."""
        return ""

    @property
    def _cells(self) -> int:
        return self._runs.y.shape[1]

    def _draws(
        self, points: np.ndarray, noise: bool, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        values = np.full((count, len(points), self._cells), np.nan)
        for _, cells, part in self._pieces:
            values[..., cells] = part.sample(points, noise, count, generator)
        return values

    def _moments(self, points: np.ndarray, noise: bool) -> np.ndarray:
        """The mean and the sd (2, points, cells)."""
        both = np.full((2, len(points), self._cells), np.nan)
        for _, cells, part in self._pieces:
            both[0][:, cells], both[1][:, cells] = part.moments(points, noise)
        return both

    def _points(self, X: Any) -> tuple[np.ndarray, pd.Index]:
        points, keys = self._runs.inputs.match(X)
        self._warn_outside(points)
        return points, keys

    def _warn_outside(self, points: np.ndarray) -> None:
        low, high = self._runs.bounds()
        margin = EXTRAPOLATION_MARGIN * (high - low) + 1e-9 * np.abs(high)
        outside = points < low - margin
        outside |= points > high + margin
        if outside.any():
            ranges = [
                f"{self._runs.inputs.names[at]} ({low[at]:.4g} to {high[at]:.4g})"
                for at in np.flatnonzero(outside.any(axis=0))
            ]
            warn(
                f"Extrapolating at {outside.any(axis=1).sum():,} of "
                f"{counted(len(points), 'point')}, outside the runs' range of {listing(ranges)}. "
                "Trust those predictions less."
            )

    def __repr__(self) -> str:
        used = len(np.unique(np.concatenate([piece.rows for piece in self._pieces])))
        sizes = [counted(size, str(dim)) for dim, size in self._runs.layout.cells.sizes.items()]
        shape = [counted(used, "run"), counted(len(self._runs.inputs.names), "input"), *sizes]
        lines = [f"{self._model!r} fitted by {self.method} to {listing(shape)}", self.reason]
        return "\n".join(filter(None, [*lines, *self._remarks(), str(self.convergence or "")]))

"""A fitted emulator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

from bayesemu.data import summary
from bayesemu.data.ranges import within_limits
from bayesemu.data.runs import Runs
from bayesemu.data.unfinished import without_fills
from bayesemu.display import as_html
from bayesemu.emulator import fitting, storage, traced
from bayesemu.emulator.advice import advise
from bayesemu.emulator.crashes import Crashes
from bayesemu.emulator.other_times import AtOtherTimes, read_times
from bayesemu.emulator.overview import overview
from bayesemu.emulator.prediction import Prediction
from bayesemu.errors import (
    InputError,
    Unfittable,
    check_count,
    counted,
    listing,
    noting_warnings,
    warn,
)
from bayesemu.fits.start import AFRESH, Reuse, Start
from bayesemu.inference.convergence import Convergence
from bayesemu.inference.options import (
    BY_LAPLACE,
    FROM_SAMPLES,
    METHODS,
    Candidate,
    Choice,
    FitOptions,
    read_options,
)
from bayesemu.io.files import PathLike
from bayesemu.limits import check_size
from bayesemu.numerics.records import Array
from bayesemu.posterior import export
from bayesemu.posterior.derivatives import Derivatives
from bayesemu.posterior.joined import Joined
from bayesemu.posterior.pooled import NodeMixture
from bayesemu.posterior.predictive import Grouped, moments
from bayesemu.runtime import float64, using
from bayesemu.validation import scoring
from bayesemu.validation.folds import assign_folds, usual_folds
from bayesemu.validation.validation import Validation, scored_of

if TYPE_CHECKING:
    from bayesemu.emulator.model import Model

# A design seldom reaches the very edges of its region, so this share beyond it draws no warning.
EXTRAPOLATION_MARGIN = 0.05
COVARIANCE_COPIES = 3  # That are held at once while one is formed.


class Emulator:
    """A model fitted to runs. `model.fit`, `bayesemu.fit` and `bayesemu.load` make one.

    Examples:
        >>> print(emulator.model, emulator.parameters["lengthscale"].mean(["chain", "draw"]))
    """

    def __init__(
        self,
        model: Model,
        posterior: Joined,
        options: FitOptions,
        choice: Choice,
        notes: Sequence[str],
    ) -> None:
        self._model = model
        self._posterior = posterior
        self._runs = posterior.runs
        self._options = options
        self._choice = choice
        self._notes = tuple(notes)

    @property
    def model(self) -> Model:
        """The model that was fitted, with its options."""
        return self._model

    @property
    def method(self) -> str:
        """The method of the fit, such as "nuts" or "laplace"."""
        return self._options.method

    @property
    def reason(self) -> str:
        """Why `bayesemu.fit` chose this model. It is empty if you chose the model."""
        return self._choice.reason

    @property
    def candidates(self) -> pd.DataFrame:
        """The models that `bayesemu.fit` tried, with the mean log density of a left-out run.

        That is NaN for one that could not be fitted, or that a stack dropped as hopeless.
        """
        return pd.DataFrame(list(self._choice.candidates), columns=Candidate._fields)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings raised while fitting."""
        return self._notes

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
        return self._posterior.estimates.parameters().copy(deep=True)

    @property
    @float64()
    def log_likelihood(self) -> float:
        """The log density of the data at a point fit. Under NUTS, its posterior mean."""
        return self._posterior.log_likelihood()

    @property
    def priors(self) -> dict[str, str]:
        """Each parameter's prior or fixed value, in words."""
        return self._posterior.estimates.priors()

    @property
    def convergence(self) -> Convergence | None:
        """The worst `r_hat`, the fewest `effective_draws` and the `divergences`, under NUTS.

        Under Laplace's method `from_chains` is false, and those three figures are NaN. The
        diagnostic is then `pareto_k`: above 0.7, the normal approximation is far from the
        posterior. It is NaN for other methods. A point fit has None.
        """
        estimates = self._posterior.estimates
        found = estimates.convergence()
        return found and replace(found, pareto_k=estimates.pareto_k())

    @float64()
    def predict(
        self, X: Any, *, noise: bool = True, times: Any = None, executor: Any = None
    ) -> Prediction:
        """Predict the runs at inputs X.

        Args:
            X: The inputs (run, input): a table, a dict or an array.
            noise: Whether to include the nugget, or the noise of replicates.
            times: For series, the times to predict at, which may lie between the saved ones.
            executor: A pool or a Dask client to work on, in place of local threads.

        Returns:
            Its `mean`, `sd` and `interval`, labelled like Y.

        Examples:
            >>> emulator.predict(X_new, times=[1999.5]).mean
        """
        wanted = None if times is None else read_times(times, self._runs.layout)
        points, keys = self._points(X)
        width = self._runs.width + (0 if wanted is None else len(wanted))
        check_size("This prediction", 2 * len(points) * width, "Predict in batches.")
        with using(executor):
            at_points = partial(self._moments, noise=noise)
            prediction = Prediction(self._posterior, at_points, points, keys, noise)
        return prediction if wanted is None else AtOtherTimes(prediction, self._runs, wanted)

    @float64()
    def gradient(self, X: Any) -> Prediction:
        """Predict the outputs' derivatives by each numeric input, at inputs X.

        Any emulator has them, whether or not it was fitted to gradients.

        Args:
            X: The inputs (run, input): a table, a dict or an array.

        Returns:
            Their `mean`, `sd` and `interval` (run, input, ...), in the data's own units.

        Examples:
            >>> emulator.gradient(X_new).mean.isel(input=0)
        """
        points, keys = self._points(X)
        slopes = Derivatives.of(self._posterior)
        check_size("These gradients", 2 * len(points) * slopes.runs.width, "Predict in batches.")
        return Prediction(slopes, slopes.moments, points, keys, False)

    def failure_probability(self, X: Any) -> xr.DataArray:
        """The chance (run,) that a run at inputs X crashes, learned from those that did.

        If the inputs do not explain the crashes, it is their share everywhere.

        Args:
            X: The inputs (run, input): a table, a dict or an array.

        Returns:
            A chance for each run.

        Examples:
            >>> emulator.failure_probability(X_new)
        """
        points, keys = self._runs.inputs.match(X)
        chances = self._crashes.probability(points)
        return xr.DataArray(chances, [keys.rename("run")], name="failure_probability")

    @cached_property
    def _crashes(self) -> Crashes:
        return Crashes(self._runs, self._posterior.used)

    @float64()
    def covariance(self, X: Any, *, noise: bool = True) -> np.ndarray:
        """The covariance of `predict(X).mean`, flattened in C order.

        Args:
            X: The inputs (run, input): a table, a dict or an array.
            noise: Whether to include the nugget, or the noise of replicates.

        Returns:
            A square matrix, in the outputs' units squared.

        Examples:
            >>> emulator.covariance(X_new[:2])
        """
        points, _ = self._points(X)
        size = len(points) * self._runs.width
        remedy = "Ask for fewer runs, or use `sample` for joint draws."
        check_size(f"A covariance over {size:,} values", COVARIANCE_COPIES * size**2, remedy)
        return self._posterior.joint(points, noise).moments()[1]

    @float64()
    def sample(
        self, X: Any, draws: int = 100, *, seed: int = 0, noise: bool = True
    ) -> xr.DataArray:
        """Joint draws (draw, run, ...) of the runs at inputs X.

        Args:
            X: The inputs (run, input): a table, a dict or an array.
            draws: How many.
            seed: Fixes the random numbers.
            noise: Whether to include the nugget, or the noise of replicates.

        Returns:
            Draws labelled like Y.

        Examples:
            >>> emulator.sample(X_new, 100).mean("time").std("draw")
        """
        check_count("draws", draws, 1)
        check_count("seed", seed, 0)
        points, keys = self._points(X)
        size = len(points) * (draws * self._runs.width + 2 * len(points))
        check_size("This sample", size, "Ask for fewer runs or draws.")
        values = self._posterior.joint(points, noise).sample(draws, np.random.default_rng(seed))
        return self._runs.layout.label(values, keys, "draw")

    def as_jax(self, *, noise: bool = True) -> Callable[[Array], tuple[jax.Array, jax.Array]]:
        """A differentiable function from inputs to the mean and variance. It needs float64.

        It takes an array (..., input) in the order of `emulator.X`'s columns. A categorical
        input is its level's number, from 0 in sorted order.

        Args:
            noise: Whether to include the nugget, or the noise of replicates.

        Returns:
            The function, for `jax.jit` and `jax.grad`.

        Examples:
            >>> import jax
            >>> with jax.enable_x64(True):
            ...     mean, variance = emulator.as_jax()(X_new.to_numpy())
        """
        return traced.marginal_function(self._posterior, noise)

    def as_numpyro(self, *, noise: bool = True) -> Callable[[Array], dist.MultivariateNormal]:
        """A differentiable function from inputs to their joint distribution. It needs float64.

        It takes an array (run, input) as `as_jax` does. The distribution is the normal that has
        the emulator's mean and covariance, over the values of `predict` flattened in C order.

        Args:
            noise: Whether to include the nugget, or the noise of replicates.

        Returns:
            The function, for use within your own NumPyro model.

        Examples:
            >>> import jax
            >>> with jax.enable_x64(True):
            ...     runs = emulator.as_numpyro()(X_new[:2].to_numpy())
        """
        return traced.joint_function(self._posterior, noise)

    def check(
        self,
        *,
        level: float = 0.95,
        seed: int = 0,
        progress: bool | None = None,
        executor: Any = None,
    ) -> Validation:
        """Test the error bars on the training runs, by leave-one-out or by cross-validation.

        It uses `loo` if no parameter was tuned to the run left out, as under NUTS. Otherwise it
        uses `cross_validate`, which takes several times as long as the fit.

        Args:
            level: The share of outcomes that an interval should hold.
            seed: Fixes the random numbers.
            progress: Whether to show a bar. By default, only in a terminal or a notebook.
            executor: A pool or a Dask client to work on, in place of local threads.

        Returns:
            The scores, and through them the verdict. It is inconclusive only if the model cannot
            be fitted without some of the runs.

        Examples:
            >>> emulator.check().verdict()
        """
        if (validation := honest_loo(self, level)) is not None:
            return validation
        options: dict[str, Any] = {
            "level": level,
            "seed": seed,
            "progress": progress,
            "executor": executor,
        }
        try:
            return self.cross_validate(usual_folds(self._runs), **options)
        except Unfittable as error:
            warn(f"{error} So the runs are only left out in closed form.")
            return self.loo(level=level)

    @float64()
    def loo(self, *, level: float = 0.95) -> Validation:
        """Predict each run from all the others, in closed form.

        NUTS draws are reweighted. Other fits keep parameters that have seen the run, so their
        verdict cannot pass: use `check`.

        Args:
            level: The share of outcomes that an interval should hold.

        Returns:
            The scores, and through them the verdict.

        Examples:
            >>> emulator.loo().verdict()
        """
        return self._validation(scoring.leave_one_out(self._posterior, level))

    @float64()
    def validate(
        self,
        X: Any,
        Y: Any,
        *,
        level: float = 0.95,
        known_variance: Any = None,
        fill_values: Any = None,
    ) -> Validation:
        """Score the predictions of runs that the emulator has not seen.

        Args:
            X: Those runs' inputs.
            Y: Their outputs.
            level: The share of outcomes that an interval should hold.
            known_variance: The variance of each run's own noise, if the fit had that.
            fill_values: As in `fit`.

        Returns:
            The scores, and through them the verdict.

        Examples:
            >>> emulator.validate(X_new, Y_new).rmse
        """
        runs = self._model._check_known(self._other_runs(X, Y, known_variance, fill_values))
        self._warn_outside(runs.x)
        return self._validation(scoring.on_test_runs(self._posterior, runs, level))

    @float64()
    def cross_validate(
        self,
        folds: int = 5,
        *,
        groups: Any = None,
        level: float = 0.95,
        seed: int = 0,
        progress: bool | None = None,
        executor: Any = None,
    ) -> Validation:
        """Fit again without each of `folds` random folds, and predict the runs left out.

        Args:
            folds: How many.
            groups: Each run's fold instead, as in leaving out one hypercube at a time.
            level: The share of outcomes that an interval should hold.
            seed: Fixes the random numbers.
            progress: Whether to show a bar. By default, only in a terminal or a notebook.
            executor: A pool or a Dask client to work on, in place of local threads.

        Returns:
            The scores, and through them the verdict.

        Examples:
            >>> emulator.cross_validate(2).coverage
        """
        assigned = assign_folds(self._runs, folds, groups, seed)
        refit = partial(fitting.fit_fold, self._model, self._fold_options())
        with using(executor):
            scored = scoring.by_refitting(
                self._posterior, refit, self._notes, assigned, level, progress
            )
            return self._validation(scored)

    def refit(self, method: str = "nuts", *, executor: Any = None, **options: Any) -> Self:
        """Find the parameters of this same model again, starting from those that it has.

        All else that was decided is kept, such as a field's components. Under NUTS a stack keeps
        its weights, and each member is sampled.

        Args:
            method: As in `Model.fit`. By default NUTS, which samples them in full.
            executor: A pool or a Dask client to work on, in place of local threads.
            **options: Those of `Model.fit` for the method, such as `draws` or `seed`. They are
                otherwise as they were, but for `starts`, which is 1.

        Returns:
            A new emulator.

        Examples:
            >>> emulator.refit(method="nuts", draws=300).convergence
        """
        given = asdict(self._options) | {"method": method, "starts": 1} | options
        settings = read_options(given, METHODS)
        choice = self._choice._replace(reason=self.reason.removesuffix(BY_LAPLACE))
        with using(executor), float64():
            start = Start(self._posterior.to_tree(), Reuse.WARM_START)
            return fitting.fit_emulator(self._model, self._runs, settings, choice, start)

    @float64()
    def update(
        self,
        X: Any,
        Y: Any,
        *,
        known_variance: Any = None,
        gradients: Any = None,
        fill_values: Any = None,
    ) -> Self:
        """Add runs without fitting again: the parameters stay those that the earlier runs gave.

        A stack keeps its weights and widths, and a field its components. Fit afresh once the runs
        have grown by about a quarter. If a new run passes a limit that `bayesemu.fit` guessed, that
        limit is lifted and the parameters are fitted again.

        Args:
            X: The new runs' inputs. If their numbers are taken, they are counted on from the last.
            Y: Their outputs.
            known_variance: The variance of each new run's own noise, if the fit had that.
            gradients: The new runs' gradients, if they have any and the fit had some.
            fill_values: As in `fit`.

        Returns:
            A new emulator, which knows all the runs.

        Examples:
            >>> emulator.update(X_new, Y_new).predict(X_new).sd.max()
        """
        more = self._other_runs(X, Y, known_variance, fill_values)
        runs = within_limits(self._runs.followed_by(self._model._with_gradients(more, gradients)))
        fitting.check_finished(self._model, runs, self._runs.count)
        freed = (np.ptp(self._runs.x, axis=0) == 0) & (np.ptp(runs.x, axis=0) > 0)
        if freed.any():
            raise InputError(
                f"The earlier runs never varied {listing(np.array(runs.inputs.names)[freed])}, so "
                "the parameters say nothing of it. Fit all the runs afresh."
            )
        start = Start(self._posterior.to_tree(), Reuse.MORE_RUNS)
        if runs.limits != self._runs.limits:
            warn("A new run passes a guessed limit, so that is lifted and all is fitted again.")
            start = AFRESH
        options = replace(self._options, progress=False)
        return fitting.fit_emulator(self._model, runs, options, self._choice, start)

    @float64()
    def to_arviz(self) -> Any:
        """The fit as ArviZ data, with its prior and both predictive groups.

        `log_likelihood` and `posterior_predictive` are of each run given the others, since an
        emulator reproduces the runs that it has seen. The posterior's `attrs` name the `method`,
        and a stack's `member` whose parameters it holds. It warns where a diagnostic of ArviZ's
        does not apply, as under Laplace's method.

        Returns:
            An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

        Examples:
            >>> emulator.to_arviz().posterior["lengthscale"]
        """
        return export.to_arviz(self._posterior, self._options)

    def save(self, path: PathLike) -> None:
        """Write one NetCDF file, which `bayesemu.load` opens in this and every later release.

        Args:
            path: The file.

        Examples:
            >>> emulator.save("warming.nc")
        """
        storage.write(path, self._to_tree(), self._posterior)

    def _fold_options(self) -> FitOptions:
        method = "nuts" if self.method == FROM_SAMPLES else self.method
        return replace(self._options, method=method, progress=False)

    def _other_runs(self, X: Any, Y: Any, known_variance: Any, fill_values: Any) -> Runs:
        return without_fills(self._runs.like(X, Y, known_variance), fill_values, self._runs)

    def _validation(self, scored: scoring.Scored) -> Validation:
        return Validation(scored, advise(self._model, self.method, self._runs))

    def _to_tree(self) -> dict[str, Any]:
        return storage.to_tree(
            self._model, self._posterior, self._options, self._choice, self._notes
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a saved file's plain data, since JAX would restore arrays in single precision."""
        return storage.from_tree, (self._to_tree(), type(self._model))

    def _moments(self, points: np.ndarray, noise: bool) -> tuple[np.ndarray, np.ndarray]:
        """Predict means and sds. As a method, it pickles small on its way to an executor."""
        return moments(self._posterior, points, noise)

    def _points(self, X: Any) -> tuple[np.ndarray, pd.Index]:
        points, keys = self._runs.inputs.match(X)
        self._warn_outside(points)
        if share := self._crashes.share_likely(points):
            warn(
                f"The simulator is likely to crash at {100 * share:.3g}% of these points, so those "
                f"predictions have no runs behind them. `failure_probability` shows which."
            )
        return points, keys

    def _warn_outside(self, points: np.ndarray) -> None:
        low, high = self._runs.bounds()
        margin = EXTRAPOLATION_MARGIN * (high - low) + 1e-9 * np.abs(high)
        outside = points < low - margin
        outside |= points > high + margin
        outside &= ~self._runs.inputs.categorical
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
        return "\n".join(overview(self._model, self.method, self._posterior))

    def _repr_html_(self) -> str:
        lines = [*repr(self).splitlines(), *(f"Warning: {each}" for each in self.warnings)]
        return as_html(lines, summary.of_inputs(self._runs), summary.of_outputs(self._runs))


def honest_loo(emulator: Emulator, level: float) -> Validation | None:
    """Return leave-one-out if it can test the error bars, and None if folds are needed."""
    if scoring.leave_one_out_doubt(emulator._posterior):
        return None
    validation = emulator.loo(level=level)
    return None if scored_of(validation).doubt() else validation


def refitted_to(emulator: Emulator, rows: np.ndarray) -> Emulator:
    """Fit the same model afresh to some of the runs, without repeating their warnings."""
    with noting_warnings(silent=True):
        runs = emulator._runs.take(rows)
        return fitting.fit_emulator(emulator._model, runs, emulator._fold_options())


def with_output(emulator: Emulator, cell: int, values: np.ndarray) -> Emulator:
    """Fit the same model with new values in one cell. Other pieces keep their fits."""
    y = emulator._runs.y.copy()
    y[:, cell] = values
    runs, options = replace(emulator._runs, y=y, gradients=None), emulator._fold_options()
    pieces = emulator._posterior.pieces
    kept = {one.runs.name: one for _, cells, one in pieces if cell not in cells}
    with noting_warnings(silent=True):
        posterior, notes = fitting.fit_checked(emulator._model, runs, options, AFRESH, kept)
    return fitting.emulator_of(emulator._model, posterior, options, emulator._choice, notes)


def pooled_prediction(emulator: Emulator, x: np.ndarray, keys: pd.Index) -> Prediction:
    """Predict the even mixture over each run's quadrature nodes, x (runs, nodes, inputs)."""
    pooled = NodeMixture(emulator._runs, emulator._posterior, x.shape[1])
    return Prediction(pooled, pooled.moments, x, keys, True)


def other_runs_of(emulator: Emulator, X: Any, Y: Any) -> Runs:
    return emulator._other_runs(X, Y, None, None)


def crashes_of(emulator: Emulator) -> Crashes:
    return emulator._crashes


def predictive_of(emulator: Emulator) -> Grouped:
    """Give an analysis the distribution that `predict` gives."""
    return emulator._posterior


def posterior_of(emulator: Emulator) -> Joined:
    """Give reports and comparisons the whole posterior, which is not a public name."""
    return emulator._posterior


def runs_of(emulator: Emulator) -> Runs:
    return emulator._runs


def tree_of(emulator: Emulator) -> dict[str, Any]:
    return emulator._to_tree()

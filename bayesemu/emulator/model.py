"""What users do with a model: fit it, draw from it, or take its NumPyro form."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpyro import handlers

from bayesemu.data.inputs import with_categories
from bayesemu.data.naming import described
from bayesemu.data.runs import Runs
from bayesemu.data.unfinished import without_fills
from bayesemu.emulator import fitting
from bayesemu.emulator.binding import transform_of
from bayesemu.emulator.description import Description
from bayesemu.emulator.emulator import Emulator
from bayesemu.errors import InputError, check_choice, check_count, noting_warnings
from bayesemu.fits.samples import Samples
from bayesemu.fits.start import Start
from bayesemu.inference.options import FROM_SAMPLES, FitOptions, read_options
from bayesemu.process.settings import POSITIVE, REAL, clean_fixed
from bayesemu.process.simulation import Given, blank_runs
from bayesemu.runtime import float64, require_float64, using


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model(Description):
    """What every model offers. Make one of its subclasses, such as `TProcess`.

    Args:
        priors: NumPyro distributions by parameter, in the data's units. Each may be a dict by
            input or output.
        fixed: Values by parameter, given in the same way.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> model = be.TProcess(fixed={"nugget": 1e-6}, transform="log")
    """

    _emulator: ClassVar[type[Emulator]] = Emulator
    # Why it cannot `simulate`, unless it overrides `_simulate`.
    _needs_runs: ClassVar[str] = "This model's prior depends on runs. Use `numpyro_model`."

    def fit(
        self,
        X: Any,
        Y: Any,
        *,
        method: str = "nuts",
        seed: int = 0,
        known_variance: Any = None,
        gradients: Any = None,
        categorical: Sequence[str] | None = None,
        limits: Any = None,
        fill_values: Any = None,
        name: str | None = None,
        units: str | Mapping[str, str] | None = None,
        widen_beyond: bool = True,
        couple_outputs: bool = False,
        chains: int = 4,
        warmup: int = 300,
        draws: int = 1000,
        target_accept: float = 0.9,
        max_rounds: int = 3,
        starts: int = 4,
        progress: bool | None = None,
        executor: Any = None,
        **options: Any,
    ) -> Emulator:
        """Fit to inputs X (run, input) and outputs Y (run, ...).

        Args:
            X: The inputs (run, input): a table, a dict or an array.
            Y: The outputs (run, ...): numbers, series or maps.
            method: "nuts", "laplace", or a point fit: "map", "mle" or "loo".
            seed: Fixes the random numbers.
            known_variance: The variance of each run's own noise, for `NuggetGP`.
            gradients: The outputs' derivatives by the inputs, as `bayesemu.fit` takes them.
            categorical: The inputs whose numbers only label their levels. Text, True and False,
                and pandas' categories need no declaring.
            limits: What the outputs cannot pass: (low, high) with None for an open end, or a
                dict of those by output.
            fill_values: The numbers that mark a missing value or a failed run. By default the usual
                ones, such as -9999, are recognised. With [], every number is data.
            name: What plots and reports call the output.
            units: The outputs' units, or a dict of them by output.
            widen_beyond: Whether error bars grow outside the runs' range, beyond the model's own.
            couple_outputs: Whether outputs that were fitted apart err together, as their left-out
                errors do (a Gaussian copula).
            chains: The number of NUTS chains.
            warmup: The tuning steps in each chain.
            draws: The draws that each chain keeps.
            target_accept: Raise it towards 1 against divergences.
            max_rounds: The most rounds of draws, for chains that mix slowly.
            starts: The starting points of the search for the mode.
            progress: Whether to show a bar. By default, only in a terminal or a notebook.
            executor: A pool or a Dask client to work on, in place of local threads.
            **options: There are no others. A mistyped one gets a suggestion.

        Returns:
            The fitted emulator.

        Examples:
            >>> be.TProcess().fit(X, y, method="map", name="warming", units="K")
        """
        options |= {"chains": chains, "warmup": warmup, "draws": draws, "starts": starts}
        options |= {"target_accept": target_accept, "max_rounds": max_rounds, "progress": progress}
        options |= {"widen_beyond": widen_beyond, "couple_outputs": couple_outputs}
        settings = read_options({"method": method, "seed": seed, **options}, self._methods)
        with using(executor):
            runs = self._gather(with_categories(X, categorical), Y, known_variance)
            runs = self._with_gradients(
                described(runs, name, units, limits, fill_values), gradients
            )
            fitting.check_finished(self, runs)
            return fitting.fit_emulator(self, runs, settings)

    def numpyro_model(
        self,
        X: Any,
        Y: Any,
        *,
        known_variance: Any = None,
        gradients: Any = None,
        fill_values: Any = None,
        divider: str = "/",
    ) -> Callable[[], None]:
        """The NumPyro model that `fit` uses, with no arguments left. It needs float64.

        The site "y" is all the runs together. Under NumPyro's `Predictive` it is drawn afresh.

        Args:
            X: The inputs (run, input): a table, a dict or an array.
            Y: The outputs (run, ...): numbers, series or maps.
            known_variance: The variance of each run's own noise, for `NuggetGP`.
            gradients: The outputs' derivatives by the inputs, as `bayesemu.fit` takes them.
            fill_values: As in `fit`.
            divider: Outputs that are fitted apart have their sites prefixed, as in
                "rain/lengthscale". ArviZ cannot store a slash, so give it another, such as ".".

        Returns:
            A function for NumPyro's `MCMC`, `SVI` or `Predictive`.

        Examples:
            >>> import jax
            >>> with jax.enable_x64(True):
            ...     function = be.TProcess().numpyro_model(X, y)
        """
        require_float64("numpyro_model")
        with noting_warnings():
            runs = self._finished(X, Y, known_variance, fill_values)
            densities = fitting.densities(self, self._with_gradients(runs, gradients))

        def model() -> None:
            require_float64("The NumPyro model")
            for name, density in densities.items():
                (handlers.scope(density, name, divider) if len(densities) > 1 else density)()

        return model

    def from_samples(
        self,
        X: Any,
        Y: Any,
        samples: Any,
        *,
        known_variance: Any = None,
        gradients: Any = None,
        fill_values: Any = None,
        divider: str = "/",
    ) -> Emulator:
        """Make an emulator of your own draws from `numpyro_model`, as by MCMC or SVI.

        Its `method` is "samples". `cross_validate` cannot repeat your inference, and uses NUTS.

        Args:
            X: The inputs that `numpyro_model` was given.
            Y: Its outputs.
            samples: A NumPyro `MCMC` that has run, or a dict of each site's values: one value,
                (draw, ...) or (chain, draw, ...). Sites of other names are ignored.
            known_variance: As `numpyro_model` was given it.
            gradients: As `numpyro_model` was given them.
            fill_values: As `numpyro_model` was given them.
            divider: As `numpyro_model` was given it.

        Returns:
            An emulator, whose predictions average over the draws.

        Examples:
            >>> draws = {"lengthscale": [np.ptp(X, axis=0)] * 2, "nugget": [1e-4, 1e-5]}
            >>> be.TProcess().from_samples(X, y, draws)
        """
        start = Start(samples=Samples.read(samples, divider))
        runs = self._with_gradients(self._finished(X, Y, known_variance, fill_values), gradients)
        return fitting.fit_emulator(self, runs, FitOptions(FROM_SAMPLES), start=start)

    @float64()
    def simulate(
        self,
        X: Any,
        parameters: Mapping[str, Any] | None = None,
        *,
        outputs: Sequence[Any] | None = None,
        times: Any = None,
        seed: int = 0,
    ) -> xr.DataArray:
        """Draw synthetic runs at inputs X from the prior, at `fixed` and these parameters.

        Args:
            X: The inputs (run, input): a table, a dict or an array.
            parameters: Values by name, or a point fit's `parameters`. Unless given, `beta` and
                nuggets are 0, and variances are 1.
            outputs: Names, for several outputs.
            times: Labels, for series.
            seed: Fixes the random numbers.

        Returns:
            The outputs (run, ...).

        Examples:
            >>> be.TProcess().simulate(X, {"lengthscale": 3.0})
        """
        check_count("seed", seed, 0)
        domains = {"variance": POSITIVE, "beta": REAL, **self._domains()}
        settings = dict(self.fixed)
        for name, setting in ({} if parameters is None else parameters).items():
            check_choice(f"{type(self).__name__} parameter", name, domains)
            settings[name] = clean_fixed(name, setting, domains[name])
        runs = blank_runs(X, outputs, times, self._needs_time)
        generator = np.random.default_rng(seed)
        for cells, piece in runs.split(self._together(runs.layout)):
            model = self._for(piece)
            if any(len(own) > 2 for own in runs.inputs.levels.values()):
                raise InputError(
                    "How alike levels are comes from runs. Draw from the prior with "
                    "`numpyro_model`."
                )
            drawn = model._simulate(Given(piece, {**model.fixed, **settings}, generator))
            runs.y[:, cells] = transform_of(model).to_output(drawn).reshape(runs.count, -1)
        return runs.layout.label(runs.y, runs.keys)

    def _finished(self, X: Any, Y: Any, known_variance: Any, fill_values: Any) -> Runs:
        runs = without_fills(self._gather(X, Y, known_variance), fill_values)
        fitting.check_finished(self, runs)
        return runs

    def _simulate(self, given: Given) -> np.ndarray:
        """Draw a piece's runs from the prior."""
        raise InputError(self._needs_runs)

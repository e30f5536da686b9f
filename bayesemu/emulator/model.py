"""What users do with a model: fit it, draw from it, or take its NumPyro form."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpyro import handlers

from bayesemu.data.inputs import with_categories
from bayesemu.data.naming import renamed
from bayesemu.data.ranges import with_limits
from bayesemu.emulator import fitting
from bayesemu.emulator.description import Description
from bayesemu.emulator.emulator import Emulator
from bayesemu.errors import (
    InputError,
    check_choice,
    check_count,
    noting_warnings,
)
from bayesemu.inference.options import read_options
from bayesemu.process.settings import POSITIVE, REAL, clean_fixed
from bayesemu.process.simulation import Given, blank_runs
from bayesemu.runtime import float64, require_float64, using


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model(Description):
    """What every model offers. Make one of its subclasses, such as `TProcess`.

    `priors` maps a parameter's name to a NumPyro distribution, and `fixed` to a value, both in
    the data's own units. Either may instead be a mapping by input or output. `transform="log"`
    models the logarithms of the outputs, and gives predictions in the outputs' own units.
    """

    _emulator: ClassVar[type[Emulator]] = Emulator

    def fit(
        self,
        X: Any,
        Y: Any,
        *,
        method: str = "nuts",
        seed: int = 0,
        known_variance: Any = None,
        categorical: Sequence[str] | None = None,
        limits: Any = None,
        name: str | None = None,
        units: str | Mapping[str, str] | None = None,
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

        `method` is "nuts", "laplace", "map", "mle" or "loo". `known_variance` is each run's noise
        variance, for the models that take one. The options are `chains`, `warmup`, `draws`,
        `max_rounds` and `target_accept` for NUTS, `starts` for the optimiser, and `progress`.
        Outputs or components that are fitted apart go to `executor`, if one is given.

        `categorical` names the inputs whose numbers only label their levels. `limits` keeps
        predictions within (low, high), with None for an open end. It may be a dict by output.
        """
        options |= {"chains": chains, "warmup": warmup, "draws": draws, "starts": starts}
        options |= {"target_accept": target_accept, "max_rounds": max_rounds, "progress": progress}
        settings = read_options({"method": method, "seed": seed, **options}, self._methods)
        with using(executor):
            runs = self._gather(with_categories(X, categorical), Y, known_variance)
            return fitting.fit_emulator(
                self, with_limits(renamed(runs, name, units), limits), settings
            )

    def numpyro_model(
        self, X: Any, Y: Any, *, known_variance: Any = None, divider: str = "/"
    ) -> Callable[[], None]:
        """The NumPyro model that `fit` uses, with no arguments left. It needs float64.

        Outputs that are fitted apart have their sites prefixed, as in "rain/lengthscale". ArviZ
        cannot store a slash, so give it another `divider`, such as ".".
        The site "y" is all the runs together. Under NumPyro's `Predictive` it is drawn afresh.
        """
        require_float64("numpyro_model")
        with noting_warnings():
            densities = fitting.densities(self, self._gather(X, Y, known_variance))

        def model() -> None:
            require_float64("The NumPyro model")
            for name, density in densities.items():
                (handlers.scope(density, name, divider) if len(densities) > 1 else density)()

        return model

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

        `outputs` and `times` label the result. Unless given, `beta` and nuggets are 0, and
        variances are 1. A point fit's `parameters` can be passed as they are.
        """
        check_count("seed", seed, 0)
        domains, settings = (
            {"variance": POSITIVE, "beta": REAL, **self._domains()},
            dict(self.fixed),
        )
        for name, setting in ({} if parameters is None else parameters).items():
            check_choice(f"{type(self).__name__} parameter", name, domains)
            settings[name] = clean_fixed(name, setting, domains[name])
        runs, generator = (
            blank_runs(X, outputs, times, self._needs_time),
            np.random.default_rng(seed),
        )
        for cells, piece in runs.split(self._together(runs.layout)):
            model = self._for(piece)
            if any(len(own) > 2 for own in runs.inputs.levels.values()):
                raise InputError(
                    "How alike levels are comes from runs. Draw from the prior with "
                    "`numpyro_model`."
                )
            drawn = model._simulate(Given(piece, {**model.fixed, **settings}, generator))
            runs.y[:, cells] = (np.exp(drawn) if model.transform else drawn).reshape(runs.count, -1)
        return runs.layout.label(runs.y, runs.keys)

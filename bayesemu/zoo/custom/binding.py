"""Bind a user's function to runs: its own sites become parameters, and its kernel is checked."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from bayesemu.emulator.process_model import ProcessBinding, Saved
from bayesemu.errors import InputError
from bayesemu.fits.fit import Draws
from bayesemu.fits.start import AFRESH, Start
from bayesemu.inference.options import FitOptions
from bayesemu.kernels.validity import check_kernel_is_valid
from bayesemu.posterior.process import ProcessPosterior
from bayesemu.process.density import Setup
from bayesemu.process.parameters import Declaration, Parameter, elements_for
from bayesemu.process.priors import Prior
from bayesemu.zoo.custom.copy import Copy, Trial, with_copy
from bayesemu.zoo.custom.function import own_site, survey
from bayesemu.zoo.custom.start import starting_point

CHECKED_DRAWS = 4


@dataclass(frozen=True, eq=False)
class CustomBinding(ProcessBinding):
    def resolve(self, name: str, declaration: Declaration) -> Parameter:
        priors = self.model.priors
        if name not in {*self.model.fixed, *priors}:
            return own_site(name, declaration)
        if name in priors:
            elements = elements_for(self.runs, name, priors[name], declaration.axes)
            if any(each is None for each in elements.flat):
                raise InputError(
                    f"Only some of {name} is given a prior. Give all of it one, or none."
                )
        return super().resolve(name, replace(declaration, default=0.0))

    def fit(self, options: FitOptions, start: Start = AFRESH) -> ProcessPosterior:
        posterior = super().fit(options, start)
        if start.keeps_parameters:
            return posterior
        process: Any = posterior.fit.algebra.process
        # A kernel may be valid where the search starts, and not where it ends.
        for index in posterior.fit.draws.thinned(CHECKED_DRAWS):
            check_kernel_is_valid(process(posterior.fit.draws.at(index)).kernel, self.runs.x)
        return posterior


@dataclass(frozen=True, eq=False)
class CopyBinding(CustomBinding):
    @cached_property
    def _original(self) -> ProcessBinding:
        model = self.model._original
        return model._binding(model, self.runs)

    def set_up(self, saved: Saved) -> Setup:
        """Keep the original's parameters that the copy samples, and add the copy's new ones."""
        original = self._original.set_up(saved and {**saved, "defaults": {}})
        guesses = Draws.of_sites(original.density, {}, ()).values
        trial = Trial(self.model.function, original.density, guesses, self.model._table())
        found = survey(trial, self.runs.inputs.names)
        given = {*self._original.model.priors, *self._original.model.fixed}
        if unused := given & original.declarations.keys() - trial.asked:
            raise InputError(f"The function never asks for {unused.pop()}, so it cannot be set.")
        kept = {name: each for name, each in original.declarations.items() if name in trial.asked}
        copy = Copy(self.model.function, self.runs.inputs.names, (*found.sites,))
        setup = replace(
            original,
            density=with_copy(original.density, copy),
            derived=found.derived,
            positive=found.positive,
            declarations=kept | found.declarations(*starting_point(trial, {})),
        )
        return self.completed(setup, saved)

    def resolve(self, name: str, declaration: Declaration) -> Parameter:
        if isinstance(declaration.default, Prior) and not declaration.default.arguments:
            return own_site(name, declaration)
        return self._original.resolve(name, declaration)

"""Models that have a NumPyro function of their own, and a table of its parameters."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.transform import IDENTITY, Transform
from bayesemu.emulator import user_code
from bayesemu.emulator.binding import KEPT, Binding, Densities
from bayesemu.emulator.model import Model
from bayesemu.errors import InputError, listing
from bayesemu.fits.algebra import Algebra
from bayesemu.fits.fit import Fit
from bayesemu.fits.fitting import fit_process, refit_process, restore_fit, with_enough_jitter
from bayesemu.fits.folds import all_folds, mode_without, one_fold
from bayesemu.fits.samples import fit_of
from bayesemu.fits.start import AFRESH, Reuse, Start
from bayesemu.inference.options import FitOptions
from bayesemu.limits import check_fit
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.process import ProcessPosterior
from bayesemu.process import levels
from bayesemu.process.density import Density, Setup, Values
from bayesemu.process.for_users import for_users
from bayesemu.process.gradients import observing_gradients
from bayesemu.process.parameters import Declaration, Facts, Parameter, ParameterTable, resolve
from bayesemu.process.priors import Prior
from bayesemu.process.regression import Regression
from bayesemu.process.settings import POSITIVE, Domain
from bayesemu.runtime import in_threads
from bayesemu.solvers.solver import DENSE, Solver
from bayesemu.validation.screening import check_repeats

Saved = Mapping[str, Any] | None  # A file's tree, or None for a new fit.


@dataclass(frozen=True, eq=False)
class ProcessBinding(Binding):
    guess: Values | None = None  # A warm start, from the modes of other outputs.

    def starting_at(self, guess: Values) -> Binding:
        return replace(self, guess=guess)

    @cached_property
    def setup(self) -> Setup:
        return self.set_up(None)

    def set_up(self, saved: Saved) -> Setup:
        setup = observing_gradients(self.model._set_up(self.runs), self.runs, saved)
        return self.completed(setup, saved)

    def declare(self, density: Density) -> dict[str, Declaration]:
        facts = Facts(self.model, self.runs, density.runs, density.options)
        each = {name: row.declare(facts) for name, row in self.model._table().items()}
        return {name: declaration for name, declaration in each.items() if declaration}

    def resolve(self, name: str, declaration: Declaration) -> Parameter:
        settings = self.model.fixed.get(name), self.model.priors.get(name)
        return resolve(name, declaration, self.runs, *settings)

    def completed(self, setup: Setup, saved: Saved) -> Setup:
        """Attach the parameters, with the user's `priors` and `fixed` and any saved defaults."""
        self.model._check_levels(self.runs)
        declarations = dict(setup.declarations or self.declare(setup.density))
        for name, numbers in saved["defaults"].items() if saved else ():
            declarations[name] = replace(declarations[name], default=Prior.from_numbers(*numbers))
        parameters = tuple(self.resolve(name, each) for name, each in declarations.items())
        if guess := self.guess:
            parameters = tuple(
                each.starting_at(np.asarray(guess[each.name])) if each.name in guess else each
                for each in parameters
            )
        density = replace(setup.density, parameters=parameters)
        if user_code.pieces_of_code(self.model._options_tree()):
            density = replace(density, code=user_code.digest(density.padded(), self.runs.x[:1]))
        defaults = {
            name: each.default.to_numbers()
            for name, each in declarations.items()
            if isinstance(each.default, Prior)
        }
        decided = {**setup.decided, "defaults": defaults}
        domains = {"variance": POSITIVE, **self.model._domains()}.items()
        positive = [name for name, each in domains if (each.low, each.high) == (0, np.inf)]
        setup = replace(setup, positive=(*setup.positive, *positive), is_warm=bool(guess))
        return replace(setup, density=density, declarations=declarations, decided=decided)

    def posterior(self, fit: Fit) -> ProcessPosterior:
        return ProcessPosterior(self.runs, fit)

    def check(self) -> None:
        check_repeats(self.runs, self.setup.density.parameters)

    def find(self, algebra: Algebra, options: FitOptions, start: Start) -> Fit:
        """Take the parameters from draws, from a saved fit or from a new search, by `start`."""
        if start.samples:
            return fit_of(algebra, start.samples, self.model._domains(), options.seed)
        if start.tree is None:
            return fit_process(algebra, options)
        fit = restore_fit(algebra, start.tree, options.seed)
        if start.reuse is Reuse.WARM_START:
            return refit_process(fit, options)
        return with_enough_jitter(fit) if start.reuse is Reuse.MORE_RUNS else fit

    def fit(self, options: FitOptions, start: Start = AFRESH) -> ProcessPosterior:
        setup = self.setup if start.tree is None else self.set_up(start.tree)
        fit = self.find(Algebra(self.runs, setup), options, start)
        return self.posterior(fit).widened(start.widening)

    def density(self) -> Density:
        return self.setup.density

    def densities(self, transform: Transform = IDENTITY) -> Densities:
        return {self.runs.name: for_users(self.density(), transform)}

    @property
    def _masks_runs(self) -> bool:
        prepared = self.setup.density.runs
        return isinstance(prepared, Regression) and prepared.solver.masks_runs

    def _mode_without(self, algebra: Algebra, held: np.ndarray, options: FitOptions) -> Values:
        if (key := (algebra.jitter, held.tobytes())) not in self._by_fold:
            self._by_fold[key] = mode_without(algebra, held, options.starts)
        return self._by_fold[key]

    def held_out(self, options: FitOptions, held: np.ndarray) -> Distribution:
        if not self._masks_runs:
            return super().held_out(options, held)
        algebra = Algebra(self.runs, self.setup)
        return one_fold(algebra, self._mode_without(algebra, held, options), held)

    def cross_validated(
        self, options: FitOptions, folds: np.ndarray
    ) -> tuple[Posterior, Distribution]:
        if not self._masks_runs or KEPT in folds:
            return super().cross_validated(options, folds)
        posterior = self.fit(options)
        fit = posterior.fit.for_recalibration()
        labels, places = np.unique(folds, return_inverse=True)
        modes = in_threads(
            lambda fold: self._mode_without(fit.algebra, folds == fold, options), labels
        )
        return replace(posterior, fit=fit), all_folds(fit, modes, places)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ProcessModel(Model):
    _binding = ProcessBinding

    @abstractmethod
    def _table(self) -> ParameterTable:
        """Return a row for each name that `priors` and `fixed` may have."""

    @abstractmethod
    def _set_up(self, runs: Runs) -> Setup:
        """Prepare one piece for the NumPyro function. This is NumPy alone, and checks the runs."""

    def _domains(self) -> Mapping[str, Domain]:
        return {name: row.domain for name, row in self._table().items()}

    def _solver(self, runs: Runs) -> Solver:
        return DENSE

    def _largest_matrix(self, runs: Runs) -> int:
        return self._solver(runs).largest_matrix(runs.count)

    def _check_size(self, runs: Runs) -> None:
        check_fit(self._largest_matrix(runs))

    def _check_levels(self, runs: Runs) -> None:
        many = [name for name, own in runs.inputs.levels.items() if len(own) > 2]
        if many and not self._takes_levels():
            raise InputError(
                f"{self!r} would take the levels of {listing(many)} as evenly spaced numbers. Use "
                f"the default fit, AdaptiveGP, TProcess, NuggetGP or SeriesGP."
            )

    def _takes_levels(self) -> bool:
        return levels.PARAMETERS.keys() <= self._table().keys()

"""What chooses a study's next batch: an emulator with a goal, or the waves of a match.

Each is a function of the runs so far, so that a study which resumes goes the same way.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.design.fronts import hypervolume, reference_point
from bayesemu.design.plans import extend
from bayesemu.design.problem import DesignProblem
from bayesemu.design.question import Question
from bayesemu.design.response import cell_of, output_names
from bayesemu.design.space import Space
from bayesemu.emulator.emulator import Emulator, predictive_of, runs_of
from bayesemu.errors import InputError
from bayesemu.matching.history_match import history_match
from bayesemu.matching.match import Match
from bayesemu.observations.observations import Observations
from bayesemu.optimisation.ledger import Ledger, PlannedRuns
from bayesemu.optimisation.stopping import change_left
from bayesemu.runtime import float64

SPARE_FINISHED = 4  # A fit needs so many more finished runs than inputs.
REFIT_GROWTH = 1.1  # Until the runs have grown so much, an emulator is only updated.
REFIT_GROWTH_OF_SEVERAL = 1.25  # Each output has its own fit.


@dataclass
class Guide:
    ledger: Ledger
    space: Space
    fit: Callable[..., Emulator]  # Takes X, Y and any method.
    seed: int
    _fittable: dict[int, bool] = field(default_factory=dict, kw_only=True)  # By batches done.

    def _seed(self) -> int:
        return int(np.random.default_rng([self.seed, len(self.ledger.batches)]).integers(2**31))

    def filling(self, count: int) -> PlannedRuns:
        X = pd.concat([batch.X for batch in self.ledger.batches])
        space = self.space
        return PlannedRuns(
            extend(X, space.bounds, count, constraint=space.constraint, seed=self._seed())
        )

    def can_fit(self, batches: int) -> bool:
        if batches not in self._fittable:
            count = sum(len(batch.X) for batch in self.ledger.batches[:batches])
            finished = count - len(self.ledger.crashes(batches))
            self._fittable[batches] = finished >= len(self.space.names) + SPARE_FINISHED
        return self._fittable[batches]


@dataclass
class TowardsGoal(Guide):
    question: Question
    measures_change: bool
    _fitted: dict[int, Emulator] = field(default_factory=dict)
    _seen: Any = None  # The outputs that it was fitted to.

    def _last_fit(self, growth: float) -> int:
        """Return the number of batches that the parameters are to be fitted to."""
        last, size = 0, 0
        for at, batch in enumerate(self.ledger.batches, 1):
            if self.can_fit(at) and batch.X.index[-1] + 1 >= growth * size:
                last, size = at, batch.X.index[-1] + 1
        return last

    def _emulator(self) -> Emulator:
        """Fit the emulator that chooses the next runs. Laplace's method is enough for that."""
        X, Y = self.ledger.runs(len(self.ledger.batches))
        growth = REFIT_GROWTH_OF_SEVERAL if Y.sizes.get("output", 1) > 1 else REFIT_GROWTH
        if (last := self._last_fit(growth)) not in self._fitted:
            earlier, self._seen = self.ledger.runs(last)
            self._fitted = {last: self.fit(earlier, self._seen, "laplace")}
        known = runs_of(fitted := self._fitted[last]).count
        if known == len(X):
            return fitted
        with suppress(InputError):  # As for a level that no earlier run had.
            if self._seen.equals(Y[:known]):  # Later runs may show one to be odd.
                gradients = self.ledger.gradients(X.index[known:])
                updated = fitted.update(X[known:], Y[known:], gradients=gradients, fill_values=[])
                # An output is lost if its model cannot take a new value, as a logarithm cannot 0.
                if len(predictive_of(updated).split()) == len(predictive_of(fitted).split()):
                    return updated
        return self.fit(X, Y, "laplace")

    def next_batch(self, count: int) -> PlannedRuns | None:
        emulator, asked, seed = self._emulator(), vars(self.question), self._seed()
        X = extend(emulator.X, self.space.bounds, count, emulator=emulator, seed=seed, **asked)
        change = X.attrs.pop("gain", np.nan)
        if self.measures_change and not self.question.is_optimum:
            change = change_left(emulator, self.space, self.question, seed)
        return PlannedRuns(X, emulator.predict(X).mean.values.reshape(count, -1), change)

    @float64()
    def _progress(self, emulator: Emulator, ends: list[int]) -> dict[str, list[float]]:
        """Measure the feasible runs up to the end of each batch."""
        question, space = self.question, self.space
        certain, clauses = question.split(space.names, output_names(emulator))
        whole = Space(question.with_uncertain(space.bounds), certain)
        problem = DesignProblem(
            emulator, whole, question, clauses, np.random.default_rng(self.seed)
        )
        costs = pd.DataFrame(problem.attained())
        if len(problem.signs) == 1:
            return {"best": [problem.signs[0] * costs[0][:end].min() for end in ends]}
        if not len(found := costs.dropna().to_numpy()):
            return {"hypervolume": [0.0] * len(ends)}
        reference = reference_point(found, found.std(axis=0))
        volumes = [hypervolume(costs[:end].dropna().to_numpy(), reference) for end in ends]
        return {"hypervolume": [each / volumes[-1] for each in volumes]}

    def results(self) -> tuple[Emulator, None, pd.DataFrame]:
        X, Y = self.ledger.runs(len(batches := self.ledger.batches))
        emulator = self.fit(X, Y)
        y = Y.values.reshape(len(X), -1)
        cells = [cell_of(runs_of(emulator).layout, labels) for labels, _ in self.question.aims()]
        table: dict[str, Any] = {"rmse": [np.nan] * len(batches)}
        for at, (keys, predicted) in enumerate((one.X.index, one.predicted) for one in batches):
            if predicted is not None and predicted.shape == y[keys].shape:
                squares = pd.Series(((predicted - y[keys])[:, cells or slice(None)] ** 2).ravel())
                table["rmse"][at] = squares.mean() ** 0.5
        if self.question.is_optimum:
            table |= self._progress(emulator, [each.X.index[-1] + 1 for each in batches])
        return emulator, None, pd.DataFrame(table)


@dataclass
class InWaves(Guide):
    observed: Observations
    _waves: dict[int, tuple[Emulator, Match]] = field(default_factory=dict)  # By batches done.

    def _wave(self, batches: int, previous: Match | None) -> tuple[Emulator, Match]:
        """Every run is kept: from those not ruled out alone, a simulator is learned slowly."""
        emulator = self.fit(*self.ledger.runs(batches))
        bounds = None if previous else self.space.bounds
        options: Any = {
            "constraint": self.space.constraint,
            "previous": previous,
            "seed": self.seed,
        }
        return emulator, history_match(emulator, self.observed, bounds, **options)

    def _latest(self) -> tuple[Emulator, Match]:
        previous = None
        for batches in filter(self.can_fit, range(1, len(self.ledger.batches) + 1)):
            if batches not in self._waves:
                self._waves[batches] = self._wave(batches, previous)
            previous = self._waves[batches][1]
        return self._waves[len(self.ledger.batches)]

    def next_batch(self, count: int) -> PlannedRuns | None:
        if not (match := self._latest()[1]).fraction:
            return None
        keys = pd.RangeIndex(self.ledger.count, self.ledger.count + count, name="run")
        before, now = [1.0, *match.history["fraction"]][-2:]
        return PlannedRuns(
            match.next_design(count, seed=self._seed()).set_axis(keys), None, 1 - now / before
        )

    def results(self) -> tuple[Emulator, Match, pd.DataFrame]:
        emulator, match = self._latest()
        history = match.history.drop(columns="runs").set_axis([at - 1 for at in self._waves])
        return emulator, match, history

"""What chooses a study's next batch: an emulator with a goal, or the waves of a match.

Each is a function of the runs so far, so that a study which resumes goes the same way.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.design.objective import SIGNS, Output, cell_of
from bayesemu.design.plans import extend
from bayesemu.design.space import Space
from bayesemu.emulator.emulator import Emulator, runs_of
from bayesemu.errors import InputError
from bayesemu.matching.history_match import history_match
from bayesemu.matching.match import Match
from bayesemu.observations.observations import Observations
from bayesemu.optimisation.ledger import Batch, Ledger

SPARE_FINISHED = 4  # A fit needs so many more finished runs than inputs.
REFIT_GROWTH = 1.1  # Until the runs have grown so much, an emulator is only updated.


@dataclass
class Guide:
    ledger: Ledger
    space: Space
    fit: Callable[..., Emulator]  # Takes X, Y and any method.
    seed: int
    _fittable: dict[int, bool] = field(default_factory=dict, kw_only=True)  # By batches done.

    def _seed(self) -> int:
        return int(np.random.default_rng([self.seed, len(self.ledger.batches)]).integers(2**31))

    def filling(self, count: int) -> Batch:
        X = pd.concat([batch.X for batch in self.ledger.batches])
        space = self.space
        return Batch(extend(X, space.bounds, count, constraint=space.constraint, seed=self._seed()))

    def can_fit(self, batches: int) -> bool:
        if batches not in self._fittable:
            count = sum(len(batch.X) for batch in self.ledger.batches[:batches])
            finished = count - len(self.ledger.crashes(batches))
            self._fittable[batches] = finished >= len(self.space.names) + SPARE_FINISHED
        return self._fittable[batches]


@dataclass
class TowardsGoal(Guide):
    goal: Any
    output: Output
    _fitted: dict[int, Emulator] = field(default_factory=dict)
    _seen: Any = None  # The outputs that it was fitted to.

    def _last_fit(self) -> int:
        """Return the number of batches that the parameters are to be fitted to."""
        last, size = 0, 0
        for at, batch in enumerate(self.ledger.batches, 1):
            if self.can_fit(at) and batch.X.index[-1] + 1 >= REFIT_GROWTH * size:
                last, size = at, batch.X.index[-1] + 1
        return last

    def _emulator(self) -> Emulator:
        """It only chooses runs, which then speak for themselves, so Laplace's method will do."""
        X, Y = self.ledger.runs(len(self.ledger.batches))
        if (last := self._last_fit()) not in self._fitted:
            earlier, self._seen = self.ledger.runs(last)
            self._fitted = {last: self.fit(earlier, self._seen, "laplace")}
        known = runs_of(fitted := self._fitted[last]).count
        if known == len(X):
            return fitted
        with suppress(InputError):  # As for a level that no earlier run had.
            if self._seen.equals(Y[:known]):  # Later runs may show one to be odd.
                gradients = self.ledger.gradients(X.index[known:])
                return fitted.update(X[known:], Y[known:], gradients=gradients, fill_values=[])
        return self.fit(X, Y, "laplace")

    def next_batch(self, count: int) -> Batch | None:
        emulator = self._emulator()
        space = self.space
        options = {"goal": self.goal, "output": self.output, "constraint": space.constraint}
        X = extend(emulator.X, space.bounds, count, emulator=emulator, seed=self._seed(), **options)
        return Batch(X, emulator.predict(X).mean.values.reshape(count, -1))

    def results(self) -> tuple[Emulator, None, pd.DataFrame]:
        X, Y = self.ledger.runs(len(self.ledger.batches))
        emulator = self.fit(X, Y)
        y = Y.values.reshape(len(X), -1)
        cells = [] if self.goal is None else [cell_of(runs_of(emulator).layout, self.output)]
        rows = []
        for keys, predicted in ((each.X.index, each.predicted) for each in self.ledger.batches):
            row = {"rmse": np.nan}
            if predicted is not None and predicted.shape == y[keys].shape:
                squares = pd.Series(((predicted - y[keys])[:, cells or slice(None)] ** 2).ravel())
                row["rmse"] = squares.mean() ** 0.5
            if sign := SIGNS.get(self.goal):
                row["best"] = sign * pd.Series(sign * y[: keys[-1] + 1, cells[0]]).min()
            rows.append(row)
        return emulator, None, pd.DataFrame(rows)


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

    def next_batch(self, count: int) -> Batch | None:
        if not (match := self._latest()[1]).fraction:
            return None
        keys = pd.RangeIndex(self.ledger.count, self.ledger.count + count, name="run")
        return Batch(match.next_design(count, seed=self._seed()).set_axis(keys))

    def results(self) -> tuple[Emulator, Match, pd.DataFrame]:
        emulator, match = self._latest()
        history = match.history.drop(columns="runs").set_axis([at - 1 for at in self._waves])
        return emulator, match, history

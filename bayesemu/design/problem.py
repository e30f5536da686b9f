"""A question about one emulator, as functions of the points of a space's unit cube.

A design is a point's chosen inputs. Its uncertain inputs are passed over, and a design is predicted
at many nodes of their distribution instead. Without such inputs there is one node.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import special

from bayesemu.design.capping import capped
from bayesemu.design.conditions import Condition
from bayesemu.design.constraints import ChanceConstraint
from bayesemu.design.fronts import on_front
from bayesemu.design.importance import Tail, Weighted, importance_sample, some_of, upper_tail
from bayesemu.design.joint import correlation_root
from bayesemu.design.question import Question
from bayesemu.design.response import Response, cell_of
from bayesemu.design.space import Range, Space
from bayesemu.distributions.distribution import Part
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.transform import IDENTITY
from bayesemu.emulator.crashes import AVOIDED
from bayesemu.emulator.emulator import Emulator, crashes_of, runs_of
from bayesemu.errors import InputError
from bayesemu.numerics.weighted import reliability_index

CANDIDATES = 256  # In a round of a search.
CANDIDATES_WITH_NODES = 32
NODES = 64  # For a mean over the uncertain inputs.
ERROR_DRAWS = 64
SCENARIOS = 1024  # In which a finished run is judged.
PARAMETER_DRAWS = 16  # Of a sampled emulator, when each design has many nodes.
RARE = 0.02  # A chance of failure under this needs importance sampling.
DOUBTFUL = 2.5  # A design whose `feasibility` is nearer to 0 may lie on either side.
MOST_POINTS = 2**14  # Predicted at once.


class DesignProblem:
    def __init__(
        self,
        emulator: Emulator,
        space: Space,
        question: Question,
        clauses: Mapping[Condition, set[str]],
        generator: np.random.Generator,
    ) -> None:
        self.space, self.question, self.runs = space, question, runs_of(emulator)
        self._emulator, self._generator = emulator, generator
        self._crashes = crashes_of(emulator)
        self._last = np.zeros(0), np.zeros(0)
        self.over = [*question.uncertain()]
        self.columns = [space.names.index(name) for name in self.over]
        if self.over and not np.delete(space.varies, self.columns).any():
            raise InputError("No input is left to choose. For the outputs' spread, use propagate.")
        self._root = correlation_root(question.over or {}, self.over)
        self.candidates = CANDIDATES_WITH_NODES if self.over else CANDIDATES
        draws = PARAMETER_DRAWS if self.over else None
        self.constraint = ChanceConstraint(emulator, clauses, draws) if clauses else None
        self.constrained = [*self.constraint.responses.values()] if self.constraint else []
        self.wanted = float(special.ndtri(question.probability))  # The least reliability index.
        self.set_nodes(NODES)
        aims = question.aims()
        self.signs = np.array([sign for _, sign in aims])
        self.responses = [
            Response(emulator, cell_of(self.runs.layout, at), draws) for at, _ in aims
        ]

    def points(self, unit: np.ndarray) -> np.ndarray:
        """Return the emulator's inputs. One round of a search asks for the same ones often."""
        if not np.array_equal(unit, self._last[0]):
            self._last = unit.copy(), self.runs.inputs.match(self.space.frame(unit))[0]
        return self._last[1]

    def with_nodes(self, unit: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Give one design each of these normal scores of the uncertain inputs."""
        each = np.tile(unit, (len(normal), 1))
        each[:, self.columns] = special.ndtr(normal[:, : len(self.over)] @ self._root.T)
        return each

    def at_nodes(self, unit: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Return the emulator's inputs (designs, nodes, inputs)."""
        x = self.points(unit)[:, None]
        if not self.over:
            return x
        nodes = self.points(self.with_nodes(unit[0], normal))
        return np.where(np.isin(self.runs.inputs.names, self.over), nodes, x)

    def nominal(self, unit: np.ndarray) -> np.ndarray:
        """Return the emulator's inputs, with the uncertain ones at their medians."""
        return self.at_nodes(unit, np.zeros((1, len(self.over))))[:, 0]

    def is_avoided(self, x: np.ndarray) -> np.ndarray:
        return self._crashes.beyond(x, AVOIDED)

    def sample(self, size: int, count: int, tails: list[Tail] | None = None) -> Weighted:
        return importance_sample(size, count, self._generator, tails or (), batches=1)

    def set_nodes(self, count: int) -> None:
        """Opposite pairs with a variance of 1 make a mean exact for a sum of quadratics."""
        self.nodes = np.zeros((1, 0))
        if self.over:
            half = self.sample(len(self.over), count // 2).normal
            self.nodes = np.vstack([half, -half]) / np.sqrt((half**2).mean(axis=0))

    def _flat(self, unit: np.ndarray) -> np.ndarray:
        return self.at_nodes(unit, self.nodes).reshape(-1, self.runs.x.shape[1])

    def costs(self, unit: np.ndarray) -> np.ndarray:
        """Return the objectives' means (designs, objectives), signed so that less is better."""
        x = self._flat(unit)
        means = [
            one.mean_to_search(x).reshape(len(unit), -1).mean(axis=1) for one in self.responses
        ]
        return np.asarray(np.column_stack(means) * self.signs)

    def objectives(self, unit: np.ndarray) -> list[list[Part]]:
        """Return each one's distribution. The errors at a design's nodes are taken to agree."""
        x = self._flat(unit)
        if not self.over:
            return [each.predictor()(x).parts() for each in self.responses]
        found = []
        for mean, variance in (
            each.moments(x).reshape(2, len(unit), -1, 1) for each in self.responses
        ):
            average = StudentT(mean.mean(axis=1), np.sqrt(variance).mean(axis=1) ** 2, np.inf)
            found.append([Part(1.0, average, IDENTITY)])
        return found

    @property
    def scenario_size(self) -> int:
        """A scenario has normal scores for the uncertain inputs, and then for the outputs."""
        return len(self.over) + (self.constraint.size if self.constraint else 0)

    def _drawn(self, x: np.ndarray, errors: np.ndarray, *options: bool) -> np.ndarray:
        assert self.constraint
        size = x[..., 0].size * max(errors.shape[1] // ERROR_DRAWS, 1)
        chunks = np.array_split(x, min(len(x), size // MOST_POINTS + 1))
        return np.concatenate([self.constraint.drawn(each, errors, *options) for each in chunks])

    def _margins(self, unit: np.ndarray, normal: np.ndarray, limits: bool = True) -> np.ndarray:
        """Return a run's margins (designs, scenarios), with the emulator's error and any noise."""
        errors = np.expand_dims(normal[:, len(self.over) :], 1 if self.over else 0)
        return self._drawn(self.at_nodes(unit, normal), errors, True, limits).reshape(len(unit), -1)

    def reliability(self, unit: np.ndarray, scenarios: Weighted) -> np.ndarray:
        """Return the normal score of the chance that a run of each design meets the constraint."""
        return reliability_index(self._margins(unit, scenarios.normal), scenarios.weights)

    def chances(self, unit: np.ndarray, scenarios: Weighted) -> np.ndarray:
        """Where every scenario holds, the index would go on to claim more than they show."""
        most = max(1 - scenarios.weights.min() / 2, self.question.probability)
        return np.asarray(np.minimum(special.ndtr(self.reliability(unit, scenarios)), most))

    def failures(self, unit: np.ndarray) -> list[Tail]:
        """Find the scenarios in which these designs fail, if failure is to be rare."""
        if (chance := 1 - self.question.probability) > RARE:
            return []

        def tail(design: np.ndarray) -> list[Tail]:
            def margins(normal: np.ndarray) -> np.ndarray:
                """An output's limit would clip them flat, and leave nothing to follow."""
                return np.asarray(self._margins(design[None], normal, limits=False)[0])

            return upper_tail(margins, self.scenario_size, self._generator, chance=chance)

        # The last levels matter most, and a search can afford few scenarios.
        return [one for at in some_of(np.arange(len(unit)), 3) for one in tail(unit[at])[-16:]]

    @cached_property
    def errors(self) -> np.ndarray:
        """The scores (1, draws, size) of the emulator's error, which agree at all the nodes."""
        return self.sample(self.scenario_size - len(self.over), ERROR_DRAWS).normal[None]

    @cached_property
    def loads(self) -> Weighted:
        """The nodes at which a constraint is judged, with those where the latest run would fail."""
        tails = self.failures(self._units[0][-1:]) if self.over and self.constraint else []
        count = len(self.over)
        own = [Tail(each.centre[:count], each.sd[:count]) for each in tails]
        return self.sample(count, NODES if self.over else 1, own)

    def feasibility(self, unit: np.ndarray) -> np.ndarray:
        """Return the normal score of the chance that more runs would show a design feasible."""
        if self.constraint is None:
            return np.full(len(unit), np.inf)
        margins = self._drawn(self.at_nodes(unit, self.loads.normal), self.errors, False)
        margins = margins.swapaxes(1, 2)  # (designs, draws, nodes)
        if self.over:  # Each draw of the emulator meets the chance constraint, or falls short.
            margins = self.wanted - reliability_index(margins, self.loads.weights)[..., None]
        return reliability_index(margins[..., 0], np.ones(ERROR_DRAWS))

    def is_feasible(self, unit: np.ndarray) -> np.ndarray:
        """With uncertain inputs, `probability` is spent on those, and an even chance will do."""
        return self.feasibility(unit) >= (0 if self.over else min(self.wanted, DOUBTFUL))

    @cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        return self.placed(self.runs.x)

    def placed(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the design of each of the emulator's points, and whether it lies in the space."""
        table = self.runs.inputs.frame(x)
        unit = np.full((len(table), len(self.space.names)), 0.5)
        inside = np.ones(len(table), bool)
        for at, (name, margin) in enumerate(zip(self.space.names, self.space.margins, strict=True)):
            if name in table and name not in self.over:
                levels = {level: at for at, level in enumerate(self.space.levels.get(name, ()))}
                values = table[name].map(levels) if levels else table[name]
                unit[:, at] = margin.cdf(np.asarray(values, float))
                inside &= np.abs(unit[:, at] - 0.5) <= 0.5 + 1e-9
                if isinstance(margin, Range) and margin.low == margin.high:
                    inside &= np.isclose(values, margin.low, 1e-9, 0)
        unit = np.nan_to_num(unit, nan=0.5).clip(0, 1)
        if self.space.shares:
            unit = self.space.unit_of(self.space.box().values(unit)).clip(0, 1)
        return unit, inside & self.space.allows(unit)

    @cached_property
    def _finished(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of the finished runs of the space, and which of them are feasible.

        If it has none, the others stand in.
        """
        unit, inside = self._units
        finished = np.isfinite(self.runs.y[:, [one.cell for one in self.responses]]).all(axis=1)
        rows = np.flatnonzero(finished & inside if (finished & inside).any() else finished)
        return rows, self.is_feasible(unit[rows])

    def cap(self) -> None:
        """Search a capped objective where that is needed. A mean over inputs would not survive."""
        rows, feasible = self._finished
        if self.over or not feasible.any():
            return
        for at, (response, sign) in enumerate(zip(self.responses, self.signs, strict=True)):
            best = sign * np.min(sign * self.runs.y[rows[feasible], response.cell])
            self.responses[at] = capped(self._emulator, response, sign, best)

    def best_runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the designs of the runs, best first, and the costs of those that are feasible."""
        rows, feasible = self._finished
        unit = self._units[0][rows]
        costs = self.costs(unit)
        ranks = np.where(feasible, costs[:, 0].argsort().argsort(), len(rows))
        if len(self.responses) > 1 and feasible.any():
            front = np.flatnonzero(feasible)[on_front(costs[feasible])]
            ranks[front] = -1 - self._generator.permutation(front.size)
        return unit[ranks.argsort(kind="stable")], costs[feasible]

    def attained(self) -> np.ndarray:
        """Return the costs (runs, objectives) that each run showed, or NaN if it is ruled out.

        Under noise they are the emulator's, since the luckiest run is not the best.
        """
        rows = self._finished[0]
        unit, feasible = (each[rows] for each in self._units)
        y, costs = self.runs.y[rows], self.costs(unit)
        for at, each in enumerate(self.responses):
            if not (self.over or each.is_noisy()):
                costs[:, at] = self.signs[at] * y[:, each.cell]
        if self.constraint and (self.over or any(each.is_noisy() for each in self.constrained)):
            scenarios = self.sample(self.scenario_size, SCENARIOS, self.failures(unit[-1:]))
            feasible &= self.reliability(unit, scenarios) >= self.wanted
        elif self.constraint:
            observed = {name: y[:, each.cell] for name, each in self.constraint.responses.items()}
            feasible &= self.constraint.margins(self.runs.x[rows], observed) <= 0
        found = np.full((self.runs.count, len(self.responses)), np.nan)
        found[rows[feasible]] = costs[feasible]
        return found

"""Design, run and fit in turn, until the budget is spent or more runs would change little."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from bayesemu import rules
from bayesemu.choice.choice import fit
from bayesemu.data.labels import as_numbers
from bayesemu.design.plans import latin_hypercube
from bayesemu.design.question import PROBABILITY, Goal, Output, Question
from bayesemu.design.space import Bounds, Constraint, Space
from bayesemu.display import as_html
from bayesemu.emulator.description import takes_gradients
from bayesemu.emulator.emulator import Emulator, predictive_of
from bayesemu.emulator.model import Model
from bayesemu.errors import (
    InputError,
    check_choice,
    check_count,
    check_share,
    counted,
    noting_warnings,
    warn,
)
from bayesemu.inference.progress import progress_bar
from bayesemu.io.files import PathLike
from bayesemu.matching.match import Match
from bayesemu.observations.observations import Observations
from bayesemu.optimisation.guides import InWaves, TowardsGoal
from bayesemu.optimisation.ledger import Ledger, PlannedRuns
from bayesemu.optimisation.running import Simulator, WithGradients, run_all
from bayesemu.optimisation.stopping import reason_to_stop
from bayesemu.runtime import check_executor

RUNS_PER_INPUT = 10
SPARE_RUNS = 5  # The first design has at least so many more runs than inputs.
GUIDING_STARTS = 2  # For each of several outputs, in an emulator that only chooses runs.
SHOWN_BATCHES = 12


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """What `explore` gives.

    Attributes:
        X: The inputs of every run.
        Y: Their outputs, with NaN for a run that crashed.
        emulator: One of all the runs.
        match: In waves, the last match. Otherwise None.
        history: For each batch, the `runs` so far and those that `crashed`. In waves it adds
            `match.history`. Otherwise it adds the `rmse` with which the batch was foreseen, and
            for an optimum the `best` value so far of a feasible run, which under noise is the
            emulator's. A front has its `hypervolume`, as a share of the last. With a `tolerance`
            it adds the `change` that was still possible before the batch.
        crashes: The reason for each crash, by the run's key.
        gradients: Those that the simulator returned, as a table that `bayesemu.fit` takes, or None.
        reason: Why it stopped.
    """

    X: pd.DataFrame
    Y: xr.DataArray
    emulator: Emulator
    match: Match | None
    history: pd.DataFrame
    crashes: dict[int, str]
    gradients: pd.DataFrame | None
    reason: str

    def _lines(self) -> list[str]:
        crashed = f", of which {len(self.crashes)} crashed" if self.crashes else ""
        first = f"A study of {counted(len(self.X), 'run')}{crashed}. {self.reason}"
        return [first, *(repr(self.match).splitlines() if self.match else ())]

    def __repr__(self) -> str:
        table = self.history.to_string(max_rows=SHOWN_BATCHES, float_format="{:.4g}".format)
        return "\n".join([*self._lines(), table])

    def _repr_html_(self) -> str:
        return as_html(self._lines(), self.history.tail(SHOWN_BATCHES))


def _fit(
    model: Model | None,
    space: Space,
    ledger: Ledger,
    seed: int,
    X: Any,
    Y: Any,
    method: str = "auto",
) -> Emulator:
    """Fit as `be.fit` would. The ledger has dealt with fill values, and the bounds give levels."""
    gradients = ledger.gradients(X.index)
    is_thrifty = method != "auto" and Y.sizes.get("output", 1) > 1
    options: dict[str, Any] = {"starts": GUIDING_STARTS} if is_thrifty else {}
    if model and method == "auto":
        count = int(Y.notnull().any(Y.dims[1:]).sum())
        method = "nuts" if count <= rules.MOST_SAMPLED and gradients is None else "laplace"
    options |= {"categorical": [*space.levels], "fill_values": [], "progress": False}
    return (model.fit if model else fit)(
        X, Y, method=method, seed=seed, gradients=gradients, **options
    )


def _run(ledger: Ledger, simulator: Simulator, executor: Any, advance: Callable[..., None]) -> None:
    run_all(ledger, simulator, executor, advance)
    if len(crashes := ledger.crashes()) == ledger.count:
        if all(isinstance(each, str) for each in ledger.outcomes.values()):
            ledger.forget_outcomes()  # It is likely a slip in the function, soon to be mended.
        raise InputError(
            f"Every run crashed. The simulator is given a DataFrame of one run, and is to return "
            f"that run's outputs. The first was run 0. {crashes[0]}"
        )


def _check_names(ledger: Ledger, space: Space, named: set[str]) -> None:
    """Refuse a mistyped output as soon as two runs agree, and not after the whole first design."""
    finished = [one for one in ledger.outcomes.values() if not isinstance(one, str)]
    if named and len(finished) == 2:
        each = (one.indexes.get("output", [one.name or "y"]) for one in finished)
        outputs = sorted({str(name) for own in each for name in own})
        for name in sorted(named):
            check_choice("input or output in the constraint", name, [*space.names, *outputs])


def _study(guide: TowardsGoal | InWaves, reason: str, with_change: bool) -> Study:
    ledger = guide.ledger
    crashes = ledger.crashes()
    if not guide.can_fit(len(ledger.batches)):
        raise InputError(
            f"Only {ledger.count - len(crashes)} runs finished, which is too few to fit. Raise "
            "`runs`, or narrow the bounds."
        )
    with noting_warnings(silent=True) as notes:
        emulator, match, table = guide.results()
    fewest = min(piece.runs.count for _, piece in predictive_of(emulator).split())
    all_told = fewest + len(crashes) == ledger.count  # Or some runs lack only some outputs.
    if crashes:
        key, error = next(iter(crashes.items()))
        warn(f"{counted(len(crashes), 'run')} crashed. The first was run {key}. {error}")
    for note in [*emulator.warnings, *notes] if match is None or match.fraction else [repr(match)]:
        if not note.startswith("Extrapolating") and not (note.startswith("Left out") and all_told):
            warn(note)
    ends = [batch.X.index[-1] + 1 for batch in ledger.batches]
    counts = {"runs": ends, "crashed": [sum(key < end for key in crashes) for end in ends]}
    table = table.reindex(range(len(ends)))
    if with_change:
        table["change"] = [batch.change for batch in ledger.batches]
    history = (
        pd.DataFrame(counts).join(table).set_axis(pd.RangeIndex(1, len(ends) + 1, name="batch"))
    )
    X, Y = ledger.runs(len(ends))
    return Study(X, Y, emulator, match, history, crashes, ledger.gradients(X.index), reason)


def explore(
    simulator: Simulator,
    bounds: Bounds,
    goal: Goal | Observations = None,
    *,
    runs: int = 100,
    batch: int | None = None,
    first: int | None = None,
    output: Output = None,
    model: Model | None = None,
    gradients: bool = False,
    constraint: Constraint | None = None,
    probability: float = PROBABILITY,
    over: Bounds | None = None,
    tolerance: float | None = None,
    executor: Any = None,
    folder: PathLike | None = None,
    same_simulator: bool = False,
    fill_values: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Study:
    """Choose runs, do them and fit them, batch after batch (sequential design).

    It stops when the runs are spent, when a match has nothing left, or at the `tolerance`.

    Args:
        simulator: A function from a table of inputs to Y. It is given one run at a time. If it
            raises an exception, or returns what cannot be used, that run has crashed.
        bounds: As for a design.
        goal: As in `design.extend`, or `Observations` for waves of history matching.
        runs: The budget, with any runs that the folder has.
        batch: The runs that are chosen at once. By default one for an optimum or a contour, a tenth
            of the budget for accuracy, and `first` in waves. Give your number of workers.
        first: The runs of the first design. By default ten for each input, or a third of `runs`.
        output: The value that the goal is about, as in `design.extend`.
        model: One to fit in place of the default. Either is fitted by the method that
            `bayesemu.fit` would take.
        gradients: Whether the simulator returns a pair: the outputs, and their gradient. That is
            one run's row of any form that `bayesemu.fit` takes, or None.
        constraint: As in `design.extend`. In waves it may name only inputs.
        probability: As in `design.extend`.
        over: As in `design.extend`. The simulator is given these inputs too.
        tolerance: Stop once more runs could change the answer by less than this share, such as
            0.01, before three batches in a row. By default the whole budget is spent.
        executor: A pool or a Dask client to run the simulator on.
        folder: Where each run is saved as it ends. Call again with the same one to carry on.
        same_simulator: Says that the function gives the results that it gave for the folder's runs,
            although its code has changed.
        fill_values: As in `bayesemu.fit`. A run that returns one has crashed.
        seed: Fixes the random numbers.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.

    Returns:
        The study's `X`, `Y`, `emulator`, `match`, `history`, `crashes` and `reason`.

    Examples:
        >>> def simulator(X):
        ...     return (X["a"] - 0.3) ** 2
        >>> be.explore(simulator, {"a": (0, 1)}, "minimum", runs=8).history
    """
    in_waves = isinstance(goal, Observations)
    question = Question(None if in_waves else goal, output, constraint, probability, over)
    if over and isinstance(bounds, Mapping):  # An uncertain input keeps to any bounds that it has.
        bounds = {**question.with_uncertain(bounds), **bounds}
    certain, clauses = (constraint, {}) if in_waves else question.split(Space(bounds).names)
    space = Space(bounds, certain)
    if tolerance is not None:
        check_share("tolerance", tolerance, 0.01)
    size = len(space.names)
    if not callable(simulator):
        raise InputError(f"simulator must be a function of a table of inputs, not {simulator!r}.")
    if not (model is None or isinstance(model, Model)):
        raise InputError(f"model must be one such as TProcess(), not {model!r}.")
    if gradients and model and not takes_gradients(model):
        raise InputError(f"{model!r} takes no gradients. Leave `model` out, or use TProcess.")
    check_executor(executor)
    check_count("seed", seed, 0)
    check_count("runs", runs, size + SPARE_RUNS)
    if first is None:
        first = min(RUNS_PER_INPUT * size, max(runs // 3, size + SPARE_RUNS))
    check_count("first", first, 1)
    if fill_values is not None:
        as_numbers(fill_values, "fill_values")
    ledger = Ledger(folder, space, simulator, fill_values)
    fitter = partial(_fit, model, space, ledger, seed)
    simulator = WithGradients(simulator) if gradients else simulator
    guide: TowardsGoal | InWaves
    if isinstance(goal, Observations):
        guide, usual = InWaves(ledger, space, fitter, seed, goal), first
    else:
        guide = TowardsGoal(ledger, space, fitter, seed, question, tolerance is not None)
        usual = max(runs // 10, 1) if goal is None else 1
    check_count("batch", batch := usual if batch is None else batch, 1)

    ledger.check_simulator(same_simulator)
    if not ledger.batches:
        ledger.plan(
            PlannedRuns(latin_hypercube(bounds, min(first, runs), constraint=certain, seed=seed))
        )
    with (
        ledger.safeguarded(),
        progress_bar("Exploring", max(runs, ledger.count), progress) as advance,
    ):

        def checking(count: int) -> None:
            advance(count)
            _check_names(ledger, space, set().union(*clauses.values()))

        checking(len(ledger.outcomes))
        _run(ledger, simulator, executor, checking)
        reason = "Its budget is spent."
        while count := min(batch, max(runs - ledger.count, 0)):
            choose = guide.next_batch if guide.can_fit(len(ledger.batches)) else guide.filling
            with noting_warnings(silent=True):  # Those that still hold at the end are raised then.
                chosen = choose(count)
            if chosen is None:
                reason = "It stopped when the match had nothing left."
                break
            if words := reason_to_stop([*ledger.batches, chosen], tolerance, question, in_waves):
                reason = words
                break
            ledger.plan(chosen)
            _run(ledger, simulator, executor, advance)
        return _study(guide, reason, tolerance is not None)

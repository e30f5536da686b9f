"""Run a user's simulator, one run at a time, here or on an executor."""

from collections.abc import Callable, Mapping
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    as_completed,
)
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from bayesemu.errors import InputError, listing
from bayesemu.optimisation.ledger import Ledger
from bayesemu.optimisation.outcomes import Outcome, outcome_of, outcome_with_gradient
from bayesemu.runtime import as_pool

Simulator = Callable[[pd.DataFrame], Any]

# A process may be killed from outside, so a run is blamed only once it has died when run alone.
MOST_DEATHS = 2
RAISED = "It raised"
KILLER = "It killed the process that ran it."


@dataclass(frozen=True)
class WithGradients:
    """A simulator that returns a pair: the outputs, and their gradient."""

    simulator: Simulator

    def __call__(self, run: pd.DataFrame) -> Any:
        return self.simulator(run)


def _attempt(simulator: Simulator, run: pd.DataFrame) -> Outcome:
    try:
        Y = simulator(run.copy())
    except (Exception, SystemExit) as error:
        return f"{RAISED} {type(error).__name__}: {error}"
    return outcome_with_gradient(run, Y) if isinstance(simulator, WithGradients) else outcome_of(Y)


def _here(ledger: Ledger, simulator: Simulator, run: pd.DataFrame) -> Outcome:
    """Run the simulator in this process, and leave a mark in case it kills the process."""
    with ledger.under_way(run.index[0]):
        return _attempt(simulator, run)


def _in_own_process(broken: Any, simulator: Simulator, run: pd.DataFrame) -> Outcome:
    """A pool whose worker died fails all its tasks. A process for each shows which is to blame."""
    options = broken._mp_context, broken._initializer, broken._initargs
    with ProcessPoolExecutor(1, *options) as pool, suppress(BrokenExecutor):
        return pool.submit(_attempt, simulator, run).result()
    return KILLER


def _result(future: Future[Outcome]) -> Outcome | None:
    """Return None if the executor failed, and not the run."""
    try:
        return future.result()
    except (BrokenExecutor, CancelledError, OSError):
        return None
    except Exception as error:  # Such as Dask's, for a task that keeps killing its workers.
        return f"{RAISED} {type(error).__name__}: {error}"


def _on_pool(
    pool: Any,
    task: Callable[[pd.DataFrame], Outcome],
    runs: Mapping[int, pd.DataFrame],
    record: Callable[[int, Outcome], None],
) -> None:
    """Run on a pool. After an interruption, runs under way are still awaited and recorded."""
    waiting = dict[Future[Outcome], int]()

    try:
        with suppress(BrokenExecutor):
            for key, run in runs.items():
                waiting[pool.submit(task, run)] = key
        for future in as_completed([*waiting]):
            if (outcome := _result(future)) is not None:
                record(waiting[future], outcome)
            del waiting[future]
    finally:
        for future in as_completed([each for each in waiting if not each.cancel()]):
            # Ctrl-C reaches the programs that a simulator calls too, so an exception is no crash.
            if future.exception() is None and not _has_raised(future.result()):
                record(waiting[future], future.result())


def _has_raised(outcome: Outcome) -> bool:
    return isinstance(outcome, str) and outcome.startswith(RAISED)


def run_all(
    ledger: Ledger, simulator: Simulator, executor: Any, advance: Callable[[int], None]
) -> None:
    """Do each planned run that has no outcome, and record that as soon as it is known."""

    def record(key: int, outcome: Outcome) -> None:
        ledger.record(key, outcome)
        advance(1)

    if isinstance(executor, ThreadPoolExecutor):
        runs = {key: run for key, run in ledger.to_do().items() if ledger.deaths(key) < MOST_DEATHS}
        _on_pool(executor, partial(_here, ledger, simulator), runs, record)
    elif executor is not None:
        _on_pool(as_pool(executor), partial(_attempt, simulator), ledger.to_do(), record)
        if ledger.to_do() and isinstance(executor, ProcessPoolExecutor):
            with ThreadPoolExecutor(executor._max_workers) as threads:  # type: ignore[attr-defined]
                task = partial(_in_own_process, executor, simulator)
                _on_pool(threads, task, ledger.to_do(), record)
        if lost := ledger.to_do():
            raise InputError(
                f"The executor broke down before run {listing(lost)} ended. Call again with a new "
                "one, or with none to find a run that kills its worker."
            )
    for key, run in ledger.to_do().items():
        is_killer = ledger.deaths(key) >= MOST_DEATHS + (executor is not None)
        record(key, KILLER if is_killer else _here(ledger, simulator, run))

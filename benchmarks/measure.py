"""Timing, memory and data, for all the benchmarks."""

import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import bayesemu as be

DATA = Path(os.environ.get("BAYESEMU_DATA", Path(__file__).parents[2] / "shared" / "data"))


def ensemble(name: str, outputs: str = "outputs.csv") -> tuple[Any, Any]:
    if not (DATA / name).is_dir():
        sys.exit(f"This needs the {name} ensemble in {DATA}. Set BAYESEMU_DATA to its folder.")
    return be.read_ensemble(DATA / name / "inputs.csv", DATA / name / outputs)


def genie_mean_temperature() -> tuple[Any, Any]:
    X, Y = ensemble("genie", "temperature.nc")
    return X, Y.weighted(np.cos(np.radians(Y["lat"]))).mean(("lat", "lon"))


def held_out_scores(fit: Callable[[Any, Any], Any], X: Any, Y: Any) -> dict[str, float]:
    """Scores of every fourth run, over the spread of the others' outputs."""
    held = X.index % 4 == 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Extrapolating")
        validation = fit(X[~held], Y[~held]).validate(X[held], Y[held])
    spread = float(Y[~held].var("run").mean()) ** 0.5
    return {
        "rmse": validation.rmse / spread,
        "interval_score": validation.interval_score / spread,
        "coverage": validation.coverage,
    }


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def median_times(*functions: Callable[[], Any], repeats: int = 5) -> np.ndarray:
    """Each function's median time after a first call. They take turns, to share any drift."""
    times = [[timed(function)[0] for function in functions] for _ in range(repeats + 1)]
    return np.median(times[1:], axis=0)


def gradients_of(model: Any, X: Any, Y: Any, count: int = 1) -> Callable[[], object]:
    """A function that evaluates a fit's density and its gradient so many times, in float64."""
    from bayesemu.emulator.fitting import bind
    from bayesemu.inference.optimise import evaluator

    target, position = bind(model, model._gather(X, Y, None)).density().target()
    evaluate = evaluator(target)
    assert np.isfinite(evaluate(position).potential)
    return lambda: [evaluate(position) for _ in range(count)]


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = function(*arguments)
    # Linux's own record, since ru_maxrss would start from that of the parent.
    status = Path("/proc/self/status").read_text()
    return result, int(status.split("VmHWM:")[1].split()[0]) / 2**20


def in_new_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result and the peak memory in GB, from a process that has compiled nothing."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def report(what: str, figure: float, goal: str) -> None:
    print(f"{what}: {figure:,.3g} (goal: {goal})".replace("e+0", "e"), flush=True)

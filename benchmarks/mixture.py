"""KernelMixture's whole pipeline on the wavy function, against one stationary fit."""

import warnings
from pathlib import Path

import jax
import pandas as pd

import bayesemu as be
from benchmarks.functions import wavy
from benchmarks.measure import median_times, report

DESIGNS = Path(__file__).parents[1] / "models/kernel_mixture/wavy_designs.csv"


def main() -> None:
    warnings.simplefilter("ignore", be.EmulatorWarning)
    designs = pd.read_csv(DESIGNS, index_col="design")
    first, second = (designs.loc[number].to_numpy() for number in (0, 1))
    plain, whole = median_times(
        lambda: be.NuggetGP().fit(first, wavy(first)),
        lambda: be.KernelMixture().fit(first, wavy(first)),
        repeats=3,
    )
    print(f"NuggetGP by NUTS: {plain:.1f} s; KernelMixture: {whole:.1f} s")
    report("times as long, once compiled", whole / plain, "at most 8")

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    be.KernelMixture().fit(second, wavy(second))
    report("compilations for a second design", sum("jaxpr_to_mlir" in each for each in events), "0")

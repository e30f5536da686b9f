"""Whether the default chains converge on two published ensembles where they mix slowly."""

import json

import bayesemu as be
from benchmarks.measure import DATA, ensemble, genie_mean_temperature, report


def main() -> None:
    trend = json.loads((DATA / "reference.json").read_text())["multivator"]["toy3"]["trend"]
    for name, model, runs in (
        ("GENIE's mean temperature", be.TProcess(), genie_mean_temperature()),
        ("toy3", be.Multivator(trend=trend), ensemble("toy3")),
    ):
        emulator = model.fit(*runs)
        report(f"{name}, highest R-hat less 1", emulator.convergence.r_hat - 1, "under 0.01")
        report(f"{name}, warnings", len(emulator.warnings), "0")

"""What the choice of a model adds to its fit."""

import warnings
from functools import partial

import bayesemu as be
from benchmarks.measure import in_new_process, report, timed
from benchmarks.problems import FAMILIES

CASES = (("borehole", 10), ("wavy", 20), ("noisy hill", 5))


def _fit_twice(family: str, per_input: int, model: be.Model | None) -> tuple[list[float], be.Model]:
    problem = FAMILIES[family][per_input]()
    fit = partial(
        model.fit if model else be.fit, problem.X, problem.Y, method="nuts", progress=False
    )
    with warnings.catch_warnings(action="ignore"):
        (first, _), (second, emulator) = timed(fit), timed(fit)
    return [first, second], emulator.model


def main() -> None:
    ratios = []
    for case in CASES:
        (whole, model), _ = in_new_process(_fit_twice, *case, None)
        (alone, _), _ = in_new_process(_fit_twice, *case, model)
        ratios.append([mine / base for mine, base in zip(whole, alone, strict=True)])
        print(
            f"{case[0]}: {whole[0]:.1f} s against {alone[0]:.1f} s, or {whole[1]:.1f} s against "
            f"{alone[1]:.1f} s once compiled, for {model}"
        )
    for label, column in zip(("with", "without"), zip(*ratios, strict=True), strict=True):
        report(
            f"be.fit over its model's fit, at worst, {label} compilation", max(column), "at most 3"
        )

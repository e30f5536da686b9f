"""What the errors say about an emulator, in plain words and with a next step.

Each check is a statistic of the errors, computed also for simulated errors. All are put on one
scale, and share the threshold that the greatest of them passes in the stated share of the
simulations (Westfall and Young 1993). More checks or outputs then bring no more false alarms.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from bayesemu.display import as_html
from bayesemu.errors import listing
from bayesemu.validation import null_errors
from bayesemu.validation.null_errors import SimulatedErrors
from bayesemu.validation.scoring import Scored
from bayesemu.validation.screening import NO_SKILL

LEAST_RUNS_FOR_PATTERNS = 8
# In predicted sds: the errors' root mean square, their mean, and the largest.
HARMLESS_SIZE = 1.15
HARMLESS_LEAN = 0.3
HARMLESS_OUTLIER = 2.5
HARMLESS_SHORTFALL = 0.02  # Of the coverage.
# Simulated errors lack the noise of estimating parameters afresh, which refitted ones have. Without
# this divisor of the significance, twice as many right models would fail as it says.
REFITTED_STRICTNESS = 5
# A few dozen errors cannot show by their size alone that a fit is too sure. They do if they are
# also far larger than the fit's own leave-one-out errors (benchmarks/checks.py).
OVERFIT_SIZE = 1.25
OVERFIT_OPTIMISM = 0.4


class Finding(NamedTuple):
    problem: str  # "narrow", "bias", "outlier" or "nonstationary"
    output: str
    message: str


class Advice(NamedTuple):
    narrow: str  # A sentence.
    uneven: str  # A clause.


@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether the error bars can be trusted. `Validation.verdict` makes one.

    Attributes:
        findings: The checks that failed, each with its `problem`, `output` and `message`.
        notes: Cautions, and faults that do no harm.
        significance: As it was asked for.
        conclusive: False if the runs that were scored also tuned the parameters or set the widths
            of the error bars. `Emulator.check` avoids that.

    Examples:
        >>> validation.verdict().status
    """

    findings: tuple[Finding, ...]
    notes: tuple[str, ...]
    significance: float
    conclusive: bool = True

    @property
    def status(self) -> str:
        """One of "passed", "failed" and "inconclusive"."""
        return "failed" if self.findings else "passed" if self.conclusive else "inconclusive"

    @property
    def passed(self) -> bool:
        """Whether the error bars were tested, and no check failed."""
        return self.status == "passed"

    def __repr__(self) -> str:
        return "\n".join(lines(self))

    def _repr_html_(self) -> str:
        return as_html(lines(self))


def lines(verdict: Verdict) -> list[str]:
    level = f"{100 * verdict.significance:g}%"
    calm = f"No fault found: at the {level} level, the error bars hold."
    if not verdict.conclusive:
        calm = "No fault found, but this cannot tell whether the error bars are wide enough."
    return [*([each.message for each in verdict.findings] or [calm]), *verdict.notes]


class _Check(NamedTuple):
    statistic: np.ndarray  # (1 + simulations,). Large is bad.
    problem: str
    words: str
    remedy: str = ""  # There is none if it does no harm.


def judge(
    scored: Scored, advice: Advice, significance: float, generator: np.random.Generator
) -> Verdict:
    unseen = scored.kind == "test-set"
    simulate = null_errors.of_test_runs if unseen else null_errors.of_training_runs
    checks = [
        (output, check._replace(statistic=_common_scale(check.statistic)))
        for output, errors in simulate(scored, generator).items()
        if errors.rows.size
        for check in _checks(scored, output, errors, advice)
    ]
    found: dict[tuple[str, str], _Check] = {}
    share = significance / (REFITTED_STRICTNESS if scored.kind == "refitted" else 1)
    # Intervals that are too wide are safe, and take no share of the false alarms.
    for wide in (False, True):
        if own := [each for each in checks if (each[1].problem == "wide") == wide]:
            greatest = np.max([check.statistic[1:] for _, check in own], axis=0)
            threshold = np.quantile(greatest, 1 - share)
            for output, check in sorted(own, key=lambda each: -each[1].statistic[0]):
                if check.statistic[0] > threshold:
                    found.setdefault((output, check.problem), check)
    findings = []
    harmless = []
    for (output, problem), check in found.items():
        words = f"{output}: {check.words}" if output else _capital(check.words)
        if check.remedy:
            findings.append(Finding(problem, output, f"{words} {check.remedy}"))
        else:
            harmless.append(f"{words} That does no harm.")
    if all(each.problem != "narrow" for each in findings):
        findings += _overfitting(scored, advice)
    notes = (*scored.cautions(), *harmless, *_without_skill(scored))
    return Verdict(tuple(findings), notes, significance, not scored.doubt())


def _overfitting(scored: Scored, advice: Advice) -> Iterator[Finding]:
    if (
        scored.optimism > OVERFIT_OPTIMISM
        and (size := float(scored.score("rms_error"))) > OVERFIT_SIZE
    ):
        yield Finding(
            "narrow",
            "",
            "The parameters are overfitted: without the runs that they were tuned to, errors are "
            f"{size:.2g} times the predicted size. {advice.narrow}",
        )


def _capital(words: str) -> str:
    return words[0].upper() + words[1:]


def _common_scale(statistic: np.ndarray) -> np.ndarray:
    middle, tail = np.quantile(statistic[1:], [0.5, 0.99])
    return np.asarray((statistic - middle) / max(tail - middle, 1e-9))


def _checks(
    scored: Scored, output: str, errors: SimulatedErrors, advice: Advice
) -> Iterator[_Check]:
    runs = scored.runs
    cells = scored.runs.layout.by_output()[output]
    covered = np.nanmean(scored.flat("covered")[:, cells])
    inside = (
        f"{covered:.0%} of {'runs' if cells.size == 1 else 'values'} fall inside the "
        f"{100 * scored.level:g}% interval"
    )
    squares = errors.size**2 + 1e-300
    log_size = np.log(squares.mean(axis=1))
    ratio = f"errors are {np.exp(log_size[0] / 2):.2g} times the predicted size"
    holds = covered >= scored.level - HARMLESS_SHORTFALL
    remedy = "" if holds and np.exp(log_size[0] / 2) < HARMLESS_SIZE else advice.narrow
    yield _Check(log_size, "narrow", f"intervals are too narrow: {inside}, and {ratio}.", remedy)
    yield _Check(
        -log_size, "wide", f"intervals are wider than they need be: {inside}, and {ratio}."
    )
    if errors.rows.size < LEAST_RUNS_FOR_PATTERNS:
        return
    if errors.lean is not None:
        lean = errors.lean.mean(axis=1) / np.sqrt((errors.lean**2).mean(axis=1) + 1e-300)
        words = f"predictions are too {'low' if lean[0] > 0 else 'high'} on the whole."
        remedy = "Check that the test runs come from the same simulator and region."
        small = holds and abs(errors.lean[0].mean()) < HARMLESS_LEAN
        yield _Check(np.abs(lean), "bias", words, "" if small else remedy)
    remedy = f"Check that it ran properly. If it did, {advice.uneven}."
    yield _Check(
        np.log(squares.max(axis=1)) - log_size,
        "outlier",
        f"run {runs.keys[errors.worst]} is missed by far more than the others.",
        remedy if errors.size[0].max() > HARMLESS_OUTLIER else "",
    )
    yield from _patterns(runs.x[errors.rows], runs.inputs.names, errors.size, advice)


def _standardised(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=0)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300))


def _patterns(
    x: np.ndarray, names: tuple[str, ...], size: np.ndarray, advice: Advice
) -> Iterator[_Check]:
    """Whether the errors' sizes follow one input, or several together (Glejser 1969)."""
    ranks = _standardised(scipy.stats.rankdata(x, axis=0))
    sizes = _standardised(np.sqrt(size).T)
    slopes = ranks.T @ sizes
    strong = np.abs(slopes[:, 0]) >= 0.6 * np.abs(slopes[:, 0]).max()
    signs = {"grow": strong & (slopes[:, 0] > 0), "shrink": strong & (slopes[:, 0] < 0)}
    inputs = {verb: np.array(names)[chosen] for verb, chosen in signs.items() if chosen.any()}
    parts = [f"{verb} with {listing(each)}" for verb, each in inputs.items()]
    words = f"errors {' and '.join(parts)}, in a way that the error bars do not follow."
    worst = size[0, np.argsort(ranks[:, strong] @ slopes[strong, 0])[-(len(x) // 4) :]]
    remedy = f"{_capital(advice.uneven)}." if np.sqrt(np.mean(worst**2)) > HARMLESS_SIZE else ""
    yield _Check(np.abs(slopes).max(axis=0), "nonstationary", words, remedy)
    if len(names) > 1 and len(x) > 3 * len(names):
        explained = (slopes * (np.linalg.pinv(ranks.T @ ranks) @ slopes)).sum(axis=0)
        yield _Check(np.sqrt(np.abs(explained)), "nonstationary", words, remedy)


def _without_skill(scored: Scored) -> Iterator[str]:
    runs = scored.runs
    poor = []
    errors = np.ma.masked_invalid(runs.y - scored.flat("mean"))
    variance = np.ma.masked_invalid(scored.posterior.runs.y).var(axis=0).filled(0)
    squares = (errors**2).mean(axis=0).filled(0)
    live = np.isfinite(scored.flat("error")).any(axis=0)
    for output, cells in runs.layout.by_output().items():
        if squares[cells] @ live[cells] > NO_SKILL**2 * variance[cells].sum() > 0:
            poor.append(output)
    if poor:
        yield (
            f"There is little skill{f' for {listing(poor)}' if poor[0] else ''}: errors are as "
            "large as the spread of the runs. The output may be mostly noise, or need more runs."
        )

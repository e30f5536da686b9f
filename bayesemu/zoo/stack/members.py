"""Each member of a stack, fitted and judged on runs that did not tune it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.emulator import fitting
from bayesemu.emulator.model import Model
from bayesemu.errors import Unfittable, noting_warnings
from bayesemu.inference.options import FitOptions
from bayesemu.numerics.mixture import Distribution, Mixture
from bayesemu.numerics.shapes import OfLogarithms, Stacked
from bayesemu.posterior.posterior import Posterior
from bayesemu.zoo.stack import weighing


def those_that_work(steps: list[Callable[[], Any]], run: Callable[..., Any]) -> list[Any]:
    """Each step's result, or None if its model cannot be fitted. One must succeed."""

    def attempt(step: Callable[[], Any]) -> Any:
        try:
            return step()
        except Unfittable as error:
            return error

    results = [*run(attempt, steps)]
    kept = [None if isinstance(each, Unfittable) else each for each in results]
    if not any(kept):
        raise next(each for each in results if each)
    return kept


class Member(NamedTuple):
    posterior: Posterior
    held_out: Distribution
    widening: float = 1.0

    def widened(self, factor: float) -> "Member":
        """Or as it is, if its model cannot be."""
        if (wider := self.posterior.widened(self.widening * factor)) is None:
            return self
        return Member(
            wider, self.held_out.rescaled(lambda scale: factor * scale), self.widening * factor
        )

    def errors(self, y: np.ndarray) -> np.ndarray:
        """Of the runs held out, with 0 for what is missing."""
        return np.nan_to_num(self.held_out.moments()[0] - y)

    def explodes(self) -> bool:
        """Between the runs, as only a logarithm can."""
        return self.posterior.plain is not self.posterior and weighing.runs_away(self.posterior)


def judge(
    model: Model, posterior: Posterior, folds: np.ndarray | None, options: FitOptions
) -> Member:
    """Without folds, it is judged on the runs that it reserves."""
    if folds is None:
        held_out = posterior.of_reserved()
        assert held_out
        return Member(posterior, held_out)
    held_out = posterior.held_out(folds) or _by_refitting(model, posterior.runs, folds, options)
    return Member(posterior, held_out)


def weigh(members: list[Member], y: np.ndarray) -> tuple[list[Member], np.ndarray, np.ndarray]:
    """The members with their widths, their weights, and the mean log density of each."""
    counts = [each.posterior.counted().sum() for each in members]
    cells = weighing.judged_cells(y, members[np.argmin(counts)].posterior.counted())
    if not cells.size:  # A member whose trend is exact needs no other.
        return members, np.eye(len(members))[np.argmin(counts)], np.full(len(members), np.nan)
    members = [each.widened(weighing.widening(each.held_out, y, cells)) for each in members]
    densities = np.array(
        [each.held_out.log_density(np.nan_to_num(y))[:, cells] for each in members]
    )
    densities = np.nan_to_num(densities, nan=-1e3) * np.isfinite(y[:, cells])
    errors, out = np.array([each.errors(y) for each in members]), [*map(Member.explodes, members)]
    errors[np.array(out) & (not all(out))] = np.nan
    weights = weighing.weights_of(densities, errors)
    # Members that disagree widen the mixture further, so its own width is set last.
    kept = [each.held_out for each, weight in zip(members, weights, strict=True) if weight]
    factor = weighing.widening(Stacked(kept, weights[weights > 0]), y, cells)
    return [each.widened(factor) for each in members], weights, densities.mean(axis=(1, 2))


def _by_refitting(model: Model, runs: Runs, folds: np.ndarray, options: FitOptions) -> Distribution:
    """Each fold from the others, as a normal with the same moments before any transform."""
    mean, sd = np.zeros((2, *runs.y.shape))
    quick = replace(options, method="laplace", starts=1)
    for fold in np.unique(folds):
        held = folds == fold
        with noting_warnings(silent=True):
            fitted = fitting.prepare(model, runs.take(np.flatnonzero(~held)))(quick)
        mean[held], sd[held] = fitted.plain.moments(runs.x[held], True)
    normal = Mixture(mean[None], sd[None], np.inf, np.ones(()))
    return OfLogarithms(normal) if model.transform else normal

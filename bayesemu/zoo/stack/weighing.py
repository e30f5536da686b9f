"""Stacking weights, from predictions of runs that did not tune the parameters.

The weights maximise the log density of the mixture (Yao, Vehtari, Simpson and Gelman 2018).
"""

from typing import NamedTuple

import numpy as np

from bayesemu import rules
from bayesemu.distributions.distribution import Distribution, censored
from bayesemu.distributions.mixture import Stacked
from bayesemu.posterior.mapped import TransformedPosterior
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.predictive import moments
from bayesemu.posterior.recalibration import judged_cells, recalibrated, widening

PROBES = 256


class Member(NamedTuple):
    posterior: Posterior
    held_out: Distribution
    mixes: bool = True

    def widened(self, factor: float) -> "Member":
        return Member(self.posterior.widened(factor), self.held_out.widened(factor), self.mixes)


def even_folds(y: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Deal the runs into folds in order of output, so that their own order changes nothing."""
    ranks = np.argsort(np.argsort(np.nanmean(y, axis=1), kind="stable"))
    hands = np.tile(np.arange(count), (len(y) // count + 1, 1))
    return np.asarray(np.random.default_rng(seed).permuted(hands, axis=1).ravel()[ranks])


def _log_densities(held_out: Distribution, y: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return (runs, cells), with 0 where a value is missing."""
    return np.where(np.isfinite(y), held_out.log_density(np.nan_to_num(y)), 0)[:, cells]


def hopeless(
    held_out: list[Distribution],
    y: np.ndarray,
    safe: np.ndarray,
    most: float = np.inf,
    errors: float = rules.HOPELESS_ERRORS,
) -> np.ndarray:
    """Mark the members that predict one fold clearly worse than the best of the `safe` ones.

    A member with a transform is not safe, since `runs_away` may yet exclude it. At most `most`
    members are left unmarked, and they include the best safe one.
    """
    cells = judged_cells(y, np.all([each.moments()[1] > 0 for each in held_out], axis=(0, 1)))
    if not cells.size or not safe.any():
        return np.zeros(len(held_out), bool)
    widened = [each.widened(widening(each, y, cells)) for each in held_out]
    by_run = np.array([_log_densities(each, y, cells).mean(axis=1) for each in widened])
    by_run = np.nan_to_num(by_run, nan=-1e3)  # It did not factorise.
    best = np.where(safe, by_run.mean(axis=1), -np.inf).argmax()
    gaps = by_run[best] - by_run
    behind = gaps.mean(axis=1) > errors * gaps.std(axis=1) / np.sqrt(len(y))
    ranks = np.where(np.arange(len(gaps)) == best, -np.inf, gaps.mean(axis=1)).argsort().argsort()
    return behind | (ranks >= most)


def weigh(members: list[Member], y: np.ndarray) -> tuple[list[Member], np.ndarray, np.ndarray]:
    """Return the recalibrated members that have weight, and each one's weight and log density.

    A censored member cannot be mixed. It competes with the mixture of the rest, by CRPS.
    """
    mixing = [at for at, member in enumerate(members) if member.mixes]
    alone = [[at] for at, member in enumerate(members) if not member.mixes]
    scores = np.full(len(members), np.nan)
    rivals = []
    for places in filter(None, [mixing, *alone]):
        weights = np.zeros(len(members))
        kept, weights[places], scores[places] = _mix([members[at] for at in places], y)
        rivals.append((kept, weights))
    kept, weights = min(rivals, key=lambda each: _crps(each[0], each[1], y)) if alone else rivals[0]
    return kept, weights, scores


def _crps(kept: list[Member], weights: np.ndarray, y: np.ndarray) -> float:
    mixture = Stacked([member.held_out for member in kept], weights[weights > 0])
    return float(censored(mixture, kept[0].posterior.runs.ends()).crps(y).mean())


def _mix(members: list[Member], y: np.ndarray) -> tuple[list[Member], np.ndarray, np.ndarray]:
    simplest = int(np.argmin([member.posterior.counted().sum() for member in members]))
    cells = judged_cells(y, members[simplest].posterior.counted())
    if not cells.size:  # A member whose trend is exact needs no other.
        return [members[simplest]], np.eye(len(members))[simplest], np.full(len(members), np.nan)
    members = [member.widened(widening(member.held_out, y, cells)) for member in members]
    densities = np.array([_log_densities(member.held_out, y, cells) for member in members])
    densities = np.nan_to_num(densities, nan=-1e3)
    errors = np.nan_to_num([member.held_out.moments()[0] - y for member in members])
    wild = np.array([runs_away(member.posterior) for member in members])
    if not wild.all():
        errors[wild] = np.nan
    weights = weights_of(densities, errors)
    kept = [member for member, weight in zip(members, weights, strict=True) if weight]
    # Members that disagree widen the mixture further, so its own width is set last.
    factor = widening(Stacked([member.held_out for member in kept], weights[weights > 0]), y, cells)
    return [member.widened(factor) for member in kept], weights, densities.mean(axis=(1, 2))


def never_narrowed(sampled: Posterior) -> Posterior:
    """Recalibrate a sampled member, whose draws already allow for its parameters."""
    return recalibrated(sampled, sampled.runs.y, lambda: sampled.leave_one_out().distribution, 1.0)


def runs_away(posterior: Posterior) -> bool:
    """Tell if a transformed member predicts far outside the outputs' range between the runs."""
    if not isinstance(posterior, TransformedPosterior):
        return False
    runs = posterior.runs
    generator = np.random.default_rng(0)
    probes = generator.permuted(runs.x[generator.integers(runs.count, size=PROBES)], axis=0)
    mean, variance = moments(posterior, probes, True)
    low = np.nanmin(runs.y)
    high = np.nanmax(runs.y)
    reach = np.nanmax(np.abs(mean - (low + high) / 2) + np.sqrt(variance))
    return bool(reach > (rules.MOST_REACH + 0.5) * (high - low))


def weights_of(densities: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Find weights from log densities and errors (members, runs, cells). NaN errors exclude.

    A density can be good where the mean is wild, so members that spoil the mean get no weight.
    """

    def size(each: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt((each**2).mean(axis=(-2, -1))))

    sizes = size(errors)
    allowed = np.isfinite(sizes)
    while True:
        weights = np.zeros(len(sizes))
        weights[allowed] = _stacking_weights(densities[allowed])
        kept = weights > 0
        of_stack = size(np.tensordot(weights[kept], errors[kept], 1))
        if of_stack <= rules.MOST_ERROR * np.nanmin(sizes):
            return weights
        allowed[np.where(kept, sizes, -1).argmax()] = False


def _stacking_weights(densities: np.ndarray) -> np.ndarray:
    relative = np.exp(densities - densities.max(axis=0))
    weights = np.ones(len(densities))
    while True:
        for _ in range(200):  # Expectation and maximisation.
            alive = weights > 0
            shares = weights[:, None, None] * relative + 1e-300 * alive[:, None, None]
            claimed = (shares / shares.sum(axis=0)).mean(axis=2).sum(axis=1)
            weights = claimed + rules.PRIOR_RUNS * alive
            weights /= weights.sum()
        least = np.where(weights > 0, weights, np.inf).argmin()
        # A member has earned nothing if it has little more than its prior.
        if weights[least] >= min(rules.LEAST_WEIGHT + rules.PRIOR_RUNS / densities.shape[1], 0.5):
            return weights
        weights[least] = 0

"""A weighted mixture of posteriors of the same cells."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial
from scipy.special import logsumexp

from bayesemu.distributions.distribution import Distribution, LeftOut, Transformed, transformed
from bayesemu.distributions.hurdle import Hurdle
from bayesemu.distributions.mixture import Stacked
from bayesemu.distributions.predictor import Predictor, Request, combined
from bayesemu.distributions.skew import Skew
from bayesemu.distributions.student import StudentT
from bayesemu.distributions.student_mixture import over_draws
from bayesemu.distributions.transform import IDENTITY, Transform
from bayesemu.fits.estimates import Estimates, StackedEstimates
from bayesemu.numerics.records import Array, namespace
from bayesemu.posterior.loo_shift import shifted_to_loo
from bayesemu.posterior.posterior import Notes, Posterior
from bayesemu.posterior.predictive import Joint, Mixed, Predictive, moments


@dataclass(frozen=True, eq=False, repr=False)
class StackedPosterior(Posterior, Mixed):
    """A stack. The parameters that it reports are those of the member with most weight."""

    members: Sequence[Posterior]  # The members that have any weight.
    held_out: Sequence[Distribution]  # Out-of-fold predictions, if the members have any.
    # For every model that was tried:
    weights: np.ndarray
    scores: np.ndarray  # The mean log density of a run held out, or NaN if it was not fitted.
    names: Sequence[str]

    @property
    def shares(self) -> np.ndarray:
        return self.weights[self.weights > 0]

    @property
    def _heaviest(self) -> Posterior:
        return self.members[int(self.shares.argmax())]

    @property
    def leader(self) -> str:
        return self.names[int(self.weights.argmax())]

    @property
    def estimates(self) -> Estimates:
        return StackedEstimates(self._heaviest.estimates, [one.estimates for one in self.members])

    def marginal(self, request: Request) -> Predictor:
        return combined(Stacked, [member.marginal(request) for member in self.members], self.shares)

    def mixed(self) -> list[tuple[float, Predictive]]:
        return [*zip(self.shares, self.members, strict=True)]

    def joint(self, points: np.ndarray, noise: bool) -> Joint:
        return _StackedJoint(self, points, noise)

    def leave_one_out(self, quick: bool = False) -> LeftOut:
        """Mix the out-of-fold predictions, or failing those the members' leave-one-out."""
        worst = np.full(self.runs.count, np.nan)
        if self.held_out:
            return LeftOut(Stacked([*self.held_out], self.shares), worst)
        each, pareto_k = zip(*(member.leave_one_out(quick) for member in self.members), strict=True)
        worst = np.fmax.reduce([worst, *(own for own in pareto_k if own is not None)])
        return LeftOut(Stacked([*each], self.shares), worst)

    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        return _average(self.shares, (member.error_correlation(rows) for member in self.members))

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        each = [member.left_out_draws(predicted, generator) for member in self.members]
        densities, draws = zip(*each, strict=True)
        if self.held_out:
            pairs = zip(draws, self.held_out, strict=True)
            draws = tuple(_with_marginals(own, folds, generator) for own, folds in pairs)
        # Laplace's method may give the members different numbers of draws. The final shift sets
        # the score, so the others need only fill as many rows as the heaviest has.
        count = len(densities[int(self.shares.argmax())])
        by_member = np.array([np.resize(own, (count, self.runs.count)) for own in densities])
        mixed = logsumexp(by_member, axis=0, b=self.shares[:, None, None])
        return shifted_to_loo(mixed, self), self._from_one_each(draws, generator)

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        each = [member.prior_draws(count, predicted, generator) for member in self.members]
        parameters, draws = zip(*each, strict=True)
        return parameters[int(self.shares.argmax())], self._from_one_each(draws, generator)

    def _from_one_each(
        self, draws: Sequence[np.ndarray], generator: np.random.Generator
    ) -> np.ndarray:
        """Sample the mixture, by taking each draw from one member at random."""
        count = len(draws[0])
        return np.array(draws)[generator.choice(len(draws), count, p=self.shares), np.arange(count)]

    def log_likelihood(self) -> float:
        return self._heaviest.log_likelihood()

    def counted(self) -> np.ndarray:
        return self._heaviest.counted()

    def widened(self, factor: float) -> Posterior:
        members = [member.widened(factor) for member in self.members]
        return replace(self, members=members, held_out=[d.widened(factor) for d in self.held_out])

    def notes(self) -> Notes:
        remarks = dict.fromkeys(line for member in self.members for line in member.notes().remarks)
        tables = {"Members of the stack": self._table, **self._heaviest.notes().tables}
        return Notes(tuple(remarks), tables, recalibrated=True)

    def _table(self) -> pd.DataFrame:
        columns = {"weight": self.weights, "log_density": self.scores}
        return pd.DataFrame(columns, pd.Index(self.names, name="model"))

    def to_tree(self) -> dict[str, Any]:
        def by_model(trees: Iterable[Any]) -> list[Any]:
            remaining = iter(trees)
            return [next(remaining, None) if weight else None for weight in self.weights]

        return {
            "members": by_model(member.to_tree() for member in self.members),
            "held_out": by_model(map(_held_out_tree, self.held_out)),
            "weights": self.weights,
            "scores": self.scores,
        }


def _average(weights: np.ndarray, each: Iterable[np.ndarray]) -> np.ndarray:
    return np.asarray(sum(weight * one for weight, one in zip(weights, each, strict=True)))


def _with_marginals(
    draws: np.ndarray, held_out: Distribution, generator: np.random.Generator
) -> np.ndarray:
    """Give draws (draws, runs, cells) the marginals of `held_out`, and keep their ranks."""
    if isinstance(held_out, Hurdle):
        latent = _with_marginals(draws, held_out.inner, generator)
        return held_out.limits.applied(latent)
    ranks = draws.argsort(axis=0).argsort(axis=0)
    probabilities: Any = (ranks + generator.random(draws.shape)) / len(draws)
    (part,) = held_out.parts()
    mixture: Any = part.latent
    moved = part.transform.to_output(mixture.components.quantile(probabilities))
    return np.where(np.isnan(draws), np.nan, moved)


def _mixed_mean(shares: Array, means: Sequence[Array]) -> tuple[Any, Any]:
    """Return the mixture's mean, and each member's gap from it times the root of its weight."""
    xp = namespace(*means)
    gaps = xp.nan_to_num(xp.stack(means) - means[0])  # So that equal means stay exact.
    shift = xp.tensordot(shares, gaps, 1)
    return means[0] + shift, (gaps - shift) * xp.sqrt(shares)[:, None, None]


def _mixed_moments(shares: Array, functions: list[Partial], points: Array) -> tuple[Any, Any]:
    means, within = [], 0.0
    for share, function in zip(shares, functions, strict=True):
        own, covariance = function(points)
        means.append(own)
        within += share * covariance
    mean, gaps = _mixed_mean(shares, means)
    rows = gaps.reshape(len(means), -1)
    return mean, within + rows.T @ rows


class _StackedJoint(Joint):
    def __init__(self, stack: StackedPosterior, points: np.ndarray, noise: bool) -> None:
        self._stack = stack
        self._points = points
        self._noise = noise
        self._joints = [member.joint(points, noise) for member in stack.members]

    def as_function(self) -> Partial:
        functions = [joint.as_function() for joint in self._joints]
        return Partial(_mixed_moments, self._stack.shares, functions)

    def moments(self) -> tuple[Any, Any]:
        return self.as_function()(self._points)

    def by_cell(self) -> np.ndarray:
        means = [moments(member, self._points, self._noise)[0] for member in self._stack.members]
        gaps = _mixed_mean(self._stack.shares, means)[1]
        within = _average(self._stack.shares, (joint.by_cell() for joint in self._joints))
        return within + np.einsum("mpc,mqc->cpq", gaps, gaps)

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        return _average(self._stack.shares, (joint.pooled(weights) for joint in self._joints))

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        chosen = generator.choice(len(self._joints), count, p=self._stack.shares)
        values = np.empty((count, len(self._points), self._stack.runs.width))
        for member, repeats in zip(*np.unique(chosen, return_counts=True), strict=True):
            values[chosen == member] = self._joints[member].sample(repeats, generator)
        return values


def _held_out_tree(distribution: Distribution) -> dict[str, Any]:
    """Write out-of-fold predictions as plain data. The model's options hold its transform."""
    if isinstance(distribution, Hurdle):
        hurdle = [distribution.ends, distribution.thresholds]
        return {**_held_out_tree(distribution.inner), "hurdle": hurdle}
    mixture: Any = distribution.parts()[0].latent
    (part,) = mixture.components.parts()
    tree = {
        "location": part.latent.location,
        "scale": np.sqrt(part.latent.squared_scale),
        "freedom": part.latent.df,
        "weight": mixture.weights,
    }
    if isinstance(mixture.components, Transformed):
        tree["skew"] = [*vars(part.transform).values()]
    return tree


def held_out_from_tree(tree: dict[str, Any], transform: Transform) -> Distribution:
    latent = StudentT(tree["location"], tree["scale"] ** 2, tree["freedom"])
    skew = Skew(*tree["skew"]) if "skew" in tree else IDENTITY
    held_out = transformed(over_draws(latent, skew, tree["weight"]), transform)
    return Hurdle(held_out, *tree["hurdle"]) if "hurdle" in tree else held_out

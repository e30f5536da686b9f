"""The independent posteriors of an ensemble's pieces, joined into one posterior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial

from bayesemu.distributions.distribution import Distribution, LeftOut, censored
from bayesemu.distributions.patchwork import Patchwork
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.fits.estimates import (
    Estimates,
    JoinedEstimates,
    by_subject,
    fewest_draws,
    join,
)
from bayesemu.posterior.batched import Batched, MixturePart, batched
from bayesemu.posterior.mapped import within_limits
from bayesemu.posterior.posterior import Notes, Posterior
from bayesemu.posterior.predictive import Grouped, Joint, Predictive, as_mixture, moments_at


class Piece(NamedTuple):
    """The posterior of one piece, with its rows and cells in the whole ensemble."""

    rows: np.ndarray
    cells: np.ndarray
    posterior: Posterior


@dataclass(frozen=True, eq=False, repr=False)
class Joined(Posterior, Grouped):
    """The whole posterior. It applies the outputs' limits, and predicts NaN for unfitted cells."""

    attempted: Sequence[Piece | None]

    @classmethod
    def of_one(cls, posterior: Posterior) -> "Joined":
        runs = replace(posterior.runs, limits={})
        return cls(runs, [Piece(np.arange(runs.count), np.arange(runs.width), posterior)])

    @cached_property
    def pieces(self) -> list[Piece]:
        """The pieces that could be fitted, before any limits are applied."""
        return [piece for piece in self.attempted if piece is not None]

    @property
    def used(self) -> np.ndarray:
        """The rows that any piece was fitted to."""
        return np.unique(np.concatenate([piece.rows for piece in self.pieces]))

    @cached_property
    def _ends(self) -> np.ndarray:
        return self.runs.ends()

    @cached_property
    def _limited(self) -> list[Piece]:
        return [
            Piece(rows, cells, within_limits(posterior, self._ends[:, cells]))
            for rows, cells, posterior in self.pieces
        ]

    @cached_property
    def _posteriors(self) -> list[Posterior]:
        return [piece.posterior for piece in self._limited]

    @cached_property
    def estimates(self) -> Estimates:
        return JoinedEstimates([(each.runs, each.estimates) for _, _, each in self.pieces])

    def mapped(self, change: Callable[[Posterior], Posterior | None]) -> "Joined":
        """Replace each piece's posterior by `change` of it. None drops the piece."""

        def changed(piece: Piece) -> Piece | None:
            posterior = change(piece.posterior)
            return None if posterior is None else piece._replace(posterior=posterior)

        return replace(self, attempted=[piece and changed(piece) for piece in self.attempted])

    def split(self) -> list[tuple[np.ndarray, Predictive]]:
        return [(cells, posterior) for _, cells, posterior in self._limited]

    def marginal(self, request: Request) -> Predictor:
        wanted = request.pick(np.arange(self.runs.width))
        asked = {}  # For each piece that is needed, its columns and its own request.
        for at, (_, cells, _) in enumerate(self.pieces):
            if request.cells is None:
                asked[at] = cells, request
            elif ((within := pd.Index(cells).get_indexer(wanted)) >= 0).any():
                asked[at] = np.flatnonzero(within >= 0), request._replace(cells=within[within >= 0])
        columns = [each for each, _ in asked.values()]
        whole = len(asked) == 1 and np.array_equal(columns[0], np.arange(wanted.size))
        if request.traced and asked and not whole:
            members = [self._members(self.pieces[at], *each) for at, each in asked.items()]
            return Predictor(Partial(Batched.marginal, batched(members, wanted.size)), wanted.size)
        predictors = [self._posteriors[at].marginal(own) for at, (_, own) in asked.items()]
        if whole:
            return predictors[0]
        size = wanted.size + sum(predictor.size for predictor in predictors)
        return Predictor(Partial(_side_by_side, predictors, columns, wanted), size)

    def _members(self, piece: Piece, columns: np.ndarray, request: Request) -> list[MixturePart]:
        """List a piece's mixture parts. Infinite limits let it share a batch with limited ones."""
        members = []
        for weight, member in as_mixture(piece.posterior):
            predictor = member.marginal(request)
            if self.runs.limits:
                predictor = predictor.then(censored, request.pick(self._ends[:, piece.cells]))
            members.append(MixturePart(columns, weight, Partial(moments_at, predictor)))
        return members

    def joint(self, points: Any, noise: bool) -> Joint:
        return JoinedJoint(self.split(), points, noise, self.runs.width)

    def leave_one_out(self, quick: bool = False) -> LeftOut:
        each = [posterior.leave_one_out(quick) for posterior in self._posteriors]
        worst = np.full(self.runs.count, np.nan)
        for piece, (_, pareto_k) in zip(self.pieces, each, strict=True):
            if pareto_k is not None:
                worst[piece.rows] = np.fmax(worst[piece.rows], pareto_k)
        places = [(rows[:, None], cells) for rows, cells, _ in self.pieces]
        patches = [left_out.distribution for left_out in each]
        whole = Patchwork(patches, places, (self.runs.count, self.runs.width))
        return LeftOut(whole, None if all(one.pareto_k is None for one in each) else worst)

    def error_correlation(self, rows: np.ndarray) -> np.ndarray:
        """Average over the pieces. A run that a piece lacks counts there as independent."""
        total = np.zeros((rows.size, rows.size))
        for piece in self.pieces:
            had = np.flatnonzero(np.isin(rows, piece.rows))
            within = np.searchsorted(piece.rows, rows[had])
            total[np.ix_(had, had)] += piece.posterior.error_correlation(within) - np.eye(had.size)
        return total / len(self.pieces) + np.eye(rows.size)

    def left_out_draws(
        self, predicted: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        each = [posterior.left_out_draws(predicted, generator) for posterior in self._posteriors]
        total = np.zeros((fewest_draws(len(densities) for densities, _ in each), self.runs.count))
        for piece, (densities, _) in zip(self.pieces, each, strict=True):
            total[:, piece.rows] += densities[: len(total)]
        return total, self._placed([draws for _, draws in each])

    def prior_draws(
        self, count: int, predicted: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        own = self._posteriors
        each = [one.prior_draws(count, predicted, generator) for one in own]
        parameters, draws = zip(*each, strict=True)
        return join(parameters, [one.runs for one in own]), self._placed(draws)

    def _placed(self, draws: Sequence[np.ndarray]) -> np.ndarray:
        values = np.full((len(draws[0]), *self.runs.y.shape), np.nan)
        for (rows, cells, _), drawn in zip(self.pieces, draws, strict=True):
            values[:, rows[:, None], cells] = drawn
        return values

    def log_likelihood(self) -> float:
        return sum(piece.posterior.log_likelihood() for piece in self.pieces)

    def counted(self) -> np.ndarray:
        counted = np.zeros(self.runs.width, bool)
        for _, cells, posterior in self.pieces:
            counted[cells] = posterior.counted()
        return counted

    def widened(self, factor: float) -> Posterior:
        return self.mapped(lambda posterior: posterior.widened(factor))

    def notes(self) -> Notes:
        each = [posterior.notes() for posterior in self._posteriors]
        remarks = [*dict.fromkeys(remark for notes in each for remark in notes.remarks)]
        if self.runs.limits:
            limits = "; ".join(_in_words(name, *ends) for name, ends in self.runs.limits.items())
            remarks.append(f"Predictions keep within limits: {limits}.")
        pairs = zip(self._posteriors, each, strict=True)
        tables = by_subject((posterior.runs, notes.tables) for posterior, notes in pairs)
        tuned = any(notes.tuned for notes in each)
        loo_caveat = max(notes.loo_caveat for notes in each)
        recalibrated = any(notes.recalibrated for notes in each)
        return Notes(tuple(remarks), tables, tuned, loo_caveat, recalibrated)

    def to_tree(self) -> list[Any]:
        return [piece and piece.posterior.to_tree() for piece in self.attempted]


def _side_by_side(predictors: Any, columns: Any, wanted: Any, points: Any) -> Distribution:
    places = [(np.arange(len(points))[:, None], cells) for cells in columns]
    patches = [predictor(points) for predictor in predictors]
    return Patchwork(patches, places, (len(points), len(wanted)))


def _in_words(output: str, low: float, high: float) -> str:
    span = f"from {low:g} to {high:g}"
    if high == np.inf:
        span = f"at least {low:g}"
    elif low == -np.inf:
        span = f"at most {high:g}"
    return f"{span} for {output}" if output else span


@dataclass(frozen=True)
class JoinedJoint(Joint):
    pieces: list[tuple[np.ndarray, Predictive]]  # With their cells.
    points: Any
    noise: bool
    width: int

    @cached_property
    def joints(self) -> list[tuple[np.ndarray, Joint]]:
        return [(cells, piece.joint(self.points, self.noise)) for cells, piece in self.pieces]

    def _members(self, cells: np.ndarray, piece: Predictive) -> list[MixturePart]:
        return [
            MixturePart(cells, weight, one.joint(self.points, self.noise).as_function())
            for weight, one in as_mixture(piece)
        ]

    def moments(self) -> tuple[Any, Any]:
        if np.array_equal(self.pieces[0][0], np.arange(self.width)):
            return self.joints[0][1].moments()
        if isinstance(self.points, jax.Array):
            with jax.ensure_compile_time_eval():
                whole = batched([self._members(*each) for each in self.pieces], self.width)
            return whole.joint(self.points)
        mean = np.full((len(self.points), self.width), np.nan)
        covariance = np.zeros((mean.size, mean.size))
        for cells, joint in self.joints:
            places = (self.width * np.arange(len(mean))[:, None] + cells).ravel()
            mean[:, cells], covariance[np.ix_(places, places)] = joint.moments()
        return mean, covariance

    def by_cell(self) -> np.ndarray:
        total = np.zeros((self.width, len(self.points), len(self.points)))
        for cells, joint in self.joints:
            total[cells] = joint.by_cell()
        return total

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        return np.asarray(sum(joint.pooled(weights[cells]) for cells, joint in self.joints))

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        values = np.full((count, len(self.points), self.width), np.nan)
        for cells, joint in self.joints:
            values[..., cells] = joint.sample(count, generator)
        return values

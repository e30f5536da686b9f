"""Fit each member of a stack, and judge it on runs that did not tune it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesemu import rules
from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.transform import IDENTITY, Transform
from bayesemu.emulator.binding import KEPT, Binding, Densities, transform_of
from bayesemu.emulator.fitting import bind, prepare
from bayesemu.emulator.wrapper import inheriting
from bayesemu.errors import Unfittable
from bayesemu.fits.fitting import is_thrifty
from bayesemu.inference.options import FitOptions
from bayesemu.inference.progress import progress_bar
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.stacked import StackedPosterior, held_out_from_tree
from bayesemu.runtime import in_threads
from bayesemu.zoo.stack import weighing


def _those_that_work(
    step: Callable[[int], Any], places: Sequence[int], run: Callable[..., Any]
) -> dict[int, Any]:
    """Take a step with each member, and drop those that cannot be fitted. One must succeed."""

    def attempt(at: int) -> Any:
        try:
            return step(at)
        except Unfittable as error:
            return error

    results = dict(zip(places, run(attempt, places), strict=True))
    kept = {at: result for at, result in results.items() if not isinstance(result, Unfittable)}
    if not kept:
        raise results[places[0]]
    return kept


@dataclass(frozen=True, eq=False)
class StackBinding(Binding):
    @cached_property
    def _models(self) -> list[Any]:
        return [inheriting(model, self.model) for model in self.model.models]

    @cached_property
    def _members(self) -> dict[int, Binding]:
        places = range(len(self._models))
        return _those_that_work(lambda at: prepare(self._models[at], self.runs), places, map)

    def check(self) -> None:
        assert self._members

    def _folds(self, seed: int) -> np.ndarray:
        """Runs that every member reserves save the cost of folds."""
        first, *others = (member.reserved() for member in self._members.values())
        if first.size and all(np.array_equal(first, rows) for rows in others):
            return np.where(np.isin(np.arange(self.runs.count), first), 0, KEPT)
        return weighing.even_folds(self.runs.y, self.model.folds, seed)

    def _hopeful(self, options: FitOptions, folds: np.ndarray) -> list[int]:
        """Race the members on the first fold, if it has enough runs to tell them apart."""
        places = [at for at, member in self._members.items() if member.mixes]
        if self.runs.count < rules.LEAST_RUNS_FOR_RACE or KEPT in folds or len(places) <= 1:
            return [*self._members]
        held = folds == 0
        tried = _those_that_work(
            lambda at: self._members[at].held_out(options, held), places, in_threads
        )
        safe = np.array([self._models[at].transform is None for at in tried])
        most = rules.THRIFTY_MEMBERS if is_thrifty(self.runs) else len(tried)
        dropped = weighing.hopeless([*tried.values()], self.runs.y[held], safe, most)
        kept = np.array([*tried])[~dropped]
        return [at for at in self._members if at in kept or at not in places]

    def fit(self, options: FitOptions) -> Posterior:
        if options.method != "nuts":
            return self._weighed(options)
        return self.refit(options, self._weighed(replace(options, method="laplace")).to_tree())

    def _weighed(self, options: FitOptions) -> Posterior:
        folds = self._folds(options.seed)
        quiet = replace(options, progress=False)
        with progress_bar("Fitting the stack", len(self._members), options.progress) as advance:
            hopeful = self._hopeful(quiet, folds)
            advance(len(self._members) - len(hopeful))

            def judge(at: int) -> tuple[Posterior, Distribution]:
                judged = self._members[at].cross_validated(quiet, folds)
                advance(1)
                if judged[1].least_df() <= 2:  # Its predictions would have no variance.
                    raise Unfittable(
                        f"With one of {self.runs.count} runs held out{self.runs.subject}, too few "
                        "remain for this trend. Use a simpler trend, or add runs."
                    )
                return judged

            judged = _those_that_work(judge, hopeful, in_threads)
        members = [
            weighing.Member(posterior, held_out, self._members[at].mixes)
            for at, (posterior, held_out) in judged.items()
        ]
        weights = np.zeros(len(self._models))
        scores = np.full(len(self._models), np.nan)
        y = self.runs.y[folds != KEPT]
        kept, weights[[*judged]], scores[[*judged]] = weighing.weigh(members, y)
        held_out = [] if KEPT in folds else [member.held_out for member in kept]
        return self._stack([member.posterior for member in kept], held_out, weights, scores)

    def restore(self, options: FitOptions, tree: Mapping[str, Any]) -> Posterior:
        members = []
        held_out = []
        for model, own, folds in zip(self._models, tree["members"], tree["held_out"], strict=True):
            if own:
                members.append(bind(model, self.runs).restore(options, own))
            if folds:
                held_out.append(held_out_from_tree(folds, transform_of(model)))
        return self._stack(members, held_out, tree["weights"], tree["scores"])

    def refit(self, options: FitOptions, tree: Mapping[str, Any]) -> Posterior:
        """Sample the members that have weight, and set their widths anew.

        Any other method needs widths of its own, and so new folds.
        """
        if options.method != "nuts":
            return self._weighed(options)
        pairs = [pair for pair in zip(self._models, tree["members"], strict=True) if pair[1]]
        members = [bind(model, self.runs).refit(options, own) for model, own in pairs]
        members = [*map(weighing.wide_enough, members)]
        return self._stack(members, [], tree["weights"], tree["scores"])

    def update(self, options: FitOptions, tree: Mapping[str, Any]) -> Posterior:
        """The folds lack the new runs, so they go. So does a member that cannot take those."""

        def updated(at: int) -> Posterior:
            return bind(self._models[at], self.runs).update(options, tree["members"][at])

        members = _those_that_work(updated, [*np.flatnonzero(tree["weights"])], map)
        weights = tree["weights"] * np.isin(range(len(self._models)), [*members])
        return self._stack([*members.values()], [], weights / weights.sum(), tree["scores"])

    def _stack(self, *parts: Any) -> StackedPosterior:
        return StackedPosterior(self.runs, *parts, names=[*map(repr, self.model.models)])  # type: ignore[misc]

    def densities(self, transform: Transform = IDENTITY) -> Densities:
        """A stack has no density of its own, so this is its first member's."""
        return bind(self._models[0], self.runs).densities()

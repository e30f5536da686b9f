"""Fit each member of a stack, and judge it on runs that did not tune it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import compress
from typing import Any

import numpy as np

from bayesemu import rules
from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.transform import IDENTITY, Transform
from bayesemu.emulator.binding import KEPT, Binding, Densities, transform_for
from bayesemu.emulator.fitting import bind, prepare
from bayesemu.emulator.wrapper import inheriting
from bayesemu.errors import InputError, Unfittable
from bayesemu.fits.fitting import is_thrifty
from bayesemu.fits.start import AFRESH, Reuse, Start
from bayesemu.inference.options import FitOptions
from bayesemu.inference.progress import progress_bar
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.stacked import StackedPosterior, held_out_from_tree
from bayesemu.runtime import in_threads
from bayesemu.zoo.stack import weighing

Judged = tuple[Posterior, Distribution]  # A member, and its predictions of the runs held out.
NO_DENSITY = (
    "A stack mixes several models, so it has no one NumPyro model to give or to take samples of. "
    "Use one of its `models`."
)


def _by_fittable_member(
    step: Callable[[int], Any], places: Sequence[int], run: Callable[..., Any]
) -> dict[int, Any]:
    """Apply a step to each member, and drop those that cannot be fitted. One must succeed."""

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
    def models(self) -> list[Any]:
        return [inheriting(model, self.model) for model in self.model.models]

    @cached_property
    def _members(self) -> dict[int, Binding]:
        places = range(len(self.models))
        return _by_fittable_member(lambda at: prepare(self.models[at], self.runs), places, map)

    def check(self) -> None:
        assert self._members

    def _folds(self, seed: int) -> np.ndarray:
        """Assign the folds. If all members reserve the same runs, those are the only fold."""
        shared = reduce(np.intersect1d, (member.reserved() for member in self._members.values()))
        if 0 < shared.size < self.runs.count:
            return np.where(np.isin(np.arange(self.runs.count), shared), 0, KEPT)
        return weighing.even_folds(self.runs.y, self.model.folds, seed)

    def _kind_by_kind(
        self, judge: Callable[[int], Judged], places: list[int], y: np.ndarray
    ) -> dict[int, Judged]:
        """Fit the first member of each model class, and the rest unless that one is far behind."""
        firsts = sorted({type(self.models[at]): at for at in reversed(places)}.values())
        if len(firsts) == 1:
            return _by_fittable_member(judge, places, in_threads)
        judged = _by_fittable_member(judge, firsts, in_threads)
        safe = np.array([self.models[at].transform is None for at in judged])
        held_out = [each for _, each in judged.values()]
        behind = weighing.hopeless(held_out, y, safe, errors=rules.OUTCLASSED_ERRORS)
        beaten = {type(self.models[at]) for at in compress(judged, behind)}
        rest = [at for at in places if at not in firsts and type(self.models[at]) not in beaten]
        if rest:
            with suppress(Unfittable):
                judged |= _by_fittable_member(judge, rest, in_threads)
        return dict(sorted(judged.items()))

    def _race(
        self, bindings: dict[int, Binding], options: FitOptions, folds: np.ndarray
    ) -> list[int]:
        """List the members that survive a race on the first fold, if that has enough runs."""
        places = [at for at, member in bindings.items() if member.mixes]
        if self.runs.count < rules.LEAST_RUNS_FOR_RACE or KEPT in folds or len(places) <= 1:
            return [*bindings]
        held = folds == 0
        tried = _by_fittable_member(
            lambda at: bindings[at].held_out(options, held), places, in_threads
        )
        safe = np.array([self.models[at].transform is None for at in tried])
        most = rules.THRIFTY_MEMBERS if is_thrifty(self.runs) else len(tried)
        dropped = weighing.hopeless([*tried.values()], self.runs.y[held], safe, most)
        kept = np.array([*tried])[~dropped]
        return [at for at in bindings if at in kept or at not in places]

    def fit(self, options: FitOptions, start: Start = AFRESH) -> Posterior:
        if start.samples:
            raise InputError(NO_DENSITY)
        if start.keeps_parameters:
            return self._kept(options, start)
        if options.method != "nuts":  # Any other method needs widths of its own, and so new folds.
            return self._weighed(options, start.guesses)
        tree = start.tree or self._weighed(replace(options, method="laplace")).to_tree()
        warm = Start(tree["members"], Reuse.WARM_START)
        members = [self._member(options, warm, at) for at in np.flatnonzero(tree["weights"])]
        members = [*map(weighing.never_narrowed, members)]
        return self._stack(members, [], tree["weights"], tree["scores"])

    def _member(self, options: FitOptions, members: Start, at: Any) -> Posterior:
        return bind(self.models[at], self.runs).fit(options, members.within(at))

    def _weighed(self, options: FitOptions, guesses: Sequence[Any] = ()) -> Posterior:
        bindings = self._members
        if guesses:
            bindings = {at: each.starting_at(guesses[at]) for at, each in bindings.items()}
        folds = self._folds(options.seed)
        y = self.runs.y[folds != KEPT]
        quiet = replace(options, progress=False)
        with progress_bar("Fitting the stack", len(bindings), options.progress) as advance:
            hopeful = self._race(bindings, quiet, folds)
            advance(len(bindings) - len(hopeful))

            def judge(at: int) -> Judged:
                judged = bindings[at].cross_validated(quiet, folds)
                advance(1)
                if judged[1].least_df() <= 2:  # Its predictions would have no variance.
                    raise Unfittable(
                        f"With one of {self.runs.count} runs held out{self.runs.subject}, too few "
                        "remain for this trend. Use a simpler trend, or add runs."
                    )
                if np.isnan(judged[1].moments()[0][np.isfinite(y)]).any():
                    raise Unfittable(
                        f"The runs{self.runs.subject} lie too close together to factorise at the "
                        "parameters of some folds. Use a rougher kernel, or a larger nugget."
                    )
                return judged

            if KEPT in folds:  # There is no first fold to race them on.
                judged = self._kind_by_kind(judge, hopeful, y)
            else:
                judged = _by_fittable_member(judge, hopeful, in_threads)
        members = [
            weighing.Member(posterior, held_out, bindings[at].mixes)
            for at, (posterior, held_out) in judged.items()
        ]
        weights = np.zeros(len(self.models))
        scores = np.full(len(self.models), np.nan)
        kept, weights[[*judged]], scores[[*judged]] = weighing.weigh(members, y)
        held_out = [] if KEPT in folds else [member.held_out for member in kept]
        return self._stack([member.posterior for member in kept], held_out, weights, scores)

    def _kept(self, options: FitOptions, start: Start) -> Posterior:
        """Rebuild a saved stack. With added runs, its held-out predictions no longer apply."""
        tree = start.tree
        member = partial(self._member, options, start.within("members"))
        places = [*np.flatnonzero(tree["weights"])]
        if start.reuse is Reuse.AS_SAVED:
            pairs = zip(tree["held_out"], self.models, strict=True)
            held_out = [
                held_out_from_tree(folds, transform_for(model, self.runs))
                for folds, model in pairs
                if folds
            ]
            return self._stack([*map(member, places)], held_out, tree["weights"], tree["scores"])
        members = _by_fittable_member(member, places, map)
        weights = tree["weights"] * np.isin(range(len(self.models)), [*members])
        return self._stack([*members.values()], [], weights / weights.sum(), tree["scores"])

    def _stack(self, *parts: Any) -> StackedPosterior:
        return StackedPosterior(self.runs, *parts, names=[*map(repr, self.model.models)])  # type: ignore[misc]

    def densities(self, transform: Transform = IDENTITY) -> Densities:
        raise InputError(NO_DENSITY)

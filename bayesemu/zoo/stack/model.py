"""A weighted mixture of emulators."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.emulator import fitting
from bayesemu.emulator.description import (
    check_known,
    domains_of,
    gather_for,
    inheriting,
    model_from_tree,
    model_to_tree,
    reserved,
    together,
)
from bayesemu.emulator.emulator import Emulator
from bayesemu.emulator.model import Model
from bayesemu.errors import InputError, check_choice, check_count
from bayesemu.inference.options import FitOptions
from bayesemu.inference.progress import progress_bar
from bayesemu.numerics.shapes import distribution_from_tree
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.stacked import StackedPosterior
from bayesemu.process.density import Setup
from bayesemu.process.settings import Domain
from bayesemu.process.simulation import Given
from bayesemu.runtime import in_threads
from bayesemu.zoo.by_output import ByOutput
from bayesemu.zoo.stack import weighing
from bayesemu.zoo.stack.emulator import StackEmulator
from bayesemu.zoo.stack.members import Member, judge, those_that_work, weigh


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Stack(Model):
    """Fits several models, and mixes their predictions by how well they do on runs held out.

    Args:
        models: The members. One that cannot be fitted to an output is left out for it.
        folds: Each member's parameters are found again without each of this many folds. Those
            runs then set its weight, and the width of its error bars.
        priors: Passed on to the members.
        fixed: The same.
        transform: The same.

    Examples:
        >>> be.Stack([be.TProcess(), be.NuggetGP()]).fit(X, y, method="map").weights
    """

    models: Sequence[Model] = field(default=(), kw_only=False)
    folds: int = 4

    _name: ClassVar[str] = "stack"
    _emulator: ClassVar[type[Emulator]] = StackEmulator

    def __post_init__(self) -> None:
        listed = isinstance(self.models, list | tuple) and self.models
        if not listed or any(
            not isinstance(each, Model) or isinstance(each, ByOutput | Stack)
            for each in self.models
        ):
            raise InputError(
                f"Stack takes a list of models, such as [TProcess(), AdaptiveGP()], not "
                f"{self.models!r}."
            )
        check_count("folds", self.folds, 2)
        if self.transform is not None:
            check_choice("transform", self.transform, ["log"])
            object.__setattr__(
                self, "models", [replace(each, transform="log") for each in self.models]
            )
        object.__setattr__(self, "models", tuple(self.models))
        object.__setattr__(self, "transform", None)  # It is the members' own now.
        super().__post_init__()

    def __getattr__(self, name: str) -> Any:
        """The first member's options, such as `kernel`, stand for the stack's."""
        if name.startswith("_") or "models" not in vars(self):
            raise AttributeError(name)
        return getattr(
            next((each for each in self.models if hasattr(each, name)), self.models[0]), name
        )

    def _members(self) -> list[Model]:
        return [inheriting(each, self) for each in self.models]

    def _sets_widths(self) -> bool:
        return True

    def _inner_models(self) -> Sequence[Model]:
        return self.models

    def _domains(self) -> Mapping[str, Domain]:
        return {name: each for one in self.models for name, each in domains_of(one).items()}

    def _gather(self, X: Any, Y: Any, known_variance: Any) -> Runs:
        each = [gather_for(model, X, Y, known_variance) for model in self.models]
        return next((runs for runs in each if runs.layout.time), each[0])

    def _check_known(self, runs: Runs) -> Runs:
        for model in self.models:
            check_known(model, runs)
        return runs

    def _together(self, layout: Layout) -> tuple[str, ...]:
        if len(each := {together(model, layout) for model in self.models}) > 1:
            raise InputError(
                "Some of the stack's models take a whole series, field or set of outputs, and "
                "others take each value by itself. Use one kind."
            )
        return each.pop()

    def _usable(self, runs: Runs) -> np.ndarray:
        return np.all([fitting.usable(model, runs) for model in self.models], axis=0)

    def _largest_matrix(self, runs: Runs) -> int:
        return 0  # Each member checks its own.

    def _prepare(self, runs: Runs) -> Callable[[FitOptions], Posterior]:
        models = self._members()
        steps = those_that_work([partial(fitting.prepare, model, runs) for model in models], map)
        first, *others = (reserved(model, runs) for model in models)
        # Runs that every member reserves save the folds.
        rows = first if first.size and all(np.array_equal(first, each) for each in others) else None

        def fit(options: FitOptions) -> Posterior:
            quiet, ready = replace(options, progress=False), sum(map(bool, steps))
            folds = weighing.even_folds(runs.y, self.folds, options.seed) if rows is None else None
            with progress_bar("Fitting the stack", ready, options.progress) as advance:

                def judged(at: int) -> Member | None:
                    member = steps[at] and judge(models[at], steps[at](quiet), folds, quiet)
                    advance(bool(member))
                    return member

                members = those_that_work(
                    [partial(judged, at) for at in range(len(models))], in_threads
                )
            return self._weighed(runs, members, rows)

        return fit

    def _weighed(
        self, runs: Runs, members: list[Member | None], rows: np.ndarray | None
    ) -> StackedPosterior:
        weights, scores = np.zeros(len(members)), np.full(len(members), np.nan)
        places = [at for at, each in enumerate(members) if each]
        found, weights[places], scores[places] = weigh(
            [each for each in members if each], runs.y if rows is None else runs.y[rows]
        )
        kept = [found[places.index(at)] if weight else None for at, weight in enumerate(weights)]
        posteriors, held_out = (
            [each and each.posterior for each in kept],
            [each.held_out if each and rows is None else None for each in kept],
        )
        return StackedPosterior(
            runs, posteriors, weights, held_out, scores, [*map(repr, self.models)]
        )

    def _restore(self, runs: Runs, options: FitOptions, tree: Mapping[str, Any]) -> Posterior:
        members = [
            own and fitting.restore_piece(model, runs, options, own)
            for model, own in zip(self._members(), tree["members"], strict=True)
        ]
        held_out = [each and distribution_from_tree(each) for each in tree["held_out"]]
        return StackedPosterior(
            runs, members, tree["weights"], held_out, tree["scores"], [*map(repr, self.models)]
        )

    def _densities(self, piece: Runs) -> dict[str, Callable[[], None]]:
        """A stack has no density of its own, so this is its first member's."""
        return fitting.piece_densities(self._members()[0], piece)

    def _set_up(self, runs: Runs) -> Setup:
        raise AssertionError("The members are set up instead.")

    def _simulate(self, given: Given) -> np.ndarray:
        raise InputError("A stack's weights come from runs. Simulate one of its `models`.")

    def __repr__(self) -> str:
        shown = self._shown() | {"models": repr([*self.models])}
        plain = {"priors": "{}", "fixed": "{}", "transform": "None", "folds": repr(Stack.folds)}
        more = [f"{name}={text}" for name, text in shown.items() if text != plain.get(name, text)]
        return f"{type(self).__name__}({', '.join([shown['models'], *more])})"

    def _options_tree(self) -> dict[str, Any]:
        return super()._options_tree() | {"models": [*map(model_to_tree, self.models)]}

    @classmethod
    def _from_options(cls, tree: Mapping[str, Any]) -> Self:
        return super()._from_options(
            {**tree, "models": [model_from_tree(*each) for each in tree["models"]]}
        )


def members_of(model: Model) -> Sequence[Model]:
    return model.models if isinstance(model, Stack) else [model]

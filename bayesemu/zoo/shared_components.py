"""Outputs that move together, predicted from their principal components."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.distributions.transform import IDENTITY, Transform
from bayesemu.emulator import fitting
from bayesemu.emulator.binding import Binding, Densities
from bayesemu.emulator.description import MODEL
from bayesemu.emulator.model import Model
from bayesemu.emulator.wrapper import Wrapper, inheriting
from bayesemu.errors import InputError, check_choice
from bayesemu.inference.options import FitOptions
from bayesemu.posterior.posterior import Posterior
from bayesemu.zoo.field_pca.model import FieldPCA
from bayesemu.zoo.stack.model import Stack
from bayesemu.zoo.t_process import TProcess


@dataclass(frozen=True, eq=False)
class SharedBinding(Binding):
    """A field is linear in its runs, so a fit to standardised outputs serves in their own units."""

    @cached_property
    def _sd(self) -> np.ndarray:
        sd = self.runs.y.std(axis=0)
        return np.where(sd > 0, sd, 1.0)

    @cached_property
    def _standardised(self) -> Binding:
        runs = replace(self.runs, y=self.runs.y / self._sd, limits={})
        return fitting.bind(self.model._field, runs)

    def _in_own_units(self, standardised: Any) -> Posterior:
        return replace(standardised, runs=self.runs, cell_weights=self._sd**-2)

    def check(self) -> None:
        self._standardised.check()

    def fit(self, options: FitOptions) -> Posterior:
        return self._in_own_units(self._standardised.fit(options))

    def restore(self, options: FitOptions, tree: Mapping[str, Any]) -> Posterior:
        return self._in_own_units(self._standardised.restore(options, tree))

    def refit(self, options: FitOptions, tree: Mapping[str, Any]) -> Posterior:
        return self._in_own_units(self._standardised.refit(options, tree))

    def update(self, options: FitOptions, tree: Mapping[str, Any]) -> Posterior:
        return self._in_own_units(self._standardised.update(options, tree))

    def densities(self, transform: Transform = IDENTITY) -> Densities:
        return self._standardised.densities()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SharedComponents(Wrapper):
    """Predicts outputs that move together from the principal components of their standard scores.

    Args:
        model: Fits each output by itself, which gives its `parameters`. It predicts only those
            that do not share. For those that do, a stack fits its last member alone.
        outputs: The names of those that share. By default, all.
        scores: Emulates the components' scores.
        components: As in `FieldPCA`.
        priors: Passed on to `model`.
        fixed: Passed on to `model`.
        transform: There is none. Give it to `model`, or transform the outputs yourself.

    Examples:
        >>> model = be.SharedComponents(be.AdaptiveGP(), components=3)
    """

    model: Model = field(default_factory=TProcess, kw_only=False)
    outputs: Sequence[str] | None = None
    scores: Model = field(default_factory=TProcess)
    components: int | float | str = "auto"

    _name = "shared-components"
    _binding = SharedBinding
    _held = "model"
    _passes_runs = True
    _codecs: ClassVar = {"model": MODEL, "scores": MODEL}
    _needs_runs = "Components come from runs. Simulate each output with `model`."

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model) or isinstance(self.model, SharedComponents):
            raise InputError(
                f"model must emulate one output, as TProcess() does, and not be {self.model!r}."
            )
        if self.transform:
            raise InputError("SharedComponents has no transform. Take logarithms of Y yourself.")
        if self.outputs is not None:
            if isinstance(self.outputs, str) or len(set(self.outputs)) < 2:
                raise InputError(f"outputs must be two names or more, not {self.outputs!r}.")
            object.__setattr__(self, "outputs", tuple(map(str, self.outputs)))
        object.__setattr__(self, "scores", self._field.model)
        super().__post_init__()

    @property
    def _field(self) -> FieldPCA:
        return FieldPCA(components=self.components, model=self.scores, weights=None)

    def _shares(self, name: str) -> bool:
        return self.outputs is None or name in self.outputs

    def _pieces(self, runs: Runs) -> Iterator[tuple[np.ndarray, Runs]]:
        """Those that share come once more at the end, as one piece."""
        if runs.layout.dims != ("output",) or runs.width < 2 or self._together(runs.layout):
            raise InputError(
                "SharedComponents takes several outputs of one number each, and a model that fits "
                "them one by one. For series and maps, use FieldPCA."
            )
        names = [*runs.layout.by_output()]
        for name in self.outputs or ():
            check_choice("output in `outputs`", name, names)
        yield from runs.split(())
        cells = np.flatnonzero([*map(self._shares, names)])
        labelled = runs.layout.cells[cells].copy(data=np.arange(cells.size))
        layout = Layout(labelled, None, runs.layout.named)
        yield cells, replace(runs, y=runs.y[:, cells], layout=layout)

    def _for(self, runs: Runs) -> Model:
        if not runs.place:
            return self
        model = inheriting(self.model, self)
        if isinstance(model, Stack) and self._shares(runs.name):
            return replace(model, models=model.models[-1:], folds=2)
        return model._for(runs)

    def _usable(self, runs: Runs) -> np.ndarray:
        return np.asarray(np.isfinite(runs.y).all(axis=1))

    def _check_size(self, runs: Runs) -> None:
        self._field._check_size(runs)

    def _check_known(self, runs: Runs) -> Runs:
        return Model._check_known(self, runs)

    def _shown(self) -> dict[str, str]:
        many = self.outputs is not None and len(self.outputs) > 4
        return super()._shown() | (
            {"outputs": f"<{len(self.outputs or ())} names>"} if many else {}
        )

"""Outputs that move together, predicted from their principal components."""

from collections.abc import Iterator, Sequence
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
from bayesemu.fits.start import AFRESH, Start
from bayesemu.inference.options import FitOptions
from bayesemu.posterior.posterior import Posterior
from bayesemu.zoo.field_pca.emulator import ComponentEmulator
from bayesemu.zoo.field_pca.model import FieldPCA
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
        known = self.runs.known_variance
        known = None if known is None else known / self._sd**2
        runs = replace(self.runs, y=self.runs.y / self._sd, known_variance=known, limits={})
        return fitting.bind(self.model._field, runs)

    def check(self) -> None:
        self._standardised.check()

    def fit(self, options: FitOptions, start: Start = AFRESH) -> Posterior:
        field: Any = self._standardised.fit(options, start)
        return replace(field, runs=self.runs, cell_weights=self._sd**-2)

    def densities(self, transform: Transform = IDENTITY) -> Densities:
        return self._standardised.densities()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SharedComponents(Wrapper):
    """Predicts outputs that move together from the principal components of their standard scores.

    Args:
        model: Emulates each output that does not share.
        outputs: The names of those that share. By default, all.
        scores: Emulates the components' scores. By default it is `model`, without any transform.
        components: As in `FieldPCA`.
        priors: Passed on to `model` and to `scores`.
        fixed: Passed on to `model` and to `scores`.
        transform: There is none. Give it to `model`, or transform the outputs yourself.

    Examples:
        >>> model = be.SharedComponents(be.AdaptiveGP(), components=3)
    """

    model: Model = field(default_factory=TProcess, kw_only=False)
    outputs: Sequence[str] | None = None
    scores: Any = None
    components: int | float | str = "auto"

    _name = "shared-components"
    _binding = SharedBinding
    _emulator = ComponentEmulator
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
        scores = replace(self.model, transform=None) if self.scores is None else self.scores
        object.__setattr__(self, "scores", FieldPCA(components=self.components, model=scores).model)
        super().__post_init__()

    @property
    def _field(self) -> FieldPCA:
        scores = inheriting(self.scores, self)
        return FieldPCA(components=self.components, model=scores, weights=None)

    def _inner_models(self) -> Sequence[Model]:
        return [self.model, self.scores]

    def _together(self, layout: Layout, apart: str = "") -> tuple[str, ...]:
        return self.model._together(layout)

    def _shares(self, name: str) -> bool:
        return self.outputs is None or name in self.outputs

    def _pieces(self, runs: Runs) -> Iterator[tuple[np.ndarray, Runs]]:
        """The outputs that share come last, as one piece."""
        if runs.layout.dims != ("output",) or runs.width < 2 or self._together(runs.layout):
            raise InputError(
                "SharedComponents takes several outputs of one number each, and a model that fits "
                "them one by one. For series and maps, use FieldPCA."
            )
        names = [*runs.layout.by_output()]
        for name in self.outputs or ():
            check_choice("output in `outputs`", name, names)
        yield from (each for each in runs.split(()) if not self._shares(each[1].name))
        cells = np.flatnonzero([*map(self._shares, names)])
        labelled = runs.layout.cells[cells].copy(data=np.arange(cells.size))
        layout = Layout(labelled, None, runs.layout.named)
        yield cells, replace(runs.of_cells(cells), layout=layout)

    def _for(self, runs: Runs) -> Model:
        return inheriting(self.model, self)._for(runs) if runs.place else self

    def _usable(self, runs: Runs) -> np.ndarray:
        return np.asarray(np.isfinite(runs.y).all(axis=1))

    def _check_size(self, runs: Runs) -> None:
        self._field._check_size(runs)

    def _check_known(self, runs: Runs) -> Runs:
        for model in self._inner_models():
            model._check_known(runs)
        return runs

    def _shown(self) -> dict[str, str]:
        many = self.outputs is not None and len(self.outputs) > 4
        return super()._shown() | (
            {"outputs": f"<{len(self.outputs or ())} names>"} if many else {}
        )

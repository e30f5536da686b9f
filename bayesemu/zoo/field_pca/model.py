"""An emulator of maps and other long vectors, through their principal components.

Domingo (2019), chapters 3 and 4.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from bayesemu.data import pca
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.emulator import fitting
from bayesemu.emulator.description import (
    MODELS,
    check_size_for,
    domains_of,
    methods,
    model_from_tree,
    model_to_tree,
)
from bayesemu.emulator.emulator import Emulator
from bayesemu.emulator.model import Model
from bayesemu.errors import InputError, check_choice, noting_warnings
from bayesemu.inference.options import METHODS, FitOptions
from bayesemu.posterior.posterior import Posterior
from bayesemu.process.density import Setup
from bayesemu.process.settings import Domain
from bayesemu.process.simulation import Given
from bayesemu.process.trend import SPARE_RUNS, check_enough_runs
from bayesemu.zoo.by_output import ByOutput
from bayesemu.zoo.field_pca import checks, components
from bayesemu.zoo.field_pca.components import pooled, score_runs
from bayesemu.zoo.field_pca.emulator import FieldEmulator
from bayesemu.zoo.field_pca.posterior import Coefficients, FieldPosterior, left_out_scores
from bayesemu.zoo.series_gp import SeriesGP
from bayesemu.zoo.stack.model import members_of
from bayesemu.zoo.t_process import TProcess

CHECKED_CELLS = 2048


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FieldPCA(Model):
    """An emulator of a map, or of any long vector, per run.

    Args:
        components: A number, a share of the variance, or "auto" to choose by leave-one-out.
        model: Emulates the scores, each by itself or, like `Multivator`, jointly.
        weights: "area" uses any latitudes and longitudes. Otherwise None, or an array.
        pool: Whether to centre each component's lengthscales on those of the whole field.
        correct: Whether to widen intervals that leave-one-out finds too narrow.
        priors: Passed on to `model`. Each may be a dict by component.
        fixed: The same.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> be.FieldPCA(components=2).fit(X, maps, method="map")
    """

    components: int | float | str = "auto"
    model: Model = field(default_factory=TProcess)
    weights: Any = "area"
    pool: bool = True
    correct: bool = True

    _name: ClassVar[str] = "field-pca"
    _methods: ClassVar[tuple[str, ...]] = (*METHODS, "staged")
    _takes_fields: ClassVar[bool] = True
    _emulator: ClassVar[type[Emulator]] = FieldEmulator

    def __post_init__(self) -> None:
        if isinstance(self.model, str):  # As the command line gives it.
            check_choice("model", self.model, MODELS)
            object.__setattr__(self, "model", MODELS[self.model]())
        if not isinstance(self.model, Model) or any(
            isinstance(each, FieldPCA | ByOutput | SeriesGP) for each in members_of(self.model)
        ):
            raise InputError(
                f"model must emulate scores, as TProcess() does, and not be {self.model!r}."
            )
        super().__post_init__()
        if not (isinstance(self.components, str) and self.components == "auto"):
            pca.check_components(self.components, '"auto"')
        object.__setattr__(self, "weights", pca.clean_weights(self.weights))

    def _inner_models(self) -> list[Model]:
        return [self.model]

    def _domains(self) -> Mapping[str, Domain]:
        return domains_of(self.model)

    def _together(self, layout: Layout) -> tuple[str, ...]:
        """Outputs have their own units, so each is a field by itself, unless it is one value."""
        alone = layout.dims == ("output",) and "site" not in layout.cells.coords
        return layout.dims if alone else tuple(dim for dim in layout.dims if dim != "output")

    def _usable(self, runs: Runs) -> np.ndarray:
        return pca.finished_runs(runs.y)

    def _check_size(self, runs: Runs) -> None:
        check_size_for(self.model, runs)

    @property
    def _inner(self) -> Model:
        settings: dict[str, Any] = {
            name: {**getattr(self.model, name), **getattr(self, name)}
            for name in ("priors", "fixed")
        }
        return replace(self.model, **settings)

    def _decompose(self, runs: Runs) -> tuple[pca.Decomposition, np.ndarray, np.ndarray]:
        """The decomposition, the scores to emulate, and the weights."""
        check_enough_runs(runs, "constant", SPARE_RUNS + 2)
        weights = pca.cell_weights(self.weights, runs.layout)
        found = pca.decompose(runs.y, weights)
        if not found.shares.size:  # No cell varies. One component, with a pattern of 0, stands in.
            first = np.eye(runs.count)[:, :1] - 1 / runs.count
            return pca.Decomposition(first, np.ones(1)), 0 * first, weights
        # The order of the cells changes only the last digits. Without those, it changes no draw.
        grain = 2.0 ** (np.frexp(np.abs(found.scores).max())[1] - 36)
        return found, np.round(found.scores / grain) * grain, weights

    def _plan(
        self, runs: Runs, found: pca.Decomposition, scores: np.ndarray, options: FitOptions
    ) -> tuple[Runs, np.ndarray | None]:
        """The scores to emulate, and any lengthscales for their priors to centre on."""
        model = self._inner
        shared = components.shared_lengthscale(model, runs, options) if self.pool else None
        if isinstance(self.components, str):
            count = components.choose_count(model, runs, found, scores, shared, options)
        else:
            count = found.count_for(self.components)
        return score_runs(runs, scores[:, :count]), shared

    def _prepare(self, runs: Runs) -> Callable[[FitOptions], Posterior]:
        found, scores, weights = self._decompose(runs)
        if isinstance(self.components, int):  # So that a mistake shows before anything compiles.
            with noting_warnings(silent=True):
                kept = score_runs(runs, scores[:, : self.components])
                fitting.prepare(self._inner, fitting.split(self._inner, kept)[0][2])

        def fit(options: FitOptions) -> Posterior:
            check_choice("method", options.method, methods(self.model))
            kept, shared = self._plan(runs, found, scores, options)
            if shared is not None and options.method in ("map", "laplace"):
                # The starts went into the shared kernel, and its prior leaves little to search.
                options = replace(options, starts=max(options.starts // 4, 1))
            model, count = pooled(self._inner, shared), kept.y.shape[1]
            inner = fitting.fit_inside(model, kept, options)
            few = runs.count <= components.MOST_EXACT
            left_out = checks.left_out_coefficients(found.scores, count) if few else None
            known = Coefficients(found.loadings(count), left_out, shared, *left_out_scores(inner))
            make = partial(FieldPosterior, model=model, scores=inner, weights=self.weights)
            return make(runs, _corrected(runs, make, known, weights) if self.correct else known)

        return fit

    def _restore(self, runs: Runs, options: FitOptions, tree: Mapping[str, Any]) -> Posterior:
        coefficients = Coefficients(**tree["coefficients"])
        model = pooled(self._inner, coefficients.shared_lengthscale)
        scores = fitting.restore(model, score_runs(runs, tree["scores"]), options, tree["parts"])
        return FieldPosterior(runs, coefficients, model, scores, self.weights)

    def _densities(self, piece: Runs) -> dict[str, Callable[[], None]]:
        piece = self._modelled(piece)
        kept, shared = self._plan(piece, *self._decompose(piece)[:2], FitOptions())
        inner = fitting.densities(pooled(self._inner, shared), kept)
        return {f"{piece.name} {name}".strip(): each for name, each in inner.items()}

    def _set_up(self, runs: Runs) -> Setup:
        raise AssertionError("The scores' model is set up instead.")

    def _simulate(self, given: Given) -> np.ndarray:
        raise InputError(
            "A field's prior depends on patterns that come from runs. Simulate scores with its "
            "`model`, and pass them to a fitted WeightedPCA's `decode`."
        )

    def _options_tree(self) -> dict[str, Any]:
        return super()._options_tree() | {"model": model_to_tree(self.model)}

    @classmethod
    def _from_options(cls, tree: Mapping[str, Any]) -> Self:
        return super()._from_options({**tree, "model": model_from_tree(*tree["model"])})

    def _shown(self) -> dict[str, str]:
        given = self.weights is not None and not isinstance(self.weights, str)
        return super()._shown() | ({"weights": f"<array {self.weights.shape}>"} if given else {})


def _corrected(
    runs: Runs, make: Callable[..., FieldPosterior], known: Coefficients, weights: np.ndarray
) -> Coefficients:
    """With the correction that the left-out errors of some typical cells call for."""
    cells = pca.typical_cells(runs.y, CHECKED_CELLS)
    some, weights = runs.of_cells(cells), weights[cells]
    errors, sd = make(some, known).left_out_errors()
    if not (used := (sd > 0).all(axis=0) & (weights > 0)).any():
        return known
    typical = np.average(((errors[:, used] / sd[:, used]) ** 2).mean(axis=0), weights=weights[used])
    known = replace(known, typical=float(typical))
    inflation, freedom = checks.correction(*make(some, known).left_out_errors(), weights)
    return replace(known, inflation=inflation, freedom=freedom)

"""An emulator of maps and other long vectors, through their principal components.

Domingo (2019), chapters 3 and 4.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayesemu import rules
from bayesemu.data import pca
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.distributions.transform import IDENTITY, Transform
from bayesemu.emulator import fitting
from bayesemu.emulator.binding import Binding, Densities
from bayesemu.emulator.description import MODEL, MODELS
from bayesemu.emulator.model import Model
from bayesemu.emulator.wrapper import Wrapper, inheriting
from bayesemu.errors import InputError, check_choice, noting_warnings
from bayesemu.fits.start import AFRESH, Reuse, Start
from bayesemu.inference.options import METHODS, FitOptions
from bayesemu.posterior.joined import Joined
from bayesemu.posterior.posterior import Posterior
from bayesemu.process.trend import SPARE_RUNS, check_enough_runs
from bayesemu.zoo.by_output import ByOutput
from bayesemu.zoo.field_pca import checks, components
from bayesemu.zoo.field_pca.components import pooled, score_runs
from bayesemu.zoo.field_pca.emulator import FieldEmulator
from bayesemu.zoo.field_pca.posterior import Coefficients, FieldPosterior
from bayesemu.zoo.series_gp.model import SeriesGP
from bayesemu.zoo.stack.model import members_of
from bayesemu.zoo.t_process import TProcess

CHECKED_CELLS = 2048


@dataclass(frozen=True, eq=False)
class FieldBinding(Binding):
    @cached_property
    def inner(self) -> Model:
        return inheriting(self.model.model, self.model)

    @cached_property
    def _decomposed(self) -> tuple[pca.Decomposition, np.ndarray, np.ndarray]:
        """The decomposition, the scores to emulate, and the cells' weights."""
        runs = self.runs
        check_enough_runs(runs, "constant", SPARE_RUNS + 2)
        weights = pca.cell_weights(self.model.weights, runs.layout)
        found = pca.decompose(runs.y, weights)
        if not found.shares.size:  # No cell varies. One component, with a pattern of 0, stands in.
            first = np.eye(runs.count)[:, :1] - 1 / runs.count
            return pca.Decomposition(first, np.ones(1)), 0 * first, weights
        # The order of the cells changes only the last digits. Without those, it changes no draw.
        grain = 2.0 ** (np.frexp(np.abs(found.scores).max())[1] - 36)
        return found, np.round(found.scores / grain) * grain, weights

    def _of_scores(self, scores: np.ndarray, loadings: np.ndarray) -> Runs:
        """Any known noise of the cells is taken as independent, and carried over to the scores."""
        runs = score_runs(self.runs, scores)
        if self.runs.known_variance is None:
            return runs
        weights = pca.cell_weights(self.model.weights, self.runs.layout)
        projection = loadings @ pca.centred(self.runs.y)[1] * weights
        return replace(runs, known_variance=self.runs.known_variance @ projection.T**2)

    def _plan(self, options: FitOptions) -> tuple[Runs, np.ndarray | None]:
        """Return the scores to emulate, and any lengthscales for their priors to centre on."""
        found, scores, _ = self._decomposed
        shared = None
        if self.model.pool:
            shared = components.shared_lengthscale(self.inner, self.runs, options)
        if isinstance(self.model.components, str):
            count = components.choose_count(self.inner, self.runs, found, scores, shared, options)
        else:
            count = found.count_for(self.model.components)
        return self._of_scores(scores[:, :count], found.loadings(count)), shared

    def check(self) -> None:
        scores = self._decomposed[1]
        if isinstance(self.model.components, int):
            with noting_warnings(silent=True):
                kept = score_runs(self.runs, scores[:, : self.model.components])
                fitting.prepare(self.inner, fitting.split(self.inner, kept)[0][2])

    def fit(self, options: FitOptions, start: Start = AFRESH) -> Posterior:
        if start.tree is None:
            return self._new_field(options, start)
        known = Coefficients(**start.tree["coefficients"])
        model = pooled(self.inner, known.shared_lengthscale, known.pooled_log_sd)
        if start.reuse is Reuse.MORE_RUNS:
            of_scores, known = self._projected(known)
        else:
            of_scores = self._of_scores(start.tree["scores"], known.loadings)
        if start.reuse is Reuse.AS_SAVED:
            scores = fitting.restore(model, of_scores, options, start.tree["parts"])
            return FieldPosterior(self.runs, scores, known, model, self.model.weights)
        scores = fitting.fit_inside(model, of_scores, options, start.within("parts"))
        kept = ("loadings", "left_out", "shared_lengthscale", "pooled_log_sd")
        field = self._field(scores, model, {name: getattr(known, name) for name in kept})
        return field.widened(known.widening) if start.keeps_parameters else field

    def _new_field(self, options: FitOptions, start: Start) -> Posterior:
        if not start.samples:
            check_choice("method", options.method, self.model.model._methods)
        # Samples are of the components that `densities` chose.
        kept, shared = self._plan(FitOptions() if start.samples else options)
        if shared is not None and options.method in ("map", "laplace"):
            # The starts went into the shared kernel, and its prior leaves little to search.
            options = replace(options, starts=max(options.starts // 4, 1))
        model = pooled(self.inner, shared, rules.POOLED_LOG_SD)
        scores = fitting.fit_inside(model, kept, options, start)
        found = self._decomposed[0]
        count = scores.runs.width
        left_out = None
        if self.runs.count <= rules.MOST_EXACT:
            left_out = checks.left_out_coefficients(found.scores, count)
        known = {"loadings": found.loadings(count), "left_out": left_out}
        pooling = {"shared_lengthscale": shared, "pooled_log_sd": rules.POOLED_LOG_SD}
        return self._field(scores, model, known | pooling)

    def _field(self, scores: Joined, model: Model, known: Mapping[str, Any]) -> Posterior:
        """Add the scores' leave-one-out errors to what is `known`, and correct for them."""
        predicted, pareto_k = scores.leave_one_out()
        mean, variance = predicted.moments()
        errors = scores.runs.y - mean
        coefficients = Coefficients(**known, errors=errors, variances=variance, pareto_k=pareto_k)
        posterior = FieldPosterior(self.runs, scores, coefficients, model, self.model.weights)
        return _corrected(posterior, self._decomposed[2]) if self.model.correct else posterior

    def _projected(self, known: Coefficients) -> tuple[Runs, Coefficients]:
        """Project every run on the patterns of the first runs, and return the scores too."""
        more = 0, self.runs.count - known.loadings.shape[1]
        loadings = np.pad(known.loadings, ((0, 0), more))
        departures = pca.centred(self.runs.y)[1]
        patterns = loadings @ departures
        weighted = patterns * pca.cell_weights(self.model.weights, self.runs.layout)
        values = departures @ weighted.T @ np.linalg.pinv(patterns @ weighted.T)
        left_out = None
        if known.left_out is not None:
            left_out = np.eye(self.runs.count) - values @ loadings
            left_out[: len(known.left_out)] = np.pad(known.left_out, ((0, 0), more))
        return self._of_scores(values, loadings), replace(
            known, loadings=loadings, left_out=left_out
        )

    def densities(self, transform: Transform = IDENTITY) -> Densities:
        kept, shared = self._plan(FitOptions())
        inner = fitting.densities(pooled(self.inner, shared, rules.POOLED_LOG_SD), kept)
        return {f"{self.runs.name} {name}".strip(): density for name, density in inner.items()}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FieldPCA(Wrapper):
    """An emulator of a map, or of any long vector, per run.

    Args:
        components: A number, a share of the variance, or "auto" to choose by leave-one-out.
        model: Emulates the scores, each by itself or, like `Multivator`, jointly.
        weights: "area" uses any latitudes and longitudes. Otherwise None, or an array.
        pool: Whether to centre each component's lengthscales on those of the whole field.
        correct: Whether to widen intervals that leave-one-out finds too narrow.
        priors: Passed on to `model`. Each may be a dict by component.
        fixed: Passed on to `model`, in the same way.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> be.FieldPCA(components=2).fit(X, maps, method="map")
    """

    components: int | float | str = "auto"
    model: Model = field(default_factory=TProcess)
    weights: Any = "area"
    pool: bool = True
    correct: bool = True

    _name = "field-pca"
    _methods = (*METHODS, "staged")
    _takes_fields = True
    _emulator = FieldEmulator
    _binding = FieldBinding
    _held = "model"
    _codecs: ClassVar = {"model": MODEL}
    _needs_runs = (
        "A field's prior depends on patterns that come from runs. Simulate scores with its "
        "`model`, and pass them to a fitted WeightedPCA's `decode`."
    )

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

    def _together(self, layout: Layout, apart: str = "") -> tuple[str, ...]:
        """Outputs have their own units, so each is a field by itself, unless it is one value."""
        alone = layout.dims == ("output",) and "site" not in layout.cells.coords
        return layout.dims if alone else tuple(dim for dim in layout.dims if dim != "output")

    def _usable(self, runs: Runs) -> np.ndarray:
        return pca.finished_runs(runs.y)

    def _check_size(self, runs: Runs) -> None:
        super()._check_size(score_runs(runs, runs.y[:, :1]))

    def _shown(self) -> dict[str, str]:
        given = self.weights is not None and not isinstance(self.weights, str)
        return super()._shown() | ({"weights": f"<array {self.weights.shape}>"} if given else {})


def _corrected(field: FieldPosterior, weights: np.ndarray) -> FieldPosterior:
    """Add the correction that the left-out errors of some typical cells call for."""
    cells = pca.typical_cells(field.runs.y, CHECKED_CELLS)
    some = replace(field, runs=field.runs.of_cells(cells))
    weights = weights[cells]
    errors, sd = some.left_out_errors()
    if not (used := (sd > 0).all(axis=0) & (weights > 0)).any():
        return field
    typical = np.average(((errors[:, used] / sd[:, used]) ** 2).mean(axis=0), weights=weights[used])
    known = replace(field.coefficients, typical=float(typical))
    inflation, df = checks.correction(*replace(some, coefficients=known).left_out_errors(), weights)
    return replace(field, coefficients=replace(known, inflation=inflation, freedom=df))

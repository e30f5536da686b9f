"""Principal components under a weighted inner product (Domingo 2019, chapter 3)."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.inputs import Inputs
from bayesemu.data.labels import as_numbers
from bayesemu.data.outputs import Layout, read_outputs
from bayesemu.data.sphere import cell_areas, find_coordinates
from bayesemu.errors import InputError, counted, listing, warn

ROUNDING = 1e-13


def clean_weights(weights: Any) -> Any:
    if weights is None or (isinstance(weights, str) and weights == "area"):
        return weights
    if isinstance(weights, str):
        raise InputError(f'weights must be "area", None or an array, not {weights!r}.')
    values = np.nan_to_num(as_numbers(weights, "weights"), posinf=-1)
    if (values < 0).any() or not values.any():
        raise InputError("weights must be finite and not negative, and not all 0.")
    return weights.copy(data=values) if isinstance(weights, xr.DataArray) else values


def cell_weights(weights: Any, layout: Layout) -> np.ndarray:
    """Return a weight for each cell. A DataArray is matched by labels, and an array by shape."""
    cells = layout.cells
    if isinstance(weights, str):
        weights = cell_areas(cells)
        on_sphere = any(cells[name].ndim for name in find_coordinates(cells, "lat"))
        if weights is None and on_sphere and "site" not in cells.dims:
            warn(
                "The grid is curvilinear or unstructured, and has no areas, so cells count "
                "equally. "
                "Pass their areas as `weights`."
            )
    try:
        if isinstance(weights, xr.DataArray):
            shared = {dim: cells[dim].values for dim in weights.indexes if dim in cells.dims}
            everywhere = weights.sel(shared).variable.set_dims(dict(cells.sizes))
            weights = everywhere.transpose(*cells.dims)
        return np.broadcast_to(1.0 if weights is None else np.asarray(weights), cells.shape).ravel()
    except (KeyError, ValueError):
        raise InputError(
            f"The weights do not match a run of Y, which has shape {dict(cells.sizes)}. Give them "
            "the same labels or the same shape."
        ) from None


def check_components(components: Any, other: str) -> None:
    whole = isinstance(components, numbers.Integral) and not isinstance(components, bool)
    if not ((whole and components >= 1) or (isinstance(components, float) and 0 < components < 1)):
        raise InputError(
            f"components must be a number of them, a share of the variance such as 0.99, or "
            f"{other}, not {components!r}."
        )


def centred(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and departures from it. They are exactly 0 in cells that are masked or constant."""
    departures = y - y[0]
    shift = departures.mean(axis=0)
    departures -= shift
    departures[:, ~(np.ptp(y, axis=0) > ROUNDING * np.abs(y[0]))] = 0
    return y[0] + shift, departures


class Decomposition(NamedTuple):
    scores: np.ndarray  # (runs, components), for every component that rounding leaves distinct.
    shares: np.ndarray

    def loadings(self, count: int) -> np.ndarray:
        """Times the runs' departures, these give the first patterns."""
        return np.asarray((self.scores[:, :count] / (self.scores[:, :count] ** 2).sum(axis=0)).T)

    def count_for(self, components: int | float) -> int:
        if isinstance(components, float):
            return min(int((np.cumsum(self.shares) < components).sum()) + 1, self.shares.size)
        if components > self.shares.size:
            warn(f"These runs have only {counted(self.shares.size, 'component')}, so all are kept.")
        return min(int(components), self.shares.size)


def decompose(y: np.ndarray, weights: np.ndarray) -> Decomposition:
    mean, weighted = centred(y)
    weighted *= np.sqrt(weights)
    # The triangular factor has the same singular values, and is only runs x runs.
    triangle = np.asarray(np.linalg.qr(weighted.T, mode="r"))
    vectors, values, _ = np.linalg.svd(triangle.T, full_matrices=False)
    size = np.sqrt(len(y) * np.nansum(weights * mean**2))
    kept = values > max(1e-7 * values[0], ROUNDING * size)
    scores = vectors[:, kept] * values[kept]
    # The sign comes from the runs, so that the order of the cells cannot change it.
    signs = np.sign(np.take_along_axis(scores, np.abs(scores).argmax(axis=0)[None], axis=0))
    return Decomposition(scores * signs, values[kept] ** 2 / max((values**2).sum(), 1e-300))


def finished_runs(y: np.ndarray) -> np.ndarray:
    """Find the runs with a value in every cell that is not missing in all."""
    seen = np.isfinite(y)
    return np.asarray(seen[:, seen.any(axis=0)].all(axis=1) & seen.any())


def typical_cells(y: np.ndarray, most: int) -> np.ndarray:
    """Cells that vary, spread evenly in order of their range, which no layout changes."""
    reach = np.ptp(y, axis=0)
    order = np.lexsort((y[-1], y[0], reach))
    order = order[reach[order] > 0]
    return order[((np.arange(min(most, order.size)) + 0.5) * max(order.size / most, 1)).astype(int)]


class Fitted(NamedTuple):
    layout: Layout
    mean: np.ndarray
    weights: np.ndarray
    patterns: np.ndarray
    variances: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True, eq=False)
class WeightedPCA:
    """Principal components of fields or long vectors, in which each cell counts by its weight.

    Args:
        components: A number, a share of the variance, or None for all.
        weights: "area", which uses any latitudes and longitudes, or None, or an array.

    Examples:
        >>> be.WeightedPCA(2).fit(maps).explained_variance
    """

    components: int | float | None = None
    weights: Any = "area"
    _state: Fitted | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.components is not None:
            check_components(self.components, "None")
        object.__setattr__(self, "weights", clean_weights(self.weights))

    def fit(self, Y: Any) -> "WeightedPCA":
        """Find the components of these runs.

        Args:
            Y: The outputs (run, ...): numbers, series or maps.

        Returns:
            A fitted copy.

        Examples:
            >>> pca = be.WeightedPCA(0.99).fit(maps)
        """
        y, keys, layout = read_outputs(Y, series=False, field=True)
        if not (usable := finished_runs(y)).all():
            warn(
                f"Left out the runs with missing or infinite values: {listing(keys[~usable], 40)}."
            )
        y = np.where(np.isfinite(y), y, np.nan)[usable]
        weights = cell_weights(self.weights, layout)
        if len(y) < 2 or not (found := decompose(y, weights)).shares.size:
            raise InputError("Components need at least two complete runs that differ. Add some.")
        count = found.shares.size if self.components is None else found.count_for(self.components)
        return with_loadings(self, layout, y, weights, found.loadings(count))

    @property
    def _fitted(self) -> Fitted:
        if self._state is None:
            raise InputError("This WeightedPCA is not fitted. Use the one that `fit(Y)` returns.")
        return self._state

    @property
    def _labels(self) -> pd.Index:
        return pd.RangeIndex(1, len(self._fitted.shares) + 1, name="component")

    @property
    def explained_variance(self) -> xr.DataArray:
        """Each component's share of the weighted variance."""
        return xr.DataArray(self._fitted.shares.copy(), [self._labels], name="explained_variance")

    @property
    def sd(self) -> xr.DataArray:
        """The standard deviation of each component's scores."""
        return xr.DataArray(np.sqrt(self._fitted.variances), [self._labels], name="sd")

    @property
    def patterns(self) -> xr.DataArray:
        """(component, ...), orthonormal under `cell_weights`."""
        state = self._fitted
        patterns = state.layout.label(state.patterns + 0 * state.mean, self._labels)
        return patterns.rename(run="component").drop_attrs(deep=False)

    @property
    def mean(self) -> xr.DataArray:
        """The mean field."""
        return self._fitted.layout.cells.copy(data=self._shaped(self._fitted.mean))

    @property
    def cell_weights(self) -> xr.DataArray:
        """The weights that were used. Areas are those on the unit sphere."""
        weights = self.mean.copy(data=self._shaped(self._fitted.weights))
        return weights.rename("weight").drop_attrs(deep=False)

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self._fitted.layout.cells.shape).copy()

    def encode(self, Y: Any) -> xr.DataArray:
        """The scores (run, component) of these runs.

        Args:
            Y: The outputs (run, ...): numbers, series or maps.

        Returns:
            The scores.

        Examples:
            >>> field.pca().encode(maps)
        """
        state = self._fitted
        y, keys = state.layout.match(Y)
        departures = np.where(np.isnan(state.mean), 0, y - state.mean)
        scores = departures @ (state.patterns * state.weights).T
        return xr.DataArray(scores, [keys.rename("run"), self._labels], name="score")

    def decode(self, scores: Any) -> xr.DataArray:
        """The runs (run, ...) that have these scores (run, component).

        Args:
            scores: An array or a table, with a column for each component.

        Returns:
            The fields.

        Examples:
            >>> field.pca().decode(field.pca().encode(maps))
        """
        state = self._fitted
        names = tuple(map(str, self._labels))
        values, keys = Inputs(names, {}, named=False).match(scores)
        return state.layout.label(state.mean + values @ state.patterns, keys)


def with_loadings(
    pca: WeightedPCA, layout: Layout, y: np.ndarray, weights: np.ndarray, loadings: np.ndarray
) -> WeightedPCA:
    """A fitted copy, whose patterns are these combinations of the runs."""
    mean, departures = centred(y)
    squares = 1 / (loadings**2).sum(axis=1)
    shares = squares / max((departures**2).sum(axis=0) @ weights, 1e-300)
    state = Fitted(layout, mean, weights, loadings @ departures, squares / (len(y) - 1), shares)
    return replace(pca, _state=state)


def layout_of_components(pca: WeightedPCA) -> Layout:
    return pca._fitted.layout

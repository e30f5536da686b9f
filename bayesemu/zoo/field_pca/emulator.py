"""What an emulator from `FieldPCA` offers besides the usual."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.labels import as_numbers, check_unique
from bayesemu.data.outputs import Layout
from bayesemu.data.pca import WeightedPCA
from bayesemu.data.sphere import find_axis, neighbours
from bayesemu.emulator import fitting
from bayesemu.emulator.binding import latent_runs, transform_of
from bayesemu.emulator.emulator import Emulator
from bayesemu.errors import InputError
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.stacked import StackedPosterior
from bayesemu.posterior.tree import find, find_one
from bayesemu.zoo.field_pca.posterior import FieldPosterior


class ComponentEmulator(Emulator):
    """What `SharedComponents` gives: an `Emulator` that also has its principal components.

    Examples:
        >>> field.pca().explained_variance
    """

    def pca(self, output: str | None = None) -> WeightedPCA:
        """The fitted components. Name the output if there are several.

        Args:
            output: Its name, if there are several.

        Returns:
            The components.

        Examples:
            >>> field.pca().patterns
        """
        field = find_one(self._posterior, FieldPosterior, output)
        if field.at_sites:
            raise InputError(
                "Sites have no components of their own. Ask the whole field's emulator."
            )
        return field.components()

    def scores(self, output: str | None = None) -> Emulator:
        """The emulator of the components' scores.

        Args:
            output: Its name, if there are several.

        Returns:
            One with an output for each component.

        Examples:
            >>> field.scores().loo()
        """
        field = find_one(self._posterior, FieldPosterior, output)
        options = replace(self._options, couple_outputs=False)  # The field takes them as they are.
        return fitting.emulator_of(field.model, field.inner, options)


class FieldEmulator(ComponentEmulator):
    """What `FieldPCA` gives: it has components too, and can be cut down to sites.

    Examples:
        >>> field.at(50.0, 10.0).loo()
    """

    def covariance(self, X: Any, *, noise: bool = True) -> np.ndarray:
        for field in find(self._posterior, FieldPosterior).values():
            field.check_covariance()
        return super().covariance(X, noise=noise)

    def at(self, lat: Any, lon: Any, *, names: Sequence[str] | None = None) -> "FieldEmulator":
        """An emulator of one site, or of several along a `site` dimension, with these names.

        A site takes the mean of the unmasked among its four neighbours, by inverse distance.

        Args:
            lat: In degrees north: one number, or one for each site.
            lon: In degrees east.
            names: Of the sites.

        Returns:
            An emulator of those sites alone.

        Examples:
            >>> field.at(50.0, 10.0).predict(X_new)
        """
        cells = self._runs.layout.cells
        runs = self._runs
        axes = find_axis(cells, "lat"), find_axis(cells, "lon")
        if axes[0] is None or axes[1] is None:
            raise InputError("`at` needs a field with dimensions of latitude and longitude.")
        sites = _sites(lat, lon, names)
        grid = cells.transpose(..., *axes)
        present = np.isfinite(runs.y).any(axis=0)
        modelled = latent_runs(self.model.transform, runs).y
        columns = []
        modelled = modelled.copy()
        for rows, own, _ in self._posterior.pieces:
            # A run that was left out stays out, though its gaps may miss these sites.
            modelled[np.ix_(np.setdiff1d(np.arange(runs.count), rows), own)] = np.nan
        for site in zip(sites["lat"].values.ravel(), sites["lon"].values.ravel(), strict=True):
            rows, across, distances = neighbours(grid[axes[0]].values, grid[axes[1]].values, *site)
            near = grid.values[..., rows, across]
            # A site on a centre takes that cell's value, as the limit of the inverse distance.
            weights = present[near] / np.maximum(distances, 1e-100)
            if not weights.any():
                raise InputError(
                    f"Every cell around lat={site[0]:g}, lon={site[1]:g} is masked. Move the site."
                )
            values = np.where(present[near], modelled[:, near], 0)
            total = np.where(weights.any(axis=-1), weights.sum(axis=-1), np.nan)[..., None]
            base = np.take_along_axis(values, weights.argmax(axis=-1)[None, ..., None], axis=-1)
            columns.append(base[..., 0] + ((values - base) * (weights / total)).sum(axis=-1))

        rest = grid.isel(dict.fromkeys(axes, 0), drop=True)
        shaped = rest.expand_dims(site=sites.sizes["site"]) if sites.dims else rest
        shaped = shaped.assign_coords(sites.coords)
        numbered = shaped.copy(data=np.arange(shaped.size).reshape(shaped.shape))
        y = np.stack(columns, axis=1).reshape(runs.count, -1)
        y = transform_of(self.model).to_output(y)
        at_sites = replace(runs, y=y, layout=Layout(numbered, runs.layout.time, named=True))
        trees = {one.runs.name: _for_sites(one).to_tree() for _, _, one in self._posterior.pieces}
        pieces = at_sites.split(self.model._together(at_sites.layout))
        ordered = [trees.get(piece.name) for _, piece in pieces]
        posterior = fitting.restore(self.model, at_sites, self._options, ordered)
        return fitting.emulator_of(self.model, posterior, self._options, self._choice, self._notes)


def _for_sites(posterior: Posterior) -> Posterior:
    """A stack's folds are of the whole field, so at sites its members' leave-one-out serves."""
    return replace(posterior, held_out=[]) if isinstance(posterior, StackedPosterior) else posterior


def _sites(lat: Any, lon: Any, names: Sequence[str] | None) -> xr.Dataset:
    lat = as_numbers(lat, "lat")
    lon = as_numbers(lon, "lon")
    misnamed = names is not None and len(names) != lat.size
    if lat.shape != lon.shape or lat.ndim > 1 or not lat.size or misnamed:
        raise InputError(
            "Give one lat and one lon, or lists of equal length, and of any names too."
        )
    if not lat.ndim and names is None:
        return xr.Dataset(coords={"site": 0, "lat": lat, "lon": lon})
    labels = pd.RangeIndex(lat.size) if names is None else pd.Index(names)
    check_unique(labels, "names of sites")
    places = {"lat": ("site", lat.ravel()), "lon": ("site", lon.ravel())}
    return xr.Dataset(coords={"site": labels.to_numpy(), **places})

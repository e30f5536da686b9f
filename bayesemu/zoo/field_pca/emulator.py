"""What an emulator from `FieldPCA` offers besides the usual."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.labels import as_numbers, check_unique
from bayesemu.data.outputs import Layout
from bayesemu.data.pca import WeightedPCA, cell_weights
from bayesemu.data.sphere import find_axis, neighbours
from bayesemu.emulator.emulator import Emulator
from bayesemu.errors import InputError, check_choice, counted, noting_warnings
from bayesemu.posterior.part import Piece
from bayesemu.posterior.pieces import restore
from bayesemu.zoo.field_pca.posterior import FieldPart


class FieldEmulator(Emulator):
    @property
    def _parts(self) -> list[FieldPart]:
        return [cast(FieldPart, piece.part.plain) for piece in self._pieces]

    def _part(self, output: str | None) -> FieldPart:
        parts = {part.runs.name: part for part in self._parts}
        if output is not None or len(parts) > 1:
            check_choice("output", output, filter(None, parts))
        return self._parts[0] if output is None else parts[output]

    def pca(self, output: str | None = None) -> WeightedPCA:
        """The fitted components. Name the output if there are several."""
        part = self._part(output)
        if "site" in part.runs.layout.cells.coords:
            raise InputError(
                "Sites have no components of their own. Ask the whole field's emulator."
            )
        pca = WeightedPCA(len(part.patterns), getattr(self.model, "weights", None))
        with noting_warnings(silent=True):
            weights = cell_weights(pca.weights, part.runs.layout)
        return pca._from(part.runs.layout, part.runs.y, weights, part.coefficients.loadings)

    def scores(self, output: str | None = None) -> Emulator:
        """The emulator of the components' scores."""
        return self._part(output).scores

    def covariance(self, X: Any, *, noise: bool = True) -> np.ndarray:
        for part in self._parts:
            part.check_covariance()
        return super().covariance(X, noise=noise)

    def at(self, lat: Any, lon: Any, *, names: Sequence[str] | None = None) -> "FieldEmulator":
        """An emulator of one site, or of several along a `site` dimension, with these names.

        A site takes the mean of the unmasked among its four neighbours, by inverse distance.
        """
        cells, runs = self._runs.layout.cells, self._runs
        axes = find_axis(cells, "lat"), find_axis(cells, "lon")
        if axes[0] is None or axes[1] is None:
            raise InputError("`at` needs a field with dimensions of latitude and longitude.")
        sites = _sites(lat, lon, names)
        grid = cells.transpose(..., *axes)
        present, modelled = np.isfinite(runs.y).any(axis=0), self.model._modelled(runs).y
        columns = []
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
        shaped = (rest.expand_dims(site=sites.sizes["site"]) if sites.dims else rest).assign_coords(
            sites.coords
        )
        numbered = shaped.copy(data=np.arange(shaped.size).reshape(shaped.shape))
        y = np.stack(columns, axis=1).reshape(runs.count, -1)
        y = np.exp(y) if self.model.transform else y
        at_sites = replace(runs, y=y, layout=Layout(numbered, runs.layout.time, named=True))
        parts = {
            part.runs.name: (piece.rows, part)
            for piece, part in zip(self._pieces, self._parts, strict=True)
        }
        pieces = []
        for own, piece in at_sites.split(self.model._together(at_sites.layout)):
            if piece.name in parts:
                rows, part = parts[piece.name]
                with noting_warnings(silent=True):
                    pieces.append(
                        Piece(
                            rows,
                            own,
                            restore(self.model, piece.take(rows), self._options, part.to_tree()),
                        )
                    )
        return FieldEmulator(self.model, at_sites, pieces, self._options, self._choice, self._notes)

    def _remarks(self) -> list[str]:
        return [
            f"{counted(len(part.patterns), 'component')}{part.runs.subject}. Leave-one-out "
            + (
                f"widened the error bars by {np.sqrt(part.coefficients.inflation) - 1:.0%}."
                if part.coefficients.inflation > 1.01
                else "found the error bars wide enough."
            )
            for part in self._parts
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        if "site" in self._runs.layout.cells.coords:
            return {}
        tables = {}
        for part in self._parts:
            shares = self.pca(part.runs.name or None).explained_variance.to_dataframe()
            tables[f"Components{part.runs.subject}"] = shares.assign(
                cumulative=shares.iloc[:, 0].cumsum()
            )
        return tables

    def _optimism(self) -> str:
        return max(part.scores._optimism() for part in self._parts)


def _sites(lat: Any, lon: Any, names: Sequence[str] | None) -> xr.Dataset:
    lat, lon = as_numbers(lat, "lat"), as_numbers(lon, "lon")
    if (
        lat.shape != lon.shape
        or lat.ndim > 1
        or not lat.size
        or (names is not None and len(names) != lat.size)
    ):
        raise InputError(
            "Give one lat and one lon, or lists of equal length, and of any names too."
        )
    if not lat.ndim and names is None:
        return xr.Dataset(coords={"site": 0, "lat": lat, "lon": lon})
    labels = pd.RangeIndex(lat.size) if names is None else pd.Index(names)
    check_unique(labels, "names of sites")
    return xr.Dataset(
        coords={
            "site": labels.to_numpy(),
            "lat": ("site", lat.ravel()),
            "lon": ("site", lon.ravel()),
        }
    )

"""Grids of latitude and longitude: their cells' areas, and the sites between their centres."""

import re

import numpy as np
import xarray as xr

from bayesemu.data.conventions import cell_measures
from bayesemu.errors import InputError

_NAMES = {
    "lat": re.compile(r"(nav_|x|t|geo)?lat(s|itude)?|degrees?_?n(orth)?"),
    "lon": re.compile(r"(nav_|x|t|geo)?lon(s|g|gitude)?|degrees?_?e(ast)?"),
}


def find_coordinates(array: xr.DataArray, kind: str) -> list[str]:
    """Find the coordinates that are "lat" or "lon", by their names or CF attributes."""
    found = []
    for name, each in array.coords.items():
        words = (name, each.attrs.get("standard_name"), each.attrs.get("units"))
        named = any(_NAMES[kind].fullmatch(str(word).lower()) for word in words)
        if named and each.dtype.kind in "iuf":
            found.append(str(name))
    return found


def find_axis(array: xr.DataArray, kind: str) -> str | None:
    """The dimension that is "lat" or "lon"."""
    return next((name for name in find_coordinates(array, kind) if name in array.dims), None)


def attach_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """CF bounds become two coordinates each, which a DataArray can carry and cannot misalign."""
    for dim in list(dataset.indexes):
        axis = dataset[dim]
        declared = (axis.attrs.get("bounds"), axis.encoding.get("bounds"))
        names = (*declared, f"{dim}_bnds", f"{dim}_bounds")
        for name in [name for name in dict.fromkeys(names) if name in dataset.variables]:
            bounds = dataset[name]
            dataset = dataset.drop_vars(name)
            if dim in (find_axis(axis, "lat"), find_axis(axis, "lon")) and dim in bounds.dims:
                # Joining files can give the bounds a copy for each run.
                side = bounds.dims[-1] if bounds.dims[-1] != dim else bounds.dims[-2]
                ends = bounds.transpose(..., dim, side)
                ends = ends.values.reshape(-1, *ends.shape[-2:])[0].astype(float)
                edges = {f"{dim}_start": (dim, ends[:, 0]), f"{dim}_end": (dim, ends[:, -1])}
                dataset = dataset.assign_coords(edges)
    return dataset


def eastwards(longitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Give longitudes' order from the west, their seamless values, and whether they go round."""
    turned = np.asarray(longitudes, dtype=float) % 360
    order = np.argsort(turned, kind="stable")
    gaps = np.diff(turned[order], append=turned.min() + 360)
    whole = gaps.size > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]
    order = order if whole else np.roll(order, -1 - gaps.argmax())
    return order, turned[order[0]] + (turned[order] - turned[order[0]]) % 360, bool(whole)


def _edges(centres: np.ndarray) -> np.ndarray:
    """Halfway between sorted centres, and as far again beyond the ends."""
    if centres.size == 1:
        return np.asarray(centres + np.array([-0.5, 0.5]))
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return np.asarray((padded[1:] + padded[:-1]) / 2)


def _heights(array: xr.DataArray, lat: str) -> np.ndarray:
    centres = array[lat].values.astype(float)
    if np.abs(centres).max() > 90.001:
        raise InputError(
            f"{lat} goes beyond 90 degrees. Give latitudes in degrees, or weights=None."
        )
    if f"{lat}_start" in array.coords:
        ends = np.array([array[f"{lat}_{end}"] for end in ("start", "end")])
        return np.asarray(np.abs(np.diff(np.sin(np.radians(ends.clip(-90, 90))), axis=0))[0])
    order = np.argsort(centres)
    edges = _edges(centres[order])
    # A Gaussian grid stops a little short of the poles, though its last cells reach them.
    reaches = (90 - np.abs(edges) < np.diff(edges).max() / 2) & np.isin(edges, edges[[0, -1]])
    edges = np.where(reaches, 90 * np.sign(edges), edges).clip(-90, 90)
    return np.asarray(np.diff(np.sin(np.radians(edges)))[np.argsort(order)])


def _widths(array: xr.DataArray, lon: str) -> np.ndarray:
    if f"{lon}_start" in array.coords:
        width = np.abs(array[f"{lon}_end"].values - array[f"{lon}_start"].values)
        return np.asarray(np.radians(np.where((width > 180) & (width < 360), 360 - width, width)))
    order, centres, whole = eastwards(array[lon].values)
    wrapped = np.r_[centres[-1] - 360, centres, centres[0] + 360]
    edges = _edges(wrapped)[1:-1] if whole else _edges(centres)
    return np.asarray(np.radians(np.diff(edges))[np.argsort(order)])


def _curvilinear_areas(array: xr.DataArray) -> xr.DataArray | None:
    """Take each cell's area as the parallelogram that the steps to its neighbours span."""
    names = [find_coordinates(array, kind) for kind in _NAMES]
    found = [[array[name] for name in each if array[name].ndim == 2] for each in names]
    if not all(found) or found[0][0].dims != found[1][0].dims or min(found[0][0].shape) < 2:
        return None
    lat, lon = (np.radians(each[0].values.astype(float)) for each in found)
    centres = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
    areas = np.linalg.norm(np.cross(*np.gradient(centres, axis=(0, 1))), axis=-1)
    return xr.DataArray(areas, dims=found[0][0].dims) if (areas > 0).all() else None


def cell_areas(array: xr.DataArray) -> xr.DataArray | None:
    """The array's own, or else on the unit sphere (Domingo 2019, 3.23), or None if unknown."""
    if given := cell_measures(array.to_dataset(name="the array")):
        return xr.DataArray(array[given[0]].variable).fillna(0)
    lat = find_axis(array, "lat")
    lon = find_axis(array, "lon")
    if lat is None:
        return _curvilinear_areas(array)
    heights = xr.DataArray(_heights(array, lat), dims=lat)
    return heights * (2 * np.pi if lon is None else xr.DataArray(_widths(array, lon), dims=lon))


def _arcs(lat: np.ndarray, lon: np.ndarray, site_lat: float, site_lon: float) -> np.ndarray:
    """Great-circle distances, by the haversine, which keeps its digits for near points."""
    north = np.radians(lat - site_lat)
    east = np.radians(lon - site_lon)
    cosines = np.cos(np.radians(lat)) * np.cos(np.radians(site_lat))
    haversine = np.sin(north / 2) ** 2 + cosines * np.sin(east / 2) ** 2
    return np.asarray(2 * np.arcsin(np.sqrt(haversine)))


def neighbours(
    latitudes: np.ndarray, longitudes: np.ndarray, lat: float, lon: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of the four cells around a site, and its distance from each."""
    rows = np.argsort(latitudes)
    columns, eastings, whole = eastwards(longitudes)
    northings = latitudes[rows].astype(float)
    west, east = _edges(eastings)[[0, -1]]
    south, north = _edges(northings)[[0, -1]]
    turned = (eastings[0] if whole else west) + (lon - (eastings[0] if whole else west)) % 360
    polar = whole and 90 - abs(north if lat > 0 else south) < np.diff(_edges(northings)).max() / 2
    inside = (south <= lat <= north or polar) and (whole or turned <= east)
    if not (inside and abs(lat) <= 90 and np.isfinite(lon)):
        raise InputError(
            f"The site at lat={lat:g}, lon={lon:g} is outside the grid, which spans latitudes "
            f"{northings[0]:g} to {northings[-1]:g} and longitudes {eastings[0]:g} to "
            f"{eastings[-1]:g}."
        )
    around = np.array([-1, 0])
    rows = np.unique(rows.take(np.searchsorted(northings, lat, "right") + around, mode="clip"))
    steps = np.searchsorted(eastings, turned, "right") + around
    columns = np.unique(columns.take(steps, mode="wrap" if whole else "clip"))
    rows, columns = (each.ravel() for each in np.meshgrid(rows, columns))
    arcs = _arcs(latitudes[rows].astype(float), longitudes[columns].astype(float), lat, lon)
    return rows, columns, arcs

"""Synthetic ice sheets, and the ice-specific steps of Domingo (2019), chapter 5."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import interpolate, ndimage

LAT, LON = np.arange(60, 84.1, 0.8), np.arange(-70, -13.9, 2.0)
SITES = pd.DataFrame(
    [[77.5, -51], [75, -42], [72.6, -37], [72, -43], [77.2, -60], [65.2, -44]],
    index=list("ABCDEF"),
    columns=["lat", "lon"],
)


def tangent_plane(lat, lon):
    """(5.8): distances north and east on the plane that touches the sphere at 72°N, 40°W."""
    lat, east, middle = np.radians(lat), np.radians(lon + 40), np.radians(72)
    north = np.cos(middle) * np.sin(lat) - np.sin(middle) * np.cos(lat) * np.cos(east)
    return np.stack([north, np.cos(lat) * np.sin(east)], axis=-1)


def made_up_sheet(generator):
    """Heights in metres on a grid of its own, as if from one more study."""
    size = generator.integers(25, 40)
    lat, lon = np.meshgrid(np.linspace(58, 86, size), np.linspace(-76, -8, size), indexing="ij")
    plane, height = tangent_plane(lat, lon), 0
    for centre in ([0.09, -0.02], [0.01, 0.0], [-0.11, -0.02]):
        shift, reach = generator.normal(0, 0.012, 2), generator.uniform(0.05, 0.075, 2) * [1.2, 1]
        height += generator.uniform(1500, 2500) * np.exp(
            -(((plane - centre - shift) / reach) ** 2).sum(-1)
        )
    return lat, lon, 100 + height


def regrid(lat, lon, height):
    """Cubic interpolation on the tangent plane, where cells near the pole keep their true shape."""
    target = tangent_plane(*np.meshgrid(LAT, LON, indexing="ij"))
    values = interpolate.griddata(
        tangent_plane(lat, lon).reshape(-1, 2), height.ravel(), target, "cubic"
    )
    return xr.DataArray(values, {"lat": LAT, "lon": LON}, name="height", attrs={"units": "m"})


def ice_masks(shapes, originals, original_masks):
    """Section 5.4.3: a threshold for each cell from the originals, then smoothing by majority.

    This grid is coarse, so a cell's eight neighbours stand in for the thesis's 35 km circle.
    """
    lowest_ice = np.where(original_masks, originals, np.inf).min(axis=0)
    highest_land = np.where(original_masks, -np.inf, originals).max(axis=0)
    masks = np.asarray(shapes) > (lowest_ice + highest_land) / 2
    for _ in range(10):
        masks = ndimage.uniform_filter(masks.astype(float), (1, 3, 3), mode="nearest") > 0.5
    return shapes.copy(data=masks)


def isotopes(shapes, masks, seed=0):
    """A made-up simulator: each site's anomaly in ‰ rises as it lowers and as ice retreats."""
    at = {dim: xr.DataArray(SITES[dim].to_numpy(), dims="output") for dim in SITES}
    heights = shapes.interp(at).to_numpy()
    bare = 1 - masks.mean(("lat", "lon")).to_numpy()[:, None]
    noise = np.random.default_rng(seed).normal(0, 0.1, heights.shape)
    return pd.DataFrame(
        6 * np.exp(-heights / 2500) + 3 * bare**2 + noise, shapes["run"], SITES.index
    )


def plausible(shapes, originals, areas):
    """Section 5.7: 95% of the area lies within two sds of the originals' heights."""
    near = np.abs(shapes - originals.mean("run")) <= 2 * originals.std("run", ddof=1)
    return (near.weighted(areas).mean(("lat", "lon")) >= 0.95).to_numpy()

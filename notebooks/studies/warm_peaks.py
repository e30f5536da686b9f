"""A synthetic ocean under orbital forcing, and the warm-peak average (Domingo 2019, chapter 4)."""

import numpy as np
import pandas as pd
import xarray as xr

LAT, LON = np.arange(-82.5, 90, 15), np.arange(0, 360, 15)


def orbit(times):
    """The inputs (4.1) at times in thousands of years ago. The cycles are idealised."""
    eccentricity = (
        0.028 + 0.014 * np.sin(2 * np.pi * times / 100) + 0.01 * np.sin(2 * np.pi * times / 405)
    )
    perihelion = 2 * np.pi * times / 21
    obliquity = 23.3 + 0.9 * np.sin(2 * np.pi * times / 41)
    columns = obliquity, eccentricity * np.cos(perihelion), eccentricity * np.sin(perihelion)
    return pd.DataFrame(np.transpose(columns), columns=["obliquity", "e_cos", "e_sin"])


def sea_temperature(X, seed=0):
    """A made-up field with two continents, and some noise."""
    lat, lon = np.meshgrid(np.radians(LAT), np.radians(LON), indexing="ij")
    tilt, along, across = ((X - [23.3, 0, 0]) / [0.9, 0.04, 0.04]).to_numpy().T[..., None, None]
    values = (
        28 * np.cos(lat) ** 2
        + tilt * (1.6 * np.sin(lat) ** 2 - 0.4)
        + 0.6 * across * np.sin(lat)
        + 0.5 * (along**2 + across**2) * np.cos(lat)
        + 0.4 * np.tanh(2 * along * tilt) * np.sin(2 * lat) * np.cos(lon)
    )
    values += np.random.default_rng(seed).normal(0, 0.04, values.shape)
    values[:, (np.abs(lat - 0.3) < 0.7) & (np.sin(2 * lon) > 0.8)] = np.nan
    coords = {"run": X.index, "lat": LAT, "lon": LON}
    return xr.DataArray(values, coords, name="sea temperature", attrs={"units": "°C"})


def peaks(series):
    """The values that exceed both their neighbours. The ends are never peaks."""
    middle = series[1:-1]
    return middle[(middle > series[:-2]) & (middle > series[2:])]


def warm_peak_averages(trajectories, samples, count, generator):
    """For each trajectory, the mean peak of `samples` random times that show `count` peaks."""
    averages = []
    for trajectory in trajectories:
        for _ in range(200):
            found = peaks(
                trajectory[np.sort(generator.choice(trajectory.size, samples, replace=False))]
            )
            if found.size == count:
                averages.append(found.mean())
                break
    return np.array(averages)


def signed_distance(averages, record):
    """(4.37): from the record to the interval of two sds. Positive means too warm an emulator."""
    low, high = averages.mean() + 2 * averages.std() * np.array([-1, 1])
    return np.clip(record, low, high) - record

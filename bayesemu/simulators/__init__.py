"""A cheap simulator, for trying emulators without any data."""

from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

from bayesemu.data.inputs import Inputs
from bayesemu.errors import InputError
from bayesemu.simulators import earth

__all__ = ["CLIMATE_BOUNDS", "CLIMATE_UNITS", "climate"]

CLIMATE_BOUNDS = MappingProxyType(
    {
        "q10": (0.5, 4.5),
        "diffusivity": (0.5, 3.5),
        "sensitivity": (1.0, 7.0),
        "aerosol_scale": (0.0, 2.0),
    }
)
CLIMATE_UNITS = MappingProxyType({"diffusivity": "cm²/s", "sensitivity": "K"})
_OUTPUT_UNITS = {"temperature": "K", "ocean_heat": "10²² J", "co2": "ppm"}


def climate(X: Any) -> xr.DataArray:
    """Temperature, ocean heat and CO2 (run, output, time), for each year from 1850 to 2000.

    An energy balance with a diffusive ocean and a simple carbon cycle. Its inputs and their
    ranges, `CLIMATE_BOUNDS`, are Urban and Fricker's (2010). Its forcing is idealised, so its
    output is no reconstruction of the real climate.

    Args:
        X: The four inputs of each run.

    Returns:
        The three series, with their units.

    Examples:
        >>> be.simulators.climate(X).sel(output="co2", time=2000)
    """
    x, keys = Inputs(tuple(CLIMATE_BOUNDS), {}, named=True).match(X)
    if (x[:, [0, 2]] <= 0).any() or (x[:, 1] < 0).any():
        raise InputError("q10 and sensitivity must be positive, and diffusivity not negative.")
    history = earth.integrate(*x.T)
    values = np.stack([history.temperature, history.ocean_heat / 1e22, history.co2], axis=1)
    coords = {"run": keys.rename("run"), "output": list(_OUTPUT_UNITS)}
    labels = {**coords, "units": ("output", list(_OUTPUT_UNITS.values())), "time": earth.YEARS}
    return xr.DataArray(values, labels, ("run", "output", "time"))

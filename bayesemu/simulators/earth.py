"""An energy balance with a diffusive ocean, coupled to a simple carbon cycle.

The inputs, their ranges and the outputs follow Urban and Fricker (2010, 3.1 and 3.2).
The equations and the forcing are idealised: use it to try emulators, not to study climate.
"""

from dataclasses import dataclass

import numpy as np

YEARS = np.arange(1850, 2001)
STEPS_PER_YEAR = 4
SECONDS_PER_YEAR = 3.15576e7

EARTH_AREA = 5.1e14  # m2
OCEAN_SHARE = 0.71
WATER_HEAT_CAPACITY = 4.1e6  # J / (m3 K)
# A mixed layer, then layers that thicken with depth to about 4 km.
LAYER_THICKNESS = np.concatenate([[70.0], np.geomspace(15.0, 500.0, 27)])  # m
DOUBLING_FORCING = 3.7  # W / m2

CARBON_PER_PPM = 2.124  # GtC
PREINDUSTRIAL_CO2 = 285.0  # ppm
PRIMARY_PRODUCTION = 60.0  # GtC / year
FERTILISATION = 0.3
VEGETATION_LIFETIME = 10.0  # years
SOIL_LIFETIME = 25.0  # years
AIR_SEA_LIFETIME = 9.0  # years
SURFACE_OCEAN_CAPACITY = 0.3  # GtC dissolved per GtC added to the air, at equilibrium
OCEAN_MIXING_LIFETIME = 35.0  # years

# (year, peak forcing in W / m2): pulses of plausible size, not a reconstruction.
ERUPTIONS = ((1883.5, -3.0), (1902.5, -1.2), (1963.5, -1.5), (1982.5, -1.5), (1991.5, -2.8))


@dataclass(frozen=True)
class ClimateHistory:
    """Each array is (run, year). The last three are what the budgets must balance."""

    temperature: np.ndarray  # K above 1850
    ocean_heat: np.ndarray  # J above 1850
    co2: np.ndarray  # ppm
    absorbed_energy: np.ndarray  # J, summed from the imbalance at the top of the atmosphere
    emitted_carbon: np.ndarray  # GtC
    stored_carbon: np.ndarray  # GtC above 1850, in the land and the ocean


def emissions(year: float) -> float:
    """Carbon emissions in GtC per year: exponential growth from 0.5 in 1850 to 8 in 2000."""
    return float(0.5 * 16.0 ** ((year - 1850) / 150))


def other_forcing(year: float, aerosol_scale: np.ndarray) -> np.ndarray:
    """Forcing in W / m2 from everything but CO2."""
    growth = (emissions(year) - 0.5) / 7.5
    solar = 0.08 * np.sin(2 * np.pi * (year - 1850) / 11)
    volcanic = sum(peak * np.exp(start - year) for start, peak in ERUPTIONS if year >= start)
    return (1.0 - 1.1 * aerosol_scale) * growth + solar + volcanic


def _heat_step(diffusivity: np.ndarray, feedback: np.ndarray, seconds: float) -> np.ndarray:
    """The inverse matrix of a backward Euler step, which is stable and conserves energy."""
    capacity = OCEAN_SHARE * WATER_HEAT_CAPACITY * LAYER_THICKNESS
    spacing = (LAYER_THICKNESS[1:] + LAYER_THICKNESS[:-1]) / 2
    difference = np.diff(np.eye(capacity.size), axis=0)
    exchange = difference.T @ (difference * (OCEAN_SHARE * WATER_HEAT_CAPACITY / spacing)[:, None])
    loss = 1e-4 * diffusivity[:, None, None] * exchange  # cm2 / s to m2 / s
    loss[:, 0, 0] += feedback
    return np.linalg.inv(np.diag(capacity) + seconds * loss)


def _carbon_rates(
    pools: np.ndarray, warming: np.ndarray, q10: np.ndarray, emitted: float
) -> np.ndarray:
    """GtC per year into the air, vegetation, soil, surface ocean and deep ocean."""
    air, vegetation, soil, surface, _ = pools
    log_ratio = np.log1p(air / (CARBON_PER_PPM * PREINDUSTRIAL_CO2))
    growth = PRIMARY_PRODUCTION * (1 + FERTILISATION * log_ratio)
    litter = PRIMARY_PRODUCTION + vegetation / VEGETATION_LIFETIME
    respiration = (PRIMARY_PRODUCTION + soil / SOIL_LIFETIME) * q10 ** (warming / 10)
    dissolving = (air - surface / SURFACE_OCEAN_CAPACITY) / AIR_SEA_LIFETIME
    sinking = surface / OCEAN_MIXING_LIFETIME
    into_air = emitted + respiration - growth - dissolving
    on_land = [growth - litter, litter - respiration]
    return np.stack([into_air, *on_land, dissolving - sinking, sinking])


def integrate(
    q10: np.ndarray, diffusivity: np.ndarray, sensitivity: np.ndarray, aerosol_scale: np.ndarray
) -> ClimateHistory:
    """Run every setting at once, from equilibrium in 1850."""
    step = 1 / STEPS_PER_YEAR
    seconds = step * SECONDS_PER_YEAR
    capacity = OCEAN_SHARE * WATER_HEAT_CAPACITY * LAYER_THICKNESS
    feedback = DOUBLING_FORCING / sensitivity
    solver = _heat_step(diffusivity, feedback, seconds)

    layers = np.zeros((q10.size, capacity.size))
    pools = np.zeros((5, q10.size))
    absorbed = np.zeros(q10.size)
    emitted = np.zeros(q10.size)
    records = []
    for year in YEARS:
        co2 = PREINDUSTRIAL_CO2 + pools[0] / CARBON_PER_PPM
        heat = EARTH_AREA * layers @ capacity
        records.append((layers[:, 0], heat, co2, absorbed, emitted, pools[1:].sum(axis=0)))
        for now in year + step * (np.arange(STEPS_PER_YEAR) + 0.5):
            doublings = np.log2(1 + pools[0] / (CARBON_PER_PPM * PREINDUSTRIAL_CO2))
            forcing = DOUBLING_FORCING * doublings + other_forcing(now, aerosol_scale)
            energy = layers * capacity
            energy[:, 0] += seconds * forcing
            layers = np.einsum("rij,rj->ri", solver, energy)
            absorbed = absorbed + EARTH_AREA * seconds * (forcing - feedback * layers[:, 0])
            pools = pools + step * _carbon_rates(pools, layers[:, 0], q10, emissions(now))
            emitted = emitted + step * emissions(now)
    return ClimateHistory(*(np.stack(series, axis=1) for series in zip(*records, strict=True)))

"""Standard test functions for emulators, each on the unit cube."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


def _stretch(u: np.ndarray, *ranges: tuple[float, float]) -> np.ndarray:
    low, high = np.transpose(ranges)
    return (low + u * (high - low)).T


def borehole(u: np.ndarray) -> np.ndarray:
    well, reach, upper, upper_head, lower, lower_head, length, conductivity = _stretch(
        u, (0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820),
        (1120, 1680), (9855, 12045),
    )  # fmt: skip
    ratio = np.log(reach / well)
    resistance = 1 + 2 * length * upper / (ratio * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (ratio * resistance)


def piston(u: np.ndarray) -> np.ndarray:
    mass, area, volume, spring, pressure, ambient, gas = _stretch(
        u, (30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360)
    )
    force = pressure * area + 19.62 * mass - spring * volume / area
    energy = pressure * volume * ambient / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy / swept**2))


def circuit(u: np.ndarray) -> np.ndarray:
    base1, base2, feedback, collector1, collector2, gain = _stretch(
        u, (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)
    )
    bias, load = 12 * base2 / (base1 + base2), gain * (collector2 + 9)
    total = (bias + 0.74) * load + 11.35 * feedback + 0.74 * feedback * load / collector1
    return total / (load + feedback)


def wing_weight(u: np.ndarray) -> np.ndarray:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = _stretch(
        u, (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18),
        (2.5, 6), (1700, 2500), (0.025, 0.08),
    )  # fmt: skip
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loading = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loading + area * paint


def ishigami(u: np.ndarray) -> np.ndarray:
    a, b, c = np.pi * (2 * u.T - 1)
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def friedman(u: np.ndarray) -> np.ndarray:
    a, b, c, d, e = u.T[:5]
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def wavy(u: np.ndarray) -> np.ndarray:
    return np.sin(1 / np.prod(0.7 * u + 0.3, axis=1))


def step(u: np.ndarray) -> np.ndarray:
    return (u[:, 0] + 0.3 * u[:, 1] > 0.55) + 0.5 * np.sin(3 * u[:, 1]) + 0.3 * u[:, 2] ** 2


def hill(u: np.ndarray) -> np.ndarray:
    return np.sin(4 * u[:, 0]) * (1 + u[:, 1]) + np.cos(3 * u[:, 2])


def rough(u: np.ndarray) -> np.ndarray:
    """Of 8 inputs that matter less and less: waves of every length, and a kink."""
    generator, total = np.random.default_rng(0), np.abs(u[:, 0] + u[:, 1] - u[:, 2] - 0.5)
    for frequency in np.geomspace(2, 60, 100):
        direction = generator.standard_normal(8) * 0.7 ** np.arange(8)
        total += np.sin(frequency * u @ direction + generator.uniform(0, 7)) / frequency**1.25
    return total


class Function(NamedTuple):
    mean: Callable[[np.ndarray], np.ndarray]
    inputs: int
    noise_sd: Callable[[np.ndarray], np.ndarray | float] = lambda _: 0.0

    def run(self, u: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return self.mean(u) + self.noise_sd(u) * generator.standard_normal(len(u))


FUNCTIONS = {
    "borehole": Function(borehole, 8),
    "piston": Function(piston, 7),
    "circuit": Function(circuit, 6),
    "wing weight": Function(wing_weight, 10),
    "Ishigami": Function(ishigami, 3),
    "Friedman": Function(friedman, 5),
    "noisy Friedman": Function(friedman, 8, lambda _: 1.0),
    "wavy": Function(wavy, 2),
    "step": Function(step, 3),
    "noisy hill": Function(hill, 3, lambda _: 0.1),
    "heteroscedastic": Function(hill, 3, lambda u: 0.02 + 0.5 * u[:, 0] ** 2),
}

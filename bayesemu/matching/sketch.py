"""A few of a map's cells, which judge a point as all of them would.

An emulator's means have few independent patterns, so those at a few hundred cells fix the rest, and
with them each component. Sums over the cells are estimated from the same ones (Horvitz and
Thompson 1952), and a cell that no run resembles is the more likely to be among them.
"""

from dataclasses import replace

import numpy as np

from bayesemu.matching.implausibility import Wave

CELLS = 256
PROBES = 96  # Points at which every cell is predicted. The last third check the sketch.
MOST_CHANGE = 0.1  # In any component, over its sd.


def _probes(wave: Wave, generator: np.random.Generator) -> np.ndarray:
    """Take each input's values from runs at random."""
    runs = wave.emulator_set.points().reindex(columns=wave.names)
    columns = [
        each.dropna().to_numpy() if each.notna().any() else [0.0] for _, each in runs.items()
    ]
    return np.stack([generator.choice(each, PROBES) for each in columns], axis=1)


def _sample(sizes: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Choose cells, half evenly and half by size. Return them and how many each stands for."""
    chances = np.minimum(CELLS / 2 * (1 / sizes.size + sizes / (sizes.sum() + 1e-300)), 1)
    chosen = np.flatnonzero(generator.random(sizes.size) < chances)
    return chosen, 1 / chances[chosen]


def sketch_of(wave: Wave) -> Wave | None:
    """Return a wave of fewer observations with the same implausibility, if there is one."""
    components = wave.components
    if components is None or components.used.size < 2 * CELLS:
        return None
    generator = np.random.default_rng(0)
    probes = _probes(wave, generator)
    fitted, checked = np.split(probes, [2 * PROBES // 3])
    mean, variance = (each[:, components.used] for each in wave.pooled(fitted))
    stated = (wave.observed.variance + wave.observed.discrepancy)[components.used]
    unit = np.sqrt(variance.mean(axis=0) + stated) + 1e-150
    centre = mean.mean(axis=0)
    departures = (mean - centre) / unit
    gap = (components.value - centre) / unit
    unexplained = gap - np.linalg.lstsq(departures.T, gap, rcond=1e-8)[0] @ departures
    chosen, counts = _sample(unexplained**2, generator)

    scores = (mean - centre) @ components.projection.T
    projection = np.linalg.lstsq(departures[:, chosen], scores, rcond=1e-10)[0].T
    offset = np.linalg.lstsq(projection, components.projection @ (components.value - centre))[0]
    sizes = counts * components.sizes[chosen]
    sizes *= (variance @ components.sizes).sum() / ((variance[:, chosen] @ sizes).sum() + 1e-300)
    alone = np.setdiff1d(np.arange(wave.observed.size), components.used)
    weights = np.append(counts * components.used.size / counts.sum(), np.ones(alone.size))
    fewer = replace(
        components,
        used=np.arange(chosen.size),
        value=centre[chosen] + unit[chosen] * offset,
        projection=projection / unit[chosen],
        sizes=sizes,
    )
    observed = wave.observed.take(np.append(components.used[chosen], alone))
    sketch = replace(wave, observed=observed, components=fewer, weights=weights)
    exact, found = (
        each.misfit(*one.pooled(checked))[0] for one, each in ((wave, components), (sketch, fewer))
    )
    return sketch if np.abs(found - exact).max() < MOST_CHANGE else None

"""Which inputs matter: Sobol indices and main effects, with the emulator's uncertainty."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from bayesemu.analysis.bank import Bank, Emulators
from bayesemu.design.space import Bounds, Space
from bayesemu.emulator.emulator import Emulator, posterior_of, runs_of
from bayesemu.errors import InputError, check_count
from bayesemu.limits import check_size
from bayesemu.runtime import float64

VALUES = 2**25  # Predicted values held at once.
JOINT_POINTS = 1024  # In one joint draw.
LEVELS, EFFECT_ROWS, DRAWN_EFFECT_ROWS = 16, 256, 16


@float64()
def sensitivity(
    emulator: Emulators,
    bounds: Bounds | None = None,
    *,
    samples: int | None = None,
    draws: int = 40,
    seed: int = 0,
) -> xr.Dataset:
    """Sobol indices `first` and `total` (input, ...), and `main_effect` (input, level, ...).

    A main effect is the mean output with one input held at `value`, less the overall mean. Each
    result has a `_sd`, from `draws` joint draws of the emulator. `bounds` is as in `history_match`.
    `samples` is rounded up to a power of 2: by default 8,192, or fewer for large outputs. The
    results of several emulators are flattened along one `output` dimension.
    """
    check_count("draws", draws, 2)
    check_count("seed", seed, 0)
    bank = Bank(emulator)
    space, cells = bank.space(bounds), sum(posterior_of(each).width for each in bank.emulators)
    size = len(space.names)
    if samples is None:
        samples = int(np.clip(VALUES // (2 * cells * (size + 2)), 128, 8192))
    check_count("samples", samples, 16)
    samples = 1 << (samples - 1).bit_length()
    check_size("This analysis", 3 * samples * (size + 2) * cells, "Lower `samples`, or use `at`.")
    if not space.varies.any():
        raise InputError("Every input is held at one value. Give some of them bounds.")
    generator = np.random.default_rng(seed)
    base = stats.qmc.Sobol(2 * size, rng=generator).random(samples)
    each = [_analyse(one, space, base, draws, generator) for one in bank.emulators]
    results = {name: np.concatenate([one[name] for one in each], axis=-1) for name in each[0]}

    shape: Any = runs_of(bank.emulators[0]).layout.cells
    if len(each) > 1:
        labels = [
            bank.label(at, cell)
            for at, one in enumerate(bank.emulators)
            for cell in range(posterior_of(one).width)
        ]
        shape = xr.DataArray(np.zeros(cells), {"output": labels})
    variables = {
        name: (
            ("input", "level")[: values.ndim - 1] + shape.dims,
            values.reshape(values.shape[:-1] + shape.shape),
        )
        for name, values in results.items()
    }
    held = space.values(np.tile(_levels()[:, None], size)).T
    coords = {"input": list(space.names), "value": (("input", "level"), held), **shape.coords}
    return xr.Dataset(variables, coords, {"samples": samples})


def _levels() -> np.ndarray:
    return (np.arange(LEVELS) + 0.5) / LEVELS


def _saltelli(base: np.ndarray) -> np.ndarray:
    """A, B, and A with each column in turn from B."""
    first, second = np.hsplit(base, 2)
    swapped = np.where(np.eye(first.shape[1], dtype=bool)[:, None], second, first)
    return np.concatenate([first, second, *swapped])


def _indices(values: np.ndarray, inputs: int) -> np.ndarray:
    """(2, inputs, cells), from the values at Saltelli's points. NaN where nothing varies."""
    blocks = (
        np.nan_to_num(values - values[0]).reshape(inputs + 2, -1, values.shape[1]).swapaxes(1, 2)
    )
    live = blocks.std(axis=(0, 2)) > 1e-13 * np.abs(np.nan_to_num(values[0]))
    result = np.full((2, inputs, values.shape[1]), np.nan)
    if live.any():
        blocks = blocks[:, live]
        found = stats.sobol_indices(
            func={"f_A": blocks[0], "f_B": blocks[1], "f_AB": blocks[2:]}, n=blocks.shape[2]
        )
        result[..., live] = [
            np.reshape(each, (-1, inputs)).T for each in (found.first_order, found.total_order)
        ]
    return result


def _swept(rows: np.ndarray, column: int) -> np.ndarray:
    points = np.tile(rows, (LEVELS, 1))
    points[:, column] = np.repeat(_levels(), len(rows))
    return points


def _effect(values: np.ndarray) -> np.ndarray:
    means = values.reshape(LEVELS, -1, values.shape[1]).mean(axis=1)
    return np.asarray(means - means.mean(axis=0))


def _analyse(
    emulator: Emulator, space: Space, base: np.ndarray, draws: int, generator: np.random.Generator
) -> dict[str, np.ndarray]:
    size = len(space.names)
    columns = [space.names.index(name) for name in runs_of(emulator).inputs.names]

    def mean(unit: np.ndarray) -> np.ndarray:
        return np.asarray(posterior_of(emulator).moments(space.values(unit)[:, columns], False)[0])

    def drawn(unit: np.ndarray) -> Iterator[np.ndarray]:
        batch = max(VALUES // (len(unit) * posterior_of(emulator).width), 1)
        for start in range(0, draws, batch):
            yield from posterior_of(emulator).sample(
                space.values(unit)[:, columns], False, min(batch, draws - start), generator
            )

    # Joint draws are affordable at only some of the points. Their spread about the mean's own
    # result at those points stands for the spread at all.
    few = _saltelli(base[: 1 << max((JOINT_POINTS // (size + 2)).bit_length() - 1, 4)])
    centre = _indices(mean(few), size)
    spread = np.sqrt(np.mean([(_indices(each, size) - centre) ** 2 for each in drawn(few)], axis=0))
    first, total = _indices(mean(_saltelli(base)), size)
    rows = base[:, :size]
    return {
        "first": first,
        "first_sd": spread[0],
        "total": total,
        "total_sd": spread[1],
        "main_effect": np.array(
            [
                _effect(mean(_swept(rows[: min(EFFECT_ROWS, len(rows) // 8)], at)))
                for at in range(size)
            ]
        ),
        "main_effect_sd": np.array(
            [
                np.std([*map(_effect, drawn(_swept(rows[:DRAWN_EFFECT_ROWS], at)))], axis=0)
                for at in range(size)
            ]
        ),
    }

"""What an emulator predicts at some inputs."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.errors import check_share, counted
from bayesemu.runtime import current_executor, float64, spread

if TYPE_CHECKING:
    from bayesemu.emulator.emulator import Emulator

TASK_VALUES, LEAST_TASK = 2**17, 32


class Prediction:
    """`mean` and `sd` are DataArrays (run, ...) with Y's labels. `Emulator.predict` makes one."""

    def __init__(self, emulator: Emulator, points: np.ndarray, keys: pd.Index, noise: bool) -> None:
        layout = emulator._runs.layout
        self._layout, self._pieces = layout, emulator._pieces
        self._points, self._keys, self._noise = points, keys, noise
        moments = partial(emulator._moments, noise=noise)
        if current_executor() is None:
            both = moments(points)
        else:
            size = max(TASK_VALUES // layout.cells.size, LEAST_TASK)
            both = np.hstack(spread(moments, np.split(points, range(size, len(points), size))))
        self.mean: xr.DataArray = layout.label(both[0], keys)
        self.sd: xr.DataArray = layout.label(both[1], keys)

    def quantile(self, probability: float) -> xr.DataArray:
        """The value that each output stays below with this probability."""
        check_share("probability", probability, 0.5)
        return self._quantiles(probability)[0]

    def interval(self, level: float = 0.95) -> tuple[xr.DataArray, xr.DataArray]:
        """The lower and upper ends of the central interval, from the exact quantiles."""
        check_share("level", level)
        lower, upper = self._quantiles((1 - level) / 2, (1 + level) / 2)
        return lower, upper

    def to_dataset(self, level: float = 0.95) -> xr.Dataset:
        """`mean`, `sd`, `lower` and `upper` together. Its `to_dataframe` is a tidy table."""
        lower, upper = self.interval(level)
        variables = {"mean": self.mean, "sd": self.sd, "lower": lower, "upper": upper}
        return xr.Dataset(variables, attrs={"level": level})

    @float64()
    def _quantiles(self, *probabilities: float) -> list[xr.DataArray]:
        # The mixtures are made again a chunk at a time, because together they may not fit.
        values = np.full((len(probabilities), len(self._points), self._layout.cells.size), np.nan)
        for _, cells, part in self._pieces:
            chunks = [
                [mixture.quantile(probability) for probability in probabilities]
                for mixture in part.mixtures(self._points, self._noise)
            ]
            values[..., cells] = np.concatenate(chunks, axis=1)
        return [self._layout.label(each, self._keys) for each in values]

    def __repr__(self) -> str:
        sizes = ", ".join(counted(size, str(dim)) for dim, size in self.mean.sizes.items())
        return f"Prediction of {sizes}: see .mean, .sd and .interval()"

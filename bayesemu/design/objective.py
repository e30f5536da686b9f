"""The one value of an emulator that a goal is about, as a function of a space."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.labels import locate
from bayesemu.data.outputs import Layout
from bayesemu.design.space import Space
from bayesemu.distributions.distribution import Part
from bayesemu.distributions.predictor import Request
from bayesemu.emulator.crashes import AVOIDED
from bayesemu.emulator.emulator import Emulator, crashes_of, predictive_of
from bayesemu.errors import InputError, check_choice, listing
from bayesemu.posterior.predictive import moments

Output = str | Mapping[str, Any] | None
SIGNS = {"minimum": 1.0, "maximum": -1.0}
AVOIDANCE = 1e6  # What a point that is likely to crash loses of any log score.


def cell_of(layout: Layout, output: Output) -> int:
    """Find the value that has this name, or these labels."""
    labels = {"output": output} if isinstance(output, str) else dict(output or {})
    if labels.get("output", "") == layout.cells.name and "output" not in layout.dims:
        del labels["output"]
    cells = layout.cells
    for dim, label in labels.items():
        check_choice("dimension of Y", dim, layout.dims)
        if (at := int(locate(pd.Index([label]), cells.get_index(dim))[0])) < 0:
            raise InputError(f"Y has no {dim} {label!r}. It has {listing(cells.get_index(dim))}.")
        cells = cells.isel({dim: at})
    if cells.size > 1:
        example = {str(dim): str(cells.get_index(dim)[-1]) for dim in cells.dims}
        raise InputError(
            f"A goal is about one value, and each run has {cells.size:,}. Choose it with `output`, "
            f"or --of, as in {example.pop('output') if [*example] == ['output'] else example!r}."
        )
    return int(cells.item())


class Objective:
    """Points are in the space's unit cube, and predictions are of the simulator without noise."""

    def __init__(self, emulator: Emulator, space: Space, output: Output) -> None:
        whole = predictive_of(emulator)
        cell = cell_of(whole.runs.layout, output)
        if not (holding := [(cells, piece) for cells, piece in whole.split() if cell in cells]):
            raise InputError("The emulator could not fit that output. Choose another.")
        ((cells, self._piece),) = holding
        self.space = space
        self.runs = whole.runs
        self.finished = self._piece.runs.x
        self._cell = np.flatnonzero(cells == cell)
        self._predictor = self._piece.marginal(Request(False, self._cell))
        self._crashes = crashes_of(emulator)

    def points(self, unit: np.ndarray) -> np.ndarray:
        return self.runs.inputs.match(self.space.frame(unit))[0]

    def parts(self, x: np.ndarray) -> list[Part]:
        return self._predictor(x).parts()

    def mean(self, x: np.ndarray) -> np.ndarray:
        return moments(self._piece, x, False, self._cell)[0][:, 0]

    def covariance(self, x: np.ndarray) -> np.ndarray:
        weights = np.zeros(self._piece.runs.width)
        weights[self._cell] = 1
        return self._piece.joint(x, False).pooled(weights)

    def is_avoided(self, x: np.ndarray) -> np.ndarray:
        return self._crashes.beyond(x, AVOIDED)

    def best_runs(self, sign: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the finished runs of the space, best first, and their predicted values.

        If it has none, the others stand in.
        """
        x = self.finished
        table = self.runs.inputs.frame(x)
        unit = np.full((len(x), len(self.space.names)), 0.5)
        inside = np.ones(len(x), bool)
        for at, (name, margin) in enumerate(zip(self.space.names, self.space.margins, strict=True)):
            if name in table:
                levels = {level: at for at, level in enumerate(self.space.levels.get(name, ()))}
                values = table[name].map(levels) if levels else table[name]
                unit[:, at] = margin.cdf(np.asarray(values, float))
                inside &= np.abs(unit[:, at] - 0.5) <= 0.5 + 1e-9
        unit = np.nan_to_num(unit, nan=0.5).clip(0, 1)
        if self.space.shares:
            unit = self.space.unit_of(self.space.box().values(unit)).clip(0, 1)
        inside &= self.space.allows(unit)
        rows = np.flatnonzero(inside if inside.any() else ~inside)
        values = self.mean(x)[rows]
        order = np.argsort(sign * values, kind="stable")
        return unit[rows[order]], values[order]

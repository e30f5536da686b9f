"""One value that an emulator predicts, such as an objective."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesemu.data.labels import locate
from bayesemu.data.outputs import Layout
from bayesemu.distributions.distribution import Distribution, Part
from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.emulator.emulator import Emulator, predictive_of, runs_of
from bayesemu.errors import InputError, check_choice, listing
from bayesemu.posterior.predictive import moments_at

LEAST_DF = 3.0
NEGLIGIBLE_NOISE = 0.02  # Of the runs' sd.


def output_names(emulator: Emulator) -> list[str]:
    if not isinstance(emulator, Emulator):
        raise InputError(f"emulator must be one fitted emulator, not {emulator!r}.")
    layout = runs_of(emulator).layout
    return [name or str(layout.cells.name or "y") for name in layout.by_output()]


def cell_of(layout: Layout, labels: Mapping[str, Any]) -> int:
    """Find the value that has these labels."""
    labels = dict(labels)
    if labels.get("output", "") == (layout.cells.name or "y") and "output" not in layout.dims:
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


class Response:
    """Points are the emulator's inputs. Predictions have no noise unless they are asked for it."""

    def __init__(self, emulator: Emulator, cell: int, draws: int | None = None) -> None:
        whole = predictive_of(emulator)
        if not (holding := [*whole.holding(np.array([cell]))]):
            raise InputError("The emulator could not fit that output. Choose another.")
        ((_, self.piece, self.within),) = holding
        self.cell = cell
        self.x, self.y = self.piece.runs.x, self.piece.runs.y[:, self.within[0]]
        self.spread = float(np.nanstd(self.y)) or 1.0
        self._request = Request(False, self.within, draws=draws)
        self._predictors: dict[bool, Predictor] = {}

    def predictor(self, noise: bool = False) -> Predictor:
        if noise not in self._predictors:
            self._predictors[noise] = self.piece.marginal(self._request._replace(noise=noise))
        return self._predictors[noise]

    def moments(self, x: np.ndarray, noise: bool = False) -> np.ndarray:
        return np.array(moments_at(self.predictor(noise), x))[..., 0]

    def mean_to_search(self, x: np.ndarray) -> np.ndarray:
        """A limit may clip the mean flat, so a trace of the latent mean breaks the ties."""

        def measure(rows: slice, predicted: Distribution) -> list[Any]:
            limited = [part for part in predicted.parts() if part.limits]
            free = (
                one.weight * one.transform.to_output(one.latent.moments()[0]) for one in limited
            )
            return [predicted.moments()[0] + 1e-9 * sum(free)]

        return self.predictor().tabulate(x, measure)[0, :, 0]

    def covariance(self, x: np.ndarray) -> np.ndarray:
        weights = np.zeros(self.piece.runs.width)
        weights[self.within] = 1
        return self.piece.joint(x, False).pooled(weights)

    def is_noisy(self) -> bool:
        noise = self.moments(self.x, True)[1] - self.moments(self.x)[1]
        return bool(np.median(noise) > (NEGLIGIBLE_NOISE * self.spread) ** 2)


def draws_of(parts: list[Part], nodes: int, errors: np.ndarray, picks: np.ndarray) -> np.ndarray:
    """Return draws (designs, nodes, draws) of predictions at so many nodes for each design.

    `errors` and `picks` (nodes or 1, draws) are normal scores, and the second chooses the part.
    Each design has the same ones, so that a function of the draws is smooth enough to search.
    """
    edges = np.cumsum([part.weight for part in parts])
    which = edges[:-1].searchsorted(special.ndtr(picks) * edges[-1])
    values = np.zeros(1)
    for at, part in enumerate(parts):
        mean, variance = (np.reshape(each, (-1, nodes, 1)) for each in part.latent.moments())
        df = max(part.latent.least_df(), LEAST_DF)
        t = -np.sign(errors) * special.stdtrit(df, special.ndtr(-np.abs(errors)))
        with np.errstate(over="ignore"):
            own = part.to_output(mean + np.sqrt(variance * (1 - 2 / df)) * t)
        values = np.where(which == at, own, values)
    return values

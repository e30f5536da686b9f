"""What an emulator from `KernelMixture` offers besides the usual."""

from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.emulator.emulator import Emulator
from bayesemu.errors import InputError, check_choice, counted
from bayesemu.inference import arviz_bridge
from bayesemu.posterior import combine
from bayesemu.posterior.part import Piece
from bayesemu.runtime import float64
from bayesemu.zoo.kernel_mixture.process import MixturePart


class MixtureEmulator(Emulator):
    @property
    def _parts(self) -> list[MixturePart]:
        return [cast(MixturePart, piece.part.plain) for piece in self._pieces]

    @property
    def waic(self) -> pd.DataFrame:
        """For each number of regions tried: WAIC and its `drop`, with standard errors."""
        tables = {part.runs.name: part.waic() for part in self._parts}
        return tables[""] if "" in tables else pd.concat(tables, names=["output"])

    @float64()
    def region_weights(self, X: Any) -> xr.DataArray:
        """(run, ..., region), summing to 1. Region 1 had the smallest errors."""
        points, keys = self._points(X)
        each = []
        for part in self._parts:
            labels = {"run": np.asarray(keys), "region": np.arange(1, part.regions.count + 1)}
            each.append(xr.DataArray(part.weights(points), labels).to_dataset(name="weight"))
        return combine.join(each, self._pieces)["weight"].fillna(0).transpose("run", ..., "region")

    @float64()
    def stages(self, output: str | None = None) -> dict[str, Any]:
        """ArviZ data of the "stationary" fit, the mixture of its "errors", and the "final" fit."""
        part = self._part(output)
        assert part.history is not None
        rows, cell = np.arange(part.runs.count), np.zeros(1, int)
        first, last = (
            combine.inference_groups(part.runs, [Piece(rows, cell, each)])
            for each in (part.history.stationary, part)
        )
        groups = {
            "stationary": first,
            "errors": part.error_groups(part.history.errors),
            "final": last,
        }
        return {name: arviz_bridge.inference_data(each) for name, each in groups.items()}

    def _part(self, output: str | None) -> MixturePart:
        """One output's part, if its regions were learned."""
        parts = {part.runs.name: part for part in self._parts}
        if output is not None:
            check_choice("output", output, filter(None, parts))
        part = self._parts[0] if output is None else parts[output]
        if part.history is None:
            raise InputError(
                "The regions were not learned from errors, so there is only one stage."
            )
        return part

    def _remarks(self) -> list[str]:
        return [
            f"One region{part.runs.subject}, so this is the stationary emulator."
            if part.regions.count == 1
            else f"{counted(part.regions.count, 'region')}{part.runs.subject}."
            for part in self._parts
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        table = self.waic.dropna(subset="waic")
        return {"WAIC of the mixture of errors, by number of regions": table} if len(table) else {}

    def _optimism(self) -> str:
        if not any(part.history and part.regions.count > 1 for part in self._parts):
            return ""
        return (
            "These scores are optimistic, because the regions were learned from the same "
            "leave-one-out errors. Use `cross_validate`, or a test set."
        )

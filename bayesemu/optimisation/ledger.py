"""A study's batches and the outcome of each run, which a folder keeps as they come."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.inputs import Inputs
from bayesemu.design.space import Space
from bayesemu.emulator.storage import FORMAT_VERSION
from bayesemu.errors import InputError, listing
from bayesemu.io.archive import read_tree, write_tree
from bayesemu.io.files import PathLike
from bayesemu.optimisation.running import Outcome


class Batch(NamedTuple):
    X: pd.DataFrame
    predicted: np.ndarray | None = None  # (runs, cells), by the emulator that chose them.


class Ledger:
    """Each file is written whole or not at all, so a study can be killed at any moment."""

    def __init__(self, folder: PathLike | None, space: Space) -> None:
        self.batches: list[Batch] = []
        self.outcomes: dict[int, Outcome] = {}
        self._space = space
        self._inputs = Inputs(space.names, {}, True, space.levels)
        self._folder = None if folder is None else Path(folder).expanduser()
        if self._folder is None:
            return
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder} ({error.strerror}).") from None
        while tree := self._read(f"batch-{len(self.batches) + 1}"):
            self.batches.append(self._opened(tree))
            for key in self.batches[-1].X.index:
                if tree := self._read(f"run-{key}"):
                    self.outcomes[key] = tree["outcome"]

    def _read(self, name: str) -> dict[str, Any] | None:
        path = self._folder and self._folder / f"{name}.nc"
        return read_tree(path, FORMAT_VERSION)[0] if path and path.exists() else None

    def _write(self, name: str, **tree: Any) -> None:
        if self._folder is not None:
            write_tree(self._folder / f"{name}.nc", tree, FORMAT_VERSION)

    def _described(self) -> list[Any]:
        levels = [[*self._space.levels.get(name, ())] for name in self._space.names]
        return [[*self._space.names], levels]

    def _opened(self, tree: dict[str, Any]) -> Batch:
        same = tree["inputs"] == self._described()
        if not (same and np.allclose(tree["quantiles"], self._space.quantiles(), 1e-9, 0)):
            raise InputError(
                f"{self._folder} holds a study of {listing(tree['inputs'][0])} within other "
                "bounds. Give the same bounds, or another folder."
            )
        keys = pd.RangeIndex(self.count, self.count + len(tree["x"]), name="run")
        types = self._space.frame(np.full((1, len(self._space.names)), 0.5)).dtypes
        return Batch(self._inputs.frame(tree["x"], keys).astype(types), tree["predicted"])

    @property
    def count(self) -> int:
        return sum(len(batch.X) for batch in self.batches)

    def plan(self, batch: Batch) -> None:
        self.batches.append(batch)
        space = {"inputs": self._described(), "quantiles": self._space.quantiles()}
        x = self._inputs.match(batch.X)[0]
        self._write(f"batch-{len(self.batches)}", x=x, predicted=batch.predicted, **space)

    def record(self, key: int, outcome: Outcome) -> None:
        self.outcomes[key] = outcome
        self._write(f"run-{key}", outcome=outcome)

    def forget_outcomes(self) -> None:
        for key in self.outcomes if self._folder else ():
            Path(str(self._folder), f"run-{key}.nc").unlink()
        self.outcomes.clear()

    def crashes(self) -> dict[int, str]:
        return {key: one for key, one in sorted(self.outcomes.items()) if isinstance(one, str)}

    def runs(self, batches: int) -> tuple[pd.DataFrame, xr.DataArray]:
        """Return the inputs and outputs of the first batches, with NaN for a run that crashed."""
        X = pd.concat([batch.X for batch in self.batches[:batches]])
        each = {key: one for key in X.index if not isinstance(one := self.outcomes[key], str)}
        first = next(iter(each.values()))
        if odd := [key for key, one in each.items() if one.dims != first.dims]:
            raise InputError(f"The simulator's outputs have other dimensions at run {odd[0]}.")
        keys = pd.Index([*each], name="run")
        Y = xr.concat([*each.values()], keys, join="outer", coords="minimal", compat="override")
        return X, Y.reindex(run=X.index)

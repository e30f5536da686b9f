"""A study's batches and the outcome of each run, which a folder keeps as they come."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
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
from bayesemu.io.files import PathLike, replacing
from bayesemu.optimisation.fingerprint import fingerprint
from bayesemu.optimisation.outcomes import GRADIENT, Outcome, joined


class PlannedRuns(NamedTuple):
    X: pd.DataFrame
    predicted: np.ndarray | None = None  # (runs, cells), by the emulator that chose them.
    change: float = np.nan  # The share by which more runs could then change the answer.


class Ledger:
    """A study's runs, on disk. Files are written atomically, so it can be killed at any time."""

    def __init__(
        self, folder: PathLike | None, space: Space, simulator: Any, fill_values: Any
    ) -> None:
        self.batches: list[PlannedRuns] = []
        self.outcomes: dict[int, Outcome] = {}
        self._gradients: dict[int, dict[str, float]] = {}  # By run, and by column.
        self._space = space
        self._simulator = simulator
        self._fingerprint = fingerprint(simulator)
        self._fill_values = fill_values
        self._joined: dict[int, tuple[xr.DataArray | None, dict[int, str]]] = {}  # By batches.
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
                    self._gradients[key] = tree.get("gradient", {})
        saved = (re.fullmatch(r"run-(\d+)\.nc", each.name) for each in self._folder.iterdir())
        if any(each and int(each[1]) >= self.count for each in saved):
            raise InputError(
                f"{folder} lacks batch-{len(self.batches) + 1}.nc, which has the inputs of some "
                "runs that it holds. Put that file back, or remove the later batches and runs."
            )

    def check_simulator(self, is_same: bool) -> None:
        """Refuse to add to the runs of another function, unless the user says it `is_same`."""
        saved = self._read("simulator")
        has_runs = not all(isinstance(one, str) for one in self.outcomes.values())
        if saved and has_runs and not is_same:
            known = saved["fingerprint"]
            if changed := [name for name in known if known[name] != self._fingerprint.get(name)]:
                crashed = [f"run-{key}.nc" for key in self.crashes()]
                again = f" To try a crashed run again, delete its file: {listing(crashed)}."
                raise InputError(
                    f"{self._folder} holds the runs of another simulator, which differs in "
                    f"{listing(changed, 4)}. Give another folder, or same_simulator=True if the "
                    f"change does not affect the results.{again * bool(crashed)}"
                )
            self._fingerprint = known
        self._write("simulator", fingerprint=self._fingerprint)

    def _forget_state(self) -> None:
        """Whatever changes while the simulator runs, such as a log or a cache, is no part of it."""
        now = fingerprint(self._simulator)
        kept = {name: own for name, own in self._fingerprint.items() if now.get(name) == own}
        if kept != self._fingerprint:
            self._fingerprint = kept
            self._write("simulator", fingerprint=kept)

    def _read(self, name: str) -> dict[str, Any] | None:
        path = self._folder and self._folder / f"{name}.nc"
        return read_tree(path, FORMAT_VERSION)[0] if path and path.exists() else None

    def _write(self, name: str, **tree: Any) -> None:
        if self._folder is not None:
            write_tree(self._folder / f"{name}.nc", tree, FORMAT_VERSION)

    def _described(self) -> list[Any]:
        levels = [[*self._space.levels.get(name, ())] for name in self._space.names]
        return [[*self._space.names], levels]

    def _opened(self, tree: dict[str, Any]) -> PlannedRuns:
        same = tree["inputs"] == self._described()
        if not (same and np.allclose(tree["quantiles"], self._space.quantiles(), 1e-9, 0)):
            raise InputError(
                f"{self._folder} holds a study of {listing(tree['inputs'][0])} within other "
                "bounds. Give the same bounds, or another folder."
            )
        keys = pd.RangeIndex(self.count, self.count + len(tree["x"]), name="run")
        types = self._space.frame(np.full((1, len(self._space.names)), 0.5)).dtypes
        X = self._inputs.frame(tree["x"], keys).astype(types)
        return PlannedRuns(X, tree["predicted"], float(tree.get("change", np.nan)))

    @property
    def count(self) -> int:
        return sum(len(batch.X) for batch in self.batches)

    def plan(self, batch: PlannedRuns) -> None:
        self._write_batch(len(self.batches) + 1, batch)
        self.batches.append(batch)

    def _write_batch(self, number: int, batch: PlannedRuns) -> None:
        space = {"inputs": self._described(), "quantiles": self._space.quantiles()}
        x = self._inputs.match(batch.X)[0]
        change = {} if np.isnan(batch.change) else {"change": np.array(batch.change)}
        self._write(f"batch-{number}", x=x, predicted=batch.predicted, **space, **change)

    def to_do(self) -> dict[int, pd.DataFrame]:
        """Give the inputs of each planned run that has no outcome, in whichever batch."""
        keys = ((batch.X, key) for batch in self.batches for key in batch.X.index)
        return {key: X.loc[[key]] for X, key in keys if key not in self.outcomes}

    def _tally(self, key: int) -> Path | None:
        return self._folder and self._folder / f"run-{key}.started"

    def deaths(self, key: int) -> int:
        """Count the times that a process ended while it was doing this run."""
        path = self._tally(key)
        return path.stat().st_size if path and path.exists() else 0

    def _set_deaths(self, key: int, count: int) -> None:
        if (path := self._tally(key)) and count:
            with replacing(path) as temporary:
                temporary.write_text("|" * count)
        elif path:
            path.unlink(missing_ok=True)

    @contextmanager
    def under_way(self, key: int) -> Iterator[None]:
        """Count a death beforehand, since a process that dies cannot."""
        before = self.deaths(key)
        self._set_deaths(key, before + 1)
        try:
            yield
        finally:
            self._set_deaths(key, before)

    def _write_run(self, key: int) -> None:
        self._write(f"run-{key}", outcome=self.outcomes[key], gradient=self._gradients[key])

    def record(self, key: int, outcome: Outcome) -> None:
        self._gradients[key] = {} if isinstance(outcome, str) else outcome.attrs.pop(GRADIENT, {})
        self.outcomes[key] = outcome
        try:
            self._write_run(key)
        except KeyboardInterrupt:  # The run took far longer than writing it does.
            self._write_run(key)
            raise
        self._set_deaths(key, 0)
        if self._folder:
            self._forget_state()

    def forget_outcomes(self) -> None:
        for key in self.outcomes if self._folder else ():
            Path(str(self._folder), f"run-{key}.nc").unlink()
        self.outcomes.clear()

    @contextmanager
    def safeguarded(self) -> Iterator[None]:
        """If a study without a folder fails, its runs are saved in a new one."""
        try:
            yield
        except BaseException as error:
            if self._folder is None and self.outcomes:
                self._folder = Path(tempfile.mkdtemp(prefix="bayesemu-study-"))
                for number, batch in enumerate(self.batches, 1):
                    self._write_batch(number, batch)
                for key in self.outcomes:
                    self._write_run(key)
                self._write("simulator", fingerprint=self._fingerprint)
                error.add_note(
                    f"The runs are saved. To carry on, give folder={str(self._folder)!r}."
                )
            if self._folder:
                self._forget_state()
            raise

    def _of_first(self, batches: int) -> tuple[xr.DataArray | None, dict[int, str]]:
        keys = [key for batch in self.batches[:batches] for key in batch.X.index]
        known = {key: self.outcomes[key] for key in keys if key in self.outcomes}
        if len(known) < len(keys):
            return joined(known, self._fill_values)
        if batches not in self._joined:
            self._joined = {batches: joined(known, self._fill_values)}
        return self._joined[batches]

    def crashes(self, batches: int | None = None) -> dict[int, str]:
        """Give the reason for each crash, in all the batches or in the first so many."""
        return self._of_first(batches or len(self.batches))[1]

    def runs(self, batches: int) -> tuple[pd.DataFrame, Any]:
        """Return the inputs and outputs of the first batches, with NaN for a run that crashed."""
        return pd.concat([batch.X for batch in self.batches[:batches]]), self._of_first(batches)[0]

    def gradients(self, keys: pd.Index) -> pd.DataFrame | None:
        """Return the gradients of these runs, if any of them has one."""
        table = pd.DataFrame([self._gradients.get(key, {}) for key in keys], keys)
        return (
            table.drop(index=[*self.crashes()], errors="ignore").reindex(keys)
            if table.size
            else None
        )

"""The result of history matching: the inputs that are not ruled out yet."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayesemu.data.inputs import Inputs
from bayesemu.data.summary import level_shares
from bayesemu.design.selection import farthest
from bayesemu.design.space import Constraint, Space
from bayesemu.display import as_html
from bayesemu.emulator.crashes import AVOIDED
from bayesemu.emulator.emulator import runs_of
from bayesemu.errors import InputError, check_count, counted, listing, warn
from bayesemu.io.files import PathLike
from bayesemu.matching import match_file
from bayesemu.matching.history import effective_width, history_of
from bayesemu.matching.implausibility import Region
from bayesemu.matching.sifting import Sifted, Survey, more_within, scores_of
from bayesemu.numerics import subsets
from bayesemu.numerics.subsets import Particles, Size
from bayesemu.runtime import float64

POOL = 20_000
ZOOMED = 0.3  # A plot closes in on an input of which less than this share is left.


class Match:
    """What is not ruled out yet (the NROY space). `history_match` makes one.

    Attributes:
        fraction: The share of the candidates' distribution that is left.
        fraction_error: Its Monte Carlo standard error.
        points: Up to a million that are left.
        ruled_out: The share that each observation of this wave would rule out alone, greatest
            first.
        cutoff: The greatest implausibility that is kept.

    Examples:
        >>> print(match.fraction, match.points.describe())
    """

    def __init__(self, region: Region, space: Space, sifted: Sifted, earlier: list[Size]) -> None:
        self._region = region
        self._space = space
        self._sifted = sifted
        self._survey, self._kept, size, self._best = sifted
        self._sizes = [*earlier, size]
        inputs = [runs_of(each).inputs for each in region.waves[-1].emulator_set.emulators]
        units = {name: unit for each in inputs for name, unit in each.units.items()}
        self._inputs = Inputs(space.names, units, True, space.levels)
        self.fraction, self.fraction_error = size
        self.cutoff = region.cutoff
        self.points: pd.DataFrame = space.frame(self._kept)
        labels = pd.Index(region.waves[-1].observed.labels, name="observation")
        shares = pd.Series(self._survey.ruled_out, labels, name="ruled_out")
        self.ruled_out: pd.Series = shares.sort_values(ascending=False, kind="stable")

    def _points(self, X: Any) -> tuple[np.ndarray, pd.Index]:
        """A table may leave out the inputs that every wave has settings of."""
        waves = self._region.waves
        known = set.intersection(*({*wave.observed.settings} for wave in waves))
        if known and isinstance(X, pd.DataFrame | Mapping):
            absent = {name: self.best[name].iloc[0] for name in known if name not in X}
            X = X.assign(**absent) if isinstance(X, pd.DataFrame) else {**X, **absent}
        return self._inputs.match(X)

    @property
    def best(self) -> pd.DataFrame:
        """The least implausible point that was found, as one row."""
        return self._space.frame(self._best[None])

    @property
    @float64()
    def history(self) -> pd.DataFrame:
        """A row for each wave, with the `fraction` that it left and its `fraction_error`.

        `runs` counts its new runs, and `on_target` is the share of them that really fit.
        `wrongly_ruled_out` has the keys of any runs that fit, but that its emulator rules out.
        """
        return history_of(self._region, self._sizes)

    @property
    def constrained(self) -> pd.Series:
        """The share of each input's range that is in effect ruled out, greatest first."""
        space = self._space
        left = np.array([*map(effective_width, space.in_box(self._kept).T)])
        if space.shares:  # Their sum leaves them far from uniform to begin with.
            left /= [*map(effective_width, space.in_box(self._survey.particles.unit).T)]
        shares = pd.Series((1 - left).clip(0), space.names, name="constrained")
        return shares[space.varies].rename_axis("input").sort_values(ascending=False, kind="stable")

    @float64()
    def implausibility(self, X: Any) -> xr.DataArray:
        """How badly each point misses the observations, in its worst wave.

        Args:
            X: The inputs (run, input): a table, a dict or an array.

        Returns:
            A number for each run. Up to the cutoff, it is not ruled out.

        Examples:
            >>> match.implausibility(X_new)
        """
        x, keys = self._points(X)
        values = self._region.implausibility(x)
        return xr.DataArray(values, [keys.rename("run")], name="implausibility")

    @float64()
    def implausibilities(self, X: Any) -> xr.DataArray:
        """How badly each point misses each of this wave's observations.

        Args:
            X: The inputs (run, input): a table, a dict or an array.

        Returns:
            An array (run, observation).

        Examples:
            >>> match.implausibilities(match.best)
        """
        x, keys = self._points(X)
        wave = self._region.waves[-1]
        coords = {"run": keys.rename("run"), "observation": wave.observed.labels}
        return xr.DataArray(wave.judged(x)[1], coords, name="implausibility")

    def allows(self, X: Any) -> xr.DataArray:
        """Whether every wave, and every constraint, leaves each point in.

        Args:
            X: The inputs (run, input): a table, a dict or an array.

        Returns:
            True or False for each run.

        Examples:
            >>> match.allows(X_new)
        """
        within = self.implausibility(X) <= self.cutoff
        return (within & self._region.permitted(self._points(X)[0])).rename("allowed")

    @float64()
    def next_design(self, runs: int, *, spread: bool = True, seed: int = 0) -> pd.DataFrame:
        """New runs inside what is left, and away from any crashes.

        Args:
            runs: How many.
            spread: Whether to keep them far from each other and from the runs done, which suits
                the next emulator but favours the rim. Without it they are random, and more fit.
            seed: Fixes the random numbers.

        Returns:
            Their inputs, with keys that follow on.

        Examples:
            >>> match.next_design(10)
        """
        check_count("runs", runs, 1)
        check_count("seed", seed, 0)
        if not len(self._kept):
            raise InputError(f"There is nowhere to put new runs. {self._conflict()}")
        generator = np.random.default_rng(seed)
        pool = generator.permutation(self._kept)[: max(POOL, 10 * runs)]
        if len(pool) < (wanted := max(subsets.PARTICLES // 2, 10 * runs)):
            pool = more_within(self._region, self._space, pool, 2 * wanted, generator)
        space = self._space
        emulator_set = self._region.waves[-1].emulator_set
        safe = ~emulator_set.near_crashes(space.values(pool), space.names, AVOIDED)
        if safe.sum() < runs:
            warn("Nearly all that is left is near runs that crashed, so new ones may too.")
        else:
            pool = pool[safe]
        pool = space.snapped(pool)
        done = pd.concat([each.X for each in emulator_set.emulators])
        first = int(done.index.max()) + 1 if done.index.dtype.kind in "iu" else 0
        if not spread:
            return space.frame(pool[generator.choice(len(pool), runs, replace=False)], first)
        done = done.drop_duplicates()
        existing = np.zeros((0, pool.shape[1]))
        comparable = set(self._space.names) <= set(done) and len(done := done.dropna())
        if comparable and (allowed := self.allows(done).values).any():
            existing = self._space.unit(done[allowed])
        # Distances count in the region's own extent, or its narrow sides would be neglected.
        scale = self._space.varies / np.maximum(pool.std(axis=0), 1e-12)
        classes = pool[:, [space.names.index(name) for name in space.levels]]
        return space.frame(pool[farthest(pool * scale, existing * scale, runs, classes)], first)

    def save(self, path: PathLike) -> None:
        """Write one file with every wave and its emulators, which `bayesemu.load` opens.

        A constraint that is a function must be given to `load` again.

        Args:
            path: The file.

        Examples:
            >>> match.save("wave1.nc")
        """
        *earlier, size = self._sizes
        survey = [*self._survey.particles, self._survey.ruled_out]
        results = {"survey": survey, "kept": self._kept, "size": size, "best": self._best}
        match_file.write(path, self._region, self._space, **results, earlier_sizes=earlier)

    def _conflict(self) -> str:
        each = self.implausibilities(self.best)[0].to_series().sort_values(ascending=False)
        worst = each[each > max(self.cutoff, 0.8 * each.iloc[0])]
        where = ", ".join(
            f"{name}={value if isinstance(value, str) else format(value, '.4g')}"
            for name, value in self.best.iloc[0].items()
        )
        misses = [f"{name} ({value:.3g})" for name, value in worst.items()]
        missed = listing(misses) or "an earlier wave"
        return (
            f"Nothing is left. The least implausible point is {where}, with "
            f"{self.implausibility(self.best).item():.3g} against a cutoff of {self.cutoff:g}. In "
            f"conflict there: {missed}. Check those observations, their discrepancy, and the "
            "bounds."
        )

    def __repr__(self) -> str:
        if not len(self._kept):
            return self._conflict()
        wave = self._region.waves[-1]
        how = "together" if wave.multivariate else "one by one"
        how = f"as {counted(wave.components.count, 'component')}" if wave.components else how
        return (
            f"{100 * self.fraction:.3g}% of the space is left (± {100 * self.fraction_error:.2g}%) "
            f"after {counted(len(self._region.waves), 'wave')}, at a cutoff of {self.cutoff:g}.\n"
            f"The last wave used {wave.observed.in_words()}, {how}.\n"
            f"{self.ruled_out.index[0]} rules out most: {self.ruled_out.iloc[0]:.1%} by itself."
        )

    def _repr_html_(self) -> str:
        return as_html(repr(self).splitlines(), what_is_left(self))


def what_is_left(match: Match) -> pd.DataFrame:
    """Each input's range, or each level's share."""
    numbers = match.points.select_dtypes("number")
    constrained = match.constrained
    rows = {}
    for name, column in match.points.items():
        if name in numbers:
            ends = column.quantile([0, 0.5, 1]).set_axis(["min", "median", "max"])
            best = {"least implausible": match.best[name].item()}
            best["constrained"] = constrained.get(name)
            rows[name] = {**ends, **best, "units": match._inputs.units.get(str(name), "")}
        else:
            shares = level_shares(column.to_frame())
            rows |= {level: {"share": each} for level, each in shares.items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("input")


def opened(path: PathLike, tree: Mapping[str, Any], constraint: Constraint | None) -> Match:
    """Rebuild a match from what a saved file holds."""
    region, space = match_file.read(path, tree, constraint)
    unit, scores, ruled_out = tree["survey"]
    survey = Survey(Particles(unit, scores), ruled_out)
    sifted = Sifted(survey, tree["kept"], Size(*tree["size"]), tree["best"])
    return Match(region, space, sifted, [Size(*each) for each in tree["earlier_sizes"]])


class Surveyed(NamedTuple):
    """What plots need. Points are in the unit cube."""

    space: Space
    inputs: Inputs
    window: np.ndarray  # (2, inputs): a box about what is left.
    kept: np.ndarray
    scored: Particles  # From all over the window.


def surveyed(match: Match, count: int) -> Surveyed:
    """Give plots about `count` NROY points or more. The window closes in on narrow inputs."""
    space, region, kept = match._space, match._region, match._kept
    generator = np.random.default_rng(0)
    if 0 < len(kept) < count / 2:
        kept = more_within(region, space, kept, count, generator)
    window = np.outer([0.0, 1.0], np.ones(len(space.names)))
    if len(kept):
        width = np.ptp(kept, axis=0) + 1e-12
        narrow = (width < ZOOMED) & ~np.isin(range(width.size), [*space.discrete])
        narrow &= ~np.isin(space.names, [name for names, _ in space.sums for name in names])
        closer = np.clip([kept.min(axis=0) - width / 3, kept.max(axis=0) + width / 3], 0, 1)
        window = np.where(narrow, closer, window)
    even = scipy.stats.qmc.Sobol(len(space.names), rng=generator).random(4 * count)
    unit = np.vstack([window[0] + even * np.ptp(window, axis=0), kept[:count]])
    scored = Particles(space.in_box(unit), scores_of(region, space, unit))
    return Surveyed(space.box(), match._inputs, window, space.in_box(kept), scored)

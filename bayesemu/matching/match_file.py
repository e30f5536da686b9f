"""A match as plain data: every wave with its emulators, and the bounds."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bayesemu import __version__
from bayesemu.design.discrete import Discrete
from bayesemu.design.space import Constraint, Range, Space, Tabulated, tabulated
from bayesemu.emulator import storage, user_code
from bayesemu.emulator.emulator import tree_of
from bayesemu.errors import InputError
from bayesemu.io.archive import write_tree
from bayesemu.io.files import PathLike
from bayesemu.matching.implausibility import Region, Wave
from bayesemu.misfit.components import Components
from bayesemu.observations.emulator_set import EmulatorSet
from bayesemu.observations.table import Places, Table


def _observed_tree(wave: Wave) -> dict[str, Any]:
    table = wave.observed._asdict() | {"places": wave.observed.places._asdict()}
    components = wave.components and asdict(wave.components)
    return {"observed": table, "components": components, "weights": wave.weights}


def _observed(tree: Mapping[str, Any]) -> dict[str, Any]:
    table = tree["observed"]
    return {
        "observed": Table(**table | {"places": Places(**table["places"])}),
        "components": tree["components"] and Components(**tree["components"]),
        "weights": tree["weights"],
    }


def _wave_tree(wave: Wave) -> dict[str, Any]:
    emulators = [tree_of(each) for each in wave.emulator_set.emulators]
    if user_code.pieces_of_code([each[key] for each in emulators for key in storage.CODE_KEYS]):
        raise InputError(
            "An emulator of this match has code of your own, and a file holds no code. Save the "
            "emulator, and match again after loading it."
        )
    return {
        "emulators": emulators,
        "names": wave.emulator_set.names,
        "noise": wave.emulator_set.noise,
        "cutoff": wave.cutoff,
        "rank": wave.rank,
        "constraint": True if callable(wave.constraint) else wave.constraint,  # True marks code.
        "multivariate": wave.multivariate,
        **_observed_tree(wave),
        "sketch": wave.sketch and _observed_tree(wave.sketch),
    }


def _margin_tree(margin: Any) -> Any:
    if isinstance(margin, Discrete):
        return asdict(margin)
    if isinstance(margin, Range):
        return [margin.low, margin.high, margin.log]
    return tabulated(margin).quantiles


def write(path: PathLike, region: Region, space: Space, **results: Any) -> None:
    bounds = [*map(_margin_tree, space.margins)]
    waves = [*map(_wave_tree, region.waves)]
    tree = {"written_by": __version__, "waves": waves, "names": space.names, "bounds": bounds}
    tree["sums"] = space.sums
    write_tree(path, tree | results, storage.FORMAT_VERSION)


def _bounds(saved: Any) -> Any:
    if isinstance(saved, Mapping):
        return Discrete(saved["values"], saved["chances"], tuple(saved["levels"]))
    if isinstance(saved, np.ndarray):
        return Tabulated(saved)
    low, high, log = saved
    ends = (low, high, "log") if log else (low, high)
    return low if low == high else ends


def read(
    path: PathLike, tree: Mapping[str, Any], constraint: Constraint | None
) -> tuple[Region, Space]:
    if (constraint is None) == any(each["constraint"] is True for each in tree["waves"]):
        raise InputError(
            f"{path} was made with a constraint, and a file holds no code. Open it from Python, "
            "with be.load(path, constraint=...)."
            if constraint is None
            else f"{path} lacks no constraint. Give yours to the next wave instead."
        )
    names = tuple(tree["names"])
    waves = []
    for each in tree["waves"]:
        emulators = [storage.from_tree(one) for one in each["emulators"]]
        emulator_set = EmulatorSet(emulators, each["noise"])
        emulator_set.names = each["names"]
        own = constraint if each["constraint"] is True else each["constraint"]
        settings = {name: each[name] for name in ("cutoff", "rank", "multivariate")}
        wave = Wave(emulator_set, constraint=own, names=names, **settings, **_observed(each))
        sketch = each["sketch"] and replace(wave, **_observed(each["sketch"]))
        waves.append(replace(wave, sketch=sketch))
    bounds = dict(zip(names, map(_bounds, tree["bounds"]), strict=True))
    sums = tree["sums"] and [(tuple(own), total) for own, total in tree["sums"]]
    return Region(names, tuple(waves)), Space(bounds, waves[-1].constraint, True, sums)

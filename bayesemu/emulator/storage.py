"""Saved emulators: the model's options, the runs, and the draws of each part.

Everything else is computed again on loading. A change to what a model makes of the same options
and runs therefore needs a new format version, with a migration here.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesemu import __version__
from bayesemu.data.archive import damaged, read_tree, write_tree
from bayesemu.data.files import PathLike
from bayesemu.data.inputs import Inputs
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.errors import InputError
from bayesemu.inference.options import Candidate, Choice, FitOptions
from bayesemu.runtime import float64

if TYPE_CHECKING:
    from bayesemu.emulator.emulator import Emulator
    from bayesemu.emulator.model import Model

FORMAT_VERSION = 1


def to_tree(emulator: Emulator) -> dict[str, Any]:
    runs, model = emulator._runs, emulator.model
    parts = {piece.cells[0]: piece.part for piece in emulator._pieces}
    every = [parts.get(cells[0]) for cells, _ in runs.split(model._together(runs.layout))]
    return {
        "written_by": __version__,
        "model": emulator.model._name,
        "model_options": emulator.model._options_tree(),
        "fit_options": asdict(emulator._options),
        "reason": emulator.reason,
        "candidates": [list(each) for each in emulator._choice.candidates],
        "warnings": emulator.warnings,
        "x": runs.x,
        "y": runs.y,
        "run": runs.keys,
        "known_variance": runs.known_variance,
        "inputs": asdict(runs.inputs),
        "layout": vars(runs.layout),
        "parts": [part and part.to_tree() for part in every],
    }


def from_tree(kind: type[Model], tree: Mapping[str, Any]) -> Emulator:
    inputs = Inputs(**{**tree["inputs"], "names": tuple(tree["inputs"]["names"])})
    keys, layout = pd.Index(tree["run"]).infer_objects(), Layout(**tree["layout"])
    runs = Runs(tree["x"], tree["y"], keys, inputs, layout, tree["known_variance"])
    with float64():
        model, options = (
            kind._from_options(tree["model_options"]),
            FitOptions(**tree["fit_options"]),
        )
        candidates = tuple(Candidate(*each) for each in tree.get("candidates", ()))
        choice = Choice(tree["reason"], candidates)
        return model._assemble(runs, options, tree["parts"], choice, tree["warnings"])


def save(emulator: Emulator, path: PathLike) -> None:
    write_tree(path, to_tree(emulator), FORMAT_VERSION)


def read(path: PathLike, models: Mapping[str, type[Model]]) -> Emulator:
    tree, _ = read_tree(path, FORMAT_VERSION)
    if tree.get("model") not in models:
        raise InputError(
            f"{path} holds a {tree.get('model')!r} model, which this bayesemu lacks. It was "
            f"written by version {tree.get('written_by')}: upgrade bayesemu to open it."
        )
    try:
        return from_tree(models[tree["model"]], tree)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from None

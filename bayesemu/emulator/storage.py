"""Saved emulators: the model's options, the runs, and the draws of each piece.

Everything else is computed again on loading. A change to what a model makes of the same options
and runs therefore needs a new format version, with a migration here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from bayesemu import __version__
from bayesemu.data.archive import damaged, read_tree
from bayesemu.data.files import PathLike
from bayesemu.data.inputs import Inputs
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.emulator import fitting
from bayesemu.emulator.description import MODELS, Description
from bayesemu.errors import InputError
from bayesemu.inference.options import Candidate, Choice, FitOptions
from bayesemu.posterior.joined import Joined
from bayesemu.runtime import float64

FORMAT_VERSION = 1


def to_tree(
    model: Description, posterior: Joined, options: FitOptions, choice: Choice, notes: Sequence[str]
) -> dict[str, Any]:
    runs = posterior.runs
    return {
        "written_by": __version__,
        "model": model._name,
        "model_options": model._options_tree(),
        "fit_options": asdict(options),
        "reason": choice.reason,
        "candidates": [list(each) for each in choice.candidates],
        "warnings": notes,
        "x": runs.x,
        "y": runs.y,
        "run": runs.keys,
        "known_variance": runs.known_variance,
        "inputs": asdict(runs.inputs),
        "layout": vars(runs.layout),
        "parts": posterior.to_tree(),
    }


def from_tree(kind: type[Description], tree: Mapping[str, Any]) -> Any:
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
        posterior = fitting.restore(model, runs, options, tree["parts"])
    return fitting.emulator_of(model, posterior, options, choice, tree["warnings"])


def read(path: PathLike) -> Any:
    tree, _ = read_tree(path, FORMAT_VERSION)
    if tree.get("model") not in MODELS:
        raise InputError(
            f"{path} holds a {tree.get('model')!r} model, which this bayesemu lacks. It was "
            f"written by version {tree.get('written_by')}: upgrade bayesemu to open it."
        )
    try:
        return from_tree(MODELS[tree["model"]], tree)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from None

"""Saved emulators: the model's options, the runs, the draws, and what rules of thumb decided.

Everything else is computed again on loading. A change to what a model makes of those therefore
needs a new format version, and a step in `migrations.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesemu import __version__
from bayesemu.data.inputs import Inputs
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.emulator import fitting, user_code
from bayesemu.emulator.description import (
    Description,
    kind_of,
    model_from_tree,
)
from bayesemu.inference.options import Candidate, Choice, FitOptions
from bayesemu.io.archive import write_tree
from bayesemu.io.files import PathLike
from bayesemu.posterior.joined import Joined
from bayesemu.runtime import float64

FORMAT_VERSION = 4
CODE_KEYS = ("model", "model_options")


def to_tree(
    model: Description, posterior: Joined, options: FitOptions, choice: Choice, notes: Sequence[str]
) -> dict[str, Any]:
    runs = posterior.runs
    return {
        "written_by": __version__,
        "model": kind_of(model),
        "model_options": model._options_tree(),
        "fit_options": asdict(options),
        "reason": choice.reason,
        "candidates": [list(each) for each in choice.candidates],
        "warnings": notes,
        "x": runs.x,
        "y": runs.y,
        "run": runs.keys,
        "known_variance": runs.known_variance,
        "gradients": runs.gradients,
        "limits": [[name, np.array(ends)] for name, ends in runs.limits.items()],
        "guessed_limits": [*runs.guessed],
        "bounds_means": runs.bounds_means,
        "inputs": asdict(runs.inputs),
        "layout": vars(runs.layout),
        "parts": posterior.to_tree(),
    }


def runs_from_tree(tree: Mapping[str, Any]) -> Runs:
    given = tree["inputs"]
    levels = {name: tuple(own) for name, own in given["levels"].items()}
    inputs = Inputs(tuple(given["names"]), given["units"], given["named"], levels)
    limits = {name: tuple(ends) for name, ends in tree["limits"]}
    keys = pd.Index(tree["run"]).infer_objects()
    layout = Layout(**tree["layout"])
    runs = Runs(tree["x"], tree["y"], keys, inputs, layout, tree["known_variance"])
    runs = replace(runs, bounds_means=tree["bounds_means"], gradients=tree["gradients"])
    return replace(runs, limits=limits, guessed=tuple(tree["guessed_limits"]))


@float64()
def from_tree(tree: Mapping[str, Any], kind: type[Description] | None = None) -> Any:
    """Pickling gives the model's class too, which makes another process import it."""
    model = model_from_tree(kind or tree["model"], tree["model_options"])
    options = FitOptions(**tree["fit_options"])
    choice = Choice(tree["reason"], tuple(Candidate(*each) for each in tree["candidates"]))
    posterior = fitting.restore(model, runs_from_tree(tree), options, tree["parts"])
    return fitting.emulator_of(model, posterior, options, choice, tree["warnings"])


def write(path: PathLike, tree: dict[str, Any], posterior: Joined) -> None:
    code = {key: tree[key] for key in CODE_KEYS}
    if user_code.pieces_of_code(code):
        with float64():
            tree = tree | user_code.with_marks(code)
            tree["log_likelihood"] = posterior.log_likelihood()
    write_tree(path, tree, FORMAT_VERSION)

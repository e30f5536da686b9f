"""Saved emulators: the model's options, the runs, the draws, and what rules of thumb decided.

Everything else is computed again on loading. A change to what a model makes of those therefore
needs a new format version.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bayesemu import __version__
from bayesemu.data.inputs import Inputs
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.emulator import fitting, user_code
from bayesemu.emulator.description import (
    MODELS,
    Description,
    kind_of,
    model_from_tree,
    model_to_tree,
)
from bayesemu.errors import InputError, listing
from bayesemu.inference.options import Candidate, Choice, FitOptions
from bayesemu.io.archive import damaged, write_tree
from bayesemu.io.files import PathLike
from bayesemu.posterior.joined import Joined
from bayesemu.runtime import float64

# Version 2 added kernels, forcings, levels, limits and marks for users' code. Version 3 added what
# rules of thumb decided, which for older files `format_2.py` decides again. Each version only adds
# keys, so no file needs a migration.
FORMAT_VERSION = 3
CODE_KEYS = ("model", "model_options")
LIKELIHOOD_ROUNDING = 0.01  # Machines differ this much over a nearly singular matrix.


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
        "limits": [[name, np.array(ends)] for name, ends in runs.limits.items()],
        "inputs": asdict(runs.inputs),
        "layout": vars(runs.layout),
        "parts": posterior.to_tree(),
    }


def from_tree(kind: str | type[Description], tree: Mapping[str, Any]) -> Any:
    given = tree["inputs"]
    levels = {name: tuple(own) for name, own in given.get("levels", {}).items()}
    inputs = Inputs(tuple(given["names"]), given["units"], given["named"], levels)
    limits = {name: tuple(ends) for name, ends in tree.get("limits", ())}
    keys = pd.Index(tree["run"]).infer_objects()
    layout = Layout(**tree["layout"])
    runs = Runs(tree["x"], tree["y"], keys, inputs, layout, tree["known_variance"], limits=limits)
    with float64():
        model = model_from_tree(kind, tree["model_options"])
        options = FitOptions(**tree["fit_options"])
        candidates = tuple(Candidate(*each) for each in tree.get("candidates", ()))
        choice = Choice(tree["reason"], candidates)
        posterior = fitting.restore(model, runs, options, tree["parts"])
    return fitting.emulator_of(model, posterior, options, choice, tree["warnings"])


def write(path: PathLike, tree: dict[str, Any], posterior: Joined) -> None:
    code = {key: tree[key] for key in CODE_KEYS}
    if user_code.pieces_of_code(code):
        with float64():
            tree = tree | user_code.with_marks(code)
            tree["log_likelihood"] = posterior.log_likelihood()
    write_tree(path, tree, FORMAT_VERSION)


def opened(path: PathLike, tree: dict[str, Any], given: Any) -> Any:
    """Make the emulator from what a saved file holds, and any code that the user has given."""
    if isinstance(tree.get("model"), str) and tree["model"] not in MODELS:
        raise InputError(
            f"{path} holds a {tree.get('model')!r} model, which this bayesemu lacks. It was "
            f"written by version {tree.get('written_by')}: upgrade bayesemu to open it."
        )
    saved = {key: tree.get(key) for key in CODE_KEYS}
    if not (marks := user_code.pieces_of_code(saved)):
        try:
            return from_tree(tree["model"], tree)
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path, error) from None
    names = [mark["name"] for mark in marks]
    tree |= user_code.with_code(saved, _needed_code(path, names, given))
    wrong = f"The model that was given is not the one that {path} was fitted with, {listing(names)}"
    try:
        emulator = from_tree(tree["model"], tree)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{wrong}: {error}") from error
    found = emulator.log_likelihood
    expected = tree["log_likelihood"]
    if not abs(found - expected) <= LIKELIHOOD_ROUNDING + 1e-7 * abs(expected):
        raise InputError(
            f"{wrong}: the runs' log likelihood is {found:.6g}, and was {expected:.6g}. Give the "
            "same code, or fit again."
        )
    return emulator


def _needed_code(path: PathLike, names: list[str], given: Any) -> list[Any]:
    holding = model_to_tree(given) if isinstance(given, Description) else [given]
    found = user_code.pieces_of_code(holding)
    if len(found) != len(names):
        has_name = len(names) == 1 and names[0].isidentifier()
        example = names[0] if has_name else "the_model_that_was_fitted"
        raise InputError(
            f"{path} was fitted with code of your own, {listing(names)}, and a file holds no code. "
            f"Open it from Python, with be.load(path, model={example})."
        )
    return found

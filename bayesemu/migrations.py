"""All that is known of older file formats. Each step fills in what the next format requires.

The thresholds in this file are those of format 2, and must not follow `rules.py`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.emulator import fitting, storage
from bayesemu.emulator.binding import Binding, TransformedBinding
from bayesemu.emulator.description import Description, model_from_tree, model_to_tree
from bayesemu.emulator.wrapper import inheriting
from bayesemu.errors import noting_warnings
from bayesemu.runtime import float64
from bayesemu.zoo import SharedComponents
from bayesemu.zoo.adaptive_gp.shape import spans_decades
from bayesemu.zoo.field_pca.components import score_runs
from bayesemu.zoo.field_pca.model import FieldBinding
from bayesemu.zoo.local_gp import plan
from bayesemu.zoo.local_gp.binding import LocalBinding
from bayesemu.zoo.replicated.model import ReplicatedBinding
from bayesemu.zoo.replicated.noise import some_rows
from bayesemu.zoo.stack.binding import StackBinding

Tree = dict[str, Any]


@float64()
def upgrade_emulator(tree: Tree, version: int) -> Tree:
    """Change the tree in place. Any code of the user's must be in it already."""
    _fill(tree, candidates=[], limits=[], gradients=None)
    # Only `be.fit` guesses limits, and only these.
    guessable = [name for name, ends in tree["limits"] if {*ends} <= {0, 1, 100, np.inf}]
    _fill(tree, guessed_limits=guessable if tree["reason"] else [], bounds_means=False)
    if version == storage.FORMAT_VERSION:
        return tree
    _fill(tree["inputs"], levels={})
    for fit in _process_trees(tree["parts"]):
        _fill(fit, statistics={}, normal=None, widening=1.0, defaults={})
        fit["statistics"] = fit["statistics"] or {}
        if fit["normal"]:  # It showed each of its distinct draws so many times.
            fit["normal"]["stride"] = fit["normal"].pop("repeats", 1)
    # Each file predicts as the release that wrote it did. Only `be.fit` gave a reason.
    allowed = version == 3 and bool(tree["reason"])
    tree["fit_options"] |= {"widen_beyond": allowed, "couple_outputs": allowed}
    model = model_from_tree(tree["model"], tree["model_options"])
    runs = storage.runs_from_tree(tree)
    if version < 3:
        with noting_warnings(silent=True):
            _decide_pieces(model, runs, tree["parts"])
    elif isinstance(model, SharedComponents):
        _drop_plain_fits(model, runs, tree)
    return tree


def _fill(tree: Tree, **defaults: Any) -> None:
    tree.update(defaults | tree)


def _process_trees(tree: Any) -> Iterator[Tree]:
    if isinstance(tree, dict) and {"values", "jitter"} <= tree.keys():
        yield tree
    elif isinstance(tree, dict | list):
        for each in tree.values() if isinstance(tree, dict) else tree:
            yield from _process_trees(each)


def _drop_plain_fits(model: SharedComponents, runs: Runs, tree: Tree) -> None:
    """In format 3 each shared output had a fit too, and `priors` and `fixed` missed the scores."""
    names = [*runs.layout.by_output()]
    *plain, shared = tree["parts"]
    alone = [
        one for name, one in zip(names, plain, strict=True) if name not in (model.outputs or names)
    ]
    tree["parts"] = [*alone, shared]
    inner = model_to_tree(inheriting(model.model, model))
    tree["model_options"] |= {"model": inner, "priors": {}, "fixed": {}}
    tree["log_likelihood"] = None  # It was that of the plain fits, so it can check no user's code.


def _decide_pieces(model: Description, runs: Runs, trees: list[Any]) -> None:
    for (_, _, piece), tree in zip(fitting.split(model, runs), trees, strict=True):
        if tree:
            _decide(fitting.bind(model, piece), tree)


def _decide(binding: Binding, tree: Tree) -> None:
    """Apply the rules of thumb of format 2, and record what they decide."""
    runs = binding.runs
    if isinstance(binding, TransformedBinding):
        _decide(binding.inner, tree)
    elif isinstance(binding, StackBinding):
        tree["held_out"] = [one and one.get("of_logarithms", one) for one in tree["held_out"]]
        for model, member in zip(binding.models, tree["members"], strict=True):
            if member:
                _decide(fitting.bind(model, runs), member)
    elif isinstance(binding, FieldBinding):
        _fill(tree["coefficients"], pooled_log_sd=1.0)
        _decide_pieces(binding.inner, score_runs(runs, tree["scores"]), tree["parts"])
    elif isinstance(binding, ReplicatedBinding):
        _fill(tree, told=binding.takes_known_variance, widening=1.0)
        if tree["noise"]:
            tree["noise"]["rows"] = some_rows(binding.points, 500)
        _decide(fitting.bind(binding.inner, binding.points.means), tree["means"])
    else:
        tree["logged"] = spans_decades(runs.x, (8.0, 0.5)).tolist()
    if isinstance(binding, LocalBinding):
        tree["plan"] = _local_plan(binding, tree)


def _local_plan(binding: LocalBinding, tree: Tree) -> Tree:
    model, count = binding.model, binding.runs.count
    reserved = min(int(0.2 * count), 2000) if count > 700 else 0
    inducing = min(model.anchors or count, count)
    if not model.anchors and count > 2048:
        inducing = min(int(2048 * np.sqrt(2048 / count)), 2**25 // count, count - reserved)
    sizes = plan.Sizes(reserved * binding.is_tuned, inducing, 2 * model.neighbours, 4)
    scales = plan.Scales(binding.set_up(tree).density.options[1], *tree["scales"])
    return vars(plan.make_plan(model, binding.runs, sizes, scales))


def upgrade_match(tree: Tree, version: int) -> Tree:
    if version < storage.FORMAT_VERSION:
        _fill(tree, sums=None, earlier_sizes=[(np.nan, np.nan)] * (len(tree["waves"]) - 1))
    for wave in tree["waves"]:
        wave["emulators"] = [upgrade_emulator(each, version) for each in wave["emulators"]]
        _fill(wave, sketch=None, weights=None, noise=True)
        for each in filter(None, [wave, wave["sketch"]]):
            if version < storage.FORMAT_VERSION:
                each["observed"] = _table(*each["observed"])
                each["components"] = each.pop("reduction")
            if (components := each["components"]) and "normal" not in components:
                # Their power applied to the whole misfit, and not just to the emulator's error.
                projection = np.sqrt(components["power"]) * components["projection"]
                components |= {"projection": projection, "normal": False}
    return tree


def _table(
    places: list[np.ndarray],
    labels: list[str],
    value: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    discrepancy: np.ndarray,
    covariance: np.ndarray | None,
    ranges: np.ndarray | None = None,
    settings: Tree | None = None,
    has_error: bool = True,
) -> Tree:
    """Formats 2 and 3 hold these fields by position, and format 2 only the first seven."""
    ends = np.tile(value, (2, 1))
    return {
        "ends": ends if ranges is None else np.where(np.isnan(ranges.T), ends, ranges.T),
        "sides": np.array([below, above]),
        "discrepancy": discrepancy,
        "covariance": None if covariance is None else covariance - np.diag(covariance.diagonal()),
        "has_error": has_error,
        "places": dict(zip(("owners", "cells", "shares"), places, strict=True)),
        "labels": labels,
        "settings": settings or {},
    }

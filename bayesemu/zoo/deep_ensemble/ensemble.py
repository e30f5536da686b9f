"""Networks that each lack one fold of the runs, so that every run can test some (cross-fitting)."""

import threading
from collections import OrderedDict
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.emulator.binding import where_latent
from bayesemu.io.archive import fingerprint
from bayesemu.numerics.padding import padded_rows
from bayesemu.numerics.records import Array, namespace, record
from bayesemu.process.parameters import ENDLESS
from bayesemu.runtime import in_threads, stop_if_cancelled
from bayesemu.zoo.adaptive_gp.shape import Shape, shape_of, spans_decades
from bayesemu.zoo.deep_ensemble.network import (
    Architecture,
    Examples,
    Weights,
    last_layer,
    trained,
)

KNEE = 2.0  # In sds of an input.
GRID_STEP = 2.0**-12  # In sds.
REMEMBERED = 4  # Ensembles, for the outputs that share each.


class Recipe(NamedTuple):
    networks: int
    folds: int
    width: int
    depth: int
    steps: int


@record
class Encoder:
    """Standardised features: each number, or its logarithm, and an indicator of each level."""

    shape: Shape
    columns: Array  # The input that each feature reads.
    levels: Array  # The level that it marks, or -1 for a number.
    centre: Array
    scale: Array

    def __call__(self, points: Array) -> Any:
        """Far values are drawn in, since networks are wild where an input has a long tail."""
        xp = namespace(points, self.centre)
        standard = self.standard(points)
        near = xp.clip(standard, -KNEE, KNEE)
        return near + xp.arcsinh(standard - near)

    def standard(self, points: Array) -> Any:
        xp = namespace(points, self.centre)
        marks = xp.round(points[:, self.columns]) == self.levels
        raw = xp.where(self.levels < 0, self.shape.unit(points)[:, self.columns], marks)
        return (raw - self.centre) / self.scale

    def lengthscales(self, metric: np.ndarray) -> np.ndarray:
        """Turn the features' inverse lengthscales into a lengthscale for each input."""
        rates = np.zeros(len(self.shape.span))
        np.maximum.at(rates, self.columns, metric / self.scale)
        return np.asarray(self.shape.span / np.maximum(rates, 1 / ENDLESS))

    def to_features(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Turn gradients (runs, cells, inputs) into those along the features."""
        stretch = (self.shape.reach * np.where(self.shape.logged, points, 1))[:, None]
        with np.errstate(invalid="ignore"):
            along = (gradients * stretch)[..., self.columns] * self.scale
        along *= np.hypot(1, (np.abs(self.standard(points)) - KNEE).clip(0))[:, None]
        return np.where(np.isfinite(along) & (self.levels < 0), along, np.nan)


def _encoder(runs: Runs) -> Encoder:
    """Features follow the inputs' names, so that the order of X's columns changes nothing."""
    names = runs.inputs.names
    counts = [len(runs.inputs.levels.get(name, ())) for name in names]
    pairs = [(at, level) for at in np.argsort(names) for level in range(counts[at]) or [-1]]
    shape = shape_of(runs.x, runs.spans(), None, spans_decades(runs.x))
    columns, levels = np.transpose(pairs)
    unscaled = Encoder(shape, columns, levels, np.zeros(len(pairs)), np.ones(len(pairs)))
    raw = unscaled.standard(runs.x)
    scale = np.where(np.ptp(raw, axis=0) > 0, raw.std(axis=0), np.inf)
    return replace(unscaled, centre=raw.mean(axis=0), scale=scale)


@record
class Ensemble:
    encoder: Encoder
    weights: Weights  # Each is (folds, networks, ...).
    centre: Array  # Of each cell.
    scale: Array

    def units(self, features: Array) -> Any:
        """Return (folds, networks, points, units)."""
        return last_layer(self.weights, features)

    def mean(self, units: Array) -> Any:
        """Average the networks' predictions (points, cells), in the data's units."""
        total = namespace(units).tensordot(units, self.weights["last"], ([0, 1, 3], [0, 1, 2]))
        return self.centre + self.scale * total / (units.shape[0] * units.shape[1])

    def spread(self, units: Array, cells: Array) -> Any:
        """Return the variance (points, cells) between networks that had the same runs."""
        each = units @ self.weights["last"][..., cells]
        return self.scale[cells] ** 2 * each.var(axis=1, ddof=1).mean(axis=0)

    def without(self, fold: int) -> "Ensemble":
        """Keep the networks that never saw this fold."""
        return replace(self, weights={name: each[[fold]] for name, each in self.weights.items()})

    def of_cells(self, cells: np.ndarray) -> "Ensemble":
        weights = self.weights | {"last": self.weights["last"][..., cells]}
        return Ensemble(self.encoder, weights, self.centre[cells], self.scale[cells])

    def to_tree(self) -> dict[str, Any]:
        encoder = vars(self.encoder) | {"shape": vars(self.encoder.shape)}
        weights = {name: each.astype(np.float32) for name, each in self.weights.items()}
        return vars(self) | {"encoder": encoder, "weights": weights}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Ensemble":
        encoder = Encoder(**tree["encoder"] | {"shape": Shape(**tree["encoder"]["shape"])})
        weights = {name: each.astype(float) for name, each in tree["weights"].items()}
        return cls(encoder, weights, tree["centre"], tree["scale"])


def shuffled(features: np.ndarray, seed: int) -> np.ndarray:
    """Return a random order of the runs, which their own order and units cannot change."""
    return np.random.default_rng(seed).permutation(np.lexsort(features.astype(np.float32).T))


def _on_grid(standard: np.ndarray) -> np.ndarray:
    """Round well below the networks' errors, since training amplifies any change of digits."""
    return (np.round(standard / GRID_STEP) * GRID_STEP).astype(np.float32)


def _train(runs: Runs, recipe: Recipe) -> tuple[Ensemble, np.ndarray]:
    encoder = _encoder(runs)
    x = encoder(runs.x)
    y = np.ma.masked_invalid(runs.y)
    centre = y.mean(axis=0).filled(0)
    scale = (y.std(axis=0) * (y.ptp(axis=0) > 0)).filled(0)
    divisor = np.where(scale > 0, scale, np.nan)
    gradients = None
    if runs.gradients is not None:
        gradients = encoder.to_features(runs.x, runs.gradients) / divisor[:, None]
    order = shuffled(x, 0)
    rows = order[padded_rows(runs.count)[0]]
    examples = Examples(x, (runs.y - centre) / divisor, gradients)
    examples = jax.tree.map(lambda leaf: _on_grid(leaf[rows]), examples)
    folds = np.arange(runs.count) % recipe.folds
    architecture = Architecture(x.shape[1], recipe.width, recipe.depth, runs.width)

    def train(at: int) -> Weights:
        stop_if_cancelled()
        own = np.flatnonzero(folds != at // recipe.networks)
        return trained(examples, own, architecture, recipe.steps, np.random.default_rng(at))

    def stacked(*leaves: np.ndarray) -> np.ndarray:
        return np.array(leaves, float).reshape(recipe.folds, recipe.networks, *leaves[0].shape)

    weights = jax.tree.map(stacked, *in_threads(train, range(recipe.folds * recipe.networks)))
    return Ensemble(encoder, weights, centre, scale), folds[np.argsort(order)]


_trained: OrderedDict[str, tuple[Ensemble, np.ndarray]] = OrderedDict()
_training = threading.Lock()


def _within_whole(runs: Runs, transform: str | None) -> tuple[Runs, np.ndarray, np.ndarray] | None:
    """Return the finished runs of the ensemble that this is a piece of, and its rows and cells.

    There are none if the piece has changed since. A fold, above all, must not see the other runs.
    """
    if runs.origin is None:
        return None
    whole, cells = runs.origin
    whole = where_latent(transform, whole)
    whole = whole.take(np.flatnonzero(np.isfinite(whole.y).any(axis=1)))
    rows = np.flatnonzero(np.isfinite(whole.y[:, cells]).all(axis=1))
    same = np.array_equal(whole.x[rows], runs.x) and np.allclose(
        whole.y[:, cells][rows], runs.y, rtol=1e-14, atol=0
    )
    return (whole, rows, cells) if same else None


def ensemble_for(
    runs: Runs, recipe: Recipe, shared: bool, transform: str | None
) -> tuple[Ensemble, np.ndarray]:
    """Return the networks of one piece, and the fold of each of its runs.

    Networks that are `shared` are trained on the whole ensemble, once for all its pieces.
    """
    if not (shared and (within := _within_whole(runs, transform))):
        return _train(runs, recipe)
    whole, rows, cells = within
    data = [whole.x, whole.y, whole.gradients, whole.inputs.names, whole.inputs.categorical]
    key = fingerprint({"data": data, "recipe": [*recipe]})
    with _training:
        if key not in _trained:
            _trained[key] = _train(whole, recipe)
            if len(_trained) > REMEMBERED:
                _trained.popitem(last=False)
        ensemble, folds = _trained[key]
    return ensemble.of_cells(cells), folds[rows]

"""An emulator's values at some settings, as one normal that depends on the unknown inputs.

It has the means and the variances of `as_numpyro`. The correlation of the errors is found
beforehand at some values of the unknown inputs, and is interpolated between those anchors. That is
quicker, costs only the cells that are used, and lets the compiled code be kept.
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from bayesemu.distributions.predictor import Predictor, Request
from bayesemu.errors import InputError
from bayesemu.misfit.normals import EMULATOR_DRAWS, order_of
from bayesemu.numerics.gaussian import unit_diagonal
from bayesemu.numerics.records import Array, namespace, record
from bayesemu.observations.emulator_set import EmulatorSet, Places, Source, between_corners
from bayesemu.observations.table import firsts_of, numbered

MOST_VALUES = 2500  # Settings times cells, of one piece of an emulator.
ANCHORS = 16
MOST_ENTRIES = 2**23  # Of all the anchors' correlations.
REACH = 0.5  # Of the distance from one anchor to the next.


@record
class _Piece:
    """The values that one piece of an emulator predicts."""

    of_cells: Predictor
    columns: Array  # Its inputs, among all.
    settings: Array  # (settings, its inputs), with NaN for those that are unknown.
    corners: Array  # (values, corners), among the cells at each setting in turn.
    shares: Array

    def points(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.where(xp.isnan(self.settings), x[self.columns], self.settings)

    def __call__(self, x: Array) -> Array:
        """Return the means and the sds, as two rows. Neighbouring cells err together."""
        mean, variance = self.of_cells(self.points(x)).moments()
        both = jnp.stack([mean, jnp.sqrt(variance + 1e-200)]).reshape(2, -1)
        return between_corners(both, self.corners, self.shares)


@record
class Simulator:
    pieces: tuple[_Piece, ...]
    order: Array  # Each value's place among the pieces' own.
    anchors: Array  # (anchors, inputs)
    sharpness: Array  # For each input, one over the reach of an anchor.
    correlations: Array  # One matrix for each anchor.

    def correlation(self, x: Array) -> Array:
        """A weighted mean of correlation matrices is one too."""
        xp = namespace(x)
        distances = (((x - self.anchors) * self.sharpness) ** 2).sum(axis=1) / 2
        weights = xp.exp(distances.min() - distances)
        return xp.tensordot(weights / weights.sum(), self.correlations, 1)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return the mean and the covariance."""
        mean, sd = jnp.hstack([piece(x) for piece in self.pieces])[:, self.order]
        return mean, sd[:, None] * self.correlation(x) * sd


def _piece(source: Source, settings: Mapping[str, np.ndarray], names: Sequence[str]) -> _Piece:
    runs = source.posterior.runs
    held = np.full((source.places.size, len(runs.inputs.names)), np.nan)
    for at, name in enumerate(runs.inputs.names):
        held[:, at] = settings[name][source.places] if name in settings else np.nan
    which = numbered(*np.nan_to_num(held).T)
    if (count := which.max() + 1) * runs.width > MOST_VALUES:
        raise InputError(
            f"{count:,} settings of {runs.width:,} emulated values need a covariance of over "
            f"{MOST_VALUES:,} rows. Use fewer settings, or fit an emulator to just the times or "
            "places that are needed."
        )
    return _Piece(
        of_cells=source.posterior.marginal(Request(True, source.cells, True, EMULATOR_DRAWS)),
        columns=np.array(source.columns(names)),
        settings=held[firsts_of(which)],
        corners=which[:, None] * source.cells.size + source.corners,
        shares=source.shares,
    )


def _correlation(source: Source, piece: _Piece, x: np.ndarray) -> np.ndarray:
    firsts = source.posterior.runs.width * np.arange(len(piece.settings))
    corners = (firsts[:, None] + source.cells).ravel()[piece.corners]
    covariance = source.posterior.joint(np.asarray(piece.points(x)), True).covariance()
    for _ in range(2):
        covariance = between_corners(covariance, corners, source.shares).T
    correlation = unit_diagonal(covariance)
    return np.asarray(correlation + np.diag(1 - correlation.diagonal()))  # Of what is exact.


def _anchors(typical: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Spread them over these points, from the middle outwards. Return their sharpness too."""
    varies = np.ptp(typical, axis=0) > 0
    scale = varies / np.where(varies, typical.std(axis=0), 1)
    standard = (typical - typical.mean(axis=0)) * scale
    chosen = [int((standard**2).sum(axis=1).argmin())]
    while len(chosen) < count:
        chosen.append(int(cdist(standard, standard[chosen]).min(axis=1).argmax()))
    apart = cdist(standard[chosen], standard[chosen])
    nearest = np.where(apart > 0, apart, np.inf).min(axis=1)
    return typical[chosen], scale / (REACH * nearest.mean())


def simulator_of(
    emulator_set: EmulatorSet,
    places: Places,
    settings: Mapping[str, np.ndarray],
    names: Sequence[str],
    typical: np.ndarray,
) -> Simulator:
    """The anchors are among the `typical` inputs (points, inputs)."""
    sources = emulator_set.sources(places)
    pieces = tuple(_piece(source, settings, names) for source in sources)
    size = places.owners.size
    widest = max(
        len(piece.settings) * one.posterior.runs.width
        for piece, one in zip(pieces, sources, strict=True)
    )
    count = int(np.clip(MOST_ENTRIES // max(size, widest) ** 2, 1, min(ANCHORS, len(typical))))
    anchors, sharpness = _anchors(typical, count)
    correlations = np.zeros((count, size, size))
    for matrix, x in zip(correlations, anchors, strict=True):
        for source, piece in zip(sources, pieces, strict=True):
            matrix[np.ix_(source.places, source.places)] = _correlation(source, piece, x)
    return Simulator(pieces, order_of(sources), anchors, sharpness, correlations)

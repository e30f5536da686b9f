"""Standardised errors as they are, and as they would be if the emulator's model were right.

Errors correlate between runs, times and cells, so no test may count them as independent.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayesemu.numerics.gaussian import square_root
from bayesemu.validation.diagnostics import simulate
from bayesemu.validation.scoring import Scored

SIMULATIONS = 2000
LEAST_SIMULATIONS = 400
MOST_VALUES = 2**26
MOST_TEST_RUNS = 250  # More would add time and little power.
MOST_TRAINING_RUNS = 2000
MOST_SHAPES = 20
LEAST_TAIL = 1e-12  # A probability below it is mostly rounding.


class SimulatedErrors(NamedTuple):
    """One output's errors (1 + simulations, runs). The first row is the real one."""

    rows: np.ndarray
    size: np.ndarray  # The root mean square over the run's cells.
    lean: np.ndarray | None  # Their mean, where it can show a bias.
    worst: int  # The row of the run that is missed by the most.


def of_test_runs(scored: Scored, generator: np.random.Generator) -> dict[str, SimulatedErrors]:
    """Simulate errors by joint draws of the test runs, which makes the tests exact."""
    rows = np.flatnonzero(np.isfinite(scored.flat("error")).any(axis=1))
    rows = np.sort(generator.permutation(rows)[:MOST_TEST_RUNS])
    if not rows.size:
        return {}
    runs = scored.runs.take(rows)
    error, mean, sd = (scored.flat(name)[rows] for name in ("error", "mean", "sd"))
    seen = np.isfinite(error)
    outputs = runs.layout.by_output()
    member = np.zeros((runs.y.shape[1], len(outputs)))
    for column, cells in enumerate(outputs.values()):
        member[cells, column] = 1

    def sums(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        own = np.where(seen[:, cells], (values - mean[:, cells]), 0)
        own /= np.where(seen[:, cells], sd[:, cells], 1)
        return np.stack([own**2, own]) @ member[cells]

    count = int(np.clip(MOST_VALUES // runs.y.size, LEAST_SIMULATIONS, SIMULATIONS))
    total = np.zeros((2, 1 + count, runs.count, len(outputs)))
    for piece in scored.posterior.pieces:
        joint = piece.posterior.joint(runs.x, True)
        simulated = simulate(joint, piece.cells, runs, count, generator)
        drawn = [sums(each, piece.cells) for each in simulated]
        total += np.concatenate([sums(runs.y[None, :, piece.cells], piece.cells), *drawn], axis=1)
    result = {}
    by_output = zip(outputs, (seen @ member).T, np.moveaxis(total, -1, 0), strict=True)
    for name, counts, summed in by_output:
        square, lean = summed[..., counts > 0] / counts[counts > 0]
        own = rows[counts > 0]
        result[name] = SimulatedErrors(own, np.sqrt(square), lean, own[square[0].argmax()])
    return result


def of_training_runs(scored: Scored, generator: np.random.Generator) -> dict[str, SimulatedErrors]:
    """Simulate normal scores, correlated as modelled between runs and as seen between cells."""
    probability = scored.flat("probability")
    scores = ndtri(np.clip(probability, LEAST_TAIL, 1 - LEAST_TAIL))
    # Scores that were clipped are tied, so their errors rank them.
    clipped = np.minimum(probability, 1 - probability) <= LEAST_TAIL
    misses = np.fmax(scores**2, clipped * scored.flat("error") ** 2)
    result = {}
    for name, cells in scored.runs.layout.by_output().items():
        piece = next((each for each in scored.posterior.pieces if cells[0] in each.cells), None)
        if piece is None:
            continue
        own = scores[np.ix_(piece.rows, cells)]
        counts = np.isfinite(own).sum(axis=1)
        kept = np.flatnonzero(counts)
        if not kept.size:
            continue
        if kept.size > MOST_TRAINING_RUNS:  # Their correlation is a matrix over them.
            kept = np.sort(generator.permutation(kept)[:MOST_TRAINING_RUNS])
        own = np.nan_to_num(own[kept]) / np.sqrt(counts[kept, None])
        shares = np.linalg.eigvalsh(own @ own.T if cells.size > kept.size else own.T @ own)[::-1]
        shares = np.maximum(shares, 0) / max(shares.sum(), 1e-300)
        root = square_root(piece.posterior.error_correlation(kept))
        # The many least shapes add nearly the same to every run.
        squares = shares[MOST_SHAPES:].sum() + sum(
            share * (generator.standard_normal((SIMULATIONS, kept.size)) @ root.T) ** 2
            for share in shares[:MOST_SHAPES]
        )
        size = np.sqrt(np.vstack([(own**2).sum(axis=1), squares]))
        rows = piece.rows[kept]
        worst = rows[np.nanmean(misses[np.ix_(rows, cells)], axis=1).argmax()]
        result[name] = SimulatedErrors(rows, size, None, worst)
    return result

"""An objective whose worst runs are far worse than the rest, such as penalties.

An emulator then spends itself on those, and its errors swamp the differences among the best runs.
So the search follows a second fit, to values that keep their order but are capped and compressed.
"""

import numpy as np
from scipy.spatial import KDTree

from bayesemu.design.response import Response
from bayesemu.emulator.emulator import Emulator, runs_of, with_output
from bayesemu.numerics.weighted import weighted_quantiles

# These are in distances from the best run to the median one.
LONG = 20.0  # A bad side that is longer may need the cap.
CAP = 4.0
UNRESOLVED = 0.25  # The best quarter's left-out errors, over that quarter's range.
LEAST_RUNS = 10
PROBES = 2048


def _volumes(x: np.ndarray) -> np.ndarray:
    """Weigh each run by the region nearest to it, since those of a study crowd at its optimum."""
    unit = (x - x.min(axis=0)) / (np.ptp(x, axis=0) + 1e-300)
    probes = np.random.default_rng(0).random((PROBES, x.shape[1])) * unit.max(axis=0)
    return np.bincount(KDTree(unit).query(probes)[1], minlength=len(x)) + 1e-3


def capped(emulator: Emulator, response: Response, sign: float, best: float) -> Response:
    """Return the response to search. `best` is the value of the best run that is feasible."""
    runs = runs_of(emulator)
    gaps = sign * (response.y - best)
    worse = gaps > 0
    is_plain = runs.known_variance is None and {*runs.layout.dims} <= {"output"}
    if not is_plain or worse.sum() < LEAST_RUNS:
        return response
    volumes = _volumes(response.x)
    shares = np.array([0.1, 0.25, 0.5])
    tenth, quarter, median = weighted_quantiles(gaps[worse, None], volumes[worse], shares)[:, 0]
    if gaps[worse].max() < LONG * median:
        return response
    left_out = response.piece.leave_one_out(quick=True).distribution.moments()[0]
    squares = (left_out[:, response.within[0]] - response.y) ** 2
    good = np.abs(gaps) <= quarter
    if np.average(squares[good], weights=volumes[good]) < (UNRESOLVED * quarter) ** 2:
        return response
    gaps = np.minimum(sign * (runs.y[:, response.cell] - best), CAP * median)
    compressed = best + sign * np.sign(gaps) * tenth * np.log1p(np.abs(gaps) / tenth)
    return Response(with_output(emulator, response.cell, compressed), response.cell)

"""Published ensembles, from their authors' repositories. They need the `datasets` extra.

Each file is downloaded once, checked and kept. If BAYESEMU_DATA names a folder, they are read from
there, and nothing is downloaded.
"""

import pandas as pd
import xarray as xr

from bayesemu.datasets.origins import ORIGINS, files_of
from bayesemu.datasets.published import ENSEMBLES, OBSERVATIONS
from bayesemu.errors import check_choice
from bayesemu.observations.observations import Observations

__all__ = ["load", "observations"]


def load(name: str) -> tuple[pd.DataFrame, xr.DataArray]:
    """The runs of a published ensemble.

    Args:
        name: "sicopolis", "genie", "e3mg", "spotweld", "qv500" or "jules".

    Returns:
        X and Y, with any units that are known. The `attrs` of both give the `source` and the
        `licence`.

    Examples:
        >>> X, Y = be.datasets.load("sicopolis")  # doctest: +SKIP
    """
    check_choice("ensemble", name, ENSEMBLES)
    origin = ORIGINS[name]
    X, Y = ENSEMBLES[name](*files_of(origin))
    source = f"{origin.credit}: {origin.repository} on GitHub, at {origin.commit[:7]}"
    X.attrs |= (about := {"source": source, "licence": origin.licence})
    return X, Y.assign_attrs(about)


def observations(name: str) -> Observations:
    """What a published ensemble is to be compared with.

    Args:
        name: "spotweld" has 120 real welds, "qv500" a large-eddy simulation, and "jules" its
            authors' ranges for four outputs.

    Returns:
        Those, for `history_match` and `calibrate`.

    Examples:
        >>> welds = be.datasets.observations("spotweld")  # doctest: +SKIP
    """
    check_choice("ensemble with observations", name, OBSERVATIONS)
    return OBSERVATIONS[name](*files_of(ORIGINS[name]))

"""Read an ensemble from files."""

import pandas as pd
import xarray as xr

from bayesemu.data.files import PathLike
from bayesemu.data.outputs import as_array
from bayesemu.data.runs import align
from bayesemu.data.tables import read_table


def read_ensemble(inputs: PathLike, outputs: PathLike) -> tuple[pd.DataFrame, xr.DataArray]:
    """Read two CSV files with a row per run, and join them by their `run` column.

    Returns X (run, input) and Y. Y is (run, time) if its columns are labelled by numbers or
    dates, and (run, output) otherwise.
    """
    X, table = read_table(inputs), read_table(outputs)
    order, keys = align(X.index, table.index, (str(inputs), str(outputs)))
    keys = keys.rename("run")
    return X.set_axis(keys), as_array(table.iloc[order].set_axis(keys))[0]

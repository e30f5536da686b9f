"""Plain arrays, in NumPy's, MATLAB's and HDF5 files."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.labels import as_numbers, positions
from bayesemu.errors import InputError, listing
from bayesemu.io.sheets import reading
from bayesemu.limits import check_size

SUFFIXES = (".npy", ".npz", ".mat")
_USUAL = {
    "inputs": ["X", "x", "inputs", "design", "parameters"],
    "outputs": ["Y", "y", "outputs", "results"],
}


def is_plain_hdf5(file: Path) -> bool:
    """Whether it is HDF5 without the named dimensions that make NetCDF of it."""
    if file.suffix.lower() not in (".h5", ".hdf5", ".hdf"):
        return False
    import h5py

    if not h5py.is_hdf5(file):
        return False
    with reading(file, "HDF5"), h5py.File(file, "r") as source:
        return not any(getattr(each, "is_scale", False) for each in source.values())


def _flattened(found: Mapping[str, Any], prefix: str = "") -> dict[str, np.ndarray]:
    """Take the arrays out of MATLAB's structs and HDF5's groups. Names that clash keep theirs."""
    arrays = dict[str, np.ndarray]()
    for name, each in found.items():
        if isinstance(each, np.ndarray) and each.dtype.names and each.size == 1:
            each = {field: each[field].item() for field in each.dtype.names}
        if isinstance(each, Mapping) and not name.startswith("#"):
            arrays |= _flattened(each, f"{prefix}{name}.")
        elif hasattr(each, "dtype"):
            check_size(f"The array {name}", each.size, "Cut it down first.")
            arrays[prefix + name] = np.asarray(each)
    own = Counter(name.rpartition(".")[2] for name in arrays)
    if prefix or max(own.values(), default=0) > 1:
        return arrays
    return {name.rpartition(".")[2]: each for name, each in arrays.items()}


def _load(file: Path) -> dict[str, np.ndarray]:
    if file.suffix.lower() in (".npy", ".npz"):
        with reading(file, "NumPy data without pickles"), file.open("rb") as stream:
            loaded = np.load(stream, allow_pickle=False)
            return {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    import h5py
    from scipy.io import loadmat

    if file.suffix.lower() != ".mat":
        with reading(file, "HDF5"), h5py.File(file, "r") as source:
            return _flattened(source)
    with reading(file, "MATLAB data"):
        if h5py.is_hdf5(file):  # Version 7.3, which stores each array transposed.
            with h5py.File(file, "r") as source:
                arrays = {name: each.T for name, each in _flattened(source).items()}
        else:
            arrays = _flattened(loadmat(file))
    # MATLAB has no vectors, only matrices with one row or column.
    columns = [name for name, each in arrays.items() if each.ndim == 2 and 1 in each.shape]
    return arrays | {name: arrays[name].ravel() for name in columns}


def read_arrays(
    file: Path, role: str, names: Sequence[str] | None, key: str | None
) -> tuple[Any, dict[str, np.ndarray], list[str]]:
    """Return an array, or a table if its columns have names. Pickles are refused.

    Return too all the file's arrays, and the name of any that was taken whole.
    """
    every = _load(file)
    kinds = "iufb" if file.suffix.lower() == ".mat" else "iufbcmMSUV"
    arrays = {name: each for name, each in every.items() if each.dtype.kind in kinds}
    key = key or "run"
    found = [*arrays] if len(arrays) == 1 else [each for each in _USUAL[role] if each in arrays]
    if not names and found:
        array = arrays[found[0]]
        columns = role == "inputs" and array.ndim == 1 and len({*arrays} - {*_USUAL["outputs"]}) > 1
        if array.dtype.names:
            every = arrays = {column: array[column] for column in array.dtype.names}
        elif not columns:
            return as_numbers(array, str(file)), every, found[:1]
    elif names and len(arrays) == 1 and (array := next(iter(arrays.values()))).dtype.names:
        every = arrays = {column: array[column] for column in array.dtype.names}
    if names and {*names} <= {*arrays}:
        if len(names) == 1 and (arrays[names[0]].ndim > 1 or key not in arrays):
            return as_numbers(arrays[names[0]], str(file)), every, [*names]
        arrays = {name: arrays[name] for name in (*names, key) if name in arrays}
        names = None
    vectors = {name: each for name, each in arrays.items() if each.ndim == 1}
    one_length = len({*map(len, vectors.values())}) == 1
    if names or not one_length or (role == "outputs" and len(vectors) < len(arrays)):
        raise InputError(
            f"Which array of {file} holds the {role}? It has {listing(every, 20) or 'none'}. "
            "Name them X and Y, or choose the outputs with `variable`, or --variable."
        )
    vectors = {
        name: each.astype(str) if each.dtype.kind == "S" else each for name, each in vectors.items()
    }
    table = pd.DataFrame(vectors, positions(len(next(iter(vectors.values())))))
    return table.set_index(key) if key in table else table, every, [key]

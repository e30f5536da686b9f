"""A tree of plain values, labels and arrays in one NetCDF file.

The tree is a JSON attribute, and each array of numbers is a variable that the JSON points to.
Reading builds only lists, dictionaries, arrays and labels: it runs nothing from the file.
"""

import hashlib
import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.calendars import are_model_dates, from_days, in_days
from bayesemu.errors import InputError
from bayesemu.io.files import PathLike, check_readable, replacing

FORMAT = "bayesemu emulator"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write_tree(path: PathLike, tree: Mapping[str, Any], version: int) -> None:
    import h5netcdf

    arrays: dict[str, np.ndarray] = {}
    document = json.dumps(_encode(tree, (), arrays))
    # Built in memory, because HDF5 does not fail cleanly on a full disk.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs["format"] = FORMAT
        file.attrs["format_version"] = version
        file.attrs["contents"] = document
        file.attrs["checksum"] = _checksum(document, arrays)
        for name, array in arrays.items():
            dims = tuple(f"length_{size}_axis_{axis}" for axis, size in enumerate(array.shape))
            for dim, size in zip(dims, array.shape, strict=True):
                if dim not in file.dimensions:
                    file.dimensions[dim] = size
            file.create_variable(name, dims, array.dtype, data=array)
    with replacing(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def read_tree(path: PathLike, newest: int) -> tuple[dict[str, Any], int]:
    """The tree and its format version."""
    import h5py

    file = check_readable(path)
    foreign = InputError(
        f"{file} is not a saved bayesemu emulator. Give a file written by `emulator.save` or "
        "`bayesemu fit`."
    )
    with file.open("rb") as stream:
        if stream.read(len(_SIGNATURE)) != _SIGNATURE:
            raise foreign
    try:
        with h5py.File(file, "r") as source:
            if _text(source.attrs.get("format")) != FORMAT:
                raise foreign
            version = int(np.ravel(source.attrs["format_version"])[0])
            if version > newest:
                raise InputError(
                    f"{file} has format version {version}, which is newer than this bayesemu "
                    f"reads ({newest}). Upgrade bayesemu to open it."
                )
            document = _text(source.attrs["contents"])
            arrays = dict[str, np.ndarray]()
            tree = _decode(json.loads(document), source, arrays)
            if version < 1 or _checksum(document, arrays) != _text(source.attrs["checksum"]):
                raise ValueError("its contents do not match its checksum")
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of exception.
        raise damaged(file, error) from None
    return tree, version


def is_saved(path: PathLike) -> bool:
    """Whether `write_tree` wrote it."""
    import h5py

    if not h5py.is_hdf5(file := check_readable(path)):
        return False
    with h5py.File(file, "r") as source:
        return _text(source.attrs.get("format")) == FORMAT


def fingerprint(tree: Mapping[str, Any]) -> str:
    """Equal for trees that would be saved alike."""
    arrays: dict[str, np.ndarray] = {}
    return _checksum(json.dumps(_encode(tree, (), arrays), sort_keys=True), arrays)


def damaged(path: PathLike, cause: Exception) -> InputError:
    return InputError(f"{path} is damaged or incomplete ({cause}). Copy it afresh, or fit again.")


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _checksum(document: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(document.encode())
    for array in arrays.values():
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def _encode(value: Any, place: tuple[str, ...], arrays: dict[str, np.ndarray]) -> Any:
    """JSON in which every object has one key, which says what kind of thing it holds."""
    if isinstance(value, xr.DataArray):
        coords = {
            str(name): [coord.dims, coord.values, _plain_attributes(coord)]
            for name, coord in value.coords.items()
        }
        parts = [value.values, value.dims, coords, value.name, _plain_attributes(value)]
        return {"labelled": _encode(parts, place, arrays)}
    if isinstance(value, Mapping):
        items = {str(key): _encode(item, (*place, str(key)), arrays) for key, item in value.items()}
        return {"mapping": items}
    if isinstance(value, list | tuple):
        return [_encode(item, (*place, str(at)), arrays) for at, item in enumerate(value)]
    if isinstance(value, np.ndarray | pd.Index):
        return _encode_array(np.asarray(value), place, arrays)
    if isinstance(value, np.generic):
        value = value.item()
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _encode_array(array: np.ndarray, place: tuple[str, ...], arrays: dict[str, np.ndarray]) -> Any:
    if are_model_dates(array):
        return {"dates": [array.flat[0].calendar, _encode(in_days(array), place, arrays)]}
    if array.dtype.kind in "OSUT" or array.size == 0:
        items = array.astype(str) if array.dtype.kind == "S" else array
        dtype = "object" if array.size else array.dtype.name
        return {"items": [_encode(items.ravel().tolist(), place, arrays), array.shape, dtype]}
    text = "_".join(place)
    name = "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in text)
    name = name[:200] if name[:200] not in arrays else f"{name[:200]}_{len(arrays)}"
    stored = {"b": np.int8, "m": np.int64, "M": np.int64}.get(array.dtype.kind, array.dtype)
    arrays[name] = array.astype(stored, copy=False)
    return {"variable": [name, array.dtype.name]}


def _plain_attributes(array: xr.DataArray) -> dict[str, Any]:
    simple = str | int | float | np.number
    return {name: value for name, value in array.attrs.items() if isinstance(value, simple)}


def _decode(value: Any, source: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decode(item, source, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "mapping":
        return {key: _decode(item, source, arrays) for key, item in content.items()}
    if kind == "dates":
        return from_days(_decode(content[1], source, arrays), content[0])
    if kind == "items" and content[0] and isinstance(content[0][0], list):  # A stacked dimension's.
        return np.fromiter(map(tuple, content[0]), object)
    if kind == "items":
        return np.array(content[0], dtype=content[2]).reshape(content[1])
    if kind == "variable":
        arrays[content[0]] = np.asarray(source[content[0]][()])
        return arrays[content[0]].astype(content[1], copy=False)
    values, dims, coords, name, attrs = _decode(content, source, arrays)
    coords = {key: tuple(coord) for key, coord in coords.items()}
    stacked = {}
    for key, (own, labels, _) in coords.items():
        if labels.size and isinstance(labels.flat[0], tuple):
            beside = [other for other in coords if other != key and coords[other][0] == own]
            stacked[key] = beside[: len(labels[0])]
    coords = {key: coord for key, coord in coords.items() if key not in stacked}
    return xr.DataArray(values, coords, dims, name=name, attrs=attrs).set_index(stacked)

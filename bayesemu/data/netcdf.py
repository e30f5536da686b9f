"""Fields in NetCDF 3 and 4 files."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.files import PathLike, replacing
from bayesemu.data.labels import is_default, locate
from bayesemu.data.sphere import attach_bounds, find_axis
from bayesemu.errors import InputError, counted, listing

_ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": "netcdf4"}
_RUN_NAME = re.compile(
    r"(run|member|ens(emble)?|sim(ulation)?|reali[sz]ation|number|sample)s?([_-]?(id|member))?"
)
_NEVER_WRITTEN = 9.969209968386869e36  # The library's own fill, which needs no attribute.
# Attributes that described the source, and would be wrong on results.
_STALE = ("bounds", "valid_range", "valid_min", "valid_max", "actual_range", "grid_mapping")


def _engine(file: Path) -> str | None:
    with file.open("rb") as stream:
        return _ENGINES.get(stream.read(4))


def is_netcdf(file: Path) -> bool:
    return _engine(file) is not None or file.suffix.lower() in (".nc", ".nc4", ".cdf")


def open_dataset(file: Path) -> xr.Dataset:
    """With packing and fill values undone. Times in a calendar that NumPy lacks stay numbers."""
    if (engine := _engine(file)) is None:
        raise InputError(f"{file} is not a NetCDF file. Check that it was copied whole.")
    try:
        with warnings.catch_warnings(action="ignore"):
            raw = xr.load_dataset(file, engine=engine, decode_cf=False)
            for variable in raw.variables.values():  # Unpack in double precision.
                for name in {"scale_factor", "add_offset"} & set(variable.attrs):
                    variable.attrs[name] = np.float64(np.ravel(variable.attrs[name])[0])
            try:
                dates = xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="s")
                dataset = xr.decode_cf(raw, decode_times=dates, decode_timedelta=False).load()
            except (ValueError, OverflowError):
                dataset = xr.decode_cf(raw, decode_times=False, decode_timedelta=False).load()
    except Exception as error:  # The libraries report damage through many kinds of exception.
        remedy = "Convert it with `nccopy -k nc4`." if engine == "netcdf4" else "Copy it afresh."
        raise InputError(f"{file} cannot be read as NetCDF ({error}). {remedy}") from None
    return attach_bounds(dataset)


def _variable(file: Path, name: str | None) -> xr.DataArray:
    dataset = open_dataset(file)
    numeric = {
        str(key): each for key, each in dataset.items() if each.dtype.kind in "iuf" and each.ndim
    }
    if name is None:
        most = max((each.ndim for each in numeric.values()), default=0)
        fields = [key for key, each in numeric.items() if each.ndim == most]
        if len(fields) != 1:
            raise InputError(
                f"Which variable of {file} is the output? It has {listing(fields, 30) or 'none'}. "
                "Name one with `variable`, or --variable."
            )
        name = fields[0]
    if name not in numeric:
        raise InputError(f"{file} has no variable {name!r}. It has {listing(numeric, 30)}.")
    array = numeric[name].astype(float)
    array = array.where(~np.isclose(array, _NEVER_WRITTEN, rtol=1e-6))
    texts = {
        key: each.astype(str) for key, each in array.indexes.items() if each.dtype.kind in "OS"
    }
    return array.assign_coords({key: [str(label) for label in each] for key, each in texts.items()})


def _without_single_levels(array: xr.DataArray) -> xr.DataArray:
    kept = ("run", find_axis(array, "lat"), find_axis(array, "lon"))
    return array.squeeze(
        [dim for dim, size in array.sizes.items() if size == 1 and dim not in kept], drop=True
    )


def read_field(file: Path, runs: int, variable: str | None, dimension: str | None) -> xr.DataArray:
    """One file that holds every run."""
    array = _variable(file, variable)
    sizes = ", ".join(f"{dim} ({size})" for dim, size in array.sizes.items())
    if dimension is None:
        grid = (find_axis(array, "lat"), find_axis(array, "lon"))
        found = [dim for dim in array.dims if _RUN_NAME.fullmatch(str(dim).lower())] or [
            dim for dim, size in array.sizes.items() if size == runs and dim not in grid
        ]
        if len(found) != 1:
            raise InputError(
                f"Which dimension of {array.name} in {file} counts the {runs} runs? It has "
                f"{sizes}. Name one with `run_dimension`, or --run-dimension."
            )
        dimension = str(found[0])
    if dimension not in array.dims or (dimension != "run" and "run" in array.dims):
        raise InputError(f"The runs of {file} cannot lie along {dimension!r}. It has {sizes}.")
    if array[dimension].dtype.kind in "mM":  # Runs that were joined as if they were times.
        array = array.drop_vars(dimension)
    array = array.drop_vars("run", errors="ignore") if dimension != "run" else array
    return _without_single_levels(array.rename({dimension: "run"}).transpose("run", ...))


def read_fields(files: Sequence[Path], keys: pd.Index, variable: str | None) -> xr.DataArray:
    """One file for each run, matched to the runs by the name or the number in its own name."""
    labels, arrays = _file_keys(files, keys), list[xr.DataArray]()
    for file in files:
        array = _without_single_levels(_variable(file, variable).squeeze(drop=True))
        if arrays:
            first = arrays[0]
            try:
                same = dict(array.sizes) == dict(first.sizes)
                array = array.transpose(*first.dims).sel(first.indexes) if same else xr.DataArray()
            except (KeyError, ValueError):
                array = xr.DataArray()
            if array.shape != first.shape or array.attrs.get("units") != first.attrs.get("units"):
                raise InputError(
                    f"{file} has other coordinates or units than {files[0]}. Regrid it."
                )
        arrays.append(array)
    stacked = arrays[0].expand_dims(run=np.asarray(labels))
    return stacked.copy(data=np.stack([array.values for array in arrays]))


def _file_keys(files: Sequence[Path], keys: pd.Index) -> pd.Index:
    paths = [str(file.with_suffix("")) for file in files]
    stems = pd.Index([file.stem for file in files])
    if (locate(stems, keys) >= 0).all():
        return stems
    if keys.dtype.kind not in "iu":
        named = [
            [key for key in keys if re.search(rf"(?<![^\W_]){re.escape(key)}(?![^\W_])", path)]
            for path in paths
        ]
        if all(len(each) == 1 for each in named):
            return pd.Index([each[0] for each in named])
    else:
        numbers = [[int(digits) for digits in re.findall(r"\d+", path)] for path in paths]
        varying = {each for each in zip(*numbers, strict=False) if len(set(each)) == len(files)}
        if len(varying) == 1:
            labels = pd.Index(varying.pop())
            # Inputs without keys can only be meant in the order of the numbers.
            return labels.argsort().argsort() if is_default(keys) else labels
    raise InputError(
        f"Which of the {counted(len(files), 'file')}, such as {files[0]}, holds which run? Put "
        f"each run's key, such as {keys[0]}, in its file's name."
    )


def write_groups(groups: Mapping[str, xr.Dataset], path: PathLike) -> None:
    groups = {name: each.drop_encoding() for name, each in groups.items()}
    for variable in (each for group in groups.values() for each in group.variables.values()):
        variable.attrs = {name: each for name, each in variable.attrs.items() if name not in _STALE}
    # Built in memory, because HDF5 does not fail cleanly on a full disk.
    content = xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf")
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def write_netcdf(dataset: xr.Dataset, path: PathLike) -> None:
    write_groups({"/": dataset}, path)

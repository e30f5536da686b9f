"""Inputs and outputs in NetCDF 3 and 4 files. Only the variables that are wanted are read."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data import conventions
from bayesemu.data.cells import is_number
from bayesemu.data.inputs import as_table
from bayesemu.data.keys import RUN_NAME, could_be_keys, overlap
from bayesemu.data.labels import is_default, positions
from bayesemu.data.outputs import TIME_NAMES, run_keys
from bayesemu.data.sphere import attach_bounds, find_axis
from bayesemu.data.status import is_status, may_be_status, unfinished
from bayesemu.errors import InputError, listing, quietly
from bayesemu.limits import check_size

_ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": "netcdf4"}
_RUN_DIMENSION = re.compile(rf"({RUN_NAME.pattern}|number|sample)s?")


def _engine(file: Path) -> str | None:
    with file.open("rb") as stream:
        return _ENGINES.get(stream.read(4))


def is_netcdf(file: Path) -> bool:
    return _engine(file) is not None or file.suffix.lower() in (".nc", ".nc4", ".cdf")


@contextmanager
def _opened(file: Path) -> Iterator[xr.Dataset]:
    if (engine := _engine(file)) is None:
        raise InputError(f"{file} is not a NetCDF file. Check that it was copied whole.")
    try:
        with quietly(), xr.open_dataset(file, engine=engine, decode_cf=False) as raw:
            yield raw
    except InputError:
        raise
    except Exception as error:  # The libraries report damage through many kinds of exception.
        remedy = "Convert it with `nccopy -k nc4`." if engine == "netcdf4" else "Copy it afresh."
        raise InputError(f"{file} cannot be read as NetCDF ({error}). {remedy}") from None


def contents(file: Path) -> tuple[dict[str, tuple[Any, ...]], set[str]]:
    """The dimensions of each variable of numbers, and which of those only describe others."""
    with _opened(file) as raw:
        numeric = {str(name): each.dims for name, each in raw.items() if each.dtype.kind in "iuf"}
        return numeric, conventions.describing(raw)


def _is_label(name: Any, variable: xr.Variable) -> bool:
    known = RUN_NAME.fullmatch(str(name).lower()) or "cf_role" in variable.attrs
    return variable.dtype.kind in "OSU" or bool(variable.ndim == 1 and known)


def read(file: Path, names: Sequence[str]) -> xr.Dataset:
    """Unpacked, with NaN for what is missing. Times in a calendar that NumPy lacks stay numbers."""
    with _opened(file) as raw:
        areas = conventions.cell_measures(raw, names)
        dims = {dim for name in names for dim in raw[name].dims}
        kept = {*names, *dims, *(f"{dim}_{end}" for dim in dims for end in ("bnds", "bounds"))}
        for name in names:
            kept.update(conventions.referred_to(raw[name], ("coordinates",)))
        for dim in dims & {*raw.variables}:
            kept.update(conventions.referred_to(raw[dim], ("bounds",)))
        others = {name: each for name, each in raw.variables.items() if name not in names}
        along = {name: each for name, each in others.items() if each.dims and each.dims[0] in dims}
        beside = [name for name, each in along.items() if name in areas or _is_label(name, each)]
        raw = raw.drop_vars({*raw.variables} - kept - {*beside})
        size = sum(raw[name].size for name in names)
        check_size(f"{listing(names)} in {file}", size, "Cut it down first.")
        raw.load()
        for name in names:  # Unpack in double precision.
            for packing in {"scale_factor", "add_offset"} & set(raw[name].attrs):
                raw[name].attrs[packing] = np.float64(np.ravel(raw[name].attrs[packing])[0])
        numeric = [name for name in names if raw[name].dtype.kind in "iuf"]
        missing = {name: conventions.missing(raw[name].variable) for name in numeric}
        try:
            dates = xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="s")
            dataset = xr.decode_cf(raw, decode_times=dates, decode_timedelta=False).load()
        except (ValueError, OverflowError):
            dataset = xr.decode_cf(raw, decode_times=False, decode_timedelta=False).load()
    for name in numeric:
        if dataset[name].dtype.kind in "iuf":
            values = np.where(missing[name], np.nan, dataset[name].values.astype(float))
            dataset[name] = dataset[name].variable.copy(data=values)
    for label, each in [*dataset.variables.items()]:
        if each.dtype.kind in "OS":
            texts = [
                (one.decode(errors="replace") if isinstance(one, bytes) else str(one)).strip()
                for one in each.values.flat
            ]
            dataset = dataset.assign_coords({label: (each.dims, np.reshape(texts, each.shape))})
    dataset = conventions.with_areas(dataset, [name for name in areas if name in beside])
    return attach_bounds(dataset.set_coords(beside))


def read_variables(file: Path, wanted: Sequence[str] | None, least_dimensions: int) -> xr.DataArray:
    """Several lie along `output`."""
    numeric, describing = contents(file)
    if wanted is None:
        ranks = {name: len(dims) for name, dims in numeric.items() if name not in describing}
        sizes = {name: rank for name, rank in ranks.items() if rank >= least_dimensions}
        sizes = {name: rank for name, rank in sizes.items() if not may_be_status(name)} or sizes
        wanted = [name for name, size in sizes.items() if size == max(sizes.values())]
        if len(wanted) != 1:
            raise InputError(
                f"Which variable of {file} is the output? It has {listing(wanted, 30) or 'none'}. "
                "Name one or more with `variable`, or --variable."
            )
    for name in wanted:
        if name not in numeric:
            raise InputError(f"{file} has no variable {name!r}. It has {listing(numeric, 30)}.")
        if {*numeric[name]} != {*numeric[wanted[0]]}:
            raise InputError(
                f"{wanted[0]} and {name} have different dimensions in {file}. Fit each by itself."
            )
    dataset = read(file, wanted)
    if len(wanted) == 1:
        return dataset[wanted[0]]
    units = [str(dataset[name].attrs.get("units", "")) for name in wanted]
    stacked = dataset[list(wanted)].to_dataarray("output").drop_attrs(deep=False)
    return stacked.assign_coords(units=("output", units))


def without_single_levels(array: xr.DataArray) -> xr.DataArray:
    kept = ("run", find_axis(array, "lat"), find_axis(array, "lon"))
    single = [dim for dim, size in array.sizes.items() if size == 1 and dim not in kept]
    return array.squeeze(single, drop=True)


def _keyed(data: Any, dimension: str, key: str | None, others: pd.Index | None) -> Any:
    """Name the dimension `run`, and label it by whichever of its labels fit best."""
    along = {str(name): each for name, each in data.coords.items() if each.dims == (dimension,)}
    # Dates are of runs that were joined as if they were times.
    found = {
        name: pd.Index(each.values, name="run")
        for name, each in along.items()
        if each.dtype.kind not in "mM"
        and (name in (dimension, key) or (_is_label(name, each) and could_be_keys(each.values)))
    }

    def fit(name: str) -> tuple[Any, ...]:
        shared = 0 if others is None else overlap(found[name], others)
        # A coordinate 0, 1, 2 is often mere position, beside labels that say which run is which.
        return name == key, shared, not is_default(found[name]), name == dimension

    data = data.drop_vars([*along], errors="ignore")
    if dimension != "run":
        data = data.drop_vars("run", errors="ignore").rename({dimension: "run"})
    return data.assign_coords(run=found[max(found, key=fit)]) if found else data


def read_outputs(
    file: Path,
    keys: pd.Index,
    variables: Sequence[str] | None,
    dimension: str | None,
    key: str | None,
    finished: Sequence[Any] | None,
) -> xr.DataArray:
    """One file that holds every run."""
    array = read_variables(file, variables, 1)
    sizes = ", ".join(f"{dim} ({size})" for dim, size in array.sizes.items()) or "no dimensions"
    if dimension is None:
        others = (find_axis(array, "lat"), find_axis(array, "lon"), "output")
        found = [dim for dim in array.dims if _RUN_DIMENSION.fullmatch(str(dim).lower())] or [
            dim for dim, size in array.sizes.items() if size == len(keys) and dim not in others
        ]
        if len(found) != 1:
            raise InputError(
                f"Which dimension of {array.name} in {file} counts the {len(keys)} runs? It has "
                f"{sizes}. Name one with `run_dimension`, or --run-dimension."
            )
        dimension = str(found[0])
    if dimension not in array.dims or (dimension != "run" and "run" in array.dims):
        raise InputError(f"The runs of {file} cannot lie along {dimension!r}. It has {sizes}.")
    array = without_single_levels(_keyed(array, dimension, key, keys).transpose("run", ...))
    table = statuses(file, dimension, variables or [str(array.name)]).set_axis(run_keys(array))
    array.values[unfinished(table.rename_axis("run"), file, finished)] = np.nan
    return array


def statuses(file: Path, dimension: str, data: Sequence[str] = ()) -> pd.DataFrame:
    """Tabulate the variables that say whether each run finished. Those in `data` do not."""
    names = [name for name in _along(file, dimension) if name not in data and may_be_status(name)]
    with _opened(file) as raw:
        table = pd.DataFrame(index=range(raw.sizes[dimension]))
    for name in names:
        variable = read(file, [name])[name]
        meanings = variable.attrs.get("flag_meanings", "").split()
        words = dict(zip(np.ravel(variable.attrs.get("flag_values", [])), meanings, strict=False))
        if is_status(name, values := [words.get(each, each) for each in variable.values]):
            table[name] = values
    return table


def status_of_file(file: Path, data: Any) -> pd.DataFrame:
    """A file of one run may have its status as an attribute, or as a variable of one value."""
    with _opened(file) as raw:
        single = {name: each.item() for name, each in raw.items() if not each.ndim and name != data}
        found = {name: each for name, each in (raw.attrs | single).items() if np.ndim(each) == 0}
    own = {name: each for name, each in found.items() if is_status(name, [each])}
    return pd.DataFrame(own, pd.Index([file.stem], name="run"))


def _along(file: Path, dimension: str) -> list[str]:
    """Name the variables of any type that have one value for each place on the dimension."""
    with _opened(file) as raw:
        dims = {
            str(name): each.dims[: -1 if each.dtype == "S1" else None]
            for name, each in raw.variables.items()
        }
    return [name for name in dims if dims[name] == (dimension,) and name != dimension]


def _column(variable: xr.DataArray) -> Any:
    """Numbers that are text, or that CF calls flags, label categories."""
    if "flag_meanings" in variable.attrs and not variable.isnull().any():
        return pd.Categorical(variable.values.astype(int))
    digits = variable.dtype.kind == "U" and any(map(is_number, variable.values))
    return pd.Categorical(variable.values) if digits else variable.values


def read_inputs(
    file: Path, dimension: str | None, key: str | None
) -> tuple[pd.DataFrame, list[str], str]:
    """Read a variable for each input, or one over runs and named parameters.

    Return too the columns that are inputs only if they are asked for, which are coordinates and
    dates, and the dimension that counts the runs.
    """
    numeric, describing = contents(file)
    usable = {name: dims for name, dims in numeric.items() if name not in describing or name == key}
    counts = Counter(dims[0] for dims in usable.values() if len(dims) == 1)
    every = [dim for dims in usable.values() for dim in dims]
    named = [dim for dim in every if _RUN_DIMENSION.fullmatch(str(dim).lower())]
    not_runs = (*TIME_NAMES, "lat", "lon")
    likely = [dim for dim, _ in counts.most_common() if str(dim).lower() not in not_runs]
    guess = next(iter([*named, *likely, *counts, *every]), "")
    dimension = str(dimension if dimension in every else guess)
    if names := _along(file, dimension):
        dataset = read(file, names)
        labelling = [name for name in names if _is_label(name, dataset[name].variable)]
        labels = [name for name in labelling if could_be_keys(dataset[name].values)] + [key] * (
            key in names
        )
        whole = [name for name in labels if dataset[name].dtype.kind == "f"]
        keyed = dataset.set_coords(labels).assign_coords(
            {name: dataset[name].astype(int) for name in whole}
        )
        keys = _keyed(keyed, dimension, key, None).indexes.get(
            "run", positions(dataset.sizes[dimension])
        )
        own = [name for name in names if name not in labels]
        table = pd.DataFrame({name: _column(dataset[name]) for name in own}, keys)
        table.attrs["units"] = {name: dataset[name].attrs.get("units") for name in own}
        others = [name for name in own if name in describing or dataset[name].dtype.kind in "mM"]
        if not all(map(may_be_status, {*own} & {*usable} - {*others})):
            return table, others, dimension
    for name in (name for name, dims in usable.items() if len(dims) == 2 and dimension in dims):
        array = _keyed(read(file, [name])[name], dimension, key, None).transpose("run", ...)
        along = [each for each in array.coords.values() if each.dims == array.dims[1:]]
        if texts := [each for each in along if each.dtype.kind in "OU"]:
            return (
                as_table(array.assign_coords({array.dims[1]: texts[0].values}), 1)[0],
                [],
                dimension,
            )
    if names and own:
        return table, [], dimension
    raise InputError(
        f"{file} has no inputs. It needs a variable over the runs for each, or one over the runs "
        "and the parameters' names."
    )


def has_group(path: Path, name: str) -> bool:
    import h5py

    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as source:
        return isinstance(source.get(name), h5py.Group)

"""Each ensemble, from its authors' own files. Runs are numbered from 1, as R has them."""

import lzma
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.datasets.origins import EXTRA
from bayesemu.errors import InputError, quietly
from bayesemu.io.sheets import read_stilt
from bayesemu.observations.observations import Observations

Ensemble = tuple[pd.DataFrame, xr.DataArray]

SICOPOLIS_INPUTS = ["flow_enhancement", "basal_sliding", "geothermal_flux", "snow_pdd", "ice_pdd"]
GENIE_GRID = {"lat": (np.arange(32) + 0.5) * 5.625 - 90, "lon": (np.arange(64) + 0.5) * 5.625}
WELD_CONTROLS = ["load", "current", "thickness"]
GIGATONNE = 1e12
PER_YEAR = GIGATONNE / (365 * 24 * 3600)
# The authors' ranges for the carbon cycle, with the units of those outputs.
JULES_RANGES = {
    "nbp_lnd_sum": ((0, None), "kg s-1"),
    "npp_nlim_lnd_sum": ((35 * PER_YEAR, 80 * PER_YEAR), "kg s-1"),
    "cSoil_lnd_sum": ((750 * GIGATONNE, 3000 * GIGATONNE), "kg"),
    "cVeg_lnd_sum": ((300 * GIGATONNE, 800 * GIGATONNE), "kg"),
}


def _objects(content: bytes) -> dict[str, Any]:
    try:
        import rdata
    except ImportError:
        raise InputError(f"Reading a published ensemble needs rdata: {EXTRA}") from None
    with quietly():
        return dict(rdata.conversion.convert(rdata.parser.parse_data(content, extension=".rda")))


def _table(given: Any) -> pd.DataFrame:
    table: Any = given.to_pandas() if isinstance(given, xr.DataArray) else given
    keys = pd.RangeIndex(1, len(table) + 1, name="run")
    return pd.DataFrame(table.to_numpy(float, na_value=np.nan), keys, [*map(str, table)])


def _table_in(file: Path, name: str) -> pd.DataFrame:
    return _table(_objects(file.read_bytes())[name])


def _outputs(table: pd.DataFrame) -> xr.DataArray:
    return xr.DataArray(table.to_numpy(), {"run": table.index, "output": table.columns.to_numpy()})


def _sicopolis(outputs: Path, inputs: Path) -> Ensemble:
    X = read_stilt(inputs, "inputs").set_axis(SICOPOLIS_INPUTS, axis=1)
    X.attrs["units"] = dict(zip(X, X.attrs["units"].values(), strict=True))
    Y = read_stilt(outputs, "outputs")
    return X, Y.rename("ice_mass").assign_attrs(long_name=Y.name)


def _genie(file: Path) -> Ensemble:
    """The source has no exact centres of the cells, so these are those of a regular grid."""
    objects = _objects(file.read_bytes())
    X = _table(objects["mcneall_pc"]).iloc[:, :16]
    maps = objects["mcneall_temps"].values.T.reshape(len(X), 64, 32).swapaxes(1, 2)
    return X, xr.DataArray(
        maps, {"run": X.index, **GENIE_GRID}, name="temperature", attrs={"units": "degC"}
    )


def _e3mg(file: Path) -> Ensemble:
    """The file's second object is compiled R, which rdata cannot read, so its list ends there."""
    content = lzma.decompress(file.read_bytes())
    second = content.index(b"e3mg_LoF") - 16  # Four integers come before an object's name.
    table = _table(_objects(content[:second] + (254).to_bytes(4, "big"))["e3mg"])
    return table.iloc[:, :5], _outputs(table.iloc[:, 5:])


def _spotweld(runs: Path, welds: Path) -> Ensemble:
    table = _table_in(runs, "spotweldmodel")
    return table[[*WELD_CONTROLS, "tuning"]], table["diameter"].to_xarray()


def _qv500(runs: Path, reference: Path) -> Ensemble:
    table = _table_in(runs, "tData")
    return table.iloc[:, :5], table["qv500"].to_xarray()


def _jules(outputs: Path, *designs: Path) -> Ensemble:
    Y = _outputs(_table_in(outputs, "datmat_wave00"))
    units = [JULES_RANGES.get(name, (None, ""))[1] for name in Y["output"].values]
    both = pd.concat([pd.read_csv(each, sep=r"\s+") for each in designs])
    return _table(both[: len(Y)]), Y.assign_coords(units=("output", units))


def _welds(runs: Path, welds: Path) -> Observations:
    table = _table_in(welds, "spotweldfield")
    return Observations(table["diameter"], at=table[WELD_CONTROLS])


def _large_eddies(runs: Path, reference: Path) -> Observations:
    """Its authors use `tObsErr` as a variance."""
    objects = _objects(reference.read_bytes())
    return Observations({"qv500": objects["tObs"].item()}, sd=objects["tObsErr"].item() ** 0.5)


def _carbon_cycle(*files: Path) -> Observations:
    return Observations(within={name: ends for name, (ends, _) in JULES_RANGES.items()})


ENSEMBLES: dict[str, Callable[..., Ensemble]] = {
    "sicopolis": _sicopolis,
    "genie": _genie,
    "e3mg": _e3mg,
    "spotweld": _spotweld,
    "qv500": _qv500,
    "jules": _jules,
}
OBSERVATIONS: dict[str, Callable[..., Observations]] = {
    "spotweld": _welds,
    "qv500": _large_eddies,
    "jules": _carbon_cycle,
}

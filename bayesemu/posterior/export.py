"""A posterior as ArviZ data."""

from typing import Any

import xarray as xr

from bayesemu.inference.arviz_bridge import SAMPLES, inference_data
from bayesemu.posterior.joined import Joined


def to_arviz(posterior: Joined) -> Any:
    groups, runs = posterior.inference_groups(), posterior.runs.take(posterior.used)
    draws, inputs = groups["posterior"], list(runs.inputs.names)
    # ArviZ cannot diagnose or plot a draw that never changes, so those are constant data.
    still = [
        name
        for name, values in draws.items()
        if values.sizes["draw"] > 1 and not (values.max(SAMPLES) > values.min(SAMPLES)).any()
    ]
    constants = draws[still].isel(chain=0, draw=0, drop=True) if still else xr.Dataset()
    x = xr.DataArray(runs.x, {"run": runs.keys.to_numpy(), "input": inputs})
    groups |= {
        "posterior": draws[[name for name in draws if name not in still]],
        "observed_data": runs.layout.label(runs.y, runs.keys).to_dataset(name="y"),
        "constant_data": constants.reindex(input=inputs).assign(x=x),
    }
    return inference_data(
        {
            name: group.assign_attrs(inference_library="bayesemu")
            for name, group in groups.items()
            if group or name == "posterior"
        }
    )

"""Join the labelled results of an emulator's parts, along the dimensions that split them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesemu.data.runs import Runs
from bayesemu.posterior.part import Piece

_SAMPLES = ("chain", "draw")


def join(datasets: Sequence[xr.Dataset], pieces: Sequence[Piece]) -> xr.Dataset:
    """One dataset for each piece, as one. What a piece lacks, such as a term, is NaN."""
    places = [piece.part.runs.place for piece in pieces]
    if not places[0]:
        return datasets[0]
    placed = [
        dataset.expand_dims({dim: labels[[at]].to_numpy() for dim, (labels, at) in place.items()})
        for dataset, place in zip(_same_draws(datasets), places, strict=True)
    ]
    if len(places[0]) == 1:
        whole = xr.concat(
            placed, next(iter(places[0])), join="outer", coords="minimal", compat="override"
        )
    else:
        whole = xr.merge(placed, join="outer", compat="no_conflicts")
    # An outer join sorts labels, so they are put back in the order in which they first appear.
    order = {
        dim: list(dict.fromkeys(label for each in placed for label in each.indexes.get(dim, ())))
        for dim in whole.indexes
        if dim not in _SAMPLES
    }
    return whole.reindex(order).transpose(*_SAMPLES, ..., missing_dims="ignore")


def _same_draws(datasets: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """A part with nothing to sample has one draw, which stands for all."""
    most = max(datasets, key=lambda dataset: dataset.sizes.get("draw", 0))
    return [
        dataset.reindex({dim: most[dim] for dim in _SAMPLES}, method="nearest")
        if 0 < dataset.sizes.get("draw", 0) < most.sizes.get("draw", 0)
        else dataset
        for dataset in datasets
    ]


def inference_groups(
    runs: Runs, pieces: Sequence[Piece], *, apart: bool = True
) -> dict[str, xr.Dataset]:
    """ArviZ's groups for a whole emulator. What never changes is set `apart`, as constant data."""
    groups = [piece.part.inference_groups() for piece in pieces]
    posterior = join([each["posterior"] for each in groups], pieces)
    # ArviZ cannot diagnose or plot a draw that never changes.
    still = [
        name
        for name, values in posterior.items()
        if apart
        and values.sizes["draw"] > 1
        and not (values.max(_SAMPLES) > values.min(_SAMPLES)).any()
    ]
    constants = posterior[still].isel(chain=0, draw=0, drop=True) if still else xr.Dataset()
    posterior = posterior[[name for name in posterior if name not in still]]

    used = np.unique(np.concatenate([piece.rows for piece in pieces]))
    keys = runs.keys[used].to_numpy()
    densities = _same_draws([each["log_likelihood"].reindex(run=keys) for each in groups])
    result = {
        "posterior": posterior,
        "log_likelihood": xr.concat(densities, "part").sum("part"),
        "observed_data": runs.layout.label(runs.y[used], runs.keys[used]).to_dataset(name="y"),
        "constant_data": constants.reindex(input=list(runs.inputs.names)).assign(
            x=xr.DataArray(runs.x[used], {"run": keys, "input": list(runs.inputs.names)})
        ),
    }
    if statistics := [each["sample_stats"] for each in groups if each["sample_stats"]]:
        result["sample_stats"] = _as_one_sampler(statistics)
    return {
        name: group.assign_attrs(inference_library="bayesemu") for name, group in result.items()
    }


def _as_one_sampler(statistics: Sequence[xr.Dataset]) -> xr.Dataset:
    """Independent samplers seen as one, because ArviZ expects each statistic by chain and draw."""
    stacked = xr.concat(statistics, "part")
    totals = stacked[["lp", "energy", "n_steps"]].sum("part")
    worst = stacked[["diverging", "tree_depth"]].max("part")
    return totals.assign(worst).assign(stacked[["acceptance_rate", "step_size"]].min("part"))

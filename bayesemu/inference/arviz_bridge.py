"""All that differs between ArviZ 0.23 and 1.x."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesemu.data.labels import without_slashes
from bayesemu.errors import quietly

SAMPLES = ("chain", "draw")


def import_arviz() -> Any:
    with quietly():  # 0.23 announces 1.x on import.
        import arviz

    return arviz


def _is_legacy() -> bool:
    return str(import_arviz().__version__).startswith("0.")


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """An `InferenceData` for ArviZ 0.23, and a `DataTree` for 1.x."""
    if _is_legacy():
        return import_arviz().InferenceData(**groups)
    return xr.DataTree.from_dict({name: without_slashes(each) for name, each in groups.items()})


def groups_of(data: Any) -> dict[str, xr.Dataset]:
    return {name: data[name] if _is_legacy() else data[name].to_dataset() for name in data}


def smooth_weights(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed log weights (draws, runs), and each run's Pareto k."""
    smoothed = log_weights.T.copy()
    pareto_k = np.zeros(log_weights.shape[1])
    # There is no tail to fit where the weights are all equal, or in a handful of draws.
    uneven = (np.ptp(log_weights, axis=0) > 1e-9) & (len(log_weights) >= 30)
    if uneven.any():
        with quietly(), np.errstate(all="ignore"):
            if _is_legacy():
                result = import_arviz().psislw(smoothed[uneven])
            else:
                from arviz_stats.base import array_stats

                # It takes log likelihoods, and negates them itself.
                result = array_stats.psislw(-smoothed[uneven], axis=-1)
        smoothed[uneven], pareto_k[uneven] = result
    return smoothed.T, pareto_k

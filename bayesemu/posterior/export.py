"""A posterior as ArviZ data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from bayesemu.errors import TooLarge, warn
from bayesemu.fits.prior import PRIOR_DRAWS
from bayesemu.inference.arviz_bridge import SAMPLES, inference_data
from bayesemu.inference.options import FitOptions
from bayesemu.posterior.joined import Joined
from bayesemu.posterior.stacked import StackedPosterior
from bayesemu.posterior.tree import find

POINT_DRAWS = 500  # The predictive draws from a point fit.
# In a predictive group, unless that leaves fewer draws.
MOST_VALUES = 2**22
LEAST_DRAWS = 4
MOST_WORK = 2e10  # Draws times runs cubed, since each draw from the prior is a factorisation.


def to_arviz(posterior: Joined, options: FitOptions) -> Any:
    groups = posterior.estimates.groups()
    runs = posterior.runs.take(posterior.used)
    draws = groups["posterior"]
    for caution in _cautions(posterior, options.method, draws.sizes["draw"]):
        warn(caution)
    inputs = list(runs.inputs.names)
    generator = np.random.default_rng([options.seed, 4])
    try:
        groups |= _left_out_groups(posterior, draws.sizes["chain"], draws.sizes["draw"], generator)
    except TooLarge as reason:
        warn(f"{reason}, so there is no log_likelihood or posterior_predictive group. Use `loo`.")
    groups |= _prior_groups(posterior, generator)
    # ArviZ cannot diagnose or plot a draw that never changes, so those are constant data.
    still = _unchanging(draws) if draws.sizes["draw"] > 1 else []
    constants = draws[still].isel(chain=0, draw=0, drop=True) if still else xr.Dataset()
    x = xr.DataArray(runs.x, {"run": runs.keys.to_numpy(), "input": inputs})
    groups |= {
        "posterior": draws[[name for name in draws if name not in still]],
        "observed_data": _as_y(runs.layout.label(runs.y, runs.keys)),
        "constant_data": _giving_way(constants, "x").reindex(input=inputs).assign(x=x),
    }
    kept = {name: group for name, group in groups.items() if group or name == "posterior"}
    signature = {"inference_library": "bayesemu", "method": options.method}
    signed = {name: each.assign_attrs(signature) for name, each in kept.items()}
    signed["posterior"] = signed["posterior"].assign_attrs(_whose(posterior))
    return inference_data(signed)


def _cautions(posterior: Joined, method: str, draws: int) -> Iterator[str]:
    if draws == 1:
        yield (
            "This is a point fit, so its log_likelihood is the same at every draw, and ArviZ has "
            "nothing to reweight. Use `loo` or `bayesemu.compare`, or `refit` it by NUTS."
        )
    elif method == "laplace":
        yield (
            "These are independent draws from Laplace's approximation, so there is no R-hat and no "
            "sample_stats group. Its diagnostic is `convergence.pareto_k`, and `refit` gives real "
            "chains."
        )
    if loo_caveat := posterior.notes().loo_caveat:
        yield f"ArviZ's loo scores each run given the others. {loo_caveat}"


def _whose(posterior: Joined) -> dict[str, str]:
    """Name the member whose parameters stand for each stack's."""
    stacks = find(posterior, StackedPosterior).items()
    each = [": ".join(filter(None, [output, stack.leader])) for output, stack in stacks]
    return {"member": "; ".join(each)} if each else {}


def _giving_way(data: Any, name: str) -> Any:
    """Rename a grid's dimension x or y, since ArviZ's groups use those names for the runs."""
    return data.rename({name: f"{name}_axis"}) if name in {*data.dims, *data.coords} else data


def _as_y(values: xr.DataArray) -> xr.Dataset:
    return _giving_way(values, "y").to_dataset(name="y")


def _unchanging(draws: xr.Dataset) -> list[Any]:
    return [name for name, one in draws.items() if not (one.max(SAMPLES) > one.min(SAMPLES)).any()]


def _room(posterior: Joined) -> int:
    return max(MOST_VALUES // posterior.runs.y.size, LEAST_DRAWS)


def _as_group(posterior: Joined, values: np.ndarray, chains: int, draws: np.ndarray) -> xr.Dataset:
    runs = posterior.runs
    used = posterior.used
    shaped = values[:, used].reshape(chains, draws.size, used.size, -1)
    labelled = runs.layout.label(shaped, runs.keys[used], *SAMPLES)
    return _as_y(labelled.assign_coords(chain=np.arange(chains), draw=draws))


def _left_out_groups(
    posterior: Joined, chains: int, draws: int, generator: np.random.Generator
) -> dict[str, xr.Dataset]:
    each = min(draws if draws > 1 else POINT_DRAWS, max(_room(posterior) // chains, 1))
    kept = np.arange(each) * draws // each if draws > 1 else np.arange(each)
    predicted = (draws * np.arange(chains)[:, None] + kept).ravel()
    densities, values = posterior.left_out_draws(predicted, generator)
    keys = posterior.runs.keys[posterior.used].to_numpy()
    by_run = densities[:, posterior.used].reshape(chains, draws, -1)
    if draws == 1:  # ArviZ cannot index the tail of one draw, or pair it with the predictive ones.
        by_run = by_run.repeat(each, axis=1)
        # ArviZ 1.x refuses draws that are all equal. If one differs by rounding, its k is NaN.
        by_run[:, -1] -= 1e-12 * (1 + np.abs(by_run[:, -1]))
    coords = {"chain": np.arange(chains), "draw": np.arange(by_run.shape[1]), "run": keys}
    return {
        "log_likelihood": xr.DataArray(by_run, coords).to_dataset(name="y"),
        "posterior_predictive": _as_group(posterior, values, chains, kept),
    }


def _prior_groups(posterior: Joined, generator: np.random.Generator) -> dict[str, xr.Dataset]:
    affordable = max(int(MOST_WORK / posterior.runs.count**3), LEAST_DRAWS)
    predicted = min(PRIOR_DRAWS, _room(posterior), affordable)
    try:
        parameters, values = posterior.prior_draws(PRIOR_DRAWS, predicted, generator)
    except NotImplementedError:  # As NumPyro's ImproperUniform raises.
        warn("A prior cannot be drawn from, so there are no prior and prior_predictive groups.")
        return {}
    still = _unchanging(parameters)
    return {
        "prior": parameters[[name for name in parameters if name not in still]],
        "prior_predictive": _as_group(posterior, values, 1, np.arange(predicted)),
    }

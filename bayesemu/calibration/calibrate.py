"""Bayesian calibration: the posterior of a simulator's inputs, given observations."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from bayesemu.calibration.discrepancy import Design, Form
from bayesemu.calibration.experiment_results import of_experiment
from bayesemu.calibration.model import CalibrationModel, UnknownDiscrepancy
from bayesemu.calibration.results import constants, of_observations, projections
from bayesemu.calibration.sampling import labelled, sample, unknowns_of
from bayesemu.design.space import Bounds, Space
from bayesemu.errors import InputError, check_choice, counted, noting_warnings
from bayesemu.inference import arviz_bridge
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.inference.options import FitOptions, read_options
from bayesemu.kernels.kernel import Kernel
from bayesemu.misfit.components import FEW_VALUES, record_variance, reduce
from bayesemu.misfit.normals import order_of, predictor
from bayesemu.observations.controls import holding
from bayesemu.observations.emulator_set import Emulators, EmulatorSet, Source
from bayesemu.observations.observations import Observations, located
from bayesemu.observations.ranges import edge_variance
from bayesemu.observations.table import Located, run_variances, series_of, sources_of
from bayesemu.process.priors import Prior, describe
from bayesemu.process.settings import CORRELATION, POSITIVE, clean_prior
from bayesemu.runtime import blas_threads, float64

MOST_CORRELATED = 2000
OPEN_SIDE = 1e6  # An open side of a record has this many times the variance of the runs.


@float64()
def calibrate(
    emulator: Emulators,
    observed: Observations,
    bounds: Bounds | None = None,
    *,
    discrepancy: str | None = None,
    kernel: str | Kernel | None = None,
    estimate_noise: bool = False,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    predict_at: Any = None,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 1000,
    target_accept: float = 0.9,
    max_rounds: int = 3,
    starts: int = 32,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Find how probable each setting of the inputs is, given the observations.

    Args:
        emulator: One, or a list or a dict of them.
        observed: The `Observations`.
        bounds: The inputs' priors, as in `history_match`.
        discrepancy: "independent", "ar1" for errors that persist in time, or "gp" for a Gaussian
            process over the controls and any time or place. Its variance is the observations' own
            if they have one, and is otherwise estimated.
        kernel: That of "gp": a name, or one made from `kernels`. By default, Matérn 5/2.
        estimate_noise: Whether to estimate further noise, though the observations have errors.
        priors: Those of `noise_sd`, `discrepancy_sd`, `discrepancy_lengthscale`, and `rho`, the
            correlation of "ar1" over one step.
        fixed: Values for any of the first three.
        predict_at: A table of settings of the controls. By default, those that were observed.
        seed: Of the chains.
        chains: The number of NUTS chains.
        warmup: The tuning steps in each chain.
        draws: The draws that each chain keeps.
        target_accept: Raise it towards 1 against divergences.
        max_rounds: The most rounds of draws, for chains that mix slowly.
        starts: The starting points of the search for separate modes.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
        **options: There are no others. A mistyped one gets a suggestion.

    Returns:
        ArviZ data with a variable for each input in `posterior`, and the calibrated projections
        in `predictions`. At several settings, or with "gp", each output there has three: the
        simulator, `_real` with its discrepancy, and `_measured` with the noise too.

    Examples:
        >>> be.calibrate(emulator, observed, bounds, draws=200).posterior["sensitivity"].mean()
    """
    options |= {"chains": chains, "warmup": warmup, "draws": draws, "starts": starts}
    options |= {"target_accept": target_accept, "max_rounds": max_rounds, "progress": progress}
    settings = read_options({"seed": seed, **options}, ("nuts",))
    if discrepancy is not None:
        check_choice("discrepancy", discrepancy, ["independent", "ar1", "gp"])
    if kernel is not None and discrepancy != "gp":
        raise InputError('`kernel` is that of discrepancy="gp". Ask for that, or leave it out.')
    emulator_set = EmulatorSet(emulator)
    seen = located(observed, emulator_set)
    space = emulator_set.space(holding(bounds, seen.settings, emulator_set))
    if clash := {"series", *SAMPLES} & set(space.names):
        raise InputError(f"An input is named {clash.pop()!r}, which the results use. Rename it.")
    asked = discrepancy == "gp" or estimate_noise or fixed or predict_at is not None
    with noting_warnings() as notes, blas_threads(1):
        if asked or seen.setting_numbers().any() or _has_repeats_to_learn_from(seen):
            form = Form(discrepancy, kernel, estimate_noise, priors or {}, fixed or {})
            found = of_experiment(Design(emulator_set, seen, space, form), predict_at, settings)
        else:
            model = model_of(emulator_set, seen, space, discrepancy, priors or {})
            found = _of_one_setting(emulator_set, seen, space, model, settings)
    found["posterior"].attrs["warnings"] = "\n".join(notes)
    return arviz_bridge.inference_data(found)


def _has_repeats_to_learn_from(seen: Located) -> bool:
    return not seen.has_error and seen.point_numbers().max() + 1 < seen.value.size


def _of_one_setting(
    emulator_set: EmulatorSet,
    seen: Located,
    space: Space,
    model: CalibrationModel,
    options: FitOptions,
) -> dict[str, xr.Dataset]:
    means = {name: np.asarray(prior.build().mean) for name, prior in model.priors.items()}
    guess = {name: np.nan_to_num(mean, nan=1.0, posinf=1.0) for name, mean in means.items()}
    sampled = sample(model, guess, space, options)
    series = {"series": np.asarray(series_of(emulator_set, seen.places)[0].categories)}
    others = {
        name: xr.DataArray(each, series, (*SAMPLES, "series"))
        for name, each in sampled.sites.items()
    }
    used = seen.counts()
    used += f", as {counted(model.reduction.count, 'component')}" if model.reduction else ""
    emulator_set.warn_of_crashes(np.concatenate(sampled.x), space.names, "the posterior")
    return {
        **labelled(sampled, space, others, used),
        **of_observations(emulator_set, seen, space, model, sampled.x, sampled.sites, options.seed),
        "constant_data": constants(emulator_set, seen, space),
        "predictions": projections(emulator_set, space, sampled.x, options.seed),
    }


def _together(sources: list[Source], seen: Located, in_time: np.ndarray) -> np.ndarray:
    """Mark the observations that go into components. The rest keep their own distribution."""
    many = seen.value.size > FEW_VALUES
    together = np.full(seen.value.size, many or seen.covariance is not None)
    for source in sources:
        together[source.places] |= source.places.size > 1
    even = many | np.isclose(seen.below, seen.above, atol=0)
    return np.asarray(((together & even) | in_time) & seen.is_closed)


def model_of(
    emulator_set: EmulatorSet,
    seen: Located,
    space: Space,
    discrepancy: str | None,
    given: Mapping[str, Any],
) -> CalibrationModel:
    sources = sources_of(emulator_set, seen)
    count = seen.value.size
    groups, times = series_of(emulator_set, seen.places)
    if count > MOST_CORRELATED and discrepancy == "ar1":
        raise InputError(
            f"{count:,} observations would need a covariance of {8 * count**2 / 2**30:.2f} GB at "
            f'each step, and the limit is {MOST_CORRELATED:,}. Thin them, or use "independent".'
        )
    run_variance = run_variances(emulator_set, seen.places)
    codes = groups.codes.astype(int)
    priors = dict[str, Prior]()
    lags = None
    # One value of an output says nothing of its noise.
    noisy = not seen.has_error and np.bincount(codes, seen.is_closed).max() > 1
    if (discrepancy or noisy) and not seen.discrepancy.any():
        name = "discrepancy_sd" if discrepancy else "noise_sd"
        typical = np.bincount(
            codes, run_variance + np.minimum(seen.below, run_variance)
        ) / np.bincount(codes)
        priors[name] = Prior({"scale": np.sqrt(typical + 1e-300) / 2}, "HalfNormal")
    if discrepancy == "ar1":
        gaps = np.abs(times[:, None] - times) * (codes[:, None] == codes)
        if not (gaps > 0).any():
            raise InputError(
                'discrepancy="ar1" needs observations at several times. Use "independent".'
            )
        step = np.median(np.diff(np.unique(times[np.isfinite(times)])))
        lags = np.where(gaps > 0, gaps / step, 1e3) * (1 - np.eye(count))
        shape = np.full(codes.max() + 1, 1.5)
        priors["rho"] = Prior({"concentration1": shape, "concentration0": shape}, "Beta")
    for name, distribution in given.items():
        check_choice("parameter of this calibration", name, priors)
        domain = CORRELATION if name == "rho" else POSITIVE
        prior = describe(clean_prior(name, distribution, domain), name)
        priors[name] = jax.tree.map(lambda leaf: np.broadcast_to(leaf, codes.max() + 1), prior)

    if clash := {*priors} & {*space.names}:
        raise InputError(f"An input is named {clash.pop()!r}, which the results use. Rename it.")

    floor = (1e-9 * seen.value) ** 2 + 1e-14 * run_variance + 1e-200
    floor += edge_variance(seen.ends(), run_variance)
    below = np.where(np.isinf(seen.below), OPEN_SIDE * run_variance, seen.below) + floor
    above = np.where(np.isinf(seen.above), OPEN_SIDE * run_variance, seen.above) + floor
    together = _together(sources, seen, np.isfinite(times) & (lags is not None))
    reduction = None
    unknown_discrepancy = None
    if together.any():
        reduction, trailing = reduce(sources, seen, space.names, together)
        if priors:
            directions = np.vstack([reduction.projection, trailing.projection])
            record = _in_directions(seen, together, directions, floor)
            used_lags = None if lags is None else lags[np.ix_(together, together)]
            unknown_discrepancy = UnknownDiscrepancy(trailing, record, used_lags)
    return CalibrationModel(
        unknowns=unknowns_of(space),
        predictors=tuple(predictor(each, seen, space.names, traced=True) for each in sources),
        places=tuple(each.places for each in sources),
        order=order_of(sources),
        below=below,
        above=above,
        discrepancy=seen.discrepancy,
        group=codes,
        alone=None if together.all() else 1.0 - together,
        reduction=reduction,
        unknown_discrepancy=unknown_discrepancy,
        priors=priors,
    )


def _in_directions(
    seen: Located, used: np.ndarray, directions: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """The records' covariance. A direction that only pads has a variance of 1."""
    matrix = directions * floor[used] @ directions.T + np.diag(~directions.any(axis=1))
    if seen.covariance is None:
        return np.asarray(matrix + directions * record_variance(seen, used) @ directions.T)
    return np.asarray(matrix + directions @ seen.covariance[np.ix_(used, used)] @ directions.T)

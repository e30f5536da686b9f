"""Bayesian calibration: the posterior of a simulator's inputs, given observations."""

import inspect
from collections.abc import Mapping
from typing import Any

from bayesemu.calibration.predictions import BySetting
from bayesemu.calibration.problem import Options, Problem
from bayesemu.calibration.results import groups_of
from bayesemu.calibration.sampling import sample
from bayesemu.design.space import Bounds
from bayesemu.errors import check_choice, noting_warnings
from bayesemu.inference import arviz_bridge
from bayesemu.inference.options import FitOptions
from bayesemu.kernels.kernel import Kernel
from bayesemu.observations.controls import holding
from bayesemu.observations.emulator_set import Emulators, EmulatorSet
from bayesemu.observations.locate import located
from bayesemu.observations.observations import Observations
from bayesemu.runtime import blas_threads, float64


@float64()
def calibrate(
    emulator: Emulators,
    observed: Observations,
    bounds: Bounds | None = None,
    *,
    noise: bool = True,
    likelihood: str = "auto",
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
        noise: Whether an observation is of one more run, with the runs' own noise. Give False if
            it is of the mean of a Monte Carlo simulator.
        likelihood: "auto" takes the emulator's errors from its left-out runs. "gaussian" is the
            textbook's normal with the emulator's own covariance, for comparing with papers.
        discrepancy: "independent", "ar1" for errors that persist in time, or "gp" for a Gaussian
            process over the controls and any time or place. Its variance is the observations' own
            if they have one, and is otherwise estimated.
        kernel: The kernel of a "gp" discrepancy, by name or from `kernels`. By default, Matérn 5/2.
        estimate_noise: Whether to estimate further noise, though the observations have errors.
        priors: Priors of `noise_sd`, `discrepancy_sd`, `discrepancy_lengthscale`, and `rho`, the
            correlation of "ar1" over one step.
        fixed: Fixed values for any of those parameters.
        predict_at: A table of settings of the controls. By default, those that were observed.
        seed: Fixes the random numbers.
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
        in `predictions`. At several settings, with "gp" or with `predict_at`, each output there has
        three: the simulator, `_real` with its discrepancy, and `_measured` with the noise too.

    Examples:
        >>> be.calibrate(emulator, observed, bounds, draws=200).posterior["sensitivity"].mean()
    """
    for name in options:
        check_choice("option", name, [*inspect.signature(calibrate).parameters][:-1])
    lengths: dict[str, Any] = {"chains": chains, "warmup": warmup, "draws": draws}
    lengths |= {"target_accept": target_accept, "max_rounds": max_rounds, "starts": starts}
    sampling = FitOptions(seed=seed, progress=progress, **lengths)
    form = Options(discrepancy, kernel, estimate_noise, priors, fixed, likelihood).checked()
    emulator_set = EmulatorSet(emulator, noise)
    table = located(observed, emulator_set)
    space = emulator_set.space(holding(bounds, table.settings, emulator_set))
    with noting_warnings() as notes, blas_threads(1):
        problem = Problem(emulator_set, table, space, form)
        wanted = problem.is_experiment or predict_at is not None
        by_setting = BySetting(problem, predict_at) if wanted else None
        model = problem.model()
        groups = groups_of(problem, model, sample(model, space, sampling), by_setting, seed)
    groups["posterior"].attrs["warnings"] = "\n".join(notes)
    return arviz_bridge.inference_data(groups)

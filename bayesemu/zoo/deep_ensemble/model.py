"""An ensemble of neural networks, with a process on their residuals.

Lakshminarayanan, Pritzel and Blundell (2017).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro
import pandas as pd

from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.distributions.distribution import Distribution
from bayesemu.emulator.binding import KEPT
from bayesemu.emulator.process_model import ProcessBinding, ProcessModel, Saved
from bayesemu.errors import InputError, Unfittable, check_count
from bayesemu.fits.fit import Fit
from bayesemu.fits.folds import one_fold
from bayesemu.fits.start import AFRESH, Start
from bayesemu.inference.options import FitOptions
from bayesemu.limits import check_fit, check_local_fit
from bayesemu.posterior import recalibration
from bayesemu.posterior.posterior import Notes, Posterior
from bayesemu.posterior.process import ProcessPosterior
from bayesemu.process.density import Density, Setup
from bayesemu.process.parameters import Declaration, ParameterTable, Priors, Row
from bayesemu.process.priors import centred_normal, log_normal
from bayesemu.process.regression import root_mean_square, shaped
from bayesemu.process.settings import NOT_NEGATIVE, POSITIVE, REAL
from bayesemu.zoo.deep_ensemble.ensemble import Ensemble, Recipe, ensemble_for, shuffled
from bayesemu.zoo.deep_ensemble.process import NetworkErrors, NetworkRuns
from bayesemu.zoo.deep_ensemble.residuals import MOST_ANCHORS, Kriging, Residuals

LEAST_RUNS_PER_FOLD = 2
STEPS = (4000, 40_000)
STEPS_PER_RUN = 4


def deep_ensemble(runs: NetworkRuns, priors: Priors) -> None:
    """The size of the errors that trained networks make on runs that they never saw."""
    numpyro.deterministic("lengthscale", runs.lengthscale)
    numpyro.sample("y", NetworkErrors(runs, *map(priors.sample, PARAMETERS)), obs=runs.y)


PARAMETERS = {
    "variance": Row(POSITIVE, lambda facts: Declaration(log_normal(0.3, 1.5), 0.3)),
    "spread_gain": Row(NOT_NEGATIVE, lambda facts: Declaration(log_normal(1.0, 1.0), 1.0)),
    "level_slope": Row(REAL, lambda facts: Declaration(centred_normal(1.0), 0.0)),
    "level_curvature": Row(REAL, lambda facts: Declaration(centred_normal(1.0), 0.0)),
}


def _prepared(
    runs: Runs, residuals: Residuals, kriging: Kriging, judged: np.ndarray
) -> NetworkRuns:
    white, (errors, unexplained) = residuals.held_out(kriging)
    scale = root_mean_square(errors) * (np.ptp(runs.y, axis=0) > 0)
    divisor = np.where(scale > 0, scale, 1.0)
    return NetworkRuns(
        y=shaped(runs),
        jitter=np.zeros(()),
        df=np.inf,
        ensemble=residuals.ensemble,
        metric=kriging.metric,
        lengthscale=residuals.ensemble.encoder.lengthscales(kriging.metric),
        nugget=np.array(kriging.nugget),
        anchors=residuals.features[kriging.anchors] * kriging.metric,
        whitener=white,
        white_residuals=white @ residuals.by_fold.mean(axis=0),
        present=np.ones(runs.count),
        mean=runs.y - errors,
        unexplained=unexplained,
        spread=(residuals.spread(judged) / divisor[judged] ** 2).mean(axis=1),
        typical_unexplained=np.array(np.median(unexplained) + 1e-12),
        scale=scale,
        judged=judged,
    )


@dataclass(frozen=True, eq=False, repr=False)
class NetworkPosterior(ProcessPosterior):
    def notes(self) -> Notes:
        return super().notes()._replace(recalibrated=True)


@dataclass(frozen=True, eq=False)
class NetworkBinding(ProcessBinding):
    def check(self) -> None:
        if self.runs.count < (least := LEAST_RUNS_PER_FOLD * self.model.folds):
            raise Unfittable(
                f"DeepEnsemble needs at least {least} runs, and {self.runs.count} are usable"
                f"{self.runs.subject}. Use TProcess, or add runs."
            )

    def set_up(self, saved: Saved) -> Setup:
        return self.completed(self.model._set_up(self.runs, saved), saved)

    def posterior(self, fit: Fit) -> ProcessPosterior:
        return NetworkPosterior(self.runs, fit.for_recalibration())

    def fit(self, options: FitOptions, start: Start = AFRESH) -> ProcessPosterior:
        posterior = super().fit(options, start)
        if start.keeps_parameters or not posterior.fit.size:
            return posterior
        return recalibration.recalibrated(
            posterior, self.runs.y, lambda: posterior.leave_one_out(quick=True).distribution
        )

    def reserved(self) -> np.ndarray:
        """Every run is predicted by networks that never saw it."""
        return np.arange(self.runs.count)

    def _fitted(self, options: FitOptions) -> ProcessPosterior:
        if options not in self._by_fold:
            self._by_fold[options] = self.fit(options)
        return self._by_fold[options]

    def held_out(self, options: FitOptions, held: np.ndarray) -> Distribution:
        posterior = self._fitted(options)
        fit = posterior.fit
        return one_fold(fit.algebra, fit.draws.at(fit.best), held).widened(posterior.widening)

    def cross_validated(
        self, options: FitOptions, folds: np.ndarray
    ) -> tuple[Posterior, Distribution]:
        return self._fitted(options), self.held_out(options, folds != KEPT)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DeepEnsemble(ProcessModel):
    """Small neural networks, for hundreds of runs or more whose inputs act together.

    The networks are always trained with optax. The fit's `method` finds the parameters, which set
    the size of the error bars.

    Args:
        networks: How many are trained without each fold.
        folds: Each run lies in one, and so tests the networks that were trained without it.
        width: The units in each hidden layer.
        depth: The number of hidden layers.
        steps: Those of AdamW for each network. By default 4 for each run, from 4,000 to 40,000.
        shared: Whether several outputs share their networks. Times and cells always do.
        priors: NumPyro distributions by parameter. Each may be a dict by output.
        fixed: Values by parameter, given in the same way.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> model = be.DeepEnsemble(width=64)
    """

    networks: int = 4
    folds: int = 5
    width: int = 32
    depth: int = 3
    steps: int | None = None
    shared: bool = True

    _name = "deep-ensemble"
    _binding = NetworkBinding
    _takes_gradients = True
    _learns_shape = True
    _sets_widths = True
    _needs_runs = "Networks come from runs. Simulate a TProcess."

    def __post_init__(self) -> None:
        for name, least in {"networks": 2, "folds": 2, "width": 1, "depth": 1}.items():
            check_count(name, getattr(self, name), least)
        if self.steps is not None:
            check_count("steps", self.steps, 1)
        if not isinstance(self.shared, bool):
            raise InputError(f"shared must be True or False, not {self.shared!r}.")
        super().__post_init__()

    def _table(self) -> ParameterTable:
        return PARAMETERS

    def _takes_levels(self) -> bool:
        return True

    def _together(self, layout: Layout) -> tuple[str, ...]:
        return tuple(dim for dim in layout.dims if dim != "output")

    def _check_size(self, runs: Runs) -> None:
        check_local_fit(runs.count)

    def _set_up(self, runs: Runs, saved: Saved = None) -> Setup:
        if saved is None:
            steps = self.steps or int(np.clip(STEPS_PER_RUN * runs.count, *STEPS))
            recipe = Recipe(self.networks, self.folds, self.width, self.depth, steps)
            ensemble, folds = ensemble_for(runs, recipe, self.shared, self.transform)
            anchors = shuffled(ensemble.encoder(runs.x), 1)[:MOST_ANCHORS]
            residuals = Residuals(ensemble, folds, runs.x, runs.y, anchors)
            judged = recalibration.judged_cells(runs.y, np.ptp(runs.y, axis=0) > 0)
            judged = judged if judged.size else np.zeros(1, int)
            kriging = residuals.best_kriging(judged)
        else:
            # No network saw the runs that `update` added, so any fold serves. All are kriged.
            added = np.arange(len(saved["folds"]), runs.count)
            folds = np.append(saved["folds"], added % self.folds)
            kriging = Kriging(**saved["kriging"])
            kriging = kriging._replace(anchors=np.append(kriging.anchors, added))
            check_fit(kriging.anchors.size)
            ensemble = Ensemble.from_tree(saved["ensemble"])
            residuals = Residuals(ensemble, folds, runs.x, runs.y, kriging.anchors)
            judged = saved["judged"]
        decided: dict[str, Any] = {"ensemble": ensemble.to_tree(), "kriging": kriging._asdict()}
        decided |= {"folds": folds, "judged": judged}
        density = Density(deep_ensemble, _prepared(runs, residuals, kriging, judged), ())
        derived = {"lengthscale": {"input": pd.Index(runs.inputs.names)}}
        remarks = ("The networks were trained on gradients too.",) * (runs.gradients is not None)
        return Setup(density, derived=derived, remarks=remarks, decided=decided)

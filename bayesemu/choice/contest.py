"""Model selection for one output: a greedy forward search by leave-one-out elpd."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesemu import rules
from bayesemu.choice.default import stack_for
from bayesemu.choice.trials import KERNELS, Result, Settings, TrialFits
from bayesemu.data.pca import typical_cells
from bayesemu.data.runs import Runs
from bayesemu.emulator.fitting import fit_inside
from bayesemu.emulator.model import Model
from bayesemu.errors import Unfittable
from bayesemu.inference.options import FitOptions
from bayesemu.zoo import AdaptiveGP, FieldPCA, KernelMixture, SeriesGP, Stack, TProcess
from bayesemu.zoo.adaptive_gp.shape import spans_decades
from bayesemu.zoo.stack.model import members_of
from bayesemu.zoo.stationary import StationaryModel

STATIONARY = {"warp": 0, "variance_slope": 0, "fine_share": 0, "fine_scale": 1, "fine_stretch": 1}


class Entry(NamedTuple):
    model: Model
    log_density: float


class Outcome(NamedTuple):
    winner: Model
    entries: list[Entry]


def configured(model: Model, settings: Settings) -> Model:
    if isinstance(model, FieldPCA):
        scores = configured(model.model, settings._replace(transform=None))
        return replace(model, model=scores, transform=settings.transform)
    return replace(model, **settings._asdict())


def select(model: Model, runs: Runs, options: FitOptions, rivals: bool) -> Outcome:
    """Select the kernel, trend and transform. With `rivals`, other models may then win."""
    positive = bool(np.nanmin(runs.y, initial=1) > 0) and runs.known_variance is None
    most = max(rules.MOST_CONTEST_RUNS, rules.MOST_CONTEST_RUNS_PER_INPUT * runs.x.shape[1])
    runs = runs.at_most(most, options.seed)
    if runs.count < rules.LEAST_CONTEST_RUNS or not np.ptp(runs.x, axis=0).any():
        return Outcome(model, [])
    cells = typical_cells(np.nan_to_num(runs.y), rules.MOST_JUDGED_CELLS)
    if not cells.size:
        return Outcome(model, [])
    if runs.inputs.levels:  # The trials would take them for numbers.
        return _by_fits(model, runs, cells, positive, options) if rivals else Outcome(model, [])
    priors: StationaryModel = TProcess() if runs.y.shape[1] == 1 else SeriesGP()
    trials = TrialFits(priors, runs.of_cells(cells), options.seed)
    margin = rules.CONTEST_MARGIN / (runs.count * trials.columns)
    scalar = model.model if isinstance(model, FieldPCA) else model
    assert isinstance(scalar, StationaryModel)
    # One cell starts from the simplest trend. Cells that share a kernel need trends of their own.
    trend = str(scalar.trend) if cells.size > 1 and scalar.trend in trials.trends else "constant"
    best, results = _search(trials, Settings(str(scalar.kernel), trend, None), positive, margin)
    entries = [Entry(configured(model, each), results[each].log_density) for each in results]
    if np.isnan(results[best].log_density):
        return Outcome(model, entries)
    winner = configured(model, best)
    if rivals and np.isfinite(results[best].log_density):
        for rival in _rivals(model, runs, best, results[best], options):
            density, rmse = _scores(rival, runs, cells, options)
            entries.append(Entry(rival, density))
            likelier = density > results[best].log_density + margin
            if likelier and rmse < rules.MOST_ERROR * results[best].rmse:
                winner = rival
    return Outcome(winner, entries)


def against_adaptive(outcome: Outcome, runs: Runs, options: FitOptions) -> Outcome:
    """Compare the winner with the default stack's AdaptiveGPs, by cross-validation.

    An AdaptiveGP has so many parameters that leave-one-out at its mode would flatter it.
    """
    winner = outcome.winner
    # A mixture's folds would each sample its regions.
    quick = replace(winner, mixing_method="map") if isinstance(winner, KernelMixture) else winner
    rivals = [each for each in members_of(stack_for(runs, TProcess())) if type(each) is AdaptiveGP]
    rough = replace(options, method="laplace", starts=1, progress=False)
    try:
        (piece,) = fit_inside(Stack([*rivals, quick]), replace(runs, place={}), rough).pieces
    except Unfittable:
        return outcome
    stack: Any = piece.posterior
    scores = np.where(stack.weights > 0, np.nan_to_num(stack.scores, nan=np.inf), -np.inf)
    entries = [*map(Entry, rivals, map(float, stack.scores))]
    return Outcome([*rivals, winner][scores.argmax()], [*outcome.entries, *entries])


def _by_fits(
    model: Model, runs: Runs, cells: np.ndarray, positive: bool, options: FitOptions
) -> Outcome:
    """Select the kernel and the transform by fitting the model itself with each pair."""
    transforms = (None, "log") if positive else (None,)
    settings = [
        Settings(kernel, "constant", each) for each in transforms for kernel in KERNELS[::-1]
    ]
    models = [configured(model, each) for each in settings]
    scores = [_scores(each, runs, cells, options) for each in models]
    best = 0
    for at, (density, rmse) in enumerate(scores):
        likelier = density > scores[best][0] + rules.CONTEST_MARGIN / runs.count
        if likelier and rmse < rules.MOST_ERROR * scores[best][1]:
            best = at
    entries = [Entry(each, score[0]) for each, score in zip(models, scores, strict=True)]
    return Outcome(models[best], entries)


def _search(
    trials: TrialFits, start: Settings, positive: bool, margin: float
) -> tuple[Settings, dict[Settings, Result]]:
    """Change one setting at a time, until no change gains more than the margin."""
    changes: list[dict[str, Any]] = [{"kernel": each} for each in KERNELS]
    changes += [{"transform": each} for each in (None, "log") if positive]
    changes += [{"trend": each} for each in trials.trends]
    best = start
    before = None
    results = {start: trials.run(start)}
    while best != before:
        before = best
        for change in changes:
            leading = results[best].log_density
            other = best._replace(**change)
            if other not in results and leading != np.inf:
                results[other] = trials.run(other)
                # A density can be good where the mean is wild, as a logarithm's is near 0.
                sound = not results[other].rmse > rules.MOST_ERROR * results[best].rmse
                if sound and results[other].log_density > np.fmax(leading, -np.inf) + margin:
                    best = other
    return best, results


def _rivals(
    model: Model, runs: Runs, best: Settings, result: Result, options: FitOptions
) -> list[Model]:
    if isinstance(model, TProcess | SeriesGP) and spans_decades(runs.x).any():
        # AdaptiveGP takes logarithms of those inputs. Its other parts would slow the chains.
        fixed = STATIONARY | ({"skew": 0} if isinstance(model, TProcess) else {})
        return [AdaptiveGP(kernel=best.kernel, transform=best.transform, fixed=fixed)]
    if isinstance(model, SeriesGP):
        return [configured(FieldPCA(), best)]
    if (
        isinstance(model, TProcess)
        and _chance_of_unevenness(runs.x, result.errors[:, 0]) < rules.UNEVEN_P_VALUE
    ):
        method = "nuts" if options.method == "nuts" else "map"
        # With a smoother kernel, a region of few runs is too sure of itself.
        rough = best._replace(kernel="matern52")
        return [configured(KernelMixture(regions=2, mixing_method=method), rough)]
    return []


def _chance_of_unevenness(x: np.ndarray, errors: np.ndarray) -> float:
    """The p-value of an F test for a slope, over the inputs, in the sizes of the errors."""
    sizes = np.sqrt(np.abs(errors))
    sizes = sizes - sizes.mean()
    x = (x - x.mean(axis=0)) / np.maximum(np.ptp(x, axis=0), 1e-300)
    coefficients, _, rank, _ = np.linalg.lstsq(x, sizes)
    if (spare := len(x) - rank - 1) < 1:
        return 1.0
    explained = (x @ coefficients) @ sizes / (sizes @ sizes)
    return float(special.betaincc(rank / 2, spare / 2, min(explained, 1.0)))


def _scores(
    model: Model, runs: Runs, cells: np.ndarray, options: FitOptions
) -> tuple[float, float]:
    """Return the mean leave-one-out log density and the RMSE of a MAP fit."""
    penalty = 0.0
    if isinstance(model, KernelMixture):
        # Its regions are learned from the errors that score it, so it gets the BIC penalty for a
        # second kernel and the weights. Under AIC's, it wins by overfitting many inputs.
        penalty = (2 * runs.x.shape[1] + 3) * np.log(runs.count) / 2 / runs.count
        model = replace(model, mixing_method="map")
    quick = replace(options, method="map", starts=rules.CONTEST_STARTS, progress=False)
    try:
        predicted, _ = fit_inside(model, replace(runs, place={}), quick).leave_one_out()
    except Unfittable:
        return np.nan, np.nan
    errors = (predicted.moments()[0] - runs.y)[:, cells]
    densities = predicted.log_density(runs.y)
    return float(np.mean(densities[..., cells])) - penalty, float(np.sqrt(np.mean(errors**2)))

"""Emulators of the same runs, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.labels import locate
from bayesemu.distributions.mixture import waic_terms
from bayesemu.emulator.emulator import Emulator, honest_loo, posterior_of, runs_of
from bayesemu.errors import InputError
from bayesemu.runtime import float64
from bayesemu.validation.folds import assign_folds, usual_folds


@float64()
def compare(
    emulators: Mapping[Any, Emulator] | Sequence[Emulator],
    *,
    folds: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """A table of emulators, best first by `elpd`, the summed log density of left-out values.

    Args:
        emulators: A list, or a dict by name, all fitted to the same runs.
        folds: Refit on so many folds. By default all are refitted as in `Emulator.check`, unless
            leave-one-out in closed form flatters none of them.
        level: The share of outcomes that an interval should hold.
        seed: Fixes the random numbers.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.

    Returns:
        A row for each emulator. `difference` is from the best, and each `_se` is a standard
        error over runs. `waic` is on the deviance scale, where lower is better, and needs NUTS.

    Examples:
        >>> plain = be.SeriesGP(trend="constant").fit(X, Y, method="map")
        >>> be.compare({"linear": emulator, "constant": plain})
    """
    named = _named(emulators)
    first = next(iter(named.values()))
    orders = {name: _order(name, each, first) for name, each in named.items()}
    checks: dict[Any, Any] = dict.fromkeys(named)
    if folds is None:
        checks = {name: honest_loo(each, level) for name, each in named.items()}
    if None in checks.values():
        count = usual_folds(runs_of(first)) if folds is None else folds
        reference = assign_folds(runs_of(first), count, None, seed)
        for name, each in named.items():
            groups = reference[np.argsort(orders[name][0])]
            checks[name] = each.cross_validate(groups=groups, level=level, progress=progress)
    densities = {}
    for name, check in checks.items():
        by_cell = check.pointwise["log_density"].values.reshape(runs_of(first).y.shape)
        densities[name] = by_cell[np.ix_(*orders[name])]
    shared = np.asarray(np.isfinite(list(densities.values())).all(axis=0))
    if not shared.any():
        raise InputError("No value is uncertain under every emulator, so densities cannot compare.")

    def by_run(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.where(shared, values, 0).sum(axis=1)[shared.any(axis=1)])

    best = max((by_run(each) for each in densities.values()), key=np.sum)
    rows = {}
    for name, check in checks.items():
        own = by_run(densities[name])
        rows[name] = {
            **_total("elpd", own),
            **_total("difference", own - best),
            **_total("waic", -2 * by_run(_waic(named[name])[np.ix_(*orders[name])])),
            **{key: getattr(check, key) for key in ("rmse", "crps", "interval_score", "coverage")},
            "pareto_k": np.nan if check.pareto_k is None else float(check.pareto_k.max()),
            "validation": check.kind,
        }
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd", ascending=False)


def _total(name: str, by_run: np.ndarray) -> dict[str, float]:
    return {name: by_run.sum(), f"{name}_se": np.sqrt(by_run.size * by_run.var())}


def _named(emulators: Any) -> dict[Any, Emulator]:
    each = list(emulators.values()) if isinstance(emulators, Mapping) else emulators
    if not isinstance(each, list | tuple) or {isinstance(one, Emulator) for one in each} != {True}:
        raise InputError("compare takes a list of fitted emulators, or a dict of them by name.")
    if isinstance(emulators, Mapping):
        return dict(emulators)
    names = [repr(one.model) for one in each]
    return {
        name if names.count(name) == 1 else f"{name} #{at}": one
        for at, (name, one) in enumerate(zip(names, each, strict=True))
    }


def _order(name: Any, emulator: Emulator, first: Emulator) -> tuple[np.ndarray, np.ndarray]:
    """The rows and cells that put this emulator's runs in the order of the first's."""
    own = runs_of(emulator)
    other = runs_of(first)
    different = InputError(
        f"{name} was fitted to other runs or outputs than the first emulator. Fit all to one Y."
    )
    if own.y.shape != other.y.shape:
        raise different
    try:
        cells = other.layout.arrange(own.layout.cells.expand_dims("run"), own.layout.named)[0][
            0
        ].astype(int)
    except InputError:
        raise different from None
    for rows in (np.arange(own.count), locate(other.keys, own.keys)):
        if np.allclose(own.y[np.ix_(rows, cells)], other.y, rtol=1e-9, atol=0, equal_nan=True):
            return rows, cells
    raise different


def _waic(emulator: Emulator) -> np.ndarray:
    """Each value's share of the expected log density, by WAIC, given the other runs."""
    runs = runs_of(emulator)
    terms = np.full(runs.y.shape, np.nan)
    for rows, cells, posterior in posterior_of(emulator).pieces:
        predicted = posterior.leave_one_out().distribution
        by_draw = predicted.log_density_by_draw(np.nan_to_num(posterior.runs.y))
        if len(by_draw) > 1:
            terms[np.ix_(rows, cells)] = waic_terms(by_draw)
    return terms

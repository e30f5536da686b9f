"""Runs that carry their regions' weights, and the record of how those were found."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.errors import counted
from bayesemu.fits import marginals
from bayesemu.fits.labelled import FitEstimates
from bayesemu.inference.convergence import Convergence, worst
from bayesemu.numerics.records import Array, namespace, record
from bayesemu.numerics.trends import Basis
from bayesemu.posterior.posterior import Notes
from bayesemu.posterior.process import ProcessPosterior
from bayesemu.process.regression import Regression
from bayesemu.zoo.kernel_mixture.error_mixture import Regions


def region_weights(terms: Array, mixing: Array) -> Any:
    """Return the mean (points, regions) over draws of the softmax."""
    logits = mixing @ terms.T
    raised = namespace(logits).exp(logits - logits.max(axis=1, keepdims=True))
    return (raised / raised.sum(axis=1, keepdims=True)).mean(axis=0).T


@record
class BlendedRuns(Regression):
    mixing_basis: Basis
    mixing: Array

    def features(self, points: Array) -> Array:
        def weigh(point: Array) -> Array:
            return region_weights(self.mixing_basis(point[None]), self.mixing)[0]

        return jnp.concatenate([points, jax.lax.map(weigh, points, batch_size=256)], axis=1)


@dataclass(frozen=True)
class EarlierStages:
    """The stages before the last. Without them, the regions were given."""

    stationary: "MixturePosterior"
    errors: np.ndarray
    tried: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class _MixtureEstimates(FitEstimates):
    regions: Regions

    def convergence(self) -> Convergence | None:
        own = super().convergence()
        if own is None or not own.from_chains or self.regions.count == 1:
            return own
        return worst([own, self.regions.convergence(self.fit.algebra.runs.subject)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixturePosterior(ProcessPosterior):
    regions: Regions
    history: EarlierStages | None
    mixing_terms: pd.Index

    @cached_property
    def estimates(self) -> FitEstimates:
        return _MixtureEstimates(self.fit, self.regions)

    def notes(self) -> Notes:
        heading = "WAIC of the mixture of errors, by number of regions"
        tables = {heading: lambda: self.waic().dropna(subset="waic")}
        notes = super().notes()._replace(tables=tables)
        if self.regions.count == 1:
            return notes.adding(
                f"One region{self.runs.subject}, so this is the stationary emulator."
            )
        if self.history is not None:
            notes = notes._replace(
                loo_caveat="These scores are optimistic, because the regions were learned from the "
                "same leave-one-out errors. Use `cross_validate`, or a test set."
            )
        return notes.adding(f"{counted(self.regions.count, 'region')}{self.runs.subject}.")

    def weights(self, points: np.ndarray) -> np.ndarray:
        return marginals.features(self.fit.algebra.density, points)[:, points.shape[1] :]

    def waic(self) -> pd.DataFrame:
        tried = self.history.tried if self.history else {}
        shares = tried.get("shares", np.zeros((0, 1)))
        drops = np.vstack([shares[:1] * np.nan, -np.diff(shares, axis=0)])
        table = pd.DataFrame(index=pd.Index(tried.get("regions", []), name="regions"))
        for name, each in {"waic": shares, "drop": drops}.items():
            table[name] = each.sum(axis=1)
            table[f"{name}_se"] = np.sqrt(each.shape[1] * each.var(axis=1))
        return table.assign(chosen=table.index == self.regions.count)

    def error_groups(self, errors: np.ndarray) -> dict[str, xr.Dataset]:
        """ArviZ's groups for the mixture of errors."""
        prepared: Any = self.fit.algebra.setup.density.runs
        regions = self.regions
        samples = ("chain", "draw")
        densities = regions.log_densities(prepared.mixing_basis(self.runs.x), errors)
        coords = dict(zip(samples, map(np.arange, densities.shape[:2]), strict=True))
        labels = {"region": np.arange(1, regions.count + 1), "term": np.asarray(self.mixing_terms)}
        runs = {"run": np.asarray(self.runs.keys)}
        posterior = {
            "mixing": ((*samples, *labels), regions.mixing),
            "error_sd": ((*samples, "region"), regions.error_sd),
        }
        groups = {
            "posterior": xr.Dataset(posterior, coords | labels),
            "log_likelihood": xr.Dataset({"error": ((*samples, "run"), densities)}, coords | runs),
            "observed_data": xr.Dataset({"error": ("run", errors)}, runs),
        }
        if statistics := {name: (samples, each) for name, each in regions.statistics.items()}:
            groups["sample_stats"] = xr.Dataset(statistics, coords)
        return groups

    def to_tree(self) -> dict[str, Any]:
        history = None
        if self.history:
            first = self.history.stationary.to_tree()["draws"]
            history = vars(self.history) | {"stationary": first}
        return {"draws": super().to_tree(), "regions": asdict(self.regions), "history": history}

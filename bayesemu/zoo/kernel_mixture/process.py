"""Runs that carry their regions' weights, and the record of how those were found."""

from dataclasses import asdict, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.errors import counted
from bayesemu.inference.convergence import Convergence, worst
from bayesemu.numerics.records import Array, record
from bayesemu.numerics.trends import Basis
from bayesemu.posterior import marginals
from bayesemu.posterior.fitted import ProcessPosterior
from bayesemu.process.regression import Regression
from bayesemu.zoo.kernel_mixture.error_mixture import Regions


def region_weights(terms: Array, mixing: Array, library: Any = jnp) -> Any:
    """(points, regions): the mean over draws of the softmax."""
    logits = mixing @ terms.T
    raised = library.exp(logits - logits.max(axis=1, keepdims=True))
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
class History:
    """The stages before the last. Without them, the regions were given."""

    stationary: ProcessPosterior
    errors: np.ndarray
    tried: dict[str, np.ndarray]


class MixturePosterior(ProcessPosterior):
    regions: Regions
    history: History | None
    mixing_terms: pd.Index

    def convergence(self) -> Convergence | None:
        own = super().convergence()
        if own is None or not own.from_chains or self.regions.count == 1:
            return own
        return worst([own, self.regions.convergence(self.runs.subject)])

    def remarks(self) -> list[str]:
        if self.regions.count == 1:
            return [f"One region{self.runs.subject}, so this is the stationary emulator."]
        return [f"{counted(self.regions.count, 'region')}{self.runs.subject}."]

    def tables(self) -> dict[str, pd.DataFrame]:
        table = self.waic().dropna(subset="waic")
        return {"WAIC of the mixture of errors, by number of regions": table} if len(table) else {}

    def optimism(self) -> str:
        if self.history is None or self.regions.count == 1:
            return ""
        return (
            "These scores are optimistic, because the regions were learned from the same "
            "leave-one-out errors. Use `cross_validate`, or a test set."
        )

    def weights(self, points: np.ndarray) -> np.ndarray:
        return marginals.features(self.density, points)[:, points.shape[1] :]

    def waic(self) -> pd.DataFrame:
        tried = self.history.tried if self.history else {}
        shares = tried.get("shares", np.zeros((0, 1)))
        drops = np.vstack([shares[:1] * np.nan, -np.diff(shares, axis=0)])
        table = pd.DataFrame(index=pd.Index(tried.get("regions", []), name="regions"))
        for name, each in {"waic": shares, "drop": drops}.items():
            table[name], table[f"{name}_se"] = (
                each.sum(axis=1),
                np.sqrt(each.shape[1] * each.var(axis=1)),
            )
        return table.assign(chosen=table.index == self.regions.count)

    def error_groups(self, errors: np.ndarray) -> dict[str, xr.Dataset]:
        """ArviZ's groups for the mixture of errors."""
        assert isinstance(self.setup.density.runs, BlendedRuns)
        regions, samples = self.regions, ("chain", "draw")
        densities = regions.log_densities(
            self.setup.density.runs.mixing_basis(self.runs.x, np), errors
        )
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
        history = self.history and vars(self.history) | {
            "stationary": asdict(self.history.stationary.draws)
        }
        return {"draws": super().to_tree(), "regions": asdict(self.regions), "history": history}

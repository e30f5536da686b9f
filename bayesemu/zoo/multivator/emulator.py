"""What an emulator from `Multivator` offers besides the usual."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.runs import Runs
from bayesemu.emulator.emulator import Emulator
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.numerics import cross_covariance
from bayesemu.posterior.posterior import Notes
from bayesemu.posterior.process import ProcessPosterior
from bayesemu.posterior.tree import collect
from bayesemu.process.outputs import output_names
from bayesemu.zoo.multivator.process import MultivatorRuns


def output_pairs(runs: Runs) -> pd.Index:
    return pd.Index([f"{one} & {other}" for one, other in combinations(output_names(runs), 2)])


@dataclass(frozen=True, eq=False, repr=False)
class MultivatorPosterior(ProcessPosterior):
    def correlation_bound(self) -> xr.DataArray:
        prepared = self.fit.algebra.setup.density.runs
        pairs = output_pairs(self.runs)
        assert isinstance(prepared, MultivatorRuns)
        roughness = prepared.fixed_roughness or cross_covariance.of_lengthscales(
            self.fit.reported.values["lengthscale"]
        )
        rows, columns = np.triu_indices(self.runs.width, 1)
        shape = (*self.fit.reported.shape, len(pairs))
        bound = np.broadcast_to(roughness.bound[..., rows, columns], shape)
        return xr.DataArray(bound.copy(), {"pair": pairs}, (*SAMPLES, "pair"), "correlation_bound")

    def notes(self) -> Notes:
        heading = "The most that outputs of this roughness can correlate"
        tables = {heading: lambda: self.correlation_bound().median(SAMPLES).to_dataframe()}
        return super().notes()._replace(tables=tables)


class MultivatorEmulator(Emulator):
    """What `Multivator` gives: an `Emulator` of correlated outputs.

    Examples:
        >>> be.Multivator().fit(X, Y[:, -2:].to_pandas().add_prefix("in "), method="map")
    """

    @property
    def correlation_bound(self) -> xr.DataArray:
        """(chain, draw, pair): the most that two outputs of this roughness can correlate.

        At equal inputs they correlate by this bound times the parameter `correlation`.
        """
        return collect(self._posterior, MultivatorPosterior, MultivatorPosterior.correlation_bound)

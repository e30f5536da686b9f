"""What an emulator predicts at some inputs."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.naming import units_by_output
from bayesemu.data.outputs import Layout
from bayesemu.display import as_html, as_text
from bayesemu.distributions.distribution import Distribution
from bayesemu.distributions.predictor import Request
from bayesemu.errors import check_share, counted
from bayesemu.posterior.derivatives import Derivatives
from bayesemu.posterior.pooled import NodeMixture
from bayesemu.posterior.predictive import Predictive
from bayesemu.runtime import current_executor, distribute, float64

TASK_VALUES = 2**17
LEAST_TASK = 32
MOST_SHOWN = 12


class Prediction:
    """What `Emulator.predict` and `Emulator.gradient` give.

    Attributes:
        mean: The best guess (run, ...), with Y's labels.
        sd: Its standard deviation.

    Examples:
        >>> prediction = emulator.predict(X_new)
    """

    def __init__(
        self,
        posterior: Predictive | Derivatives | NodeMixture,
        moments: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        points: np.ndarray,
        keys: pd.Index,
        noise: bool,
    ) -> None:
        layout = posterior.runs.layout
        self._layout = layout
        self._posterior = posterior
        self._points = points
        self._keys = keys
        self._noise = noise
        self._kept: dict[int, Distribution] = {}  # So that an interval need not predict again.
        if current_executor() is None:
            mean, variance = self._tabulate(lambda predicted: predicted.moments())
        else:
            size = max(TASK_VALUES // layout.cells.size, LEAST_TASK)
            each = distribute(moments, np.split(points, range(size, len(points), size)))
            mean, variance = (np.concatenate(both) for both in zip(*each, strict=True))
        self.mean: xr.DataArray = layout.label(mean, keys)
        self.sd: xr.DataArray = layout.label(np.sqrt(variance, out=variance), keys)

    def quantile(self, probability: float) -> xr.DataArray:
        """The value that each output stays below with this probability.

        Args:
            probability: Between 0 and 1.

        Returns:
            An array like `mean`.

        Examples:
            >>> median = emulator.predict(X_new).quantile(0.5)
        """
        check_share("probability", probability, 0.5)
        return self._quantiles(probability)[0]

    def interval(self, level: float = 0.95) -> tuple[xr.DataArray, xr.DataArray]:
        """The lower and upper ends of the central interval, from the exact quantiles.

        Args:
            level: The share of outcomes that an interval should hold.

        Returns:
            Two arrays like `mean`.

        Examples:
            >>> lower, upper = emulator.predict(X_new).interval(0.9)
        """
        check_share("level", level)
        lower, upper = self._quantiles((1 - level) / 2, (1 + level) / 2)
        return lower, upper

    def to_dataset(self, level: float = 0.95) -> xr.Dataset:
        """`mean`, `sd`, `lower` and `upper` together. Its `to_dataframe` is a tidy table.

        Args:
            level: The share of outcomes that an interval should hold.

        Returns:
            The four arrays.

        Examples:
            >>> emulator.predict(X_new).to_dataset().to_dataframe()
        """
        lower, upper = self.interval(level)
        variables = {"mean": self.mean, "sd": self.sd, "lower": lower, "upper": upper}
        return xr.Dataset(variables, attrs={"level": level})

    def _tabulate(self, measure: Callable[[Distribution], Sequence[np.ndarray]]) -> np.ndarray:
        predictor = self._posterior.marginal(Request(self._noise))
        return predictor.tabulate(self._points, lambda rows, each: measure(each), self._kept)

    @float64()
    def _quantiles(self, *probabilities: float) -> list[xr.DataArray]:
        values = self._tabulate(lambda predicted: [*map(predicted.quantile, probabilities)])
        return [self._layout.label(each, self._keys) for each in values]

    def _heading(self) -> str:
        sizes = ", ".join(counted(size, str(dim)) for dim, size in self.mean.sizes.items())
        return f"Prediction of {sizes}: see .mean, .sd and .interval()"

    def _some_rows(self) -> pd.DataFrame:
        """Tabulate a few evenly spaced values. Intervals would double the cost, so it has none."""
        mean = self.mean
        units = [*units_by_output(self._layout).values()]
        places = np.linspace(0, mean.size - 1, min(mean.size, MOST_SHOWN)).astype(int)
        at = dict(zip(mean.dims, np.unravel_index(places, mean.shape), strict=True))
        index = pd.MultiIndex.from_arrays([mean.get_index(dim)[at[dim]] for dim in at], names=[*at])
        values = {"mean": mean.values.flat[places], "sd": self.sd.values.flat[places]}
        own = np.take(units, at.get("output", 0 * places))
        return pd.DataFrame(values | ({"units": own} if any(units) else {}), index)

    def _lines(self) -> list[str]:
        if self.mean.size <= MOST_SHOWN:
            return [self._heading()]
        return [self._heading(), f"Here are {MOST_SHOWN} of its {self.mean.size:,} values."]

    def __repr__(self) -> str:
        return "\n".join([*self._lines(), self._some_rows().to_string(float_format=as_text)])

    def _repr_html_(self) -> str:
        return as_html(self._lines(), self._some_rows())


def layout_of(prediction: Prediction) -> Layout:
    return prediction._layout

"""The mathematics that a model must supply. All else is built on it, for every model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import numpyro

from bayesemu.numerics.records import Array, record, static
from bayesemu.process.parameters import Declaration, Parameter
from bayesemu.process.settings import Axes

Values = Mapping[str, Array]  # One value of each parameter, in the data's units.


class Marginals(NamedTuple):
    """Separate t distributions (points, cells), in the data's units."""

    location: Array
    squared_scale: Array


class Joint(NamedTuple):
    """A covariance over (points, cells) in C order: a sum of Kronecker products, plus FFᵀ."""

    between_points: list[np.ndarray]
    between_cells: list[np.ndarray]
    loadings: np.ndarray | None = None  # F


class Summary(NamedTuple):
    log_likelihood: Array
    # The least share of a run's variance that the others leave. Near 0, digits are lost.
    pivot: Array
    # What `Process.recover` needs in order to draw the quantities that were integrated out.
    integrated: Any


@record
class Process(ABC):
    """A model bound to its runs.

    A state is whatever `condition` returns. Points are (points, inputs) in the data's units, and
    `noise` is 1 or 0. The methods down to `summarise` are pure JAX, and the rest are NumPy.
    """

    jitter: Array  # Added to each run's variance, as a share of it.
    freedom: float = static()  # Of predictions. Infinite if they are normal.

    @abstractmethod
    def log_likelihood(self, values: Values) -> Array: ...

    @abstractmethod
    def condition(self, values: Values) -> Any:
        """Factor once, for all the predictions at these parameters."""

    @abstractmethod
    def marginals(self, state: Any, points: Array, noise: Array) -> Marginals: ...

    @abstractmethod
    def leave_one_out(self, state: Any) -> tuple[Marginals, Array]:
        """Each run given the others: its cells' marginals, and the whole run's log density."""

    @abstractmethod
    def summarise(self, state: Any, cells: Array) -> Summary:
        """Quantities that vary by cell are reported only at `cells`."""

    @abstractmethod
    def recover(self, integrated: Any, generator: np.random.Generator | None) -> dict[str, Any]:
        """Draws of what was integrated out, or without a generator their posterior means.

        `integrated` is stacked over draws, and so are the results.
        """

    @abstractmethod
    def precision_between_runs(self, state: Any) -> np.ndarray:
        """Scaled to a unit diagonal, it is the correlation of the leave-one-out errors."""

    @abstractmethod
    def covariance(self, state: Any, points: np.ndarray, noise: float) -> Joint: ...

    @abstractmethod
    def sample(
        self,
        state: Any,
        points: np.ndarray,
        noise: float,
        count: int,
        generator: np.random.Generator,
    ) -> np.ndarray:
        """Joint draws (count, points, cells)."""

    def between_cells(self, state: Any, points: Array, noise: Array) -> tuple[Array, Array]:
        """For models of a few outputs together: the mean, and their covariance at each point."""
        raise NotImplementedError

    def restrict(self, state: Any, cells: np.ndarray) -> tuple[Self, Any] | None:
        """A process and a state with the marginals of these cells alone, if that saves work."""
        return None

    def features(self, points: Array) -> Array:
        """What the other methods take as points. Work that no parameter changes is done here."""
        return points

    @property
    def left_out_freedom(self) -> float:
        return self.freedom - 1

    def with_jitter(self, jitter: float) -> Self:
        return replace(self, jitter=np.array(jitter))


@dataclass(frozen=True)
class Setup:
    """What a model makes of some runs."""

    process: Process
    declarations: list[Declaration]
    integrated: Mapping[str, Axes] = field(default_factory=dict)  # What `recover` returns.
    shown: tuple[str, ...] = ()  # Those of them that count among the parameters.


@record
class Density:
    """The NumPyro model. Samplers and optimisers read nothing else."""

    parameters: tuple[Parameter, ...]
    process: Process
    left_out: bool = static(default=False)

    def __call__(self) -> None:
        values: dict[str, Array] = {}
        for parameter in self.parameters:
            values[parameter.name] = parameter.sample(values)
        if self.left_out:
            numpyro.factor("y", self.process.leave_one_out(self.process.condition(values))[1].sum())
        else:
            numpyro.factor("y", self.process.log_likelihood(values))

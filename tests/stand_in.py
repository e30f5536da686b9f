"""A Gaussian process in NumPy, which stands in for a fitted emulator and compiles nothing.

Each cell has its own linear trend and variance, so a linear simulator is predicted exactly.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import xarray as xr
from jax.tree_util import Partial
from scipy import stats

import bayesemu as be
from bayesemu.distributions.distribution import LeftOut
from bayesemu.distributions.predictor import Predictor
from bayesemu.distributions.student import StudentT
from bayesemu.emulator.binding import Binding
from bayesemu.emulator.description import MODELS
from bayesemu.fits.estimates import Estimates
from bayesemu.fits.start import AFRESH
from bayesemu.numerics.records import namespace
from bayesemu.posterior.posterior import Notes, Posterior
from bayesemu.posterior.predictive import Joint
from tests import cases


def kernel(left, right):
    return namespace(left).exp(-((left[:, None] - right) ** 2).sum(axis=-1) / 2)


def with_trend(points, runs):
    xp = namespace(points)
    return xp.hstack([kernel(points, runs), xp.ones((len(points), 1)), points])


def krige(scaling, runs, inverse, weights, variance, nugget, points):
    cross = with_trend((points - scaling[0]) / scaling[1], runs)
    left = 1 + nugget - ((cross @ inverse) * cross).sum(axis=1)
    squared = namespace(points).maximum(left, 0)[:, None] * variance
    return StudentT(cross @ weights, squared, np.inf)


@dataclass(frozen=True)
class Normal(Joint):
    mean: np.ndarray
    between_points: np.ndarray
    variance: np.ndarray
    df = np.inf

    def moments(self):
        return self.mean, namespace(self.mean).kron(self.between_points, np.diag(self.variance))

    def by_cell(self):
        return self.variance[:, None, None] * self.between_points

    def sample(self, count, generator):
        values, vectors = np.linalg.eigh(self.between_points)
        white = generator.standard_normal((count, *self.mean.shape))
        return self.mean + (vectors * np.sqrt(values.clip(0))) @ white * np.sqrt(self.variance)


@dataclass(frozen=True)
class Known(Estimates):
    nugget: float

    def parameters(self):
        nugget = xr.DataArray([[self.nugget]], {"chain": [0], "draw": [0]})
        return xr.Dataset({"nugget": nugget})

    def priors(self):
        return {"nugget": f"fixed at {self.nugget:g}"}

    def elements(self, free=False):
        return {} if free else {"nugget": np.full((1, 1), self.nugget)}

    def convergence(self):
        return None

    def groups(self):
        return {"posterior": self.parameters(), "sample_stats": xr.Dataset()}


@dataclass(frozen=True, eq=False, repr=False)
class Kriging(Posterior):
    """It solves the kriging equations with their Lagrange multipliers, by one inverse."""

    model: "StandIn"
    widening: float = 1.0

    def __post_init__(self):
        x, y = self.runs.x, self.runs.y
        scaling = x.mean(axis=0), self.model.reach * np.ptp(x, axis=0)
        z = (x - scaling[0]) / scaling[1]
        rows = with_trend(z, z)
        rows[:, : len(z)] += self.model.nugget * np.eye(len(z))
        inverse = np.linalg.inv(
            np.vstack([rows, np.pad(rows.T[len(z) :], [(0, 0), (0, z.shape[1] + 1)])])
        )
        weights = inverse[:, : len(z)] @ y
        residual = y - rows[:, len(z) :] @ weights[len(z) :]
        variance = (residual * weights[: len(z)]).sum(axis=0) / (len(z) - z.shape[1] - 1)
        variance[variance < 1e-24 * (y**2).max(axis=0)] = 0
        variance *= self.widening**2
        vars(self).update(scaling=scaling, z=z, inverse=inverse, weights=weights, variance=variance)

    def __reduce__(self):
        return Kriging, (self.runs, self.model, self.widening)

    @property
    def estimates(self):
        return Known(self.model.nugget)

    def marginal(self, request):
        weights, variance = map(request.pick, (self.weights, self.variance))
        nugget = request.noise * self.model.nugget
        function = Partial(krige, self.scaling, self.z, self.inverse, weights, variance, nugget)
        return Predictor(function, variance.size + len(self.z))

    def joint(self, points, noise):
        z = (points - self.scaling[0]) / self.scaling[1]
        cross = with_trend(z, self.z)
        prior = kernel(z, z) + noise * self.model.nugget * np.eye(len(z))
        return Normal(cross @ self.weights, prior - cross @ self.inverse @ cross.T, self.variance)

    def leave_one_out(self, quick=False):
        precision = self.inverse.diagonal()[: len(self.z), None]
        mean = self.runs.y - self.weights[: len(self.z)] / precision
        return LeftOut(StudentT(mean, self.variance / precision, np.inf))

    def error_correlation(self, rows):
        root = np.sqrt(self.inverse.diagonal()[rows])
        return self.inverse[np.ix_(rows, rows)] / root / root[:, None]

    def left_out_draws(self, predicted, generator):
        left_out = self.leave_one_out().distribution
        white = generator.standard_normal((len(predicted), *self.runs.y.shape))
        density = left_out.log_density(self.runs.y)[:, self.counted()].sum(axis=1)
        return density[None], left_out.location + np.sqrt(left_out.squared_scale) * white

    def prior_draws(self, count, predicted, generator):
        prior = kernel(self.z, self.z) + self.model.nugget * np.eye(len(self.z))
        trend = with_trend(self.z, self.z)[:, len(self.z) :] @ self.weights[len(self.z) :]
        return self.estimates.parameters(), Normal(trend, prior, self.variance).sample(
            predicted, generator
        )

    def log_likelihood(self):
        """That of the runs' leave-one-out predictions, which is enough to check Jacobians by."""
        mean, variance = (each[:, self.counted()] for each in self.leave_one_out()[0].moments())
        return stats.norm.logpdf(self.runs.y[:, self.counted()], mean, np.sqrt(variance)).sum()

    def counted(self):
        return self.variance > 0

    def widened(self, factor):
        return replace(self, widening=self.widening * factor)

    def notes(self):
        return Notes()

    def to_tree(self):
        return {"widening": self.widening}


class KrigingBinding(Binding):
    def check(self):
        """Any runs will do."""

    def fit(self, options, start=AFRESH):
        return Kriging(self.runs, self.model, start.widening)

    def densities(self, transform=None):
        return {}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StandIn(be.Model):
    reach: float = 0.4  # Each lengthscale, as a share of its input's range.
    nugget: float = 0.002

    _name = "stand-in"
    _binding = KrigingBinding

    def _domains(self):
        return {}

    def _takes_levels(self):
        return False

    def _check_size(self, runs):
        """Tests keep it small."""

    def _together(self, layout):
        return (layout.time,) if layout.time else ()


MODELS[StandIn._name] = StandIn  # So that files and the command line know it.


def stand_in(X, Y, **options):
    return StandIn().fit(X, Y, method="map", **options)


@cache
def standing_in(simulator):
    """An emulator of one of the simulators of `cases`. A field has components."""
    model = be.FieldPCA(components=2, model=StandIn()) if simulator is cases.field else StandIn()
    return model.fit(cases.inputs(), simulator(cases.inputs()), method="map")

"""A test of the design: a transform that the package has never heard of works everywhere."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import bayesemu as be
from bayesemu.distributions.transform import Transform
from bayesemu.emulator.binding import TRANSFORMS
from bayesemu.numerics.records import namespace, record
from tests.cases import inputs, new_inputs, scalar


@record
class SquareRoot(Transform):
    lowest = 0.0

    def to_output(self, latent):
        return namespace(latent).maximum(latent, 0) ** 2

    def to_latent(self, output):
        return namespace(output).sqrt(output)

    def slope(self, latent):
        return 2 * namespace(latent).maximum(latent, 0)


pytestmark = [pytest.mark.xdist_group("t-process"), pytest.mark.filterwarnings("ignore:Extrap")]
X, NEW, CEILING = inputs(), new_inputs(), 130.0


def simulator(x):
    return (scalar(x) - 44) ** 2


@pytest.fixture(autouse=True)
def known_by_name(monkeypatch):
    monkeypatch.setitem(TRANSFORMS, "sqrt", SquareRoot())


def both():
    """The transformed model, and the same model of the roots."""
    y = simulator(X)
    return be.TProcess(transform="sqrt").fit(X, y, method="map"), be.TProcess().fit(
        X, y**0.5, method="map"
    )


def test_predictions_are_those_of_the_roots_squared(float64):
    emulator, roots = both()
    prediction, latent = emulator.predict(NEW), roots.predict(NEW)
    np.testing.assert_allclose(prediction.interval(), np.square(latent.interval()))
    mean, variance = latent.mean.values, latent.sd.values**2
    expected = [mean**2 + variance, 4 * mean**2 * variance + 2 * variance**2]
    np.testing.assert_allclose([prediction.mean, prediction.sd**2], expected)
    np.testing.assert_allclose(emulator.as_jax()(NEW.to_numpy()), expected)
    np.testing.assert_allclose(emulator.sample(NEW, 5), roots.sample(NEW, 5) ** 2)
    np.testing.assert_allclose(emulator.covariance(NEW).diagonal(), expected[1])


def test_validation_has_the_jacobian():
    emulator, roots = both()
    ours, theirs, y = emulator.loo().pointwise, roots.loo().pointwise, simulator(X).to_numpy()
    np.testing.assert_allclose(ours["probability"], theirs["probability"])
    np.testing.assert_allclose(ours["log_density"], theirs["log_density"] - np.log(2 * y**0.5))
    assert emulator.log_likelihood == pytest.approx(roots.log_likelihood - np.log(2 * y**0.5).sum())
    grid, df = np.linspace(0, 400, 400_001), len(X) - 4
    scale = theirs["sd"].values[0] * np.sqrt((df - 2) / df)
    cdf = stats.t.cdf(grid**0.5, df, theirs["mean"].values[0], scale)
    crps = integrate.trapezoid((cdf - (grid >= y[0])) ** 2, grid)
    assert ours["crps"].values[0] == pytest.approx(crps, rel=0.01)


def test_matching_judges_on_the_scale_of_the_roots():
    emulator, roots = both()
    latent = roots.predict(NEW)
    match = be.history_match(emulator, be.Observations(64.0, sd=1e-4), samples=2048)
    np.testing.assert_allclose(
        match.implausibility(NEW), abs(latent.mean - 8) / latent.sd, rtol=1e-6
    )


@pytest.mark.slow
def test_it_works_in_a_stack_within_limits(tmp_path):
    def capped(x):
        return simulator(x).clip(upper=CEILING)

    model = be.Stack([be.TProcess(), be.TProcess(kernel="matern32")], transform="sqrt")
    model.fit(X, capped(X), method="map", limits=(None, CEILING)).save(tmp_path / "saved.nc")
    emulator, new = be.load(tmp_path / "saved.nc"), inputs(3, 200)
    free = model.fit(X, capped(X), method="map")
    prediction, draws = emulator.predict(new), free.sample(new, 20_000).clip(max=CEILING)
    assert 0.05 < (draws == CEILING).mean() < 0.5
    xr.testing.assert_allclose(
        prediction.quantile(0.9), free.predict(new).quantile(0.9).clip(max=CEILING)
    )
    sd = free.predict(new).sd
    np.testing.assert_allclose((prediction.mean - draws.mean("draw")) / sd, 0, atol=0.04)
    np.testing.assert_allclose((prediction.sd - draws.std("draw")) / sd, 0, atol=0.06)
    validation = emulator.validate(new, capped(new))
    assert validation.coverage > 0.88 and validation.skill > 0.95
    assert np.isfinite(emulator.loo().crps)
    match = be.history_match(emulator, be.Observations(64.0, sd=1.0), samples=2048)
    allowed = match.allows(new).values
    assert allowed[abs(capped(new) - 64) < 2].all()
    # The cutoff of 3 lies between these two levels of the emulator's own intervals.
    inside, within_reach = (
        ((lower < 64) & (upper > 64)).values
        for lower, upper in map(prediction.interval, (0.99, 0.9999))
    )
    assert allowed[inside].all() and not allowed[~within_reach].any()
    assert inside.any() and not within_reach.all()

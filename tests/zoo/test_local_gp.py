import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro import handlers
from scipy import stats
from scipy.spatial.distance import cdist

import bayesemu as be
from bayesemu.data.runs import gather
from bayesemu.emulator.fitting import bind
from bayesemu.inference.optimise import evaluator
from bayesemu.numerics.neighbours import NOBODY, make_blocks
from bayesemu.zoo.local_gp import plan
from tests import cases, oracles
from tests.cases import density_of, inputs
from tests.zoo.test_adaptive_gp import FIXED, NEW, X, Y, dense

pytestmark = pytest.mark.xdist_group("local-gp")
UNSKEWED = FIXED | {"skew": 0.0}


def test_blocks_hold_every_run_once_after_its_nearest_earlier_runs():
    generator = np.random.default_rng(0)
    x, order = generator.random((500, 3)), generator.permutation(500)
    earlier = np.zeros(0, int)
    for block in make_blocks(x, order, 410, 16, 20, 4):
        neighbours, own = (each[each != NOBODY] for each in np.split(block, [20]))
        nearest = np.argsort(cdist(x[own].mean(axis=0)[None], x[earlier])[0])[:20]
        assert set(neighbours) == set(earlier[nearest])
        assert len(earlier) >= 410 or set(own) <= set(order[:410])
        earlier = np.append(earlier, own)
    assert sorted(earlier) == [*range(500)]


@pytest.mark.parametrize("anchors", [8, None])
@pytest.mark.parametrize("series", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_with_every_run_as_a_neighbour_it_is_exact(anchors, series):
    fixed = {name: each for name, each in FIXED.items() if not (series and name == "skew")}
    options = {"fixed": fixed | ({"rho": 0.8} if series else {}), "trend": "linear"}
    outputs = cases.series(X) if series else Y
    local = be.LocalGP(neighbours=24, anchors=anchors, **options).fit(X, outputs)
    exact = be.AdaptiveGP(**options).fit(X, outputs)
    assert local.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-8)
    for read in (lambda each: each.predict(NEW).to_dataset(), lambda each: each.loo().pointwise):
        xr.testing.assert_allclose(read(local), read(exact), rtol=1e-7, atol=1e-9)
    each = [one.covariance(NEW)[:: outputs[0].size if series else 1] for one in (local, exact)]
    np.testing.assert_allclose(*(one[:, :: one.shape[1] // 3] for one in each), rtol=1e-7)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_exact_likelihood(float64):
    each = []
    for model in (be.LocalGP(neighbours=24), be.AdaptiveGP()):
        target, guess = bind(model, gather(X, Y)).density().target()
        each.append(np.hstack(evaluator(target)(guess + np.linspace(-0.5, 0.5, guess.size))[1:]))
    np.testing.assert_allclose(*each, rtol=1e-7)


@pytest.fixture(scope="module")
def sparse():
    return be.LocalGP(neighbours=4, anchors=8, fixed=UNSKEWED).fit(X, Y)


def vecchia_covariance(emulator):
    """That of the product of the blocks' conditionals, by dense algebra."""
    matrix, precision = dense(None), np.zeros((24, 24))
    near = plan.neighbourhoods(density_of(emulator))
    for block in np.asarray(near.blocks):
        for rows, sign in ((block, 1), (block[: -near.own], -1)):
            within = np.ix_(*[rows[rows != NOBODY]] * 2)
            precision[within] += sign * np.linalg.inv(matrix[within])
    return np.linalg.inv(precision)


@pytest.mark.slow
def test_with_few_neighbours_the_likelihood_and_the_draws_are_those_of_the_blocks(sparse, float64):
    expected = vecchia_covariance(sparse)
    assert np.abs(expected - dense(None)[:24, :24]).max() > 0.01
    likelihood = oracles.t_process(expected, np.ones((24, 1)), Y.to_numpy())[0]
    assert sparse.log_likelihood == pytest.approx(likelihood, abs=1e-8)
    process = handlers.trace(sparse.model.numpyro_model(X, Y)).get_trace()["y"]["fn"]
    assert jax.jit(process.log_prob)(Y.to_numpy()) == pytest.approx(likelihood, abs=1e-8)
    drawn = jax.jit(lambda key: process.sample(key, (20_000,)))(jax.random.key(0)) / Y.std(ddof=0)
    sd = np.sqrt(expected.diagonal())
    np.testing.assert_allclose((np.cov(drawn.T) - expected) / np.outer(sd, sd), 0, atol=0.05)


@pytest.mark.slow
def test_the_mean_has_no_jumps_and_depends_on_no_other_point(sparse):
    def steepest(count):
        line = pd.DataFrame({"a": np.linspace(12, 28, count), "b": np.linspace(-0.8, 1.8, count)})
        return np.abs(np.diff(sparse.predict(line).mean)).max() * count

    # Across a jump, the slope between neighbouring points would grow with their number.
    assert steepest(32_000) < 1.2 * steepest(8000)
    among = sparse.predict(np.vstack([NEW, X.clip(*X.quantile([0.1, 0.9]).values, axis=1)] * 3))
    alone = sparse.predict(NEW[1:2])
    np.testing.assert_allclose([among.mean[1], among.sd[1]], [*alone.mean, *alone.sd], rtol=1e-10)


@pytest.mark.slow
def test_limits_are_refused_at_once_with_what_to_use():
    x = np.random.default_rng(0).random((2_000_001, 1))
    with pytest.raises(be.InputError, match=r"limit is 2,000,000\. Fit LocalGP to a random subset"):
        be.fit(x, x[:, 0])
    with pytest.raises(be.InputError, match="Use LocalGP"):
        be.TProcess().fit(x[:10_001], x[:10_001, 0])
    with pytest.raises(be.InputError, match="Ask for fewer"):
        be.LocalGP(anchors=10_001).fit(x[:20_000], x[:20_000, 0])


MANY, FEWER = 3000, 750  # Only of the first are some runs not anchors.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Extrapolating")
def test_intervals_cover_draws_from_the_model():
    """The truth is drawn by dense algebra, and the parameters are found again."""
    generator = np.random.default_rng(0)
    x = generator.random((2 * MANY, 2))
    root = np.linalg.cholesky(oracles.correlation(x, x, [0.05, 0.2]) + 1e-4 * np.eye(len(x)))
    y = root @ generator.standard_normal(len(x))
    emulator = be.fit(x[:MANY], y[:MANY])
    found = emulator.parameters["lengthscale"].median(["chain", "draw"])
    np.testing.assert_allclose(found, [0.05, 0.2], rtol=0.3)
    assert emulator.validate(x[MANY:], y[MANY:]).coverage == pytest.approx(0.95, abs=0.015)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
@pytest.mark.parametrize(
    ("simulator", "count"), [(cases.scalar, MANY), (cases.series, FEWER), (cases.field, FEWER)]
)
def test_the_default_fit_of_many_runs_keeps_the_whole_contract(simulator, count, tmp_path):
    x, new = inputs(count=count), inputs(1, 500)
    fitted = be.fit(x, simulator(x))
    fitted.save(tmp_path / "saved.nc")
    emulator = be.load(tmp_path / "saved.nc")
    assert "LocalGP takes the place of exact algebra" in emulator.reason
    xr.testing.assert_identical(*(each.predict(new).to_dataset() for each in (fitted, emulator)))
    for validation in (emulator.validate(new, simulator(new)), emulator.loo()):
        assert validation.coverage == pytest.approx(0.95, abs=0.025)
    prediction, drawn = emulator.predict(NEW), emulator.sample(NEW, 4000)
    np.testing.assert_allclose(drawn.std("draw"), prediction.sd, rtol=0.08)
    with jax.enable_x64(True):
        np.testing.assert_allclose(emulator.as_jax()(NEW.to_numpy())[0], prediction.mean, rtol=1e-7)
    if simulator is not cases.scalar:
        return
    be.write_report(emulator, tmp_path / "report.html", validation=validation)
    observed = be.Observations(prediction.mean[1].item(), sd=0.1)
    assert be.history_match(emulator, observed, samples=2048).allows(NEW)[1]
    bounds = {"a": (10, 30), "b": (-1, 2)}
    assert len(be.design.extend(x, bounds, 5, emulator=emulator)) == 5
    # 4 sin(a / 4) and 3 b² add, so each has the share of its own variance.
    a, b = stats.qmc.scale(stats.qmc.Sobol(2, rng=0).random(4096), [10, -1], [30, 2]).T
    parts = np.array([np.var(4 * np.sin(a / 4)), np.var(3 * b**2)])
    indices = be.sensitivity(emulator, samples=512, draws=2)["first"]
    np.testing.assert_allclose(indices, parts / parts.sum(), atol=0.03)


@pytest.mark.slow
def test_a_stack_is_weighed_on_the_runs_that_its_members_reserve(tmp_path):
    x, new = inputs(count=FEWER), inputs(1, 500)
    useless = be.LocalGP(fixed={"nugget": 1e3, "fine_share": 0})
    be.Stack([useless, be.LocalGP()]).fit(x, cases.scalar(x), method="map").save(tmp_path / "s.nc")
    emulator = be.load(tmp_path / "s.nc")
    assert [member.model for member in emulator.members] == [be.LocalGP()]
    for validation in (emulator.validate(new, cases.scalar(new)), emulator.loo()):
        assert validation.coverage == pytest.approx(0.95, abs=0.03)

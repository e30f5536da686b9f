"""WeightedPCA, FieldPCA, sites and maps."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from bayesemu.data.sphere import cell_areas
from benchmarks.measure import held_out_scores
from tests.cases import CASES, RUNS, field, fitted, inputs, new_inputs, series

pytestmark = pytest.mark.xdist_group("field-pca")
X, NEW = inputs(), new_inputs()
Y, MODEL = field(X), CASES["field-pca"].model


def grid(lat, lon):
    return xr.DataArray(np.zeros((len(lat), len(lon))), {"lat": lat, "lon": lon})


@pytest.mark.parametrize(
    "lat",
    [
        np.linspace(90, -90, 73),
        np.arange(-87.5, 90, 5),
        np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0])),
    ],
    ids=["poles", "centres", "gaussian"],
)
def test_areas_cover_the_sphere(lat):
    for lon in (
        np.arange(0, 360, 3.75),
        np.roll(np.arange(-180, 180, 10), 5),
        [0, 10, 90, 180, 270],
    ):
        assert cell_areas(grid(lat, lon)).sum() == pytest.approx(4 * np.pi, rel=1e-12)


def test_half_cells_at_the_poles_and_regions_across_the_seam():
    cap = cell_areas(grid([-90, -30, 30, 90], [0, 120, 240]))[-1].sum()
    assert cap == pytest.approx(2 * np.pi * (1 - np.sin(np.radians(60))))
    region = cell_areas(grid([5, 15], [5, 15, 345, 355]))
    assert region.sum() == pytest.approx(np.radians(40) * np.sin(np.radians(20)))


def test_components_against_an_eigenproblem():
    pca = be.WeightedPCA(3).fit(Y)
    weights, flat = pca.cell_weights.values.ravel(), Y.values.reshape(RUNS, -1)
    values = np.sort(np.linalg.eigvals(np.cov(flat.T) * weights).real)[::-1]  # Equation 3.29.
    np.testing.assert_allclose(pca.explained_variance, values[:3] / values.sum())
    np.testing.assert_allclose(pca.sd**2, values[:3])
    patterns = pca.patterns.values.reshape(3, -1)
    np.testing.assert_allclose(patterns * weights @ patterns.T, np.eye(3), atol=1e-10)
    np.testing.assert_allclose(pca.encode(Y).var("run", ddof=1), values[:3])
    whole = be.WeightedPCA(weights=pca.cell_weights.T[::-1]).fit(Y)
    xr.testing.assert_allclose(whole.decode(whole.encode(Y[:, ::-1])), Y)
    assert be.WeightedPCA(float(values[0] / values.sum() + 1e-4)).fit(Y).sd.size == 2


def test_the_mean_and_the_variance_by_hand():
    emulator = replace(MODEL, correct=False).fit(X, Y, method="map")
    pca, scores = emulator.pca(), emulator.scores().predict(NEW)
    prediction, residuals = emulator.predict(NEW), []
    for run in X.index:
        others = be.WeightedPCA(2).fit(Y.drop_sel(run=run))
        residuals.append(Y.sel(run=[run]) - others.decode(others.encode(Y.sel(run=[run]))))
    truncation = (xr.concat(residuals, "run") ** 2).mean("run")
    np.testing.assert_allclose(prediction.mean, pca.decode(scores.mean))
    np.testing.assert_allclose(prediction.sd**2, xr.dot(scores.sd**2, pca.patterns**2) + truncation)


def test_leave_one_out_widens_intervals_that_are_too_narrow():
    rigid = replace(
        MODEL,
        model=be.NuggetGP(fixed={"lengthscale": [9, 2], "variance": 1, "noise_variance": 1e-3}),
    )
    plain, corrected = (replace(rigid, correct=each).fit(X, Y).loo() for each in (False, True))
    assert plain.coverage < 0.8 and corrected.coverage == pytest.approx(0.95, abs=0.02)


def test_leave_one_out_chooses_the_components():
    emulator = be.fit(X, Y, method="map")
    assert emulator.parameters.sizes["component"] == 2 and "is a field" in emulator.reason


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "nuts"])
def test_the_layout_changes_no_prediction(method):
    expected = fitted("field-pca", method).predict(NEW)
    moved = Y[:, ::-1].roll(lon=1, roll_coords=True).transpose("lon", "run", "lat")
    moved = moved.assign_coords(lon=(moved["lon"] + 180) % 360 - 180).rename(lat="latitude")
    options = {"draws": 500, "target_accept": 0.95} if method == "nuts" else {}
    emulator = MODEL.fit(X, moved, method=method, **options)
    for name in ("mean", "sd"):
        found = getattr(emulator.predict(NEW), name).rename(latitude="lat")
        found = found.assign_coords(lon=found["lon"] % 360).reindex_like(expected.mean)
        np.testing.assert_allclose(found.transpose(*Y.dims), getattr(expected, name), rtol=1e-9)
    assert emulator.validate(NEW, field(NEW)).rmse == pytest.approx(
        fitted("field-pca", method).validate(NEW, field(NEW)).rmse
    )


def test_masked_and_constant_cells():
    values = Y.copy()
    values[:, 0, 0], values[:, 1, 1] = np.nan, 0.1
    emulator = MODEL.fit(X, values, method="map")
    results = emulator.predict(NEW).to_dataset()
    assert (
        results.to_dataarray()[..., 0, 0].isnull().all()
        and np.isfinite(results["upper"]).sum() == 33
    )
    assert (results[["mean", "lower", "upper"]].to_dataarray()[..., 1, 1] == 0.1).all()
    assert np.isfinite(emulator.loo().crps) and not emulator.loo().verdict().findings
    wrong = emulator.validate(NEW, field(NEW) + 20).verdict()
    assert "narrow" in [finding.problem for finding in wrong.findings]
    np.testing.assert_allclose(emulator.at(-80, 30).Y, emulator.Y[:, 0, 1])
    with pytest.raises(be.InputError, match="is masked"):
        MODEL.fit(X, Y.where(Y["lon"] > 90), method="map").at(10, 45)


def test_other_shapes():
    stacked = xr.concat([Y, 2 * Y], pd.Index([2000, 2010], name="time")).transpose("run", ...)
    for outputs in (stacked, stacked.rename(time="output"), series(X), Y.values):
        prediction = MODEL.fit(X, outputs, method="map").predict(NEW)
        assert prediction.mean.shape == (3, *outputs.shape[1:]) and np.isfinite(prediction.sd).all()
    site = MODEL.fit(X, stacked, method="map").at([0, 10], [90, 20]).predict(NEW).mean
    assert site.dims == ("run", "site", "time")
    np.testing.assert_allclose(site[..., 1], 2 * site[..., 0])


def test_sites(tmp_path):
    emulator = fitted("field-pca")
    whole = emulator.predict(NEW)
    centre = emulator.at(lat=60, lon=-90).predict(NEW)
    np.testing.assert_allclose([centre.mean, centre.sd], [whole.mean[:, 2, 3], whole.sd[:, 2, 3]])

    lat, lon = np.radians([[0, 0, 60, 60], [270, 0, 270, 0]])
    north, east = np.radians([20, 340])
    cosines = np.sin(lat) * np.sin(north) + np.cos(lat) * np.cos(north) * np.cos(lon - east)
    weights = 1 / np.arccos(cosines)  # Equation 4.26.
    around = whole.mean.values[:, [1, 1, 2, 2], [3, 0, 3, 0]]
    sites = emulator.at([20, 20], [340, -20], names=["p", "q"])
    np.testing.assert_allclose(sites.predict(NEW).mean.T, [around @ weights / weights.sum()] * 2)

    path = new_inputs(40)
    rough, smooth = (sites.sample(path, 50, noise=noise).sel(site="p") for noise in (True, False))
    assert smooth.diff("run", 2).std() < 0.3 * rough.diff("run", 2).std()
    for each in (sites, emulator.at(20, 340)):
        each.save(tmp_path / "site.nc")
        xr.testing.assert_identical(
            be.load(tmp_path / "site.nc").predict(NEW).sd, each.predict(NEW).sd
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: be.FieldPCA(components=1.5), "share of the variance"),
        (lambda: be.FieldPCA(model=be.SeriesGP()), "must emulate scores"),
        (lambda: be.FieldPCA(weights=[1, -1]), "not negative"),
        (lambda: be.FieldPCA(weights=[1, 2, 3]).fit(X, Y), "do not match"),
        (lambda: be.WeightedPCA().encode(Y), "not fitted"),
        (lambda: fitted("field-pca").at(95, 0), "outside the grid"),
        (lambda: fitted("field-pca").at([1, 2], [3]), "equal length"),
        (lambda: MODEL.fit(X, series(X), method="map").at(0, 0), "latitude and longitude"),
        (lambda: MODEL.fit(X, np.tile(Y, 100), method="map").covariance(NEW), "`sample`.*`at`"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(be.InputError, match=message):
        call()


def test_maps():
    emulator = fitted("field-pca")
    prediction, loo, pca = emulator.predict(NEW), emulator.loo(), emulator.pca()
    for axes, expected in (
        (be.plots.prediction_map(prediction, show="sd", run=1), prediction.sd[1]),
        (be.plots.error_map(loo), loo.scores(["lat", "lon"])["rmse"]),
        (be.plots.components(pca)[1], pca.patterns[1] * pca.sd[1]),
    ):
        np.testing.assert_allclose(axes.collections[0].get_array(), expected)
    plt.close("all")


@pytest.fixture
def genie(data):
    return be.read_ensemble(data / "genie/inputs.csv", data / "genie/temperature.nc")


def test_genies_explained_variances(genie):
    published = {
        "area": [0.52803, 0.27039, 0.05631, 0.04685],
        None: [0.72274, 0.11282, 0.07001, 0.03074],
    }
    for weights, shares in published.items():
        found = be.WeightedPCA(4, weights).fit(genie[1]).explained_variance
        np.testing.assert_allclose(found, shares, atol=5e-6)


@pytest.mark.slow
def test_held_out_scores_on_genie(genie):
    scores = held_out_scores(be.fit, *genie)
    print(scores)
    assert (
        scores["rmse"] <= 0.29 and scores["interval_score"] <= 1.37 and scores["coverage"] >= 0.92
    )

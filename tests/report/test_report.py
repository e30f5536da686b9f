"""The plots, the report, and the commands that check an emulator."""

import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import bayesemu as be
from tests import cases
from tests.cases import field, inputs, scalar, series
from tests.report.browser import open_page
from tests.stand_in import stand_in, standing_in

pytestmark = pytest.mark.xdist_group("series-gp")
SCRIPT, DOLLARS = "<script>alert(1)</script>", "$a_{$"
X = inputs()
NEW = inputs(7, 12).clip(X.min(), X.max(), axis=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def hostile():
    named = X.set_axis([SCRIPT, DOLLARS], axis=1)
    named.attrs["units"] = {SCRIPT: "$^$"}
    Y = series(X).rename(DOLLARS).assign_attrs(units=SCRIPT)
    return be.SeriesGP().fit(named, Y, draws=500, target_accept=0.95)


def test_plots_show_the_right_values():
    emulator = standing_in(series)
    validation = emulator.validate(NEW, series(NEW))
    results = validation.pointwise

    given = plt.subplots()[1]
    assert be.plots.predicted_vs_actual(validation, ax=given, time=2003.2) is given
    marks = np.vstack([each.get_offsets() for each in given.collections[1::2]])
    expected = np.column_stack([results[name].sel(time=2003) for name in ("actual", "mean")])
    np.testing.assert_allclose(np.sort(marks, axis=0), np.sort(expected, axis=0))
    assert (given.get_xlabel(), given.get_title()) == ("actual ice (Gt)", "time = 2003")

    panels = be.plots.errors_by_input(validation, time=2007)
    marks = panels[1].collections[0].get_offsets()
    np.testing.assert_allclose(marks, np.column_stack([NEW["b"], validation.errors[:, -1]]))

    ranked = validation.scores("run")["rmse"].to_series().sort_values(ascending=False).index
    for axes, key in zip(be.plots.series(validation), ranked[[0, 3, 6]], strict=True):
        np.testing.assert_allclose(axes.lines[1].get_ydata(), series(NEW).sel(run=key))

    line = be.plots.coverage_over_time(validation).lines[0]
    np.testing.assert_allclose(line.get_ydata(), 100 * validation.scores("time")["coverage"])

    along, mean = be.plots.scan(emulator, "b", at={"a": 12}).lines[0].get_data()
    np.testing.assert_allclose(mean, emulator.predict({"a": 12, "b": along}).mean[:, -1])

    filled = be.plots.surface(emulator, "b", "a", time=2001).collections[0]
    rim = next(path for path in filled.get_paths()[::-1] if len(path)).vertices
    assert (emulator.predict(rim[:, ::-1]).mean.sel(time=2001) > filled.levels[-3]).all()

    marks = be.plots.qq(validation, time=2007).collections[0].get_offsets()
    pivoted = be.plots.pivoted_errors(validation).collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(marks[:, 1], np.sort(pivoted))
    assert len(be.plots.ensemble(X, series(X))[0].lines) == len(X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda each: be.plots.scan(each, "c"), "Unknown input 'c'"),
        (lambda each: be.plots.scan(each, "a", time=1900), "no time 1900"),
        (lambda each: be.plots.scan(each, "a", year=2000), "Unknown dimension"),
        (lambda each: be.plots.surface(each, "a", "a"), "two different inputs"),
        (lambda each: be.plots.series(each.loo(), ax=plt.gca()), "3 panels"),
        (lambda each: be.plots.series(standing_in(scalar).loo()), "needs a whole time series"),
        (lambda each: be.plots.trace(each), "Nothing was sampled"),
    ],
)
def test_mistakes_in_plots(call, message):
    with pytest.raises(be.InputError, match=message):
        call(standing_in(series))


def test_names_are_text_in_plots(hostile):
    loo = hostile.loo()
    for axes in (
        be.plots.errors_by_input(loo)[0],
        be.plots.surface(hostile, SCRIPT, DOLLARS),
        be.plots.series(loo)[0],
        be.plots.trace(hostile)[0],
    ):
        axes.figure.canvas.draw()  # As mathematics, the name would not parse.
        shown = " ".join(each.get_text() for each in axes.figure.findobj(Text)).replace(r"\$", "$")
        assert SCRIPT in shown and DOLLARS in shown


def test_the_report_in_a_browser(hostile, tmp_path):
    page = tmp_path / "report.html"
    be.write_report(hostile, page, title=SCRIPT)
    found, events = open_page(
        page,
        """({
            widths: [...document.images].map(image => image.naturalWidth),
            tables: [...document.querySelectorAll("table")].map(table => table.textContent),
            headings: [...document.querySelectorAll("h1, h2")].map(heading => heading.textContent),
            scripts: document.scripts.length,
        })""",
        tmp_path / "profile",
    )
    assert len(found["widths"]) == 7 and min(found["widths"]) > 300 and not found["scripts"]
    assert found["headings"][:2] == [SCRIPT, "Can I trust it?"]
    assert SCRIPT in found["tables"][3] and DOLLARS in found["tables"][3]
    assert "r_hat" in found["tables"][-1] and f"{hostile.loo().rmse:.4g}" in found["tables"][2]
    asked = [e["params"]["request"]["url"] for e in events if "request" in e.get("params", {})]
    assert [url for url in asked if not url.startswith("data:")] == [page.as_uri()]
    # A request that the page's own policy blocked would be logged.
    assert not [each for each in events if each.get("method") == "Log.entryAdded"]


@pytest.mark.slow
@pytest.mark.parametrize("simulator", [scalar, series, field])
def test_the_answers_come_first(simulator, tmp_path):
    emulator = standing_in(simulator)
    be.write_report(emulator, tmp_path / "report.html")
    (verdict, skill, leading, *_), _ = open_page(
        tmp_path / "report.html",
        """[...document.querySelectorAll("section")].map(each =>
            [each.innerText, each.getBoundingClientRect().bottom])""",
        tmp_path / "profile",
    )
    assert str(emulator.check().verdict()).splitlines()[0] in verdict[0]
    assert f"{emulator.check().skill:.5f}"[:5] in skill[0] and leading[1] < 1200
    shares = {name: int(share) / 100 for name, share in re.findall(r"([ab]) (\d+)%", leading[0])}
    weights = emulator.Y.var("run") * np.cos(np.radians(emulator.Y.coords.get("lat", 0)))
    total = be.sensitivity(emulator, samples=1024, draws=2)["total"].weighted(weights)
    assert shares == pytest.approx(dict(total.mean(weights.dims).to_series()), abs=0.15)


def test_the_commands(run, tmp_path):
    emulator = standing_in(series)
    emulator.save("e.nc")
    printed = run("validate e.nc --json loo.json").out
    assert f"{emulator.loo().rmse:.4g}" in printed and "No fault found" in printed
    assert json.loads((tmp_path / "loo.json").read_text())["crps"] == emulator.loo().crps

    NEW.to_csv("tx.csv")
    (series(NEW) + 30).to_pandas().to_csv("ty.csv")
    assert "mahalanobis" in run("validate e.nc tx.csv ty.csv --json test.json").out
    verdict = json.loads((tmp_path / "test.json").read_text())["verdict"]
    assert not verdict["passed"] and "narrow" in [each["problem"] for each in verdict["findings"]]

    X.assign(batch=X.index % 2)["batch"].to_csv("groups.csv")
    expected = emulator.cross_validate(groups=X.index % 2)
    assert f"{expected.rmse:.4g}" in run("validate e.nc --groups groups.csv").out
    assert "e.html" in run("report e.nc tx.csv ty.csv").out
    assert "too narrow" in (tmp_path / "e.html").read_text()
    assert "two files" in run("validate e.nc tx.csv", status=2).err
    assert "input files" in run("report e.nc -o e.nc", status=2).err


def test_predictions_against_an_input_mark_the_misses():
    runs = cases.inputs()
    validation = stand_in(runs, cases.scalar(runs)).loo(level=0.5)
    (axes,) = be.plots.predicted_by_input(validation, "b")
    missed = validation.pointwise["covered"].values == 0
    (marks,) = [each for each in axes.collections if each.get_label() == "run outside it"]
    assert 0 < missed.sum() < len(runs)
    expected = np.column_stack([runs["b"], cases.scalar(runs)])[missed]
    np.testing.assert_allclose(marks.get_offsets(), expected)
    assert len(be.plots.predicted_by_input(validation)) == 2

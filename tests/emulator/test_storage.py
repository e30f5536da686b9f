import errno
import json
import os
import pickle
from dataclasses import dataclass
from pathlib import Path

import h5py
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from bayesemu import rules
from bayesemu.emulator.storage import FORMAT_VERSION
from bayesemu.zoo import MODELS
from bayesemu.zoo.stationary import Defaults
from tests.cases import QUICK, fitted, inputs, new_inputs, own_kernel, scalar, series
from tests.saved.results import digest, further_results

pytestmark = pytest.mark.xdist_group("t-process")
SAVED = Path(__file__).parents[1] / "saved"
X = inputs()


@pytest.fixture
def path(tmp_path):
    fitted("t-process").save(tmp_path / "saved.nc")
    return tmp_path / "saved.nc"


def saved_row(file):
    """`make test` opens the newest format's files of the quick models."""
    quick = file.stem in [f"v{FORMAT_VERSION}-{name}" for name in QUICK]
    return pytest.param(file, id=file.stem, marks=[] if quick else [pytest.mark.slow])


def assert_gives_its_results(file):
    emulator = be.load(file, model=own_kernel)
    # The matrix of 2,200 runs is nearly singular. Between instruction sets, the release that wrote
    # the first such file differs from itself by 4e-5 in the sd without noise.
    rounding = 2e-4 if file.stem.endswith("local-gp-many") else 1e-9
    for found, pinned in (
        (digest(emulator), file.with_suffix(".json")),
        (further_results(emulator), SAVED / "results" / f"{file.stem}.json"),
    ):
        for name, values in json.loads(pinned.read_text()).items():
            if file.stem.startswith("v3-shared") and name in ("lengthscale", "log_likelihood"):
                continue  # Those were of plain fits that made no predictions.
            floor = rounding * np.nanmax(np.abs(values))  # Some covariances are 0 but for it.
            np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=floor, err_msg=name)
    return emulator


@pytest.mark.filterwarnings("ignore:Extrapolating")
@pytest.mark.parametrize("file", [saved_row(each) for each in sorted(SAVED.glob("*.nc"))])
def test_files_of_every_release_open_whole(file):
    assert_gives_its_results(file)


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, FORMAT_VERSION])
@pytest.mark.parametrize(
    "name",
    ["default-stack", "default-replicates", "default-field", "local-gp-many", "logged-input"],
)
def test_retuning_the_rules_changes_no_file(name, version, monkeypatch):
    for rule, value in vars(rules).items():
        if rule.isupper() and np.isscalar(value):
            monkeypatch.setattr(rules, rule, type(value)(value / 2))
    monkeypatch.setattr(rules, "LOGGED_RATIO", 1e6)
    if version > 2:  # It holds its default priors too.
        monkeypatch.setattr(be.AdaptiveGP, "_defaults", Defaults(3.0, 0.5, 1e-2, 1.0))
    assert_gives_its_results(SAVED / f"v{version}-{name}.nc")


def test_an_old_file_can_be_saved_again(tmp_path):
    old = be.load(SAVED / "v2-logged-input.nc")
    old.save(tmp_path / "again.nc")
    new = be.load(tmp_path / "again.nc")
    assert "On a log scale" in repr(new)
    xr.testing.assert_identical(*(each.predict(new_inputs()).sd for each in (old, new)))


def test_every_model_has_a_saved_file_in_the_current_format():
    saved = {
        type(be.load(file, model=own_kernel).model)
        for file in SAVED.glob(f"v{FORMAT_VERSION}-*.nc")
    }
    assert saved == {model for model in MODELS.values() if model.__module__.startswith("bayesemu")}


def test_the_file_is_netcdf_with_a_version(path):
    with xr.open_dataset(path, engine="h5netcdf") as dataset:
        assert dataset.attrs["format_version"] == FORMAT_VERSION
        np.testing.assert_array_equal(dataset["x"], X)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.TruncatedNormal(10.0, 5.0, low=1.0),
        lambda: dist.TruncatedNormal(10.0, 5.0, low=1.0, high=20.0),
        lambda: dist.InverseGamma(3.0, 10.0).expand([2]).to_event(1),
        lambda: dist.LogUniform(1.0, 16.0),
        lambda: dist.HalfCauchy(5.0),
        lambda: dist.TransformedDistribution(
            dist.Beta(2.0, 2.0),
            dist.transforms.AffineTransform(1.0, 20.0, dist.constraints.unit_interval),
        ),
    ],
)
def test_priors_are_saved(make, tmp_path):
    emulator = be.TProcess(priors={"lengthscale": make()}).fit(X, scalar(X), method="map")
    emulator.save(tmp_path / "saved.nc")
    loaded = be.load(tmp_path / "saved.nc").model
    assert loaded == emulator.model
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            loaded.priors["lengthscale"].log_prob(3.0) * 2,
            make().log_prob(np.full(2, 3.0)).sum(),
            rtol=1e-6,
        )


def test_awkward_labels_are_saved(tmp_path):
    x = X.set_axis(["a/b [m²]", "rho"], axis=1).set_axis([f"é{key}" for key in X.index])
    x.attrs["units"] = {"rho": "kg"}
    y = series(X).assign_coords(run=x.index, time=pd.date_range("2000", periods=8, freq="MS"))
    emulator = be.SeriesGP(
        fixed={"lengthscale": {"a/b [m²]": 9.0, "rho": 2.0}, "nugget": 0.1, "rho": 0.9}
    ).fit(x, y)
    emulator.save(tmp_path / "saved.nc")
    loaded = be.load(tmp_path / "saved.nc")
    pd.testing.assert_frame_equal(loaded.X, emulator.X)
    assert loaded.X.attrs == x.attrs
    xr.testing.assert_identical(
        *(each.predict(new_inputs().values).mean for each in (loaded, emulator))
    )


def test_a_newer_format_asks_for_an_upgrade(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(be.InputError, match=r"newer than .* Upgrade bayesemu"):
        be.load(path)


def test_foreign_and_missing_files(tmp_path):
    series(X).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    (tmp_path / "text.nc").write_text("run,a\n")
    for name in ("other.nc", "text.nc"):
        with pytest.raises(be.InputError, match="not a saved bayesemu emulator"):
            be.load(tmp_path / name)
    with pytest.raises(be.InputError, match="does not exist"):
        be.load(tmp_path / "absent.nc")


def test_damage_is_detected(path):
    content = path.read_bytes()
    value, option = X.values[3, 0].tobytes(), b"matern52"
    assert value in content and option in content
    for broken in (
        content[: len(content) // 2],
        content.replace(value, bytes(8)),
        content.replace(option, b"matern32"),
    ):
        path.write_bytes(broken)
        with pytest.raises(be.InputError, match="damaged"):
            be.load(path)


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), be.InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_save_leaves_the_earlier_file_whole(path, monkeypatch, fault, raised):
    def fail(descriptor):
        raise fault

    earlier = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        fitted("t-process-several").save(path)
    assert path.read_bytes() == earlier and list(path.parent.iterdir()) == [path]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Rough(be.TProcess):
    kernel: str = "exponential"


def test_a_subclass_does_not_save_as_its_parent(tmp_path):
    for model in (Rough(), be.ByOutput(models={"yield": Rough()})):
        emulator = model.fit(X, scalar(X).to_frame(), method="map")
        emulator.save(tmp_path / "saved.nc")
        with pytest.raises(be.InputError, match=r"code of your own, Rough.*model=Rough\)"):
            be.load(tmp_path / "saved.nc")
        for given in (Rough, model):
            assert be.load(tmp_path / "saved.nc", model=given).model == model
        assert pickle.loads(pickle.dumps(emulator)).model == model
    assert MODELS["t-process"] is be.TProcess

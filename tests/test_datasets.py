"""Published ensembles: their download, and that they are read rightly."""

import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from bayesemu.datasets import origins

pytestmark = pytest.mark.xdist_group("datasets")


@pytest.fixture
def published(data, monkeypatch):
    monkeypatch.setenv("BAYESEMU_DATA", str(data))
    monkeypatch.setattr("pooch.Pooch.fetch", None)
    return data


@pytest.mark.parametrize("name", origins.ORIGINS)
def test_each_is_what_an_independent_conversion_gave(name, published):
    X, Y = be.datasets.load(name)
    outputs = "temperature.nc" if name == "genie" else "outputs.csv"
    inputs, expected = be.read_ensemble(published / name / "inputs.csv", published / name / outputs)
    if name == "spotweld":  # That conversion has the runs in another order.
        rows = np.lexsort(X.values.T)[np.lexsort(inputs.values.T).argsort()]
        X, Y = X.iloc[rows], Y[rows].assign_coords(run=expected["run"])
    assert len(X) == len(Y) == (843 if name == "e3mg" else len(inputs))
    np.testing.assert_allclose(X[: len(inputs)], inputs, rtol=1e-12)
    xr.testing.assert_allclose(
        Y[: len(inputs)].reset_coords(drop=True), expected.squeeze(drop=True), rtol=1e-6
    )
    sources = pd.read_csv(published / "published/sources.csv").query("ensemble == @name")
    assert X.attrs["licence"] == Y.attrs["licence"] == sources["licence"].iloc[0]
    assert sources["repository"].iloc[0] in Y.attrs["source"]


def test_observations(published):
    welds = be.datasets.observations("spotweld").to_frame()
    expected = pd.read_csv(published / "spotweld/observed.csv")
    np.testing.assert_array_equal(welds[["load", "current", "thickness", "value"]], expected)
    assert be.datasets.observations("jules").to_frame()["high"].tolist()[2:] == [3e15, 8e14]
    assert be.datasets.observations("qv500").to_frame()["value"][0] == pytest.approx(
        13.4096, abs=1e-4
    )
    with pytest.raises(be.InputError, match="Unknown ensemble with observations 'genie'"):
        be.datasets.observations("genie")


def test_a_file_is_downloaded_once_and_checked(tmp_path, monkeypatch):
    (served := tmp_path / "host/lab/runs/abc").mkdir(parents=True)
    (served / "runs.txt").write_bytes(b"runs")
    checksum = hashlib.sha256(b"runs").hexdigest()
    (served / "other.txt").write_bytes(b"other runs")
    places = "abc/runs.txt", "abc/other.txt", "lost/runs.txt"
    lines = [f"lab/runs/{place} sha256:{checksum}" for place in places]
    (tmp_path / "registry.txt").write_text("\n".join(lines))
    monkeypatch.setattr(origins, "REGISTRY", tmp_path / "registry.txt")
    origin = origins.Origin("lab/runs", "abc", "MIT", "A lab", ["runs.txt"])
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "host")
    monkeypatch.delenv("BAYESEMU_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / name)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setattr(origins, "HOST", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with pytest.raises(be.InputError, match="not the file that was published"):
            origins.files_of(origin._replace(paths=["other.txt"]))
        with pytest.raises(be.InputError, match=r"Cannot download .* set BAYESEMU_DATA=FOLDER"):
            origins.files_of(origin._replace(commit="lost"))
        (file,) = origins.files_of(origin)
        server.shutdown()
    assert origins.files_of(origin) == [file] and file.read_bytes() == b"runs"


def test_a_folder_that_lacks_a_file_says_what_to_do(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESEMU_DATA", str(tmp_path))
    with pytest.raises(be.InputError, match=r"does not exist\. Unset BAYESEMU_DATA"):
        be.datasets.load("qv500")

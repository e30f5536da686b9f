"""Whole processes of the command line, against the imports that any JAX program pays for."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measure import DATA, ensemble, median_times, report


def main() -> None:
    ensemble("sicopolis")  # To stop with a message if it is absent.
    with tempfile.TemporaryDirectory() as folder:

        def run(*command: object, **variables: str) -> None:
            environment = os.environ | {"BAYESEMU_CACHE": folder} | variables
            subprocess.run(
                list(map(str, command)), env=environment, check=True, capture_output=True
            )

        python = partial(run, sys.executable, "-c")
        bayesemu = partial(run, Path(sys.executable).with_name("bayesemu"))
        files = [DATA / "sicopolis" / name for name in ("inputs.csv", "outputs.csv")]
        options = "--model", "series-gp", "--method", "map", "-o", Path(folder) / "ice.nc"
        fit = partial(bayesemu, "fit", *files, *options)
        help_, jax, cached, uncached, imports = median_times(
            partial(bayesemu, "--help"),
            partial(python, "import jax"),
            fit,
            partial(fit, BAYESEMU_CACHE="off"),
            partial(python, "import jax, numpyro, optax, xarray"),
        )
    print(f"--help {help_:.2f} s, and importing JAX {jax:.2f} s")
    print(f"fit {cached:.2f} s, or {uncached:.2f} s with no cache, and the imports {imports:.2f} s")
    report("--help over importing JAX", help_ / jax, "under 0.5")
    report("a MAP fit of SICOPOLIS over the imports", cached / imports, "at most 3")
    report("the same with no cache, as on first use", uncached / imports, "none")

"""CPU seconds to import and fit small ensembles, with the cache and without, beside a release.

Each figure is from a new process. The release comes from git, and runs on the same libraries.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.measure import DATA, ensemble, report
from benchmarks.problems import of_ensemble

ROOT = Path(__file__).parents[1]
RELEASE = "d6bab64"
SMALL = ("qv500", "spotweld", "antarctic", "gadget", "pulmonary", "sicopolis")


def _fit_and_predict(name: str, again: bool) -> dict[str, float]:
    """The imports are timed apart, since they are mostly those of JAX, SciPy and xarray."""
    import jax

    import bayesemu as be
    from benchmarks.scoreboard import ours

    assert be.fit
    imports = time.process_time()
    problem = of_ensemble(name)
    began = time.process_time()
    predicted = ours(problem)
    found = {"seconds": time.process_time() - began, "imports": imports}
    if again:
        lowered = []
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, seconds, **_: lowered.append(event.endswith("mlir_module_duration"))
        )
        ours(problem._replace(X=problem.X[1:], Y=problem.Y[1:]))
        found["programs_for_one_fewer"] = sum(lowered)
    return found | problem.scores(*predicted)


def _python(source: Path, cache: Path, *arguments: str) -> str:
    """Run Python on the package in `source`."""
    kept = {name: each for name, each in os.environ.items() if "CACHE" not in name}
    path = os.pathsep.join(map(str, (source, ROOT)))
    own = {"PYTHONPATH": path, "XDG_CACHE_HOME": str(cache), "BAYESEMU_DATA": str(DATA)}
    command = [sys.executable, "-P", *arguments]
    done = subprocess.run(command, cwd=ROOT, env=kept | own, capture_output=True, check=True)
    return done.stdout.decode()


def _measure(source: Path, cache: Path, name: str, *flags: str) -> dict[str, Any]:
    return json.loads(_python(source, cache, "-m", "benchmarks.compiling", name, *flags))


def _figures(release: Path, cache: Path, name: str) -> dict[str, float]:
    empty = _measure(ROOT, cache, name, "again")
    _measure(release, cache, name)
    # They take turns, to share any drift.
    turns = [[_measure(source, cache, name) for source in (ROOT, release)] for _ in range(3)]
    kept, before = (pd.DataFrame(each).median() for each in zip(*turns, strict=True))
    whole = ["imports", "seconds"]
    return {
        "imports": kept["imports"],
        "empty": empty["seconds"],
        "kept": kept["seconds"],
        "over_release": kept[whole].sum() / before[whole].sum(),
        "programs_for_one_fewer": empty["programs_for_one_fewer"],
    }


def main() -> None:
    ensemble("sicopolis")  # To stop with a message if it is absent.
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        release = scratch / "source"
        release.mkdir()
        archive = subprocess.check_output(["git", "archive", RELEASE, "bayesemu"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
        for source in (release, ROOT):
            _python(source, scratch, "-m", "compileall", "-q", str(source / "bayesemu"))
        table = pd.DataFrame({name: _figures(release, scratch / name, name) for name in SMALL}).T
    print(table.round(2).to_string())
    report("imports and a fit of qv500, over the release's", table["over_release"]["qv500"], "0.75")


if __name__ == "__main__":
    print(json.dumps(_fit_and_predict(sys.argv[1], "again" in sys.argv)))

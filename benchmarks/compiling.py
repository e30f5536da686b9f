"""CPU seconds of the default fit and of the tutorial, against an earlier release's.

Each figure is from a new process. The release comes from git, and runs on the same libraries.
"""

import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.measure import DATA, ensemble, report
from benchmarks.problems import ENSEMBLES, of_ensemble

ROOT = Path(__file__).parents[1]
RELEASE = "6df8081"
SMALL = ("qv500", "spotweld", "antarctic", "gadget", "pulmonary", "sicopolis")
LARGE = (*ENSEMBLES, "lgbb", "e3mg")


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


def _python(source: Path, cache: Path, *arguments: str, folder: Path = ROOT) -> str:
    """Run Python on the package in `source`."""
    kept = {name: each for name, each in os.environ.items() if "CACHE" not in name}
    path = os.pathsep.join(map(str, (source, ROOT)))
    own = {"PYTHONPATH": path, "XDG_CACHE_HOME": str(cache), "BAYESEMU_DATA": str(DATA)}
    command = [sys.executable, "-P", *arguments]
    done = subprocess.run(command, cwd=folder, env=kept | own, capture_output=True, check=True)
    return done.stdout.decode()


def _measure(source: Path, cache: Path, name: str, *flags: str) -> dict[str, Any]:
    return json.loads(_python(source, cache, "-m", "benchmarks.compiling", name, *flags))


def small(release: Path, scratch: Path) -> None:
    rows = {}
    for name in SMALL:
        before = _measure(release, scratch / "none", name)
        empty = _measure(ROOT, scratch / name, name, "again")
        kept = _measure(ROOT, scratch / name, name)
        rows[name] = {"release": before["seconds"], "imports": kept["imports"]}
        rows[name] |= {"empty": empty["seconds"], "kept": kept["seconds"]}
        rows[name]["programs_for_one_fewer"] = empty["programs_for_one_fewer"]
    table = pd.DataFrame(rows).T
    ratios = table[["empty", "kept"]].div(table["release"], axis=0).add_suffix("_ratio")
    print(table.join(ratios).round(2).to_string())
    totals = table.sum()
    report(
        "time over the release's, with an empty cache", totals["empty"] / totals["release"], "0.4"
    )
    report("with the cache kept", totals["kept"] / totals["release"], "0.2")


def large(release: Path, scratch: Path) -> None:
    before = {}
    now = {}
    for name in LARGE:
        before[name] = _measure(release, scratch / "none", name)
        now[name] = _measure(ROOT, scratch / f"large-{name}", name)
    old, new = pd.DataFrame(before).T, pd.DataFrame(now).T
    ratios = new / old
    print(new.join(ratios[["seconds", "interval_score"]].add_suffix("_ratio")).round(3).to_string())
    report("time over the release's", new["seconds"].sum() / old["seconds"].sum(), "0.5")
    scores = ratios["interval_score"]
    report(
        "interval score over its own, geometric mean", scores.prod() ** (1 / len(scores)), "1.02"
    )
    report("the worst", scores.max(), "1.15")
    report("mean coverage", new["coverage"].mean(), "0.94 to 0.97")


def _seconds_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def tutorial(release: Path, scratch: Path) -> None:
    """Whole processes, the second time through."""
    commands = re.findall(r"^\$ bayesemu (.*)", (ROOT / "docs/tutorial.md").read_text(), re.M)
    seconds: dict[str, dict[str, float]] = {"release": {}, "now": {}}
    for label, source in {"release": release, "now": ROOT}.items():
        for _ in range(2):
            folder = Path(tempfile.mkdtemp(dir=scratch))
            for command in map(str.split, commands):
                began = _seconds_of_children()
                _python(source, scratch / label, "-m", "bayesemu", *command, folder=folder)
                seconds[label][command[0]] = _seconds_of_children() - began
    table = pd.DataFrame(seconds)
    print(table.round(1).to_string())
    report("the tutorial over the release's", table["now"].sum() / table["release"].sum(), "1/3")


def main(parts: tuple[Any, ...] = (small, large, tutorial)) -> None:
    ensemble("sicopolis")  # To stop with a message if it is absent.
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        release = scratch / "source"
        release.mkdir()
        archive = subprocess.check_output(["git", "archive", RELEASE, "bayesemu"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
        for source in (release, ROOT):
            _python(source, scratch, "-m", "compileall", "-q", str(source / "bayesemu"))
        for part in parts:
            part(release, scratch)


if __name__ == "__main__":
    print(json.dumps(_fit_and_predict(sys.argv[1], "again" in sys.argv)))

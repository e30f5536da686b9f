"""Run every benchmark, or those named: python -m benchmarks [name ...]"""

import importlib
import os
import platform
import sys
from importlib.metadata import version

NAMES = (
    *("scoreboard", "few_runs", "folds", "synthetic", "many_runs", "growth", "point_fits"),
    *("gradient", "sampling", "commands", "choosing", "series", "prediction", "kronecker"),
    *("structure", "mixture", "fields", "matching", "truths", "replicates", "levels", "fidelities"),
    *("regions", "compiling", "full_bayes", "ranks", "beyond", "many_outputs"),
    *("experiments", "goals", "volumes", "checks", "studies", "adjoints", "engineering"),
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"Unknown benchmark {unknown.pop()!r}. The choices are {', '.join(NAMES)}.")
    os.environ["BAYESEMU_CACHE"] = "off"  # A time "with compilation" must include it.
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {version('jax')}")
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").main()

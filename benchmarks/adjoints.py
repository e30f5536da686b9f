"""`be.fit` with the adjoint gradients of `naca0012`, against the values alone and SMT's GEKPLS."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import DATA, in_new_process, report
from benchmarks.problems import Problem, of_ensemble
from benchmarks.scoreboard import ours


def gekpls(problem: Problem, gradients: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """As in SMT's own example: two components, and one extra point for each run."""
    from smt.surrogate_models import GEKPLS

    x, new = problem.X.to_numpy(), problem.new_X.to_numpy()
    limits = np.column_stack([x.min(axis=0), x.max(axis=0)])
    results = []
    for name in problem.Y["output"].values:
        model = GEKPLS(
            n_comp=2, theta0=[1e-2] * 2, xlimits=limits, extra_points=1, print_global=False
        )
        model.set_training_values(x, problem.Y.sel(output=name).values)
        for at, column in enumerate(problem.X):
            model.set_training_derivatives(x, gradients[f"d{name}_d{column}"].to_numpy(), at)
        model.train()
        results.append([model.predict_values(new)[:, 0], model.predict_variances(new)[:, 0]])
    mean, variance = np.transpose(results, (1, 2, 0))
    return mean, mean - 1.96 * np.sqrt(variance), mean + 1.96 * np.sqrt(variance)


def score(tool: str, count: int) -> dict[str, Any]:
    """Fit the first training runs. RMSEs are over the sd of all the training runs."""
    whole = of_ensemble("naca0012")
    problem = whole._replace(X=whole.X[:count], Y=whole.Y[:count])
    gradients = pd.read_csv(DATA / "naca0012/gradients.csv", index_col=0).loc[problem.X.index]
    if tool == "noise":
        noise = np.random.default_rng(0).standard_normal(gradients.shape)
        gradients = 0 * gradients + gradients.std().to_numpy() * noise
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        if tool == "GEKPLS":
            predicted = gekpls(problem, gradients)
        else:
            predicted = ours(problem, gradients=None if tool == "values" else gradients)
    errors = np.sqrt(((whole.new_Y - np.asarray(predicted[0])) ** 2).mean("run"))
    by_output = (errors / whole.Y.std("run")).to_series().to_dict()
    return {**by_output, **whole.scores(*predicted), "cpu_seconds": time.process_time() - began}


def main() -> None:
    tools = ("gradients", "values", "noise", "GEKPLS")
    rows = {(n, tool): in_new_process(score, tool, n)[0] for n in (40, 200) for tool in tools}
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string())
    few, many = table.loc[40], table.loc[200]
    report("the worse RMSE from 40", few.loc["gradients", ["Lift", "Drag"]].max(), "at most 0.23")
    report("its coverage", few.loc["gradients", "coverage"], "at least 0.88")
    report(
        "from 200, RMSE over the values'", many.rmse["gradients"] / many.rmse["values"], "below 1"
    )
    report("its CPU seconds", many.cpu_seconds["gradients"], "at most 120")
    scores = table["interval_score"].unstack()
    report(
        "score with noise over without", (scores["noise"] / scores["values"]).max(), "at most 1.1"
    )

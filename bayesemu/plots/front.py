"""A plot of a Pareto front."""

from itertools import combinations
from typing import Any

import numpy as np

from bayesemu.errors import InputError
from bayesemu.plots import canvas
from bayesemu.plots.canvas import MAIN, NEUTRAL


def pareto_front(optimum: Any, *, ax: Any = None) -> np.ndarray:
    """Each pair of objectives along a front, with 95% intervals, among the feasible runs.

    Args:
        optimum: From `optimise`, with several objectives.
        ax: Matplotlib axes, one for each pair. By default, a new figure.

    Returns:
        The axes, one for each pair.

    Examples:
        >>> Y = X.assign(cost=X["q10"] ** 2, lift=X["q10"])[["cost", "lift"]]
        >>> goal = {"cost": "minimum", "lift": "maximum"}
        >>> be.plots.pareto_front(be.optimise(be.TProcess().fit(X, Y, method="map"), goal=goal))
    """
    found = getattr(optimum, "objectives", None)
    if found is None or found.sizes["objective"] < 2:
        raise InputError(
            "A front needs several objectives. Give `optimise` a goal such as "
            '{"cost": "minimum", "lift": "maximum"}.'
        )
    pairs = [*combinations(range(found.sizes["objective"]), 2)]
    if len(pairs) == 1 and np.ndim(ax) == 0:
        panels = np.array([canvas.one_axes(ax, 5.5, 4)])
    else:
        panels = canvas.several_axes(ax, len(pairs), share=False, most=3)
    for axes, pair in zip(panels, pairs, strict=True):
        x, y = (found.isel(objective=at) for at in pair)
        if found.sizes.get("feasible_run"):
            runs = (each["attained"][canvas.thinned(each["attained"].size)] for each in (x, y))
            axes.scatter(*runs, s=12, color=NEUTRAL, alpha=0.5, lw=0, label="feasible runs")
        across, up = (
            np.clip([each["mean"] - each["lower"], each["upper"] - each["mean"]], 0, None)
            for each in (x, y)
        )
        axes.errorbar(
            x["mean"], y["mean"], up, across, "o", ms=3, lw=0.7, color=MAIN, label="front"
        )
        labels = (canvas.text(each["objective"].item(), each["units"].item()) for each in (x, y))
        axes.set(**dict(zip(("xlabel", "ylabel"), labels, strict=True)))
    panels[0].legend(frameon=False, fontsize="small")
    return panels

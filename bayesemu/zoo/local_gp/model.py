"""`AdaptiveGP` at a cost that is linear in the runs. Its NumPyro function is `adaptive_gp`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, check_count
from bayesemu.inference.options import FitOptions
from bayesemu.inference.progress import progress_bar
from bayesemu.limits import MOST_ROWS, check_local_fit, check_size
from bayesemu.posterior.fitting import Draws, assembled, fit_density, searched_briefly
from bayesemu.posterior.posterior import Posterior
from bayesemu.posterior.screening import check_repeats
from bayesemu.process.density import Density, Setup
from bayesemu.process.parameters import Declaration, free_sites
from bayesemu.zoo import stationary
from bayesemu.zoo.adaptive_gp.model import AdaptiveGP
from bayesemu.zoo.local_gp import plan
from bayesemu.zoo.local_gp.plan import Plan, Scales
from bayesemu.zoo.local_gp.posterior import LocalPosterior
from bayesemu.zoo.stack import weighing

FIRST_EVALUATIONS = 30  # Enough to tell the inputs that matter, and so who is whose neighbour.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LocalGP(AdaptiveGP):
    """`AdaptiveGP` for thousands to millions of runs, each of which depends on its neighbours.

    Args:
        extra: As in `AdaptiveGP`.
        neighbours: A prediction rests on so many nearest runs, besides the anchors. The
            likelihood takes blocks of twice as many, each given twice as many earlier runs.
        anchors: The number of runs from all over that every prediction rests on. By default it
            is all of up to 2,048 runs, and fewer of more.
        tuning_runs: Of more than 700 runs, about so many fit the parameters. None is all, but
            for those that are reserved to set the error bars.
        kernel: That of the broader scale, by name.
        trend: "constant", "linear", "quadratic", a list of terms, a function of the inputs, or a
            dict by output.
        groups: Lists of inputs that share a lengthscale, or "all".
        power: That of the "power_exponential" kernel.
        priors: NumPyro distributions by parameter, in the data's units. Each may be a dict by
            input or output.
        fixed: Values by parameter, given in the same way.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> model = be.LocalGP(neighbours=32)
    """

    neighbours: int = 64
    anchors: int | None = None
    tuning_runs: int | None = 1536

    _name: ClassVar[str] = "local-gp"

    def __post_init__(self) -> None:
        check_count("neighbours", self.neighbours, 4)
        for name in ("anchors", "tuning_runs"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 8)
        super().__post_init__()

    def _check_size(self, runs: Runs) -> None:
        check_local_fit(runs.count)
        anchors, block = self._count_anchors(runs), 2 * plan.BLOCK_PER_NEIGHBOUR * self.neighbours
        if max(anchors, min(block, runs.count)) > MOST_ROWS:
            raise InputError(
                f"So many neighbours or anchors need a matrix of over {MOST_ROWS:,} rows. Ask for "
                "fewer."
            )
        check_size("So many anchors", anchors * runs.count, "Ask for fewer.")

    def _sets_widths(self) -> bool:
        return True

    def _count_anchors(self, runs: Runs) -> int:
        return min(self.anchors or plan.count_anchors(runs.count), runs.count)

    def _nugget(
        self,
        runs: Runs,
        name: str = "nugget",
        unit: float = 1.0,
        floor: float = stationary.NUGGET_FLOOR,
    ) -> Declaration:
        """Its floor follows the largest matrix, and not the number of runs."""
        return super()._nugget(runs, name, unit, floor * min(plan.MOST_ANCHORS / runs.count, 1))

    def _plan(self, runs: Runs, setup: Setup) -> Plan:
        tuned = bool(free_sites(setup.density.parameters))
        reserved, anchors = tuned * plan.count_reserved(runs.count), self._count_anchors(runs)
        return Plan(plan.shuffled(runs), reserved, self.neighbours, anchors, self.tuning_runs)

    def _reserved(self, runs: Runs) -> np.ndarray:
        return self._plan(runs, self._bind(runs)).reserved_rows

    def _density(self, runs: Runs) -> Density:
        setup = self._bind(runs)
        whole = replace(self._plan(runs, setup), reserved=0)
        return whole.localise(setup.density, _scales(setup.density))

    def _prepare(self, runs: Runs) -> Callable[[FitOptions], Posterior]:
        setup = self._bind(runs)
        check_repeats(runs, setup.density.parameters)
        layout = self._plan(runs, setup)

        def fit(options: FitOptions) -> Posterior:
            if options.method == "loo" and runs.count > plan.MOST_UNRESERVED:
                raise InputError(
                    f'method="loo" takes at most {plan.MOST_UNRESERVED} runs in LocalGP. Use "map".'
                )
            # The sampler has a bar of its own.
            with progress_bar(
                "Fitting", 4, options.method != "nuts" and options.progress
            ) as advance:
                first = plan.for_fitting(layout.localise(setup.density, _scales(setup.density)))
                started = searched_briefly(first, FIRST_EVALUATIONS)
                whole = layout.localise(
                    replace(setup.density, parameters=started),
                    _scales(replace(first, parameters=started)),
                )
                advance(1)
                draws = fit_density(plan.for_fitting(whole), runs, options)
                advance(2)
                posterior = _posterior(runs, setup, draws, options, whole, layout)
                return _checked(posterior, runs.y[layout.reserved_rows])

        return fit

    def _restore(self, runs: Runs, options: FitOptions, tree: Mapping[str, Any]) -> Posterior:
        setup, given = self._bind(runs), dict(tree)
        layout, scales = (
            self._plan(runs, setup),
            Scales(setup.density.options[1], *given.pop("scales")),
        )
        whole = layout.localise(setup.density, scales)
        return _posterior(runs, setup, Draws(**given), options, whole, layout)


def _scales(density: Density) -> Scales:
    """At the values where its searches start."""
    values = assembled(density, {}, ())
    return Scales(density.options[1], np.array(values["warp"]), np.array(values["lengthscale"]))


def _posterior(
    runs: Runs, setup: Setup, draws: Draws, options: FitOptions, whole: Density, layout: Plan
) -> LocalPosterior:
    fitted = replace(setup, density=plan.for_fitting(whole))
    return LocalPosterior(runs, fitted, draws, options.seed, whole, layout.reserved_rows)


def _checked(posterior: LocalPosterior, y: np.ndarray) -> Posterior:
    """With the error bars that hold the reserved runs, whose outputs are y."""
    if not len(y) or not (cells := weighing.judged_cells(y, posterior.counted())).size:
        return posterior
    held_out = posterior.of_reserved()
    assert held_out
    return posterior.widened(weighing.widening(held_out, y, cells)) or posterior

"""`AdaptiveGP` at a cost that is linear in the runs. Its NumPyro function is `adaptive_gp`."""

from dataclasses import dataclass

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, check_count
from bayesemu.limits import MOST_ROWS, check_local_fit, check_size
from bayesemu.process.parameters import Declaration
from bayesemu.zoo.adaptive_gp.model import AdaptiveGP
from bayesemu.zoo.local_gp.binding import LocalBinding
from bayesemu.zoo.local_gp.plan import sizes_for
from bayesemu.zoo.stationary import NUGGET_FLOOR

FLOOR_RUNS = 2048  # The nugget's floor follows the largest matrix, and not the number of runs.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LocalGP(AdaptiveGP):
    """`AdaptiveGP` for thousands to millions of runs, each of which depends on its neighbours.

    Args:
        extra: As in `AdaptiveGP`.
        neighbours: A prediction rests on so many nearest runs, besides the anchors. The
            likelihood takes blocks of twice as many, each given twice as many earlier runs.
        anchors: The number of inducing points, which are runs from all over that every prediction
            rests on. By default it is all of up to 2,048 runs, and fewer of more.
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

    _name = "local-gp"
    _binding = LocalBinding
    _sets_widths = True

    def __post_init__(self) -> None:
        check_count("neighbours", self.neighbours, 4)
        for name in ("anchors", "tuning_runs"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 8)
        super().__post_init__()

    def _check_size(self, runs: Runs) -> None:
        check_local_fit(runs.count)
        _, inducing, block, _ = sizes_for(self, runs.count)
        if max(inducing, min(2 * block, runs.count)) > MOST_ROWS:
            raise InputError(
                f"So many neighbours or anchors need a matrix of over {MOST_ROWS:,} rows. Ask for "
                "fewer."
            )
        check_size("So many anchors", inducing * runs.count, "Ask for fewer.")

    def _nugget(self, runs: Runs, unit: float = 1.0, floor: float = NUGGET_FLOOR) -> Declaration:
        return super()._nugget(runs, unit, floor * min(FLOOR_RUNS / runs.count, 1))

"""How to fit, and why with this model."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from bayesemu.errors import InputError, check_choice, check_count, check_share
from bayesemu.limits import MOST_BYTES, check_size

METHODS = ("nuts", "laplace", "map", "mle", "loo")
FROM_SAMPLES = "samples"  # The method of an emulator that was made of a user's draws.
NUTS_OPTIONS = ("chains", "warmup", "draws", "target_accept", "max_rounds")
VALUES_PER_STEP = 64
MOST_STARTS = 100_000


@dataclass(frozen=True)
class FitOptions:
    method: str = "nuts"
    seed: int = 0
    chains: int = 4
    warmup: int = 300
    draws: int = 1000
    target_accept: float = 0.9
    max_rounds: int = 3
    starts: int = 4
    progress: bool | None = None
    widen_beyond: bool = True
    couple_outputs: bool = False

    def __post_init__(self) -> None:
        counts = {"seed": 0, "chains": 1, "warmup": 0, "draws": 4, "max_rounds": 1, "starts": 1}
        for name, least in counts.items():
            check_count(name, getattr(self, name), least)
        for name in ("widen_beyond", "couple_outputs"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.starts > MOST_STARTS:
            raise InputError(
                f"starts is {self.starts:,}, and the limit is {MOST_STARTS:,}. Ask for fewer."
            )
        steps = self.chains * (self.warmup + self.draws)
        check_size("The chains", VALUES_PER_STEP * steps, "Ask for fewer draws.")
        check_share("target_accept", self.target_accept, 0.9)

    @property
    def affordable_rounds(self) -> int:
        """Later rounds are optional, so they give way to the limit on memory."""
        steps = MOST_BYTES // (8 * VALUES_PER_STEP * self.chains)
        return min(self.max_rounds, (steps - self.warmup) // self.draws)


class Candidate(NamedTuple):
    output: str
    model: str
    log_density: float  # Of a run that is left out, on average. NaN if it was not fitted.
    chosen: bool


class Choice(NamedTuple):
    reason: str
    candidates: tuple[Candidate, ...] = ()


BY_USER = Choice("")
BY_LAPLACE = " Laplace's method stands in for NUTS. `refit` samples this same model in full."


def read_options(given: Mapping[str, Any], methods: tuple[str, ...]) -> FitOptions:
    for name in given:
        known = [*(each.name for each in fields(FitOptions)), "known_variance", "executor"]
        check_choice("option", name, known)
    options = FitOptions(**given)
    check_choice("method", options.method, methods)
    return options

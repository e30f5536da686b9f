"""Whether chains can be trusted, after Vehtari et al. (2021)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bayesemu.errors import counted, quietly
from bayesemu.inference.arviz_bridge import import_arviz

HIGHEST_R_HAT = 1.01
HIGHEST_PARETO_K = 0.7
LEAST_EFFECTIVE_DRAWS = 400
# Fewer draws than this would hardly pass, however far apart they were taken.
LEAST_DRAWS_TO_THIN = 5 * LEAST_EFFECTIVE_DRAWS


@dataclass(frozen=True)
class Convergence:
    """The worst figure of each kind, and the parameter that has it."""

    r_hat: float
    r_hat_of: str
    effective_draws: float
    effective_draws_of: str
    divergences: float
    from_chains: bool = True  # If not, the figures above are NaN.
    approximate: bool = False  # Whether the draws are from a normal approximation.
    # Of a normal approximation's importance ratios (Yao, Vehtari, Simpson and Gelman 2018).
    pareto_k: float = field(default=np.nan, compare=False)

    def __str__(self) -> str:
        if self.approximate:
            words = "The parameters are drawn from a normal approximation, so there are no chains."
            return words if np.isnan(self.pareto_k) else f"{words} {self._closeness()}"
        if not self.from_chains:
            return "The draws of the parameters were given without a record of any chains."
        return (
            f"R-hat at most {self.r_hat:.3f}, at least {self.effective_draws:.0f} effective "
            f"draws, {counted(int(self.divergences), 'divergence')}"
        )

    def _closeness(self) -> str:
        if self.pareto_k <= HIGHEST_PARETO_K:
            return f"It is close to the posterior (Pareto k {self.pareto_k:.2f})."
        return (
            f"It is far from the posterior (Pareto k {self.pareto_k:.2f}, above "
            f"{HIGHEST_PARETO_K}), so do not quote the parameters' intervals. `refit` samples them."
        )

    def needs_longer(self, factor: float) -> bool:
        """Whether the chains fall short, but would pass if they were this many times as long."""
        short = self.r_hat > HIGHEST_R_HAT or self.effective_draws < LEAST_EFFECTIVE_DRAWS
        return short and factor * self.effective_draws >= LEAST_EFFECTIVE_DRAWS

    def complaints(self) -> list[str]:
        found: list[str] = []
        if not self.from_chains:
            return found
        if not self.r_hat <= HIGHEST_R_HAT:
            found.append(
                f"The chains disagree about {self.r_hat_of} (R-hat {self.r_hat:.3f}, above "
                f"{HIGHEST_R_HAT}), so error bars may be off. Raise `warmup` and `draws`."
            )
        if not self.effective_draws >= LEAST_EFFECTIVE_DRAWS:
            found.append(
                f"The chains hold few independent draws of {self.effective_draws_of} (effective "
                f"sample size {self.effective_draws:.0f}, below {LEAST_EFFECTIVE_DRAWS}), so "
                "results will vary with the seed. Raise `draws`."
            )
        if self.divergences:
            found.append(
                f"The sampler had {counted(int(self.divergences), 'divergence')}, so it may "
                "have missed some plausible parameters. Raise `target_accept` towards 0.99."
            )
        return found


WITHOUT_RECORD = Convergence(np.nan, "", np.nan, "", np.nan, from_chains=False)
NORMAL_APPROXIMATION = replace(WITHOUT_RECORD, approximate=True)


def _measure(values: np.ndarray) -> tuple[float, float]:
    """Rank-normalised split R-hat and bulk effective sample size of draws (chain, draw)."""
    if np.ptp(values) == 0:
        return np.inf, 1.0
    if len(values) == 1:  # ArviZ needs two chains, so the halves of one stand in.
        values = values[0, values.size % 2 :].reshape(2, -1)
    with quietly():
        return float(import_arviz().rhat(values)), float(import_arviz().ess(values))


def diagnose(draws: Mapping[str, np.ndarray], diverging: np.ndarray) -> Convergence:
    """`draws` holds an array (chain, draw) for each scalar that was sampled."""
    figures = {name: _measure(values) for name, values in draws.items()}
    each = [Convergence(r_hat, name, size, name, 0) for name, (r_hat, size) in figures.items()]
    return replace(worst(each) or each[0], divergences=int(diverging.sum()))


def worst(each: Iterable[Convergence | None]) -> Convergence | None:
    """The diagnosis of several independent fits together. Point fits have none."""
    found = [one for one in each if one is not None]
    if not found or not all(one.from_chains for one in found):
        return next((one for one in found if not one.from_chains), None)
    least_mixed = max(found, key=lambda one: one.r_hat)
    least_drawn = min(found, key=lambda one: one.effective_draws)
    return replace(
        least_drawn,
        r_hat=least_mixed.r_hat,
        r_hat_of=least_mixed.r_hat_of,
        divergences=sum(one.divergences for one in found),
    )

"""A t process that learns how the simulator departs from being stationary."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import numpyro
import pandas as pd

from bayesemu.data.labels import time_axis
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, check_choice, listing
from bayesemu.kernels import Linear, Matern32, Matern52, Modulated, Nugget, Warped
from bayesemu.kernels.family import Family
from bayesemu.posterior.fitted import ProcessPosterior
from bayesemu.process.density import Density, Setup
from bayesemu.process.levels import over_levels
from bayesemu.process.parameters import Declaration, Priors
from bayesemu.process.priors import centred_normal, log_normal
from bayesemu.process.regression import Regression, flat_regression
from bayesemu.process.settings import CORRELATION, NOT_NEGATIVE, POSITIVE, REAL, Domain
from bayesemu.process.simulation import Given
from bayesemu.process.trend import Trend, own_trend, parse_terms, usable_terms
from bayesemu.zoo import stationary
from bayesemu.zoo.adaptive_gp.parts import Shape, polynomials, shape_of
from bayesemu.zoo.adaptive_gp.process import SkewedRuns, SkewedT
from bayesemu.zoo.series_gp.model import rho_declaration
from bayesemu.zoo.series_gp.varying import VaryingRuns, VaryingSeries, varying_runs

WARP_SD, SKEW_SD, SLOPE_SD = 0.7, 0.5, 0.5


def adaptive_gp(runs: Any, priors: Priors, correlation: Family, shape: Shape) -> None:
    """Warped inputs, two scales, a variance that changes, and a skewed output."""
    lengthscale = priors.sample("lengthscale") / shape.span
    fine = lengthscale * priors.sample("fine_scale") * priors.sample("fine_stretch")
    kernel = correlation(lengthscale) + priors.sample("fine_share") * Matern32(fine)
    if shape.extra == "ridge":
        direction = priors.sample("ridge")[:, None]
        kernel += priors.sample("ridge_share") * Warped(Matern52(1.0), lambda u: u @ direction)
    if shape.extra == "additive":
        sizes, decay = priors.sample("additive_size"), priors.sample("additive_decay")
        kernel += Warped(Linear(), partial(polynomials, sizes, decay))
    kernel = Warped(kernel, partial(shape.warped, priors.sample("warp")))
    kernel += Nugget(priors.sample("nugget"))
    kernel = Modulated(kernel, partial(shape.amplitude, priors.sample("variance_slope")))
    kernel = over_levels(kernel, runs, priors)
    if isinstance(runs, VaryingRuns):  # A series, whose times share the kernel.
        numpyro.sample("y", VaryingSeries(kernel, priors.sample("rho"), runs), obs=runs.y)
    else:
        numpyro.sample("y", SkewedT(kernel, priors.sample("skew"), runs), obs=runs.y)


class AdaptivePosterior(ProcessPosterior):
    def remarks(self) -> list[str]:
        names = np.array(self.runs.inputs.names)[self.setup.density.options[1].logged]
        return [f"On a log scale, since they span decades: {listing(names, 40)}."][: names.size]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AdaptiveGP(stationary.StationaryModel):
    """An emulator of scalar outputs or series that learns the simulator's shape.

    Each departure from a stationary process is shrunk towards none, and `fixed` can switch it
    off.

    Args:
        extra: A further kernel. "ridge" is a function of one learned direction in the inputs,
            and "additive" is a sum of functions of one input each.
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
        >>> model = be.AdaptiveGP(extra="additive")
    """

    trend: Trend = "constant"
    extra: str | None = None

    _name: ClassVar[str] = "adaptive-gp"
    _posterior: ClassVar[type[ProcessPosterior]] = AdaptivePosterior
    _defaults: ClassVar[stationary.Defaults] = stationary.Defaults(1.0, 1.5, 1e-4, 4.0)

    def __post_init__(self) -> None:
        if self.extra is not None:
            check_choice("extra", self.extra, ["ridge", "additive"])
        super().__post_init__()

    def _domains(self) -> Mapping[str, Domain]:
        extras: dict[Any, dict[str, Domain]] = {
            "ridge": {"ridge": REAL, "ridge_share": NOT_NEGATIVE},
            "additive": {"additive_size": NOT_NEGATIVE, "additive_decay": NOT_NEGATIVE},
        }
        return {
            **dict.fromkeys(("lengthscale", "fine_scale", "fine_stretch"), POSITIVE),
            **dict.fromkeys(("nugget", "fine_share"), NOT_NEGATIVE),
            **dict.fromkeys(("warp", "variance_slope", "skew"), REAL),
            "rho": CORRELATION,
            **extras.get(self.extra, {}),
        }

    def _learns_levels(self) -> bool:
        return True

    def _learns_shape(self) -> bool:
        return True

    def _together(self, layout: Layout) -> tuple[str, ...]:
        return (layout.time,) if layout.time and layout.cells.sizes[layout.time] > 1 else ()

    def _family(self, runs: Runs) -> Family:
        if not (family := super()._family(runs)).is_radial:
            raise InputError(
                "AdaptiveGP's kernel is one of the distance between warped inputs. Give a name, "
                'such as "matern52".'
            )
        return family

    def _set_up(self, runs: Runs) -> Setup:
        terms = usable_terms(runs, parse_terms(own_trend(self.trend, runs), runs))
        plain, by_time = (
            flat_regression(runs, terms.basis(), None),
            runs.layout.axes(runs.layout.dims),
        )
        shape = shape_of(runs.x, stationary.input_spans(runs), self.extra)
        if unused := {"skew" if by_time else "rho"} & {*self.fixed, *self.priors}:
            raise InputError(
                f"Only {'a scalar' if by_time else 'a series'} has a {unused.pop()}. Leave it out."
            )
        prepared: Regression
        if by_time:
            times, unit = time_axis(*by_time.values())
            prepared = varying_runs(plain, clock := (times - times[0]) / unit)
            varies = plain.counted() if plain.counted().sum() > 1 else slice(None)
            last = rho_declaration(np.asarray(plain.standard)[:, varies], clock[varies])
        else:
            prepared = SkewedRuns(
                **vars(plain), centre=runs.y.mean(), unit=np.array(runs.y.std() or 1.0)
            )
            last = Declaration("skew", centred_normal(SKEW_SD) if plain.scale.all() else 0.0, 0.0)
        return Setup(
            Density(adaptive_gp, prepared, (self._family(runs), shape)),
            [*self._declarations(runs, shape, plain), last],
            {"variance": by_time, "beta": {"term": terms.labels(), **by_time}},
            ("variance", "beta") if by_time else (),
        )

    def _declarations(self, runs: Runs, shape: Shape, plain: Regression) -> list[Declaration]:
        axes, varies = {"input": pd.Index(runs.inputs.names)}, np.isfinite(shape.reach)
        root = np.sqrt(max(varies.sum(), 1))
        found = [
            self._lengthscale(runs),
            self._nugget(runs),
            Declaration("warp", centred_normal(WARP_SD), 0.0, axes),
            # Without the root, many inputs together could make the variance change enormously.
            Declaration("variance_slope", centred_normal(SLOPE_SD / root), 0.0, axes),
            Declaration("fine_share", log_normal(np.exp(-5), 3.0), np.exp(-5)),
            Declaration("fine_scale", log_normal(np.exp(-1), 1.0), np.exp(-1)),
            Declaration("fine_stretch", log_normal(1.0, 0.7), 1.0, axes),
        ]
        if self.extra == "ridge":
            unit = (runs.x - runs.x.mean(axis=0)) / shape.span
            leading = np.linalg.svd(plain.standard, full_matrices=False)[0][:, 0]
            slopes = np.linalg.solve(unit.T @ unit + 0.1 * np.eye(unit.shape[1]), unit.T @ leading)
            guess = 2 * slopes / (np.linalg.norm(slopes) + 1e-300)
            found += [
                Declaration("ridge", centred_normal(1.0), guess, axes),
                Declaration("ridge_share", log_normal(1.0, 3.0), 10.0),
            ]
        if self.extra == "additive":
            found += [
                Declaration("additive_size", log_normal(0.3 / root, 1.5), 0.3 / root, axes),
                Declaration("additive_decay", log_normal(0.4, 0.5), 0.4),
            ]
        return found

    def _simulate(self, given: Given) -> np.ndarray:
        raise InputError(
            "AdaptiveGP's skew is set by the spread of the runs. Draw from its prior with "
            "`numpyro_model`, or simulate a TProcess."
        )

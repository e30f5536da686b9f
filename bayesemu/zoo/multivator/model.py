"""Correlated outputs, each with its own roughness, trend and design (Hankin 2012)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import numpyro
import pandas as pd

from bayesemu.data.labels import as_numbers
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.emulator.process_model import ProcessBinding
from bayesemu.errors import InputError, check_choice, listing
from bayesemu.fits.algebra import Algebra
from bayesemu.fits.fit import Fit
from bayesemu.fits.fitting import fit_process
from bayesemu.fits.start import AFRESH, Start
from bayesemu.inference.options import METHODS, FitOptions
from bayesemu.kernels.family import Family
from bayesemu.kernels.kernel import Kernel, between
from bayesemu.numerics import cross_covariance
from bayesemu.numerics.cross_covariance import Roughness
from bayesemu.numerics.trends import COLLINEAR
from bayesemu.posterior.process import ProcessPosterior
from bayesemu.process.density import Density, Setup
from bayesemu.process.outputs import output_axes, output_names, square_setting
from bayesemu.process.parameters import (
    Correlations,
    Declaration,
    Facts,
    Parameter,
    ParameterTable,
    Priors,
    Row,
    Site,
    all_fixed,
    resolve,
)
from bayesemu.process.priors import Prior, log_normal
from bayesemu.process.settings import NOT_NEGATIVE, POSITIVE, REAL, Domain, square_matrix
from bayesemu.process.simulation import Given
from bayesemu.process.trend import parse_terms, trend_of
from bayesemu.zoo import stationary
from bayesemu.zoo.multivator.emulator import MultivatorEmulator, MultivatorPosterior, output_pairs
from bayesemu.zoo.multivator.process import (
    CorrelatedOutputs,
    MultivatorRuns,
    OutputParameters,
    output_covariance,
)
from bayesemu.zoo.multivator.runs import each_alone, multivator_runs
from bayesemu.zoo.multivator.stages import first_stages
from bayesemu.zoo.t_process import TProcess

# Times the variance about the trend.
VARIANCE_MEDIAN = 2.0
VARIANCE_LOG_SD = 2.5


def multivator(runs: MultivatorRuns, priors: Priors, correlation: Family) -> None:
    """All the observed values are jointly normal, once the trends are integrated out."""
    lengthscale = priors.sample("lengthscale")
    nugget = priors.sample("nugget")
    output_cov = output_covariance(priors.sample("variance"), priors.sample("correlation"))
    values = OutputParameters(correlation, lengthscale, output_cov, nugget)
    numpyro.sample("y", CorrelatedOutputs(values, runs), obs=runs.y)


def by_output(single: Declaration, runs: Runs, shared: bool = False) -> Declaration:
    """Give each output a copy of one kernel's lengthscales, unless they are `shared`."""
    assert single.ties is not None
    step = 0 if shared else single.ties.max() + 1
    ties = single.ties + step * np.arange(runs.width)[:, None]
    return replace(single, axes={**output_axes(runs), **single.axes}, ties=ties)


def nugget_by_output(facts: Facts) -> Declaration:
    nugget = facts.model._nugget(facts.runs, floor=stationary.NUGGET_FLOOR * facts.runs.width)
    return replace(nugget, axes=output_axes(facts.runs))


def _lengthscale(facts: Facts) -> Declaration | None:
    if facts.prepared.fixed_roughness:
        return None
    model = replace(facts.model, groups="all") if facts.model.roughness == "a" else facts.model
    return by_output(model._lengthscale(facts.runs), facts.runs, shared=model.roughness == "c")


def _variance(facts: Facts) -> Declaration:
    median = VARIANCE_MEDIAN * facts.prepared.scale**2
    return Declaration(log_normal(median, VARIANCE_LOG_SD), median, output_axes(facts.runs))


def _correlation(facts: Facts) -> Declaration | None:
    pairs = output_pairs(facts.runs)
    return Declaration(0.0, 0.0, {"pair": pairs}) if len(pairs) else None


PARAMETERS = {
    "lengthscale": Row(POSITIVE, _lengthscale),
    "nugget": Row(NOT_NEGATIVE, nugget_by_output),
    "output_cov": Row(REAL),
    "variance": Row(POSITIVE, _variance),
    "correlation": Row(Domain(-1.0, 1.0, False, "between -1 and 1"), _correlation),
}


@dataclass(frozen=True, eq=False)
class MultivatorBinding(ProcessBinding):
    def resolve(self, name: str, declaration: Declaration) -> Parameter:
        variance, correlation = self.model._covariance(self.runs, self.model.fixed)
        if name == "variance":
            return resolve(name, declaration, self.runs, variance, self.model.priors.get(name))
        if name != "correlation":
            return super().resolve(name, declaration)
        if correlation is not None:
            return Correlations((Site(correlation, None, "correlation_matrix"),), None, name)
        size = self.runs.width
        concentration = np.array(float(self.model.concentration))
        prior = Prior({"concentration": concentration}, "LKJ", size=size)
        return Correlations((Site(np.eye(size), prior, "correlation_matrix"),), None, name)

    def posterior(self, fit: Fit) -> MultivatorPosterior:
        return MultivatorPosterior(self.runs, fit)

    def fit(self, options: FitOptions, start: Start = AFRESH) -> ProcessPosterior:
        if options.method != "staged" or start.tree is not None:
            return super().fit(options, start)
        options = replace(options, method="mle")
        density = self.setup.density
        shared = self.model.roughness == "c"
        alone = each_alone(self.runs)
        held = first_stages(self.model._scalar(), alone, shared, density.parameters, options)
        last_stage = replace(self.setup, density=replace(density, parameters=held))
        fit = fit_process(Algebra(self.runs, last_stage), options)
        return self.posterior(replace(fit, algebra=replace(fit.algebra, setup=self.setup)))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Multivator(stationary.StationaryModel):
    """A non-separable emulator of several outputs. A blank in Y means not observed there.

    Its parameters are `lengthscale` (output, input), `nugget` (output) and `output_cov`, which
    is made of `variance` (output) and `correlation` (pair). `method="staged"` is the paper's
    fit.

    Args:
        roughness: "a" for one lengthscale per output, "b" for one per output and input, "c" for
            one per input that outputs share, or a dict of each output's fixed B in exp(-ΔᵀBΔ).
        concentration: That of the LKJ prior on the correlations. 1 is flat.
        kernel: A name such as "matern52" or "squared_exponential", or one made from `kernels`.
        trend: "constant", "linear", "quadratic", a list of terms, a function of the inputs, or a
            dict by output.
        groups: Lists of inputs that share a lengthscale, or "all".
        power: That of the "power_exponential" kernel.
        priors: NumPyro distributions by parameter, in the data's units. Each may be a dict by
            input or output.
        fixed: Values by parameter, given in the same way.
        transform: "log" models the logarithms of the outputs.

    Examples:
        >>> model = be.Multivator(roughness="a")
    """

    kernel: str | Kernel = "squared_exponential"
    roughness: str | Mapping[str, Any] = "b"
    concentration: float = 2.0

    _name = "multivator"
    _methods = (*METHODS, "staged")
    _emulator = MultivatorEmulator
    _binding = MultivatorBinding
    _defaults = stationary.Defaults(0.5, 1.5, 1e-2, 4.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.roughness, Mapping):
            matrices = {
                str(name): as_numbers(matrix, f"The roughness of {name}").tolist()
                for name, matrix in self.roughness.items()
            }
            object.__setattr__(self, "roughness", matrices)
            if "lengthscale" in {*self.fixed, *self.priors}:
                raise InputError("Roughness matrices replace lengthscale. Give one or the other.")
        else:
            check_choice("roughness", self.roughness, ["a", "b", "c"])
        if not isinstance(self.concentration, int | float) or not 0 < self.concentration < np.inf:
            raise InputError(
                f"concentration must be a positive number, not {self.concentration!r}."
            )
        if named := {"output_cov", "correlation"} & set(self.priors):
            raise InputError(
                f"{named.pop()} has an LKJ prior. Set its `concentration`, or give `variance` a "
                "prior."
            )

    def _table(self) -> ParameterTable:
        return PARAMETERS

    def _together(self, layout: Layout) -> tuple[str, ...]:
        if len(layout.dims) != 1 or layout.time is not None:
            raise InputError(
                "Multivator needs Y (run, output), with named outputs. For one output use "
                "TProcess, for series MatrixT, and for fields FieldPCA."
            )
        return layout.dims

    def _largest_matrix(self, runs: Runs) -> int:
        return runs.count if self._is_separable(runs) else int(np.isfinite(runs.y).sum())

    def _is_separable(self, runs: Runs) -> bool:
        return self.roughness == "c" and bool(np.isfinite(runs.y).all())

    def _family(self, runs: Runs) -> Family:
        if not (family := super()._family(runs)).is_radial:
            raise InputError(
                "Multivator's cross-covariance needs one kernel of the distance over all the "
                'inputs, without lengthscales of its own, such as "matern52". MatrixT takes any.'
            )
        return family

    def _usable(self, runs: Runs) -> np.ndarray:
        return np.asarray(np.isfinite(runs.y).any(axis=1))

    def _fixed_roughness(self, runs: Runs) -> Roughness | None:
        if not isinstance(self.roughness, Mapping):
            return None
        names = output_names(runs)
        if set(self.roughness) != set(names):
            raise InputError(f"roughness needs a matrix for each output: {listing(names, 40)}.")
        matrices = [
            square_matrix(f"The roughness of {name}", self.roughness[name], runs.inputs.names)
            for name in names
        ]
        return cross_covariance.of_matrices(np.array(matrices))

    def _set_up(self, runs: Runs) -> Setup:
        prepared, terms = multivator_runs(runs, self.trend, self._is_separable(runs))
        prepared = replace(prepared, fixed_roughness=self._fixed_roughness(runs))
        if not {"output_cov", "correlation"} & set(self.fixed):
            _check_copies(np.where(prepared.counted(), runs.y, np.nan), output_names(runs))
        integrated = {"beta": {"term": terms}, "output_cov": output_axes(runs, twice=True)}
        density = Density(multivator, prepared, (self._family(runs),))
        return Setup(density, integrated, shown=("output_cov",))

    def _covariance(self, runs: Runs, settings: Mapping[str, Any]) -> tuple[Any, np.ndarray | None]:
        """The setting of `variance`, and the matrix of correlations if they are given."""
        names = output_names(runs)
        if "output_cov" in settings:
            matrix = square_setting(runs, "output_cov", settings["output_cov"])
            variance = matrix.diagonal()
            return variance, matrix / np.sqrt(np.outer(variance, variance))
        if "correlation" not in settings:
            return settings.get("variance"), None
        upper = np.zeros((len(names),) * 2)
        by_pair = {"pair": output_pairs(runs)}
        pairs = all_fixed(runs, "correlation", settings["correlation"], by_pair)
        upper[np.triu_indices(len(names), 1)] = pairs
        matrix = square_matrix("The correlation", upper + upper.T + np.eye(len(names)), names)
        return settings.get("variance"), matrix

    def _scalar(self) -> TProcess:
        """The model of one output alone."""
        if not isinstance(self.roughness, str):
            raise InputError(
                'The staged fit estimates the roughness. With it fixed, use method="mle".'
            )
        fixed = {name: self.fixed[name] for name in ("lengthscale", "nugget") if name in self.fixed}
        groups = "all" if self.roughness == "a" else self.groups
        return TProcess(
            kernel=self.kernel, power=self.power, trend=self.trend, groups=groups, fixed=fixed
        )

    def _simulate(self, given: Given) -> np.ndarray:
        runs = given.runs
        names = output_names(given.runs)
        axes = output_axes(given.runs)
        variance, correlation = self._covariance(runs, given.settings)
        variance = replace(given, settings={"variance": variance}).value("variance", axes, 1)
        correlation = np.eye(len(names)) if correlation is None else correlation
        scale = np.sqrt(np.outer(variance, variance)) * correlation
        roughness = self._fixed_roughness(runs) or cross_covariance.of_lengthscales(
            given.value("lengthscale", axes | {"input": pd.Index(runs.inputs.names)})
        )
        x = np.tile(runs.x - runs.x.mean(axis=0), (len(names), 1, 1))
        kernel = partial(between, self._family(runs)(np.ones(())))
        matrix = np.asarray(cross_covariance.between(kernel, roughness, scale, x, x))
        noise = np.repeat(variance * given.value("nugget", axes, 0), runs.count)
        trends = []
        for name, (_, each) in zip(names, runs.split(()), strict=True):
            terms = parse_terms(trend_of(self.trend, name, names), each)
            trends.append(replace(given, runs=each).trend(terms)[:, 0])
        residuals = given.normal(matrix + np.diag(noise)).reshape(len(names), -1)
        return np.asarray((residuals + trends).T)


def _check_copies(y: np.ndarray, names: list[str]) -> None:
    """A correlation of exactly 1 has no best fit, and lies outside the prior."""
    for one, other in combinations(range(len(names)), 2):
        both = y[:, [one, other]][np.isfinite(y[:, [one, other]]).all(axis=1)]
        comparable = len(both) > 3 and np.ptp(both, axis=0).all()
        if comparable and 1 - np.corrcoef(both.T)[0, 1] ** 2 < COLLINEAR**2:
            raise InputError(
                f"The output {names[other]!r} is a copy or a multiple of {names[one]!r}. "
                "Remove it, or use MatrixT, which predicts one from the other."
            )

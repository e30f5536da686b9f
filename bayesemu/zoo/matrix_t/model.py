"""Several outputs, or several series, that share a kernel (Urban and Fricker 2010, section 3.3)."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import numpyro

from bayesemu.data.labels import time_axis
from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, counted, listing, warn
from bayesemu.kernels.family import Family, family_of
from bayesemu.kernels.kernel import Nugget
from bayesemu.kernels.others import Periodic
from bayesemu.numerics.gaussian import square_root
from bayesemu.numerics.trends import Term, independent_columns, scaled_basis
from bayesemu.process import forcing
from bayesemu.process.density import Density, Setup
from bayesemu.process.outputs import output_axes, output_names, square_setting
from bayesemu.process.parameters import Declaration, Facts, ParameterTable, Priors, Row
from bayesemu.process.priors import log_normal
from bayesemu.process.regression import ROUNDING, shaped
from bayesemu.process.settings import NOT_NEGATIVE, POSITIVE, REAL
from bayesemu.process.simulation import Given
from bayesemu.process.trend import (
    SPARE_RUNS,
    Terms,
    check_forcings_are_used,
    parse_terms,
    usable_terms,
)
from bayesemu.zoo import stationary
from bayesemu.zoo.matrix_t.process import MatrixRuns, MatrixVariateT

# The prior on the time lengthscale, by the span of the times.
TIME_SHARE = 0.2
TIME_LOG_SD = 2.0
SEASON_DRIFT = 2.0  # And that on the time over which a cycle keeps its shape.
# Both factors' rounding errors multiply, so time's factor is kept further from singular.
TIME_NUGGET_FLOOR = 1e-6


def matrix_t(
    runs: MatrixRuns, priors: Priors, correlation: Family, in_time: Any, period: Any
) -> None:
    """y is matrix t once the trend and the covariance between outputs are integrated out."""
    lengthscale = priors.sample("lengthscale")
    nugget = priors.sample("nugget")
    over_runs = correlation(lengthscale) + Nugget(nugget)
    over_time: Any = None
    if in_time is not None:
        time_lengthscale = priors.sample("time_lengthscale")
        over_time = in_time(time_lengthscale) + Nugget(priors.sample("time_nugget"))
    if period is not None:  # A cycle, whose shape drifts from one period to the next.
        cycle = Periodic(priors.sample("season_lengthscale"), period)
        over_time += priors.sample("season_share") * cycle * in_time(priors.sample("season_drift"))
    numpyro.sample("y", MatrixVariateT(over_runs, over_time, runs), obs=runs.y)


def _time_lengthscale(facts: Facts) -> Declaration | None:
    median = TIME_SHARE * np.ptp(facts.prepared.times)
    return _about(median, TIME_LOG_SD) if median else None


def _time_nugget(facts: Facts) -> Declaration | None:
    if len(facts.prepared.times) == 1:
        return None
    return facts.model._nugget(facts.runs, floor=TIME_NUGGET_FLOOR / facts.runs.count)


def _about(median: float, log_sd: float) -> Declaration:
    return Declaration(log_normal(median, log_sd), median)


def _season_drift(facts: Facts) -> Declaration:
    return _about(SEASON_DRIFT * np.ptp(facts.prepared.times), TIME_LOG_SD)


SEASONS = {
    "season_share": Row(NOT_NEGATIVE, lambda facts: _about(1.0, 2.0)),
    "season_lengthscale": Row(POSITIVE, lambda facts: _about(1.0, 1.0)),
    "season_drift": Row(POSITIVE, _season_drift),
}
PARAMETERS = {
    **stationary.PARAMETERS,
    "time_lengthscale": Row(POSITIVE, _time_lengthscale),
    "time_nugget": Row(NOT_NEGATIVE, _time_nugget),
    "output_cov": Row(REAL),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MatrixT(stationary.ForcedModel):
    """A separable emulator of several outputs, with or without a time axis.

    Its parameters are `lengthscale` and `nugget`, and for series `time_lengthscale` and
    `time_nugget`. The trend and `output_cov` are integrated out, unless the latter is fixed. A
    named trend other than "constant" is multiplied by (1, time), and by any forcing.

    Args:
        period: The length of a season's cycle, in the unit of the times, or in days for dates.
            It adds a periodic kernel over time, with the parameters `season_share`,
            `season_lengthscale` and `season_drift`.
        forcing: Known series by name, which the trend uses as it does time.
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
        >>> model = be.MatrixT(kernel="squared_exponential")
    """

    period: float | None = None

    _name = "matrix-t"

    def __post_init__(self) -> None:
        if self.period is not None:
            if not (isinstance(self.period, Real) and 0 < self.period < np.inf):
                raise InputError(f"period must be a number above 0, not {self.period!r}.")
            object.__setattr__(self, "period", float(self.period))
        super().__post_init__()
        if isinstance(self.trend, Mapping):
            raise InputError("MatrixT's outputs share one trend. Give one, or use Multivator.")
        if "output_cov" in self.priors:
            raise InputError("MatrixT integrates output_cov out. Fix it, or use Multivator.")

    def _table(self) -> ParameterTable:
        return PARAMETERS | (SEASONS if self.period else {})

    def _together(self, layout: Layout) -> tuple[str, ...]:
        others = [dim for dim in layout.dims if dim != layout.time]
        if len(others) > 1:
            raise InputError(
                f"MatrixT takes outputs and times, but Y also has {listing(others[1:])}. For a "
                "field use FieldPCA."
            )
        return (*others, *([layout.time] if layout.time else []))

    def _largest_matrix(self, runs: Runs) -> int:
        return max([runs.count, *runs.layout.cells.shape])

    def _times(self, runs: Runs) -> np.ndarray:
        time = runs.layout.time
        if time is not None and runs.layout.cells.sizes[time] > 1:
            times = time_axis(runs.layout.cells.get_index(time))[0]
            if self.period and self.period < 2 * (step := np.diff(times).min()):
                raise InputError(
                    f"The times are {step:g} or more apart, so they cannot show a period of "
                    f"{self.period:g}. Give it in their unit, which for dates is days."
                )
            return times
        named = {"time_lengthscale", "time_nugget"} & {*self.fixed, *self.priors}
        if named := named | {name for name in ("forcing", "period") if getattr(self, name)}:
            raise InputError(f"Y has no time axis, so there is no {named.pop()}. Leave it out.")
        return np.zeros(1)

    def _time_family(self, times: np.ndarray) -> Family | None:
        """A kernel that was made for the inputs says nothing of time."""
        name = self.kernel if isinstance(self.kernel, str) else "matern52"
        return family_of(name, self.power, ["time"]) if times.size > 1 else None

    def _terms(self, runs: Runs, times: np.ndarray) -> Terms:
        """Each term in the inputs times each term in time, which varies slowest."""
        assert not isinstance(self.trend, Mapping)
        if times.size == 1:
            return parse_terms(self.trend, runs)
        terms = parse_terms(self.trend, runs, forcing.over_time(runs, self.forcing))
        left = terms.of_inputs().powers
        right = tuple(dict.fromkeys(term[terms.width :] for term in terms.powers))
        if callable(self.trend):  # Its own terms come first, and those in time alone follow.
            left = terms.having(terms.powers[: -1 - len(self.forcing)]).of_inputs().powers
        whole = terms.having([a + b for b in right if self._is_kept(b) for a in left])
        lacking = [term for term in whole.powers if term not in terms.powers]
        if lacking and isinstance(self.trend, tuple):
            raise InputError(
                "MatrixT's trend must be a product of terms in the inputs and terms in time. Add "
                f"{listing(terms.having(lacking).labels())}."
            )
        check_forcings_are_used(whole, [*self.forcing])
        return whole

    def _is_kept(self, in_time: Term) -> bool:
        """A named trend is at most linear in time."""
        return isinstance(self.trend, tuple) or sum(in_time) <= 1

    def _set_up(self, runs: Runs) -> Setup:
        times = self._times(runs)
        axes = output_axes(runs)
        terms = self._terms(runs, times)
        of_inputs = usable_terms(runs, terms.of_inputs())
        of_time = tuple(dict.fromkeys(term[terms.width :] for term in terms.powers))
        low, high = (each[terms.width :] for each in terms.bounds())
        basis = of_inputs.basis()
        time_basis = scaled_basis(of_time, low, high)
        over_runs = basis(runs.x)
        over_time = time_basis(terms.over_time)
        if len(independent_columns(over_time.T @ over_time)) < len(of_time):
            raise InputError(
                f"The trend has more powers of time, or forcings, than the {times.size} times can "
                "tell apart. Leave some out."
            )
        y = runs.y.reshape(runs.count, -1, times.size).swapaxes(0, 1)
        offset = np.zeros((len(y), len(basis.terms), len(of_time)))
        for _ in range(2):  # The second pass recovers digits that a large constant took.
            residual = y - over_runs @ offset @ over_time.T
            offset += np.linalg.pinv(over_runs) @ residual @ np.linalg.pinv(over_time).T
        residual = (y - over_runs @ offset @ over_time.T).reshape(len(y), -1)
        spare = residual.shape[1] - offset[0].size

        if "output_cov" in self.fixed:
            covariance = square_setting(runs, "output_cov", self.fixed["output_cov"])
            mixing = np.linalg.cholesky(covariance)
            white = np.linalg.solve(mixing, residual)
            kept = list(range(len(y)))
            df = np.inf
        else:
            residual[residual.std(axis=1) <= ROUNDING * np.abs(y).max(axis=(1, 2))] = 0
            white, mixing, kept = _independent(residual, runs, spare)
            df = spare - len(white) + 1.0

        prepared = MatrixRuns(
            y=shaped(runs),
            jitter=np.zeros(()),
            df=df,
            basis=basis,
            time_basis=time_basis,
            x=runs.x,
            present=np.ones(runs.count),
            times=times[:, None],
            over_runs=over_runs,
            over_time=over_time,
            standard=white.reshape(len(white), runs.count, -1),
            offset=offset,
            mixing=mixing,
            independent=np.array(kept or [0]),
            log_scale=np.array(np.linalg.slogdet(mixing[kept])[1] if kept else 0.0),
            log_volume=np.array(
                len(of_time) * basis.log_volume() + len(basis.terms) * time_basis.log_volume()
            ),
            varies=np.array(float(bool(kept))),
            spare=float(spare),
            normal="output_cov" in self.fixed,
        )
        labels = terms.having([a + b for b in of_time for a in basis.terms]).labels()
        integrated = {"beta": {"term": labels, **axes}, "output_cov": output_axes(runs, twice=True)}
        period = self.period and np.array(self.period)
        density = Density(
            matrix_t, prepared, (self._family(runs), self._time_family(times), period)
        )
        return Setup(density, integrated, shown=("output_cov",))

    def _simulate(self, given: Given) -> np.ndarray:
        runs = given.runs
        times = self._times(runs)
        names = output_names(runs)
        values = given.over_runs(self._family(runs), len(names), times.size)
        if in_time := self._time_family(times):
            nugget = Nugget(given.value("time_nugget", default=0))
            kernel = in_time(given.value("time_lengthscale")) + nugget
            if self.period:
                cycle = Periodic(given.value("season_lengthscale"), self.period)
                drift = in_time(given.value("season_drift"))
                kernel += given.value("season_share") * cycle * drift
            values = values @ square_root(given.matrix(kernel, times[:, None])).T
        setting = given.settings.get("output_cov", np.eye(len(names)))
        values = np.linalg.cholesky(square_setting(runs, "output_cov", setting)) @ values
        trend = given.trend(self._terms(runs, times), output_axes(runs))
        return np.asarray(values + trend.reshape(runs.count, times.size, -1).swapaxes(1, 2))


def _independent(
    residual: np.ndarray, runs: Runs, spare: int
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """White rows, the matrix that mixes them into all the outputs, and the outputs they span."""
    size = np.linalg.norm(residual, axis=1, keepdims=True)
    unit = residual / np.where(size > 0, size, 1)
    kept = independent_columns(unit @ unit.T)
    names = output_names(runs)
    if spare < len(kept) - 1 + SPARE_RUNS:
        raise InputError(
            f"{counted(runs.count, 'run')} are too few for the covariance of {len(names)} outputs "
            f"({listing(names)}) with this trend. Use fewer outputs, a simpler trend, or FieldPCA."
        )
    if copies := [name for at, name in enumerate(names) if size[at] and at not in kept]:
        warn(
            f"Beyond the trend, {listing(map(repr, copies))} can be computed exactly from other "
            "outputs, and so will be predicted from them."
        )
    if not kept:  # Any filler keeps the algebra finite. A mixing of 0 then removes it.
        filler = np.random.default_rng(0).standard_normal(residual[:1].shape)
        return filler, np.zeros((len(residual), 1)), kept
    white = np.linalg.qr(unit[kept].T)[0].T * np.sqrt(residual.shape[1])
    return white, residual @ white.T / residual.shape[1], kept

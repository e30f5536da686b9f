"""Outputs that each have their own runs and trend, as one column of values."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError
from bayesemu.numerics.gaussian import LOG_TWO_PI
from bayesemu.process.outputs import output_names
from bayesemu.process.regression import least_squares
from bayesemu.process.trend import Trend, parse_terms, trend_of, usable_terms
from bayesemu.zoo.multivator.process import MultivatorRuns


def each_alone(runs: Runs) -> list[Runs]:
    """Each output with the runs that observed it."""
    return [each.take(np.flatnonzero(np.isfinite(each.y))) for _, each in runs.split(())]


def multivator_runs(runs: Runs, trend: Trend, separable: bool) -> tuple[MultivatorRuns, pd.Index]:
    """Prepare the runs, and label the trends' terms."""
    names = output_names(runs)
    alone = each_alone(runs)
    bases = []
    offsets = []
    sds = []
    terms = list[str]()
    for name, each in zip(names, alone, strict=True):
        if not each.count:
            raise InputError(f"No run has a value of {name}. Remove that output.")
        own = usable_terms(each, parse_terms(trend_of(trend, name, names), each))
        bases.append(own.basis())
        terms += [f"{name}: {term}" for term in own.labels()]
        offset, sd = least_squares(bases[-1](each.x), each.y)
        offsets.append(offset[:, 0])
        sds.append(sd[0])
    varies = np.array(sds) > 0
    scale = np.where(sds, sds, 1.0)
    trends = np.column_stack([basis(runs.x) @ at for basis, at in zip(bases, offsets, strict=True)])
    residual = np.where(varies, (runs.y - trends) / scale, np.nan)

    if exact := not varies.any():  # Any filler keeps the algebra finite, and is then ignored.
        varies[0] = True
        residual[:, 0] = np.random.default_rng(0).normal(runs.y[:, 0] * 0)
    seen = np.isfinite(residual)
    centre = np.mean(runs.bounds(), axis=0)
    counts = seen.sum(axis=0)
    filled = np.arange(counts.max()) < counts[:, None]
    x = np.zeros((*filled.shape, centre.size))
    place = np.full(seen.shape, -1)
    x[filled] = runs.x[np.nonzero(seen.T)[1]] - centre
    place.T[seen.T] = np.arange(seen.sum())
    blocks = [bases[at](alone[at].x) for at in np.flatnonzero(varies)]
    constant = sum(
        bases[at].log_volume()
        - (counts[at] - len(offsets[at])) * (LOG_TWO_PI / 2 + np.log(scale[at]))
        for at in np.flatnonzero(varies)
    )
    prepared = MultivatorRuns(
        y=runs.y,
        trends=trends,
        jitter=np.zeros(()),
        df=np.inf,
        bases=tuple(bases),
        offsets=tuple(offsets),
        centre=centre,
        x=x,
        observed=None if filled.all() else np.flatnonzero(filled),
        output_of=np.nonzero(seen.T)[0],
        place=place,
        run_of=np.nonzero(seen.T)[1],
        regressors=block_diag(*blocks),
        standard=residual.T[seen.T][:, None],
        scale=scale,
        fixed_roughness=None,
        constant=np.array(constant),
        varies=tuple(varies.tolist()),
        exact=exact,
        separable=separable and bool(varies.all()),
    )
    return prepared, pd.Index(terms)

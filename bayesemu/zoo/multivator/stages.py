"""The first two of Hankin's three stages (section 4): each output is fitted by itself."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError
from bayesemu.inference.options import FitOptions
from bayesemu.process.parameters import Parameter, Site
from bayesemu.zoo.t_process import TProcess

if TYPE_CHECKING:
    from bayesemu.zoo.multivator.model import Multivator


def first_stages(
    model: Multivator, runs: Runs, parameters: tuple[Parameter, ...], options: FitOptions
) -> tuple[Parameter, ...]:
    """The parameters with all but the correlations fixed, as the last stage needs them."""
    if not isinstance(model.roughness, str):
        raise InputError('The staged fit estimates the roughness. With it fixed, use method="mle".')
    scalar = TProcess(
        kernel=model.kernel,
        power=model.power,
        trend=model.trend,
        groups="all" if model.roughness == "a" else model.groups,
        fixed={
            name: model.fixed[name] for name in ("lengthscale", "nugget") if name in model.fixed
        },
    )
    alone = model._alone(runs)
    parts = [scalar._prepare(each)(options) for each in alone]
    if model.roughness == "c":  # One set of lengthscales cannot come from separate fits: pool them.
        logs = [np.log(part.parameters()["lengthscale"].values[0, 0]) for part in parts]
        scalar = replace(
            scalar, fixed={**scalar.fixed, "lengthscale": np.exp(np.mean(logs, axis=0))}
        )
        parts = [scalar._prepare(each)(options) for each in alone]
    found = [part.inference_groups()["posterior"].isel(chain=0, draw=0) for part in parts]

    def held(parameter: Parameter) -> Parameter:
        if parameter.name == "correlation":
            return parameter
        estimate = np.array([each[parameter.name].values for each in found])
        # An output that its trend fits exactly has no variance to estimate.
        free = parameter.free() & (estimate > 0)
        value = np.where(free, estimate, parameter.assemble({}, (), np))
        return Parameter((Site(value, None, parameter.name),), None, parameter.name)

    return tuple(map(held, parameters))

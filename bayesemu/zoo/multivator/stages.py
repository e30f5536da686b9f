"""The first two of Hankin's three stages (section 4): each output is fitted by itself."""

from dataclasses import replace

import numpy as np

from bayesemu.data.runs import Runs
from bayesemu.emulator.fitting import prepare
from bayesemu.inference.options import FitOptions
from bayesemu.process.parameters import Parameter, Site
from bayesemu.zoo.t_process import TProcess


def first_stages(
    scalar: TProcess,
    alone: list[Runs],
    shared: bool,
    parameters: tuple[Parameter, ...],
    options: FitOptions,
) -> tuple[Parameter, ...]:
    """Fix all the parameters but the correlations, as the last stage needs them."""
    fits = [prepare(scalar, each).fit(options) for each in alone]
    if shared:  # One set of lengthscales cannot come from separate fits: pool them.
        logs = [np.log(fit.estimates.parameters()["lengthscale"].values[0, 0]) for fit in fits]
        lengthscale = np.exp(np.mean(logs, axis=0))
        scalar = replace(scalar, fixed={**scalar.fixed, "lengthscale": lengthscale})
        fits = [prepare(scalar, each).fit(options) for each in alone]
    found = [fit.estimates.groups()["posterior"].isel(chain=0, draw=0) for fit in fits]

    def held(parameter: Parameter) -> Parameter:
        if parameter.name == "correlation":
            return parameter
        estimate = np.array([each[parameter.name].values for each in found])
        # An output that its trend fits exactly has no variance to estimate.
        free = parameter.free() & (estimate > 0)
        value = np.where(free, estimate, parameter.assemble({}, ()))
        return Parameter((Site(value, None, parameter.name),), None, parameter.name)

    return tuple(map(held, parameters))

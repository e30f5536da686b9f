"""What the models' NumPyro functions are made of, so that a copy of one can go to `Custom`."""

from bayesemu.process.gradients import with_derivatives
from bayesemu.process.kriging import IntegratedNormal, IntegratedT
from bayesemu.process.levels import over_levels
from bayesemu.zoo.adaptive_gp.process import SkewedT
from bayesemu.zoo.series_gp.varying import VaryingSeries

__all__ = [
    "IntegratedNormal",
    "IntegratedT",
    "SkewedT",
    "VaryingSeries",
    "over_levels",
    "with_derivatives",
]

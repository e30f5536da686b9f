"""The models. Importing one registers it, for saved files and for the command line."""

from bayesemu.emulator.description import MODELS
from bayesemu.zoo.adaptive_gp import AdaptiveGP
from bayesemu.zoo.by_output import ByOutput
from bayesemu.zoo.custom import Custom
from bayesemu.zoo.field_pca import FieldPCA
from bayesemu.zoo.kernel_mixture import KernelMixture
from bayesemu.zoo.local_gp import LocalGP
from bayesemu.zoo.matrix_t import MatrixT
from bayesemu.zoo.multi_fidelity import MultiFidelity
from bayesemu.zoo.multivator import Multivator
from bayesemu.zoo.nugget_gp import NuggetGP
from bayesemu.zoo.replicated import Replicated
from bayesemu.zoo.series_gp import SeriesGP
from bayesemu.zoo.stack import Stack
from bayesemu.zoo.t_process import NIG, TProcess

__all__ = [
    "MODELS",
    "NIG",
    "AdaptiveGP",
    "ByOutput",
    "Custom",
    "FieldPCA",
    "KernelMixture",
    "LocalGP",
    "MatrixT",
    "MultiFidelity",
    "Multivator",
    "NuggetGP",
    "Replicated",
    "SeriesGP",
    "Stack",
    "TProcess",
]

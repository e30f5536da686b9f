"""The models. Importing one registers it, for saved files and for the command line."""

from typing import Any

from bayesemu.data.files import PathLike
from bayesemu.emulator import storage
from bayesemu.emulator.description import MODELS
from bayesemu.emulator.emulator import Emulator
from bayesemu.zoo.adaptive_gp import AdaptiveGP
from bayesemu.zoo.by_output import ByOutput
from bayesemu.zoo.custom import Custom
from bayesemu.zoo.field_pca import FieldPCA
from bayesemu.zoo.kernel_mixture import KernelMixture
from bayesemu.zoo.local_gp import LocalGP
from bayesemu.zoo.matrix_t import MatrixT
from bayesemu.zoo.multivator import Multivator
from bayesemu.zoo.nugget_gp import NuggetGP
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
    "Multivator",
    "NuggetGP",
    "SeriesGP",
    "Stack",
    "TProcess",
    "load",
]


def load(path: PathLike, *, model: Any = None) -> Emulator:
    """Open an emulator written by `emulator.save`. No code is run from the file.

    Args:
        path: The saved file.
        model: Needed only if it was fitted with code of your own: the function or the subclass, or
            the whole model that was fitted. It is checked against the saved likelihood.

    Example:
        >>> be.load("mine.nc", model=seasonal)
    """
    return storage.read(path, model)

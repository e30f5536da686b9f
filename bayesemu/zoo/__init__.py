"""The models. Importing one registers it, for saved files and for the command line."""

from bayesemu.data.files import PathLike
from bayesemu.emulator import storage
from bayesemu.emulator.description import MODELS
from bayesemu.emulator.emulator import Emulator
from bayesemu.zoo.by_output import ByOutput
from bayesemu.zoo.field_pca import FieldPCA
from bayesemu.zoo.kernel_mixture import KernelMixture
from bayesemu.zoo.matrix_t import MatrixT
from bayesemu.zoo.multivator import Multivator
from bayesemu.zoo.nugget_gp import NuggetGP
from bayesemu.zoo.series_gp import SeriesGP
from bayesemu.zoo.t_process import NIG, TProcess

__all__ = [
    "MODELS",
    "NIG",
    "ByOutput",
    "FieldPCA",
    "KernelMixture",
    "MatrixT",
    "Multivator",
    "NuggetGP",
    "SeriesGP",
    "TProcess",
    "load",
]


def load(path: PathLike) -> Emulator:
    """Open an emulator written by `emulator.save`. No code is run from the file."""
    return storage.read(path)

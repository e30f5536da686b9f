"""The models. Importing one registers it, for saved files and for the command line."""

from bayesemu.emulator.description import MODELS
from bayesemu.zoo.adaptive_gp.model import AdaptiveGP
from bayesemu.zoo.by_output import ByOutput
from bayesemu.zoo.custom.model import Custom
from bayesemu.zoo.deep_ensemble.model import DeepEnsemble
from bayesemu.zoo.field_pca.model import FieldPCA
from bayesemu.zoo.kernel_mixture.model import KernelMixture
from bayesemu.zoo.local_gp.model import LocalGP
from bayesemu.zoo.matrix_t.model import MatrixT
from bayesemu.zoo.multi_fidelity import MultiFidelity
from bayesemu.zoo.multivator.model import Multivator
from bayesemu.zoo.nugget_gp import NuggetGP
from bayesemu.zoo.replicated.model import Replicated
from bayesemu.zoo.series_gp.model import SeriesGP
from bayesemu.zoo.shared_components import SharedComponents
from bayesemu.zoo.stack.model import Stack
from bayesemu.zoo.t_process import NIG, TProcess

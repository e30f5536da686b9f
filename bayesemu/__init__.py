"""Bayesian emulators of expensive simulators.

The public interface is the names in `__all__`. Subpackages not listed there are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bayesemu.errors import EmulatorWarning, InputError

__version__ = "0.1.0"

if TYPE_CHECKING:
    from bayesemu import design, kernels, plots, simulators
    from bayesemu.analysis.calibration import calibrate
    from bayesemu.analysis.comparison import compare
    from bayesemu.analysis.matching import Match, history_match
    from bayesemu.analysis.observations import Observations
    from bayesemu.analysis.sensitivity import sensitivity
    from bayesemu.choice.choice import fit
    from bayesemu.data.ensemble import read_ensemble
    from bayesemu.data.pca import WeightedPCA
    from bayesemu.emulator.emulator import Emulator
    from bayesemu.emulator.model import Model
    from bayesemu.emulator.prediction import Prediction
    from bayesemu.loading import load
    from bayesemu.report import write_report
    from bayesemu.validation.validation import Validation
    from bayesemu.validation.verdict import Verdict
    from bayesemu.zoo import (
        NIG,
        AdaptiveGP,
        ByOutput,
        Custom,
        FieldPCA,
        KernelMixture,
        LocalGP,
        MatrixT,
        MultiFidelity,
        Multivator,
        NuggetGP,
        Replicated,
        SeriesGP,
        Stack,
        TProcess,
    )

# Each name is imported on first use, so that `bayesemu --help` need not wait for JAX.
_HOMES = {
    "simulators": ["simulators"],
    "design": ["design"],
    "kernels": ["kernels"],
    "plots": ["plots"],
    "sklearn": ["sklearn"],  # Not in `__all__`, since `import *` must work without the extra.
    "report": ["write_report"],
    "analysis.calibration": ["calibrate"],
    "loading": ["load"],
    "choice.choice": ["fit"],
    "analysis.matching": ["Match", "history_match"],
    "analysis.observations": ["Observations"],
    "analysis.sensitivity": ["sensitivity"],
    "analysis.comparison": ["compare"],
    "validation.verdict": ["Verdict"],
    "data.pca": ["WeightedPCA"],
    "data.ensemble": ["read_ensemble"],
    "emulator.emulator": ["Emulator"],
    "emulator.model": ["Model"],
    "emulator.prediction": ["Prediction"],
    "validation.validation": ["Validation"],
    "zoo": [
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
    ],
}

__all__ = [
    "NIG",
    "AdaptiveGP",
    "ByOutput",
    "Custom",
    "Emulator",
    "EmulatorWarning",
    "FieldPCA",
    "InputError",
    "KernelMixture",
    "LocalGP",
    "Match",
    "MatrixT",
    "Model",
    "MultiFidelity",
    "Multivator",
    "NuggetGP",
    "Observations",
    "Prediction",
    "Replicated",
    "SeriesGP",
    "Stack",
    "TProcess",
    "Validation",
    "Verdict",
    "WeightedPCA",
    "calibrate",
    "compare",
    "design",
    "fit",
    "history_match",
    "kernels",
    "load",
    "plots",
    "read_ensemble",
    "sensitivity",
    "simulators",
    "write_report",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            module = importlib.import_module(f"bayesemu.{home}")
            return module if name == home else getattr(module, name)
    raise AttributeError(f"module 'bayesemu' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

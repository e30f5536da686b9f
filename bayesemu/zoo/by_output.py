"""A model of its own for each output."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs, gather
from bayesemu.emulator.description import Codec, model_from_tree, model_to_tree
from bayesemu.emulator.model import Model
from bayesemu.emulator.wrapper import Wrapper, inheriting
from bayesemu.errors import InputError, check_choice, listing


def _where_present(setting: Any) -> Any:
    """An emulator's `parameters` are NaN for the outputs whose models lack them."""
    labelled = isinstance(setting, xr.DataArray) and "output" in setting.dims
    return setting.dropna("output", how="all") if labelled else setting


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ByOutput(Wrapper):
    """Fits each output by itself, with a model of its own.

    Args:
        models: A model for each output, by the output's name.
        priors: Passed on to the models.
        fixed: Passed on to the models.
        transform: Passed on to the models.

    Examples:
        >>> be.ByOutput(models={"rain": be.TProcess(transform="log"), "heat": be.NuggetGP()})
    """

    models: Mapping[str, Model] = field(default_factory=dict)

    _name = "by-output"
    _held = "models"
    _passes_runs = True
    _codecs: ClassVar = {
        "models": Codec(
            lambda models: [[name, *model_to_tree(model)] for name, model in models.items()],
            lambda trees: {name: model_from_tree(*tree) for name, *tree in trees},
        )
    }

    def __post_init__(self) -> None:
        if not isinstance(self.models, Mapping) or not all(
            isinstance(model, Model) and not isinstance(model, ByOutput)
            for model in self.models.values()
        ):
            raise InputError(
                'models must be a dict by output, such as {"rain": TProcess()}, not '
                f"{self.models!r}."
            )
        object.__setattr__(self, "models", {str(name): each for name, each in self.models.items()})
        if isinstance(self.fixed, Mapping):
            present = {name: _where_present(each) for name, each in self.fixed.items()}
            object.__setattr__(self, "fixed", present)
        super().__post_init__()

    def _for(self, runs: Runs) -> Model:
        labels, position = runs.place["output"]
        return inheriting(self.models[str(labels[position])], self)

    @property
    def _takes_gradients(self) -> bool:
        return all(model._takes_gradients for model in self._inner_models())

    def _gather(self, X: Any, Y: Any, known_variance: Any) -> Runs:
        # The outputs have names of their own, so no model need say how to read the columns.
        return self._check_known(gather(X, Y, known_variance=known_variance))

    def _together(self, layout: Layout, apart: str = "") -> tuple[str, ...]:
        if "output" not in layout.dims:
            raise InputError("ByOutput needs several named outputs. Use one of its models alone.")
        names = layout.cells.get_index("output").map(str)
        for name in self.models:
            check_choice("output in `models`", name, names)
        if missing := list(names.difference(pd.Index(self.models), sort=False)):
            raise InputError(f"`models` has no entry for {listing(missing)}. Give one for each.")
        return super()._together(layout, apart="output")

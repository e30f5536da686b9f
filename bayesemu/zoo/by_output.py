"""A model of its own for each output."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.outputs import Layout
from bayesemu.data.runs import Runs, gather
from bayesemu.emulator.description import (
    check_known,
    domains_of,
    inheriting,
    model_from_tree,
    model_to_tree,
    together,
)
from bayesemu.emulator.model import Model
from bayesemu.errors import InputError, check_choice, listing
from bayesemu.process.density import Setup
from bayesemu.process.settings import Domain
from bayesemu.process.simulation import Given


def _where_present(setting: Any) -> Any:
    """An emulator's `parameters` are NaN for the outputs whose models lack them."""
    labelled = isinstance(setting, xr.DataArray) and "output" in setting.dims
    return setting.dropna("output", how="all") if labelled else setting


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ByOutput(Model):
    """Fits each output by itself, with a model of its own.

    Args:
        models: A model for each output, by the output's name.
        priors: Passed on to the models.
        fixed: The same.
        transform: The same.

    Examples:
        >>> be.ByOutput(models={"rain": be.TProcess(transform="log"), "heat": be.NuggetGP()})
    """

    models: Mapping[str, Model] = field(default_factory=dict)

    _name: ClassVar[str] = "by-output"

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

    def _inner_models(self) -> list[Model]:
        return [*self.models.values()]

    def _domains(self) -> Mapping[str, Domain]:
        return {
            name: each for one in self.models.values() for name, each in domains_of(one).items()
        }

    def _gather(self, X: Any, Y: Any, known_variance: Any) -> Runs:
        # The outputs have names of their own, so no model need say how to read the columns.
        return self._check_known(gather(X, Y, known_variance=known_variance))

    def _check_known(self, runs: Runs) -> Runs:
        for model in self.models.values():
            check_known(model, runs)
        return runs

    def _together(self, layout: Layout) -> tuple[str, ...]:
        if "output" not in layout.dims:
            raise InputError("ByOutput needs several named outputs. Use one of its models alone.")
        names = layout.cells.get_index("output").map(str)
        for name in self.models:
            check_choice("output in `models`", name, names)
        if missing := list(names.difference(pd.Index(self.models), sort=False)):
            raise InputError(f"`models` has no entry for {listing(missing)}. Give one for each.")
        each = {
            tuple(dim for dim in together(model, layout) if dim != "output")
            for model in self.models.values()
        }
        if len(each) > 1:
            raise InputError(
                "Some of `models` take an output's whole series or field, and others take each "
                "value by itself. Use one kind, or fit the outputs apart."
            )
        return each.pop()

    def _set_up(self, runs: Runs) -> Setup:
        raise AssertionError("The output's own model is set up instead.")

    def _simulate(self, given: Given) -> np.ndarray:
        raise AssertionError("The output's own model simulates instead.")

    def _options_tree(self) -> dict[str, Any]:
        models = [[name, *model_to_tree(each)] for name, each in self.models.items()]
        return super()._options_tree() | {"models": models}

    @classmethod
    def _from_options(cls, tree: Mapping[str, Any]) -> Self:
        models = {name: model_from_tree(*each) for name, *each in tree["models"]}
        return super()._from_options({**tree, "models": models})

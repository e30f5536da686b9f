"""bayesemu as a scikit-learn regressor. It needs the `sklearn` extra."""

from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesemu.choice.choice import fit
from bayesemu.emulator.model import Model
from bayesemu.errors import InputError, check_choice

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "bayesemu.sklearn needs scikit-learn 1.6 or later: pip install 'bayesemu[sklearn]'."
    ) from error

__all__ = ["EmulatorRegressor"]


def _options(model: Any, prefix: str) -> dict[str, Any]:
    found = {}
    for name in (each.name for each in fields(model)) if isinstance(model, Model) else ():
        found[prefix + name] = getattr(model, name)
        found |= _options(found[prefix + name], f"{prefix}{name}__")
    return found


def _with_option(model: Any, path: list[str], value: Any) -> Any:
    """A model is frozen, so a changed one is a new one."""
    name, *rest = path
    return replace(
        model, **{name: _with_option(getattr(model, name), rest, value) if rest else value}
    )


class EmulatorRegressor(RegressorMixin, BaseEstimator):
    """An emulator for pipelines, searches and cross-validation. Inputs and outputs are numbers.

    Args:
        model: Such as `TProcess()`. By default, `bayesemu.fit` chooses.
        method: As in `bayesemu.fit`. With a `model`, "auto" is "laplace".
        random_state: The seed. None is 0.

    Attributes:
        emulator_: The fitted `Emulator`, for intervals, validation and analyses.

    Examples:
        >>> regressor = be.sklearn.EmulatorRegressor(be.TProcess()).fit(X, y)
        >>> mean, sd = regressor.predict(X_new, return_std=True)
    """

    def __init__(
        self, model: Model | None = None, *, method: str = "auto", random_state: Any = None
    ) -> None:
        self.model = model
        self.method = method
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the emulator.

        Args:
            X: The inputs (run, input).
            y: The outputs (run,) or (run, output).

        Returns:
            This regressor.
        """
        if not isinstance(self.model, Model | None):
            raise InputError(f"model must be None or one such as TProcess(), not {self.model!r}.")
        x, y = validate_data(
            self, X, y, dtype=float, multi_output=True, y_numeric=True, ensure_min_samples=2
        )
        table = pd.DataFrame(x, columns=getattr(self, "feature_names_in_", None))
        if "run" in table:  # To us that would be the key.
            table = table.rename(columns={"run": "feature run"})
        state = self.random_state or 0
        seed = state.randint(2**31) if isinstance(state, np.random.RandomState) else state
        method = "laplace" if self.model and self.method == "auto" else self.method
        fitter = self.model.fit if self.model else fit
        self.emulator_ = fitter(table, np.asarray(y, float), method=method, seed=seed)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict new runs.

        Args:
            X: Their inputs.
            return_std: Whether to give the standard deviations too.

        Returns:
            The means, shaped as y was, or the means and the standard deviations.
        """
        check_is_fitted(self)
        prediction = self.emulator_.predict(validate_data(self, X, dtype=float, reset=False))
        mean = prediction.mean.values
        sd = prediction.sd.values
        return (mean, sd) if return_std else mean

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the options, and those of the model as in `model__kernel`.

        Args:
            deep: Whether to give the model's.

        Returns:
            Their values by name.
        """
        return {**super().get_params(deep), **(_options(self.model, "model__") if deep else {})}

    def set_params(self, **params: Any) -> Self:
        """Set any of the options that `get_params` gives.

        Args:
            **params: Their values by name.

        Returns:
            This regressor.
        """
        super().set_params(**{name: params[name] for name in params if "__" not in name})
        for name in (name for name in params if "__" in name):
            check_choice("option", name, _options(self.model, "model__"))
            self.model = _with_option(self.model, name.split("__")[1:], params[name])
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

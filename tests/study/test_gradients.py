"""A simulator that gives its gradient with each run."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesemu as be
from bayesemu.optimisation.outcomes import GRADIENT, outcome_with_gradient

RUN = pd.DataFrame({"a": [0.2], "b": [0.7]}, pd.Index([5], name="run"))
BOUNDS = {"a": (0, 1), "b": (0, 1)}
BOTH = {"dp_da": 1, "dp_db": 2, "dq_da": 3, "dq_db": 4}


@pytest.mark.parametrize(
    "gradient",
    [
        [1, 2],
        np.array([[1.0, 2.0]]),
        {"b": 2, "a": 1},
        pd.Series({"b": 2, "a": 1}),
        RUN.assign(a=1, b=2),
        {"a": pd.Series([1], [5]), "b": pd.Series([2], [5])},
        xr.DataArray([2, 1], {"input": ["b", "a"]}),
    ],
)
def test_one_outputs_gradient_may_have_any_form(gradient):
    outcome = outcome_with_gradient(RUN, (3.0, gradient))
    assert outcome.attrs[GRADIENT] == {"dy_da": 1, "dy_db": 2}


@pytest.mark.parametrize("gradient", [{"q": [3, 4], "p": {"a": 1, "b": 2}}, [[1, 3], [2, 4]], BOTH])
def test_so_may_those_of_several(gradient):
    assert outcome_with_gradient(RUN, ({"p": 0.0, "q": 1.0}, gradient)).attrs[GRADIENT] == BOTH


def test_a_result_that_is_no_pair_says_so():
    assert "did not return a pair" in outcome_with_gradient(RUN, 3.0)
    assert "has 3 columns, and X has 2" in outcome_with_gradient(RUN, (3.0, [1, 2, 3]))
    with pytest.raises(be.InputError, match="takes no gradients"):
        be.explore(print, BOUNDS, gradients=True, model=be.AdaptiveGP())


@pytest.mark.slow
def test_a_study_uses_them_and_its_folder_keeps_them(tmp_path):
    def simulator(X):
        a, b = X.iloc[0]
        gradient = [2 * (a - 0.3), 4 * (b - 0.6) ** 3]
        return (a - 0.3) ** 2 + (b - 0.6) ** 4, None if X.index[0] == 2 else gradient

    options = {"runs": 10, "first": 8, "batch": 2, "gradients": True, "folder": tmp_path}
    study = be.explore(simulator, BOUNDS, "minimum", **options)
    assert study.Y.dims == ("run",) and not study.Y.attrs and study.history["best"].min() < 2e-3
    expected = 2 * (study.X["a"] - 0.3).mask(study.X.index == 2)
    np.testing.assert_allclose(study.gradients["dy_da"], expected)
    assert "gradients too" in repr(study.emulator)
    again = be.explore(simulator, BOUNDS, "minimum", **options)
    pd.testing.assert_frame_equal(again.gradients, study.gradients)

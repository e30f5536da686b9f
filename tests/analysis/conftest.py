import numpy as np
import pandas as pd
import pytest

import bayesemu as be
from tests.stand_in import stand_in

X = be.design.grid({"a": (-4, 4), "b": (-4, 4)}, 3)
TIMES, SLOPES = np.array([0, 1, 2, 4]), np.array([[1, 0.5], [1, -1], [0, 2], [2, 1]])


@pytest.fixture(scope="session")
def linear():
    Y = pd.DataFrame(X.values @ SLOPES.T, X.index, TIMES)
    return stand_in(X, Y)

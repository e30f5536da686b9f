"""Which runs to do. Every design is a DataFrame with a row per run.

`bounds` maps each input to (low, high), to (low, high, "log"), or to a SciPy or NumPyro
distribution. A `constraint` takes a DataFrame of runs, and says which of them are allowed.
"""

from bayesemu.design.plans import extend, grid, halton, latin_hypercube, sobol

__all__ = ["extend", "grid", "halton", "latin_hypercube", "sobol"]

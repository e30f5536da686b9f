"""The cubic of Lakshminarayanan et al. (2017, section 3.2), and a kink among many inputs.

`--quick` trains fewer networks, for fewer steps.
"""

import sys

import numpy as np
import pandas as pd

import bayesemu as be


def cubic(model):
    generator = np.random.default_rng(0)
    x = generator.uniform(-4, 4, 20)
    emulator = model.fit(x, x**3 + 3 * generator.standard_normal(20), method="map")
    new = np.array([-6.0, -2.0, 0.0, 2.0, 6.0])
    prediction = emulator.predict(new)
    print("A cubic with noise of sd 3, from 20 runs between -4 and 4")
    for label, values in {"truth": new**3, "mean": prediction.mean, "sd": prediction.sd}.items():
        print(f"{label}:", *(f"{each:.1f}" for each in np.asarray(values)))


def kinked(count, seed):
    directions = np.random.default_rng(0).standard_normal((12, 2))
    x = np.random.default_rng(seed).random((count, 12)) - 0.5
    u, v = (x @ directions).T
    return x, np.abs(u) + np.sin(2 * v)


def main():
    networks = (
        be.DeepEnsemble(networks=2, steps=1500) if "--quick" in sys.argv else be.DeepEnsemble()
    )
    cubic(networks)
    rows = {}
    for model in (networks, be.TProcess()):
        emulator = model.fit(*kinked(300, 1), method="laplace", starts=1)
        rows[type(model).__name__] = emulator.validate(*kinked(1000, 2)).scores().to_pandas()
    print("\nA kink, from 300 runs of 12 inputs, tested on 1,000 new runs")
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()

"""A noise that grows tenfold, learned from ten replicates at each of 30 points."""

import numpy as np

import bayesemu as be


def runs(x, seed):
    noise = 0.05 * 10**x * np.random.default_rng(seed).normal(size=x.size)
    return x[:, None], np.sin(6 * x) + noise


def main():
    training, test = runs(np.linspace(0, 1, 30).repeat(10), 0), runs(np.linspace(0, 1, 2000), 1)
    for model in (be.NuggetGP(noise="varying"), be.NuggetGP()):
        emulator = model.fit(*training, method="laplace")
        scores = emulator.validate(*test).scores().to_pandas().round(3)
        print(
            model, *scores, "and sds at the ends", *emulator.predict([[0], [1]]).sd.values.round(3)
        )


if __name__ == "__main__":
    main()

"""The simple machine of Brynjarsdóttir and O'Hagan (2014): work against effort, with friction."""

import numpy as np

import bayesemu as be

BOUNDS = {"effort": (0, 4), "efficiency": (0.3, 1)}
EFFICIENCY = 0.65
NOISE_SD = 0.01


def real_work(effort: np.ndarray) -> np.ndarray:
    return EFFICIENCY * effort / (1 + effort / 20)


if __name__ == "__main__":
    X = be.design.latin_hypercube(BOUNDS, 24)
    emulator = be.fit(X, (X["efficiency"] * X["effort"]).rename("work"), method="map")
    effort = np.linspace(0.2, 3.8, 11)
    measured = np.random.default_rng(0).normal(real_work(effort), NOISE_SD)
    observed = be.Observations(measured, sd=NOISE_SD, at={"effort": effort})
    data = be.calibrate(
        emulator, observed, discrepancy="gp", predict_at={"effort": 1.5}, chains=2, draws=800
    )
    for name, draws, truth in (
        ("efficiency", data.posterior["efficiency"], EFFICIENCY),
        ("work at an effort of 1.5", data.predictions["work_real"], real_work(np.array(1.5))),
    ):
        print(f"{name}: {draws.mean():.3f} ± {draws.std():.3f}, and truly {truth:.3f}")
    print(data.posterior.attrs["remark"])

"""Ten million candidates against six emulators of 69 runs and 8 inputs."""

import warnings

import numpy as np

import bayesemu as be
from benchmarks.measure import in_new_process, report, timed

CANDIDATES, SD = 10**7, 0.15
PEER_CANDIDATES = 5 * 10**5  # Its chunks all cost the same, so its time is scaled up.
BOUNDS = {f"x{at}": (0, 1) for at in range(8)}


def problem() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    generator, x = np.random.default_rng(0), be.design.latin_hypercube(BOUNDS, 69).to_numpy()
    slopes = generator.normal(0, 0.7, (8, 6))
    y = np.sin((x - 0.5) @ slopes) + 0.05 * generator.standard_normal((69, 6))
    return x, y, np.sin(generator.uniform(-0.3, 0.3, 8) @ slopes)


def ours() -> tuple[float, float]:
    x, y, value = problem()
    emulators = [be.TProcess().fit(x, each, method="map") for each in y.T]
    observed = be.Observations(value, sd=SD)
    seconds, match = timed(
        lambda: be.history_match(emulators, observed, BOUNDS, samples=CANDIDATES)
    )
    return seconds, match.fraction


def scikit_learn(early: bool) -> tuple[float, float]:
    """In chunks. If `early`, it too predicts no further once a candidate is out."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    warnings.simplefilter("ignore")
    (x, y, value), generator = problem(), np.random.default_rng(0)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(8), nu=2.5) + kernels.WhiteKernel(
        1e-3
    )
    fits = [GaussianProcessRegressor(kernel, normalize_y=True).fit(x, each) for each in y.T]

    def left(points: np.ndarray) -> int:
        kept = np.ones(len(points), bool)
        for fit, observed in zip(fits, value, strict=True):
            mean, sd = fit.predict(points, return_std=True)
            kept &= np.abs(mean - observed) <= 3 * np.hypot(sd, SD)
            points, kept = (points[kept], kept[kept]) if early else (points, kept)
        return int(kept.sum())

    seconds, count = timed(
        lambda: sum(left(generator.random((5000, 8))) for _ in range(PEER_CANDIDATES // 5000))
    )
    return seconds * CANDIDATES / PEER_CANDIDATES, count / PEER_CANDIDATES


def main() -> None:
    (seconds, fraction), memory = in_new_process(ours)
    print(f"bayesemu: {seconds:.1f} s with compilation, and {fraction:.1%} is left")
    report("peak memory of the whole process, GB", memory, "under 1.5")
    for early, words in ((False, "predicts everything"), (True, "also stops early")):
        (peer, fraction), _ = in_new_process(scikit_learn, early)
        print(f"scikit-learn: {peer:.1f} s, and {fraction:.1%} is left")
        report(f"times faster than a peer that {words}", peer / seconds, "at least 5")

"""Other emulators, each set up as its own docs advise, on inputs in [0, 1] and scaled outputs.

Each takes x, y and whether y may be noisy, and returns a function to the mean and the variance.
"""

import warnings
from collections.abc import Callable

import numpy as np

from benchmarks.problems import Problem

Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
Peer = Callable[[np.ndarray, np.ndarray, bool], Predictor]

STARTS = 4  # As many as ours.
COMPONENTS = 12
MOST_TUNED = 10_000  # GPBoost's parameters come from a subset, as ours do.
MOST_KRIGING_INPUTS = 10  # Beyond this, SMT's docs advise KPLS.


def scikit_learn(x: np.ndarray, y: np.ndarray, noisy: bool, starts: int = STARTS) -> Predictor:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    smooth = ConstantKernel() * Matern(np.ones(x.shape[1]), (1e-2, 1e3), nu=2.5)
    model = GaussianProcessRegressor(
        smooth + WhiteKernel(1e-2, (1e-10, 10)), n_restarts_optimizer=starts - 1, random_state=0
    ).fit(x, y)

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = model.predict(new, return_std=True)
        return mean, sd**2

    return predict


def gpjax(x: np.ndarray, y: np.ndarray, noisy: bool) -> Predictor:
    import jax

    jax.config.update("jax_enable_x64", True)
    import gpjax as gpx
    import jax.numpy as jnp

    data = gpx.Dataset(jnp.asarray(x), jnp.asarray(y[:, None]))
    kernel = gpx.kernels.RBF(lengthscale=jnp.ones(x.shape[1]))
    prior = gpx.gps.Prior(mean_function=gpx.mean_functions.Constant(), kernel=kernel)
    model, _ = gpx.fit_scipy(
        model=prior * gpx.likelihoods.Gaussian(obs_stddev=0.1),
        objective=lambda model, data: -gpx.objectives.conjugate_mll(model, data),
        train_data=data,
        verbose=False,
    )

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predicted = model.likelihood(model.predict(jnp.asarray(new), data))
        return np.asarray(predicted.mean), np.asarray(predicted.variance)

    return predict


def smt(x: np.ndarray, y: np.ndarray, noisy: bool) -> Predictor:
    from smt.surrogate_models import KPLS, KRG

    options = {"print_global": False, "eval_noise": noisy, "seed": 0}
    if len(x) > 500:  # Its own nugget then fails to factorise, and each failure costs it seconds.
        options["nugget"] = 1e-12
    few = x.shape[1] <= MOST_KRIGING_INPUTS
    model = KRG(**options) if few else KPLS(n_comp=3, **options)
    model.set_training_values(x, y)
    model.train()
    # Its variances leave the noise out, and the runs to be predicted have it.
    noise = np.ravel(model.optimal_noise)[0] * np.ravel(model.optimal_par["sigma2"])[0]
    return lambda new: (model.predict_values(new)[:, 0], model.predict_variances(new)[:, 0] + noise)


def gpboost(x: np.ndarray, y: np.ndarray, noisy: bool) -> Predictor:
    """Vecchia's approximation, with 30 neighbours to fit and 100 to predict, on all cores."""
    import gpboost as gpb

    options = {
        "cov_function": "matern_ard",
        "cov_fct_shape": 2.5,
        "gp_approx": "vecchia",
        "num_neighbors": 30,
    }
    model, given = gpb.GPModel(gp_coords=x[:MOST_TUNED], **options), {}
    model.fit(y=y[:MOST_TUNED])
    if len(x) > MOST_TUNED:
        given = {"y": y, "cov_pars": np.ravel(model.get_cov_pars())}
        model = gpb.GPModel(gp_coords=x, **options)
    model.set_prediction_data(num_neighbors_pred=100)

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predicted = model.predict(gp_coords_pred=new, predict_var=True, **given)
        return predicted["mu"], predicted["var"]

    return predict


def hetgpy(x: np.ndarray, y: np.ndarray, noisy: bool) -> Predictor:
    from hetgpy import hetGP

    model = hetGP()
    model.mle(x, y, covtype="Matern5_2")

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predicted = model.predict(new)
        return predicted["mean"], predicted["sd2"] + predicted["nugs"]

    return predict


PEERS: dict[str, Peer] = {"scikit-learn": scikit_learn, "GPJax": gpjax, "SMT": smt}


def _one_output(
    peer: Peer, x: np.ndarray, y: np.ndarray, new: np.ndarray, noisy: bool
) -> np.ndarray:
    """The mean and the variance (2, points, cells). Many cells go through their components."""
    centre = y.mean(axis=0)
    left, sizes, right = np.linalg.svd(y - centre, full_matrices=False)
    count = min(COMPONENTS, int((sizes > 1e-7 * sizes[0]).sum()))
    scores, patterns = left[:, :count] * len(y) ** 0.5, sizes[:count, None] * right[:count]
    patterns /= len(y) ** 0.5
    mean, variance = np.stack([peer(x, each, noisy)(new) for each in scores.T], axis=-1)
    truncation = ((y - centre - scores @ patterns) ** 2).mean(axis=0)
    return np.stack([centre + mean @ patterns, variance.clip(0) @ patterns**2 + truncation])


def emulate(peer: Peer, problem: Problem) -> tuple[np.ndarray, ...]:
    """The mean and the 95% interval of the problem's new runs."""
    low, span = problem.X.min(), (problem.X.max() - problem.X.min()).replace(0, 1)
    x, new = (((each - low) / span).to_numpy() for each in (problem.X, problem.new_X))
    outputs = problem.Y.values.reshape(len(x), problem.Y.sizes.get("output", 1), -1)
    results = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for y in outputs.swapaxes(0, 1):
            seen = np.isfinite(y).all(axis=1)
            results.append(_one_output(peer, x[seen], y[seen], new, problem.noisy))
    mean, variance = np.stack(results, axis=2).reshape(2, *problem.new_Y.shape)
    return mean, mean - 1.96 * np.sqrt(variance), mean + 1.96 * np.sqrt(variance)

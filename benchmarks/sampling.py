"""Effective draws per second, against a Gaussian process written as NumPyro's examples do."""

import os
from typing import Any

import numpy as np

import bayesemu as be
from benchmarks.measure import ensemble, genie_mean_temperature, in_new_process, report, timed

# Traces nest, so their times cannot be summed. They stay in, which is under a second.
COMPILING = ("jaxpr_to_mlir_module_duration", "backend_compile_duration")


def least_effective(draws: dict[str, Any]) -> float:
    from bayesemu.inference.arviz_bridge import import_arviz

    sizes = import_arviz().ess
    return min(
        float(sizes(np.asarray(values).reshape(*values.shape[:2], -1)[..., at]))
        for values in draws.values()
        for at in range(values[0, 0].size)
    )


def textbook(x: np.ndarray, y: np.ndarray) -> tuple[float, float, float]:
    """The least effective sample size, and seconds with and without compilation.

    It has our kernel and our priors on it, scaled data, and a chain on each core.
    """
    import numpyro

    numpyro.set_host_device_count(os.cpu_count() or 1)
    numpyro.enable_x64()
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS
    from threadpoolctl import threadpool_limits

    x, y = (x - x.min(axis=0)) / np.ptp(x, axis=0), (y - y.mean()) / y.std()
    runs, inputs = x.shape

    def model(x: jax.Array, y: jax.Array) -> None:
        median = np.full(inputs, np.log(2 * np.sqrt(inputs)))
        lengthscale = numpyro.sample("lengthscale", dist.LogNormal(median, 2.0))
        nugget = numpyro.sample("nugget", dist.LogNormal(np.log(0.1), 4.0))
        variance = numpyro.sample("variance", dist.LogNormal(0.0, 3.0))
        beta = numpyro.sample("beta", dist.Normal(np.zeros(inputs + 1), 10.0))
        r = jnp.sqrt(5 * (((x[:, None] - x[None]) / lengthscale) ** 2).sum(-1) + 1e-12)
        covariance = variance * (
            (1 + r + r**2 / 3) * jnp.exp(-r) + (nugget + 1e-10) * jnp.eye(runs)
        )
        numpyro.sample("y", dist.MultivariateNormal(beta[0] + x @ beta[1:], covariance), obs=y)

    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds) if event.endswith(COMPILING) else None
    )
    # The same number of chains for each core as ours would take twice as long, at the same rate.
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=500, num_chains=2, progress_bar=False)

    def run() -> Any:
        mcmc.run(jax.random.key(0), x, y)
        return jax.block_until_ready(mcmc.get_samples(group_by_chain=True))

    import scipy.linalg  # noqa: F401  (so that its BLAS is limited too)

    with threadpool_limits(1):
        seconds, draws = timed(run)
    return least_effective(draws), seconds, seconds - sum(compiling)


def ours(x: np.ndarray, y: np.ndarray) -> tuple[float, float, float, float]:
    """As `textbook`, and then the worst R-hat."""
    model = be.TProcess()
    (first, _), (second, emulator) = (timed(lambda: model.fit(x, y)) for _ in range(2))
    assert emulator.convergence is not None
    draws = {name: values.values for name, values in emulator.parameters.items()}
    return least_effective(draws), first, second, emulator.convergence.r_hat


def compare(x: np.ndarray, y: np.ndarray, goals: tuple[str, str]) -> None:
    (peer, *peer_seconds), _ = in_new_process(textbook, x, y)
    (own, *own_seconds, r_hat), _ = in_new_process(ours, x, y)
    for name, size, (whole, running) in (
        ("textbook", peer, peer_seconds),
        ("bayesemu", own, own_seconds),
    ):
        print(
            f"{name}: {size:.0f} effective draws in {whole:.1f} s, or {running:.1f} s once compiled"
        )
    print(f"bayesemu's R-hat is at most {r_hat:.3f}")
    for label, mine, theirs, goal in zip(
        ("with", "without"), own_seconds, peer_seconds, goals, strict=True
    ):
        report(
            f"times the effective draws per second, {label} compilation",
            own / mine / (peer / theirs),
            goal,
        )


def main() -> None:
    X, Y = ensemble("sicopolis")
    print("SICOPOLIS's last year")
    compare(X.to_numpy(), Y.values[:, -1], ("at least 20", "at least 60"))
    X, mean = genie_mean_temperature()
    print("GENIE's mean temperature")
    compare(X.to_numpy(), mean.values, ("none", "at least 20"))

"""A multilayer perceptron as a NumPyro function, and its training to a mode with optax."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.util import log_density

from bayesemu.compilation.programs import compiled
from bayesemu.inference.target import alone
from bayesemu.numerics.records import Array, namespace, record, static

BATCH = 64
LEARNING_RATE = 0.02
WEIGHT_DECAY = 0.03
SPARSITY = 0.01  # The rate of the prior on each input's relevance, for each run.
NOISE_DF = 20.0  # So that one wild run does not decide the fit.
LEAST_NOISE = 0.02  # In sds. With less, the priors would count for nothing beside a close fit.

Weights = dict[str, Array]  # By the name of the site. Each matrix has the biases as its last row.


@record
class Examples:
    """Standardised runs, with NaN for what is missing."""

    x: Array  # (runs, features)
    y: Array  # (runs, cells)
    gradients: Array | None  # (runs, cells, features)


class Architecture(NamedTuple):
    features: int
    width: int
    depth: int
    cells: int

    def shapes(self) -> dict[str, tuple[int, int]]:
        """The last layer also reads the inputs, which gives it a linear trend."""
        sizes = [self.features, *[self.width] * (self.depth - 1)]
        hidden = {f"hidden_{at}": (size + 1, self.width) for at, size in enumerate(sizes)}
        return hidden | {"last": (self.width + self.features + 1, self.cells)}


def last_layer(weights: Weights, x: Array) -> Array:
    """Return what the last layer reads (points, units). Leading axes of the weights are kept."""
    xp = namespace(x, weights["last"])
    units = scaled = x * weights["relevance"][..., None, :]
    for at in range(sum(name.startswith("hidden") for name in weights)):
        matrix = weights[f"hidden_{at}"]
        units = units @ matrix[..., :-1, :] + matrix[..., -1:, :]
        units = units * (1 + xp.tanh(units / 2)) / 2  # SiLU.
    return xp.concatenate([units, scaled, xp.ones_like(units[..., :1])], axis=-1)


def _observe(name: str, predicted: Array, observed: Array) -> None:
    """Each cell, which is the second axis, has its own noise."""
    shape = (observed.shape[1], *[1] * (observed.ndim - 2))
    log_noise = numpyro.sample(f"{name}_log_noise", dist.Normal(0, 10).expand(shape))
    likelihood = dist.StudentT(NOISE_DF, predicted, LEAST_NOISE + jnp.exp(log_noise))
    numpyro.sample(name, likelihood.mask(jnp.isfinite(observed)), obs=jnp.nan_to_num(observed))


def network(batch: Examples, count: Array, architecture: Architecture) -> None:
    """A Bayesian neural network of `count` runs, of which it is given a minibatch."""
    sparse = dist.Laplace(0, 1 / (SPARSITY * count)).expand([architecture.features])
    weights = {"relevance": numpyro.sample("relevance", sparse)}
    for name, shape in architecture.shapes().items():
        weights[name] = numpyro.sample(name, dist.Normal(0, 1).expand(shape))

    def outputs(x: Array) -> Array:
        return last_layer(weights, x) @ weights["last"]

    # The cells together count as one, so that the priors weigh the same however many there are.
    with handlers.scale(scale=count / batch.y.size):
        _observe("y", outputs(batch.x), batch.y)
        if batch.gradients is not None:
            # Each run's outputs depend on its own inputs alone, so their sum has every gradient.
            slopes = jax.jacrev(lambda x: outputs(x).sum(axis=0))(batch.x)
            _observe("gradient", slopes.swapaxes(0, 1), batch.gradients)


@record
class _Schedule:
    rows: Array  # (batches, BATCH), which are taken in turn.
    count: Array
    steps: Array
    architecture: Architecture = static()


@compiled
def _descend(weights: Weights, examples: Examples, schedule: _Schedule) -> Weights:
    import optax  # Only to compile: a program from the cache has no need of it.

    def rate(step: Array) -> Array:
        return LEARNING_RATE * (1 + jnp.cos(np.pi * step / schedule.steps)) / 2

    decayed = {name: "noise" not in name for name in weights}
    optimiser = optax.adamw(rate, weight_decay=WEIGHT_DECAY, mask=decayed)

    def loss(values: Weights, rows: Array) -> Array:
        batch = jax.tree.map(lambda leaf: leaf[rows], examples)
        model = partial(network, batch, schedule.count, schedule.architecture)
        with alone(), numpyro.validation_enabled(False):
            return -log_density(model, (), {}, values)[0] / schedule.count

    def step(at: Array, carried: tuple[Weights, optax.OptState]) -> tuple[Weights, optax.OptState]:
        values, state = carried
        slope = jax.grad(loss)(values, jnp.asarray(schedule.rows)[at % len(schedule.rows)])
        change, state = optimiser.update(slope, state, values)
        return optax.apply_updates(values, change), state

    return jax.lax.fori_loop(0, schedule.steps, step, (weights, optimiser.init(weights)))[0]


def trained(
    examples: Examples,
    rows: np.ndarray,
    architecture: Architecture,
    steps: int,
    generator: np.random.Generator,
) -> Weights:
    """Train one network on these rows, from a random start, in single precision."""
    weights = {
        name: generator.standard_normal(shape) / np.sqrt(shape[0])
        for name, shape in architecture.shapes().items()
    }
    weights["last"][architecture.width :] = 0
    weights["relevance"] = np.ones(architecture.features)
    noise = {"y_log_noise": np.zeros(architecture.cells)}
    if examples.gradients is not None:
        noise["gradient_log_noise"] = np.zeros((architecture.cells, 1))
    epochs = np.tile(rows, (-(-steps * BATCH // rows.size), 1))
    order = generator.permuted(epochs, axis=1).ravel()[: steps * BATCH].reshape(steps, BATCH)
    schedule = _Schedule(
        order.astype(np.int32),
        np.array(rows.size, np.float32),
        np.array(steps, np.int32),
        architecture,
    )
    with jax.enable_x64(False):
        found = _descend(jax.tree.map(np.float32, weights | noise), examples, schedule)
    return {name: np.asarray(found[name]) for name in weights}

"""A NumPyro model as a function of one unconstrained vector.

The model is an argument of the compiled code, so new data of the same shapes compile nothing.
"""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to

from bayesemu.compilation.programs import compiled_plainly
from bayesemu.numerics.distributions import WarpedNormal
from bayesemu.numerics.gaussian import LOG_TWO_PI
from bayesemu.numerics.padding import to_multiple
from bayesemu.numerics.records import Array, record, static

BATCH = 64  # Positions that are constrained at once. A fixed number compiles once.

_tracing = threading.RLock()


@contextmanager
def alone() -> Iterator[None]:
    """Hide a model from any other, since NumPyro has one stack of handlers for all threads."""
    with _tracing, handlers.block():
        yield


def trace_alone(model: Callable[[], Any]) -> dict[str, Any]:
    with alone():
        return handlers.trace(model).get_trace()


def _trace(model: Callable[[], None], **substitution: Any) -> dict[str, Any]:
    return trace_alone(handlers.substitute(model, **substitution))


@record
class Target:
    model: Callable[[], None]
    prior_weight: Array
    jacobian_weight: Array
    sites: tuple[tuple[str, tuple[int, ...]], ...] = static()  # Names and unconstrained shapes.
    # Entries of kernel matrices in one evaluation, times the targets that will share its programs.
    work: float = math.inf

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.sites)

    def potential(self, position: Array) -> Array:
        """Minus the log density that is to be explored."""
        trace, pieces = self._run(position)
        # Under a default prior a piece is a standard normal, which is far less to compile.
        standard = {name for name in pieces if isinstance(trace[name]["fn"], WarpedNormal)}
        marks = np.concatenate([np.full(pieces[name].size, name in standard) for name in pieces])
        total = -self.prior_weight * (marks * (position**2 + LOG_TWO_PI)).sum() / 2
        for name, site in trace.items():
            if site["type"] != "sample" or name in standard:
                continue
            weight = 1.0 if site["is_observed"] else self.prior_weight
            weight *= 1.0 if site["scale"] is None else site["scale"]
            total += (weight * site["fn"].log_prob(site["value"])).sum()
            if name in pieces:
                transform = biject_to(site["fn"].support)
                jacobian = transform.log_abs_det_jacobian(pieces[name], site["value"])
                total += self.jacobian_weight * jacobian.sum()
        return -total

    def constrain(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Each site's values at positions (chain, draw, size)."""
        rows = positions.reshape(-1, self.size)
        padded = to_multiple(rows, BATCH)
        compute = _constrain.of_last(self, padded[:BATCH])
        each = [compute(batch) for batch in np.split(padded, len(padded) // BATCH)]

        def joined(*batches: Array) -> np.ndarray:
            values = np.concatenate(batches)[: len(rows)]
            return values.reshape(*positions.shape[:2], *values.shape[1:])

        return jax.tree.map(joined, *each)

    def for_mode(self, *, priors: bool) -> "Target":
        """The density to maximise.

        A default prior is stated on a log scale, and so is its mode. A user's stands as given.
        """
        return replace(self, prior_weight=np.array(float(priors)), jacobian_weight=np.zeros(()))

    def _run(self, position: Array) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the model's sites, and each latent one's piece of the position."""
        ends = np.cumsum([math.prod(shape) for _, shape in self.sites])
        flat = zip(self.sites, jnp.split(position, ends[:-1]), strict=True)
        pieces: dict[str, Array] = {name: piece.reshape(shape) for (name, shape), piece in flat}

        def supply(site: dict[str, Any]) -> Array | None:
            if site["type"] != "sample" or site["name"] not in pieces:
                return None
            return biject_to(site["fn"].support)(pieces[site["name"]])

        return _trace(self.model, substitute_fn=supply), pieces


@compiled_plainly
def _constrain(target: Target, positions: Array) -> dict[str, Array]:
    def values(position: Array) -> dict[str, Array]:
        trace, _ = target._run(position)
        return {name: trace[name]["value"] for name, _ in target.sites}

    return jax.vmap(values)(positions)


@compiled_plainly
def _unconstrain(model: Callable[[], None], values: dict[str, Array]) -> dict[str, Array]:
    trace = _trace(model, data=values)
    return {name: biject_to(trace[name]["fn"].support).inv(value) for name, value in values.items()}


def posterior(model: Callable[[], None], guess: Mapping[str, Array]) -> tuple[Target, np.ndarray]:
    """The model's posterior, and the position of a guess at each of its latent sites."""
    pieces = jax.device_get(_unconstrain(model, dict(guess)))
    sites = tuple((name, piece.shape) for name, piece in pieces.items())
    target = Target(model, np.ones(()), np.ones(()), sites)
    position = np.concatenate([piece.ravel() for piece in pieces.values()])
    # A guess outside a prior's support has no position, so it starts from the middle instead.
    return target, np.where(np.abs(position) < 200, position, 0.0)

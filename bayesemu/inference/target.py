"""A NumPyro model as a function of one unconstrained vector.

The model is an argument of the compiled code, so new data of the same shapes compile nothing.
"""

import math
import threading
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to

from bayesemu.compiled_code import compiled_plainly
from bayesemu.numerics.records import Array, record, static

_tracing = threading.RLock()


def trace_alone(model: Callable[[], Any]) -> dict[str, Any]:
    """The model's sites, unseen by any model that this one is called from."""
    # NumPyro keeps one stack of handlers for all threads.
    with _tracing, handlers.block():
        return handlers.trace(model).get_trace()


def _trace(model: Callable[[], None], **substitution: Any) -> dict[str, Any]:
    return trace_alone(handlers.substitute(model, **substitution))


@record
class Target:
    model: Callable[[], None]
    prior_weight: Array
    jacobian_weights: Array  # One for each site.
    sites: tuple[tuple[str, tuple[int, ...]], ...] = static()  # Names and unconstrained shapes.
    work: float = static(default=math.inf)  # Entries of kernel matrices in one evaluation.

    def potential(self, position: Array) -> Array:
        """Minus the log density that is to be explored."""
        trace, jacobians = self._run(position)
        total = jnp.stack(jacobians) @ self.jacobian_weights
        for site in trace.values():
            if site["type"] == "sample":
                weight = 1.0 if site["is_observed"] else self.prior_weight
                weight *= 1.0 if site["scale"] is None else site["scale"]
                total += (weight * site["fn"].log_prob(site["value"])).sum()
        return -total

    def constrain(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Each site's values at positions (chain, draw, size)."""
        return jax.device_get(_constrain(self, positions))

    def for_mode(self, *, priors: bool, unconstrained: Collection[str]) -> "Target":
        """The density to maximise. Only the `unconstrained` sites keep their Jacobians."""
        weights = np.array([float(priors and name in unconstrained) for name, _ in self.sites])
        return replace(self, prior_weight=np.array(float(priors)), jacobian_weights=weights)

    def _run(self, position: Array) -> tuple[dict[str, Any], list[Array]]:
        ends = np.cumsum([math.prod(shape) for _, shape in self.sites])
        flat = zip(self.sites, jnp.split(position, ends[:-1]), strict=True)
        pieces = {name: piece.reshape(shape) for (name, shape), piece in flat}
        jacobians = {}

        def supply(site: dict[str, Any]) -> Array | None:
            if site["type"] != "sample" or site["name"] not in pieces:
                return None
            transform = biject_to(site["fn"].support)
            piece = pieces[site["name"]]
            value = transform(piece)
            jacobians[site["name"]] = transform.log_abs_det_jacobian(piece, value).sum()
            return value

        trace = _trace(self.model, substitute_fn=supply)
        return trace, [jacobians[name] for name in pieces]


@compiled_plainly
def _constrain(target: Target, positions: Array) -> dict[str, Array]:
    def values(position: Array) -> dict[str, Array]:
        trace, _ = target._run(position)
        return {name: trace[name]["value"] for name, _ in target.sites}

    return jax.vmap(jax.vmap(values))(positions)


@compiled_plainly
def _unconstrain(model: Callable[[], None], values: dict[str, Array]) -> dict[str, Array]:
    trace = _trace(model, data=values)
    return {name: biject_to(trace[name]["fn"].support).inv(value) for name, value in values.items()}


def posterior(model: Callable[[], None], guess: Mapping[str, Array]) -> tuple[Target, np.ndarray]:
    """The model's posterior, and the position of a guess at each of its latent sites."""
    pieces = jax.device_get(_unconstrain(model, dict(guess)))
    sites = tuple((name, piece.shape) for name, piece in pieces.items())
    target = Target(model, np.ones(()), np.ones(len(sites)), sites)
    position = np.concatenate([piece.ravel() for piece in pieces.values()])
    # A guess outside a prior's support has no position, so it starts from the middle instead.
    return target, np.where(np.abs(position) < 200, position, 0.0)

"""A model's density as users take it into NumPyro's own tools."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers, primitives

from bayesemu.distributions.transform import Identity, Transform
from bayesemu.numerics.records import Array
from bayesemu.process.density import Density, RewritingY
from bayesemu.process.parameters import Parameter, free_sites
from bayesemu.process.process import Process
from bayesemu.runtime import usual_promotion


class _OfOutputs(dist.Distribution):
    """The distribution of the outputs, when a process is of their latent values."""

    pytree_data_fields = ("process", "transform", "observed", "counted")

    def __init__(self, process: Process, transform: Transform) -> None:
        runs = process.runs
        self.process = process
        self.transform = transform
        self.observed = transform.to_output(runs.y)
        self.counted = np.isfinite(runs.y) & runs.counted().reshape(runs.y.shape[1:])
        super().__init__(event_shape=process.event_shape, validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:
        above = dist.constraints.greater_than(self.transform.lowest)
        return dist.constraints.independent(above, len(self.event_shape))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.transform.to_output(self.process.sample(key, sample_shape))

    @usual_promotion()
    def log_prob(self, value: Array) -> Array:
        observed = value is self.observed
        latent = self.process.runs.y if observed else self.transform.to_latent(jnp.asarray(value))
        jacobian = jnp.where(self.counted, self.transform.log_jacobian(value), 0)
        within = tuple(range(-len(self.event_shape), 0))
        return self.process.log_prob(latent) + jacobian.sum(axis=within)


def _supplied(name: str) -> Any:
    """Return the value that `condition` or `substitute` holds for a site, and leave no trace."""
    message: dict[str, Any] = {"type": "sample", "name": name, "value": None}
    message |= {"is_observed": True, "infer": {}}
    for handler in reversed(primitives._PYRO_STACK):
        if isinstance(handler, handlers.condition | handlers.substitute | handlers.scope):
            handler.process_message(message)
        elif isinstance(handler, handlers.block) and handler.hide_fn(message):
            break
    return message["value"]


def _supplied_whole(parameter: Parameter) -> Any:
    """Find a user's value for a parameter of several sites, which NumPyro would ignore."""
    names = [site.name for site in free_sites([parameter])]
    # The whole is asked for first. A sampler holds only sites, and fails if asked for one here.
    if parameter.name in names or (whole := _supplied(parameter.name)) is None:
        return None
    return None if all(_supplied(name) is not None for name in names) else whole


def for_users(density: Density, transform: Transform) -> Callable[[], None]:
    """Put y in the data's own units, and draw it afresh under NumPyro's `Predictive`."""

    @usual_promotion()
    def model() -> None:
        # `Predictive` switches densities off in this way. It would hand an observed site back as
        # it is, and a model without arguments offers no other way to leave the observations out.
        predicting = numpyro.get_mask() is False

        def change(site: dict[str, Any]) -> None:
            if not isinstance(transform, Identity):
                site["fn"] = _OfOutputs(site["fn"], transform)
                site["value"] = site["fn"].observed
            if predicting:
                site.update(value=None, is_observed=False)

        given = {
            parameter.name: numpyro.deterministic(parameter.name, jnp.asarray(value))
            for parameter in density.parameters
            if (value := _supplied_whole(parameter)) is not None
        }
        with RewritingY(change):
            density(given)

    return model

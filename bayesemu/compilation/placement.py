"""Where compiled code runs: on the CPU, unless the host program has chosen a device.

With a GPU installed, JAX would put everything there. Our work is many small steps in float64, and
each would then wait for a transfer.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import jax


@cache
def processor() -> Any:
    """Return the CPU, or None if the host has switched it off with JAX_PLATFORMS."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def device() -> Any:
    """Return the device that JAX would use now."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    is_platform = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if is_platform else chosen


def placed() -> AbstractContextManager[Any]:
    chosen = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
    if chosen or device() == processor():
        return nullcontext()
    return jax.default_device(processor())

"""Immutable records that pass through `jax.jit`, so that data are arguments, not constants."""

from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

# Records are built from NumPy arrays, and hold JAX arrays once inside compiled code.
Array = jax.Array | np.ndarray
Class = TypeVar("Class", bound=type)


def static(**options: Any) -> Any:
    """A field that is part of the compiled code: a new value compiles again."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, field))
def record(cls: Class) -> Class:
    jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))
    return cls

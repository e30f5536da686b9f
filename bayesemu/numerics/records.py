"""Immutable records that pass through `jax.jit`, so that data are arguments, not constants."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

# Records are built from NumPy arrays, and hold JAX arrays once inside compiled code.
Array = jax.Array | np.ndarray
Class = TypeVar("Class", bound=type)


def static(**options: Any) -> Any:
    """A field that is part of the compiled code: a new value compiles again."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, field))
def record(cls: Class) -> Class:
    names = [each.name for each in fields(dataclass(frozen=True, eq=False, repr=False)(cls))]
    fixed = [each.name for each in fields(cls) if each.metadata.get("static")]
    leaves = [name for name in names if name not in fixed]

    def flatten(instance: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(instance)
        return [values[name] for name in leaves], tuple(values[name] for name in fixed)

    def unflatten(statics: tuple[Any, ...], children: Any) -> Any:
        instance: Any = object.__new__(cls)
        vars(instance).update(zip([*leaves, *fixed], [*children, *statics], strict=True))
        return instance

    # Not `register_dataclass`. It takes two classes with the same fields for equal, so that code
    # which was compiled for one kernel may be run for another.
    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def namespace(*arrays: Any) -> Any:
    """Choose `jax.numpy` if any array is JAX's, so that one formula serves in both libraries."""
    return jnp if any(isinstance(each, jax.Array) for each in arrays) else np


def with_values(array: Any, index: Any, values: Array) -> Any:
    """Set some elements, in either library. A NumPy array is changed in place."""
    if isinstance(array, jax.Array):
        return array.at[index].set(values)
    array[index] = values
    return array


class Recomputed:
    """A dataclass that pickles without its caches, which JAX would restore in single precision."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

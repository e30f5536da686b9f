"""Joint distributions of several inputs, which a dict holds under a tuple of their names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from bayesemu.errors import InputError, counted, listing


def is_joint(given: Any) -> bool:
    return hasattr(given, "rvs") or isinstance(given, scipy.stats.gaussian_kde)


def is_normal(joint: Any) -> bool:
    return isinstance(joint, type(scipy.stats.multivariate_normal()))


def _check_width(names: Sequence[str], width: int) -> None:
    if width != len(names):
        raise InputError(
            f"The joint distribution has {counted(width, 'dimension')}, for {listing(names)}. Name "
            'its inputs, as in {("a", "b"): distribution}, or give a table of draws.'
        )


def joint_values(
    names: Sequence[str], joint: Any, count: int, generator: np.random.Generator
) -> np.ndarray:
    if not is_joint(joint):
        raise InputError(
            f"Give {listing(names)} a joint distribution from SciPy, or give a table of draws."
        )
    if isinstance(joint, scipy.stats.gaussian_kde):
        values = joint.resample(count, generator).T
    else:
        values = np.reshape(joint.rvs(size=count, random_state=generator), (count, -1))
    _check_width(names, values.shape[1])
    return np.asarray(values)


def margins_of(given: Mapping[Any, Any]) -> dict[str, Any]:
    """Give each input of a joint normal distribution its own margin."""
    margins = {name: each for name, each in given.items() if not isinstance(name, tuple)}
    for names in (each for each in given if isinstance(each, tuple)):
        if not is_normal(joint := given[names]):
            raise InputError(
                f"Here the joint distribution of {listing(names)} must be a multivariate_normal "
                "from SciPy. Use one, or give each input its own distribution."
            )
        _check_width(names, joint.dim)
        for name, mean, variance in zip(names, joint.mean, joint.cov.diagonal(), strict=True):
            if name in margins:
                raise InputError(f"{name} has a joint distribution, so give it nothing else.")
            margins[name] = scipy.stats.norm(mean, np.sqrt(variance))
    return margins


def correlation_root(given: Mapping[Any, Any], order: Sequence[str]) -> np.ndarray:
    """Return the matrix that turns independent normal scores into those of these inputs."""
    root = np.eye(len(order))
    for names in (each for each in given if isinstance(each, tuple)):
        places = [order.index(name) for name in names]
        sd = np.sqrt(given[names].cov.diagonal())
        values, vectors = np.linalg.eigh(given[names].cov / sd / sd[:, None])  # It may be singular.
        root[np.ix_(places, places)] = vectors * np.sqrt(values.clip(0)) @ vectors.T
    return root

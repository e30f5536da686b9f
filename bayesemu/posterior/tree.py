"""Search nested posteriors by class, so that a model's extras survive any wrapping."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import xarray as xr

from bayesemu.errors import check_choice
from bayesemu.fits.estimates import join
from bayesemu.posterior.joined import Joined
from bayesemu.posterior.posterior import Posterior, Wrapped
from bayesemu.posterior.stacked import StackedPosterior

Kind = TypeVar("Kind", bound=Posterior)


def _within(posterior: Posterior, kind: type[Posterior]) -> list[Posterior]:
    """Look inside a posterior. Of a stack, take the heaviest member that holds the kind."""
    if isinstance(posterior, Joined):
        return [piece.posterior for piece in posterior.pieces]
    if isinstance(posterior, StackedPosterior):
        members = [posterior.members[at] for at in np.argsort(-posterior.shares, kind="stable")]
        return [member for member in members if find(member, kind)][:1]
    return [posterior.inner] if isinstance(posterior, Wrapped) else []


def find(posterior: Posterior, kind: type[Kind]) -> dict[str, Kind]:
    """Return the outermost posteriors of this kind, by the names of their outputs."""
    if isinstance(posterior, kind):
        return {posterior.runs.name: posterior}
    found = {}
    for inner in _within(posterior, kind):
        for name, each in find(inner, kind).items():
            names = dict.fromkeys([*posterior.runs.name.split(", "), *name.split(", ")])
            found[", ".join(filter(None, names))] = each
    return found


def find_one(posterior: Posterior, kind: type[Kind], output: str | None) -> Kind:
    """Return one output's posterior of this kind. With several outputs, it must be named."""
    found = find(posterior, kind)
    if output is None and len(found) == 1:
        return next(iter(found.values()))
    check_choice("output", output, filter(None, found))
    return found[str(output)]


def collect(
    posterior: Posterior, kind: type[Kind], read: Callable[[Kind], xr.DataArray]
) -> xr.DataArray:
    """Read each posterior of this kind, and label the results by their outputs."""
    if isinstance(posterior, kind):
        return read(posterior)
    holders = [inner for inner in _within(posterior, kind) if find(inner, kind)]
    each = [collect(inner, kind, read) for inner in holders]
    if not isinstance(posterior, Joined):
        return each[0]
    return join([one.to_dataset() for one in each], [one.runs for one in holders])[each[0].name]


def swapped(
    posterior: Posterior, kind: type[Kind], change: Callable[[Kind], Posterior | None]
) -> Posterior | None:
    """Change the outermost posterior of this kind within one piece, or else return None."""
    if isinstance(posterior, kind):
        return change(posterior)
    if not isinstance(posterior, Wrapped):
        return None
    inner = swapped(posterior.inner, kind, change)
    return None if inner is None else replace(posterior, inner=inner)

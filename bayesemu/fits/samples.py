"""Draws that a user made of a model's `numpyro_model`, as a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesemu.data.labels import as_numbers
from bayesemu.data.runs import Runs
from bayesemu.errors import InputError, listing
from bayesemu.fits.algebra import Algebra
from bayesemu.fits.fit import Chains, Draws, Fit
from bayesemu.fits.fitting import factorises, with_least_jitter
from bayesemu.inference.arviz_bridge import SAMPLES
from bayesemu.process.parameters import Parameter, free_sites
from bayesemu.process.settings import REAL, Domain


@dataclass(frozen=True)
class Samples:
    by_site: Mapping[str, Any]
    diverging: np.ndarray | None  # (chain, draw), if they come from a sampler that tells.
    divider: str
    scope: str = ""  # What the names of the piece at hand begin with.
    alone: bool = True  # Whether it is the only piece, so that its names need no scope.

    @classmethod
    def read(cls, given: Any, divider: str) -> "Samples":
        if hasattr(given, "get_extra_fields"):
            diverging = given.get_extra_fields(group_by_chain=True).get("diverging")
            found = given.get_samples(group_by_chain=True)
            return cls(found, None if diverging is None else np.asarray(diverging), divider)
        if isinstance(given, xr.Dataset):
            given = given.transpose(*SAMPLES, ..., missing_dims="ignore")
        if not isinstance(given, Mapping):
            raise InputError(
                f"samples must be a NumPyro MCMC that has run, or a dict of draws by site, and "
                f"not a {type(given).__name__}."
            )
        return cls(given, None, divider)

    def of(self, piece: Runs) -> "Samples":
        """Select one piece's draws. Only the first piece has the divergences, which count once."""
        places = piece.place.values()
        later = any(at for _, at in places) and self.diverging is not None
        return replace(
            self,
            diverging=np.zeros_like(self.diverging) if later else self.diverging,
            scope=f"{self.scope} {piece.name}".strip(),
            alone=self.alone and all(len(labels) == 1 for labels, _ in places),
        )

    def _key(self, name: str) -> str:
        return name if self.alone else f"{self.scope}{self.divider}{name}"

    def _shaped(self, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
        """Return a parameter's draws (chain, draw, *shape), if there are any of that shape."""
        if (key := self._key(name)) not in self.by_site:
            return None
        values = as_numbers(self.by_site[key], f"The draws of {key}")
        leading = values.ndim - len(shape)
        if not (0 <= leading <= 2 and values.shape[leading:] == shape and values.size):
            return None
        return values.reshape((1,) * (2 - leading) + values.shape)

    def sites_of(self, parameter: Parameter) -> dict[str, np.ndarray]:
        """Take its free sites, or else the whole parameter as an emulator reports it."""
        shapes = {site.name: site.value.shape for site in free_sites([parameter])}
        each = {name: self._shaped(name, shape) for name, shape in shapes.items()}
        found = {name: draws for name, draws in each.items() if draws is not None}
        if len(found) == len(shapes):
            return found
        if (whole := self._shaped(parameter.name, parameter.free().shape)) is not None:
            sites = parameter.split(whole, whole.shape[:2])
            return {name: sites[name] for name in shapes}
        name = next(name for name in shapes if name not in found)
        given = [f"{key} {np.shape(draws)}" for key, draws in self.by_site.items()]
        raise InputError(
            f"The samples need {self._key(name)!r}, with each draw of shape {shapes[name]}. They "
            f"have {listing(given) or 'nothing'}. Draw them from `numpyro_model` of the same "
            "model and runs, with the same `divider`."
        )


def fit_of(algebra: Algebra, samples: Samples, domains: Mapping[str, Domain], seed: int) -> Fit:
    density = algebra.fitted
    each = [samples.sites_of(parameter) for parameter in density.parameters]
    sites = {name: draws for own in each for name, draws in own.items()}
    shapes = {draws.shape[:2] for draws in sites.values()} or {(1, 1)}
    if len(shapes) > 1:
        counts = [f"{name} {draws.shape[:2]}" for name, draws in sites.items()]
        raise InputError(f"The sites differ in their chains and draws: {listing(counts)}.")
    draws = Draws.of_sites(density, sites, shapes.pop())
    for name, values in draws.values.items():
        domain = domains.get(name, REAL)
        if (wrong := values[~domain.holds(values)]).size:
            raise InputError(
                f"A draw of {name} is {wrong[0]:g}, but it must be {domain.wording}. Give "
                "the sites' own values, and not unconstrained ones."
            )
    statistics = {} if samples.diverging is None else {"diverging": samples.diverging}

    def attempt(jittered: Algebra) -> Fit | None:
        if not factorises(jittered, draws):
            return None
        if draws.count == 1:
            return Fit(jittered, draws, seed)
        return Chains(jittered, draws, seed, statistics)

    return with_least_jitter(algebra, attempt)

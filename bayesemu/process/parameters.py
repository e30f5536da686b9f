"""A model's parameters, each element of which is fixed or has a prior, as NumPyro sites."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd

from bayesemu.data.runs import Runs
from bayesemu.errors import InputError
from bayesemu.numerics.records import Array, namespace, record, static
from bayesemu.process.priors import Prior
from bayesemu.process.settings import Axes, Domain, broadcast_setting

ENDLESS = 1e100


@dataclass(frozen=True)
class Declaration:
    """What a model says about one parameter, having seen the data."""

    default: Prior | float  # A number is a default fixed value.
    guess: Any  # Where searches start.
    axes: Axes = field(default_factory=dict)
    ties: np.ndarray | None = None  # Elements with the same number here share one value.
    aside: np.ndarray | None = None  # Lengthscales that by default are too long to have any effect.


class Facts(NamedTuple):
    """What a parameter's default may depend on."""

    model: Any
    runs: Runs
    prepared: Any
    options: tuple[Any, ...]  # Those of the model's NumPyro function.

    @property
    def by_input(self) -> Axes:
        return {"input": pd.Index(self.runs.inputs.names)}


class Row(NamedTuple):
    """One row in a model's table of parameters."""

    domain: Domain  # The values that users may give it, which are checked before any runs are seen.
    # Its default, or None if it is not sampled for these runs.
    declare: Callable[[Facts], Declaration | None] = lambda facts: None


ParameterTable = Mapping[str, Row]


@record
class Site:
    """Elements that are all fixed, or that all have priors of one family."""

    value: Array  # The fixed value, or else the guess.
    prior: Prior | None
    name: str = static()


@record
class Parameter:
    sites: tuple[Site, ...]
    order: Array | None  # Each element's place among the sites' values, unless one site is all.
    name: str = static()

    def sample(self, earlier: Mapping[str, Array]) -> Array | None:
        priors = {site.name: site.prior for site in self.sites if site.prior is not None}
        drawn = {name: numpyro.sample(name, each.build(earlier)) for name, each in priors.items()}
        value = jnp.asarray(self.assemble(drawn, ()))
        return value if self.name in drawn or not drawn else numpyro.deterministic(self.name, value)

    def assemble(self, drawn: Mapping[str, Array], leading: tuple[int, ...]) -> Any:
        """Build the whole parameter from values of its free sites that have `leading` axes."""
        given = [drawn.get(site.name, site.value) for site in self.sites]
        xp = namespace(*given)
        shapes = [leading + site.value.shape for site in self.sites]
        values = list(map(xp.broadcast_to, given, shapes))
        return values[0] if self.order is None else xp.concatenate(values, -1)[..., self.order]

    def split(self, whole: np.ndarray, leading: tuple[int, ...]) -> dict[str, np.ndarray]:
        """The inverse of `assemble`."""
        if self.order is None:
            return {self.sites[0].name: whole}
        ends = np.cumsum([site.value.size for site in self.sites])[:-1]
        firsts = np.unique(np.asarray(self.order), return_index=True)[1]
        pieces = np.split(whole.reshape(*leading, -1)[..., firsts], ends, axis=-1)
        return {site.name: piece for site, piece in zip(self.sites, pieces, strict=True)}

    def starting_at(self, whole: np.ndarray) -> Self:
        values = self.split(whole, ())
        free = {site.name: replace(site, value=values[site.name]) for site in free_sites([self])}
        return replace(self, sites=tuple(free.get(site.name, site) for site in self.sites))

    def free(self) -> np.ndarray:
        """Mark the elements that are not fixed."""
        marks = {
            site.name: np.full(site.value.shape, site.prior is not None) for site in self.sites
        }
        return np.asarray(self.assemble(marks, ()))

    def wording(self) -> np.ndarray:
        """Each element's prior or fixed value, in words."""

        def words(site: Site, index: tuple[int, ...]) -> str:
            if site.prior is None:
                return f"fixed at {site.value[index]:.6g}"
            return str(jax.tree.map(lambda leaf: leaf[index], site.prior))

        texts = {}
        for site in self.sites:
            shape = site.value.shape
            texts[site.name] = np.reshape([words(site, at) for at in np.ndindex(shape)], shape)
        return np.asarray(self.assemble(texts, ()))


@record
class Correlations(Parameter):
    """The entries above the diagonal of one site, which is a whole correlation matrix."""

    def assemble(self, drawn: Mapping[str, Array], leading: tuple[int, ...]) -> Any:
        rows, columns = np.triu_indices(len(self.sites[0].value), 1)
        return super().assemble(drawn, leading)[..., rows, columns]

    def split(self, whole: np.ndarray, leading: tuple[int, ...]) -> dict[str, np.ndarray]:
        (site,) = self.sites
        rows, columns = np.triu_indices(len(site.value), 1)
        matrix = np.tile(np.eye(len(site.value)), (*leading, 1, 1))
        matrix[..., rows, columns] = matrix[..., columns, rows] = whole
        return {site.name: matrix}

    def wording(self) -> np.ndarray:
        prior = self.sites[0].prior
        return super().wording() if prior is None else np.full(self.free().shape, str(prior))


class Priors:
    """A model's parameters, under the user's priors and fixed values, or else its defaults."""

    def __init__(
        self, parameters: Sequence[Parameter], given: Mapping[str, Array] | None = None
    ) -> None:
        self._parameters = {each.name: each for each in parameters}
        self._values: dict[str, Any] = dict(given or {})

    def sample(self, name: str) -> Any:
        """`numpyro.sample` for what is not fixed. None if the model has no use for it here."""
        if name in self._parameters and name not in self._values:
            self._values[name] = self._parameters[name].sample(self._values)
        return self._values.get(name)

    def sample_all(self) -> dict[str, Array]:
        each = {name: self.sample(name) for name in [*self._parameters, *self._values]}
        return {name: value for name, value in each.items() if value is not None}


def free_sites(parameters: Sequence[Parameter]) -> list[Site]:
    return [site for each in parameters for site in each.sites if site.prior is not None]


def elements_for(runs: Runs, name: str, setting: Any, axes: Axes) -> np.ndarray:
    """A setting spread over the axes, for the piece of the ensemble that `runs` is."""
    outer = {dim: labels for dim, (labels, _) in runs.place.items()}
    if not isinstance(setting, Mapping) and len(_shape(setting)) <= len(axes):
        return broadcast_setting(name, setting, axes)
    place: Any = (*(position for _, position in runs.place.values()), ...)
    return broadcast_setting(name, setting, outer | dict(axes))[place]


def _shape(setting: Any) -> tuple[int, ...]:
    return setting.batch_shape if hasattr(setting, "batch_shape") else np.shape(setting)


def all_fixed(runs: Runs, name: str, setting: Any, axes: Axes) -> np.ndarray:
    """The values of a quantity that is either fixed whole or integrated out whole."""
    elements = elements_for(runs, name, setting, axes)
    if any(element is None for element in elements.flat):
        raise InputError(f"Only some of {name} is fixed. Fix all of it, or none.")
    return elements.astype(float)


def resolve(name: str, declaration: Declaration, runs: Runs, fixed: Any, prior: Any) -> Parameter:
    """Combine the user's settings for one parameter with the model's default."""
    defaults = broadcast_setting(name, declaration.default, declaration.axes)
    if declaration.aside is not None:
        defaults[..., declaration.aside] = ENDLESS
    ties = np.arange(defaults.size) if declaration.ties is None else declaration.ties.ravel()
    given = [_given(name, declaration, runs, setting).ravel() for setting in (fixed, prior)]
    guess = np.broadcast_to(declaration.guess, defaults.shape).ravel()

    families: dict[Any, list[tuple[int, Any]]] = {}
    for tie in np.unique(ties):
        members = np.flatnonzero(ties == tie)
        chosen = [each for elements in given for each in elements[members] if each is not None]
        if any(not _same(each, chosen[0]) for each in chosen[1:]):
            raise InputError(
                f"{name} is given two different settings. Give each value, or each group that "
                "shares one, either one fixed value or one prior."
            )
        element = chosen[0] if chosen else defaults.flat[members[0]]
        families.setdefault(jax.tree.structure(element), []).append((members[0], element))

    firsts = [first for members in families.values() for first, _ in members]
    whole = len(families) == 1 and firsts == list(range(defaults.size))
    sites = []
    for family in families.values():
        shape = defaults.shape if whole else (len(family),)
        indices, elements = zip(*family, strict=True)
        stacked = _stack(elements, shape)
        label = name if len(families) == 1 else f"{name}[{','.join(map(str, indices))}]"
        if isinstance(stacked, Prior):
            sites.append(Site(guess[list(indices)].reshape(shape).astype(float), stacked, label))
        else:
            sites.append(Site(stacked, None, label))
    order = pd.Index(ties[firsts]).get_indexer(ties).reshape(defaults.shape)
    return Parameter(tuple(sites), None if whole else order, name)


def _given(name: str, declaration: Declaration, runs: Runs, setting: Any) -> np.ndarray:
    """The user's setting for each element. A plain list may also have one entry for each group."""
    ties = declaration.ties
    if ties is not None and ties.ndim == 1 and not isinstance(setting, Mapping):
        groups = ties.max() + 1
        if _shape(setting) == (groups,):
            return broadcast_setting(name, setting, {"group": pd.RangeIndex(groups)})[ties]
    return elements_for(runs, name, setting, declaration.axes)


def _stack(elements: Sequence[Any], shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves, dtype=float).reshape(shape), *elements)


def _same(one: Any, other: Any) -> bool:
    return bool(jax.tree.flatten(one) == jax.tree.flatten(other))

"""A changed copy of one of the zoo's NumPyro functions, which takes that model's arguments."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

from numpyro import handlers

from bayesemu.errors import InputError, check_choice
from bayesemu.kernels.kernel import Kernel, bind
from bayesemu.numerics.records import Array, record, static
from bayesemu.process.density import Density, RewritingY
from bayesemu.process.parameters import Priors
from bayesemu.process.regression import Regression
from bayesemu.solvers.solver import DENSE
from bayesemu.zoo.adaptive_gp.model import AdaptiveGP
from bayesemu.zoo.adaptive_gp.process import SkewedT
from bayesemu.zoo.custom.function import taking
from bayesemu.zoo.nugget_gp import NuggetGP
from bayesemu.zoo.series_gp.model import SeriesGP
from bayesemu.zoo.t_process import TProcess

# By the distribution that each gives y. AdaptiveGP has SeriesGP's too, so it comes first.
ORIGINALS = {
    "SkewedT": AdaptiveGP,
    "VaryingSeries": SeriesGP,
    "IntegratedNormal": NuggetGP,
    "IntegratedT": TProcess,
}


@record
class Copy:
    function: Callable[..., None] = static()
    names: tuple[str, ...] = static()  # Of the inputs.
    sites: tuple[str, ...] = static()  # Those that it draws for itself.


def copied(runs: Regression, priors: Priors, *options: Any) -> None:
    """Call the `Copy`, which is the last option, as the original is called."""
    *given, copy = options
    values = {name: priors.sample(name) for name in copy.sites}

    def bind_kernel(site: dict[str, Any]) -> None:
        kernel, *others = site["fn"].given
        site["fn"].given = bind(kernel, copy.names), *others

    with RewritingY(bind_kernel):
        known = {name: value for name, value in values.items() if value is not None}
        taking(copy.function, known)(runs, priors, *given)


def with_copy(original: Density, copy: Copy) -> Density:
    """The changed kernel may be no product over the inputs, so the algebra is dense."""
    runs: Any = original.runs
    options = *original.options, copy
    return replace(original, function=copied, runs=replace(runs, solver=DENSE), options=options)


class _Noting(Priors):
    def __init__(self, values: Mapping[str, Array], known: Collection[str]) -> None:
        super().__init__((), values)
        self.known = known
        self.asked = set[str]()

    def sample(self, name: str) -> Any:
        check_choice("name for `priors.sample`, where `numpyro.sample` adds one:", name, self.known)
        self.asked.add(name)
        return super().sample(name)


class Trial:
    """The copy at the original's guesses, as a function that draws its own sites for a kernel."""

    def __init__(
        self, function: Callable[..., None], original: Density, guesses: Any, known: Collection[str]
    ) -> None:
        self._function = function
        self._original = original
        self._expected = type(original.at(guesses))
        self._priors = _Noting(guesses, known)

    @property
    def asked(self) -> set[str]:
        """The original's parameters that it has used."""
        return self._priors.asked

    def __call__(self) -> Kernel:
        runs = self._original.runs
        observed: list[dict[str, Any]] = []
        with handlers.trace() as trace, handlers.block(hide=["y"]), RewritingY(observed.append):
            self._function(runs, self._priors, *self._original.options)
        kind = self._expected.__name__
        found = [(type(site["fn"]), site["value"] is runs.y) for site in observed]
        if found != [(self._expected, True)]:
            raise InputError(
                f'For these runs, the function must end in numpyro.sample("y", {kind}(...), '
                "obs=runs.y). If it copies another model, say which with `like`."
            )
        if twice := self.asked & trace.keys():
            raise InputError(f"{twice.pop()} is both a site and in `priors.sample`. Rename one.")
        process = observed[0]["fn"]
        if isinstance(process, SkewedT):
            skew = trace["skew"]["value"] if "skew" in trace else self._priors.sample("skew")
            if process.given[1] is not skew:  # Predictions look it up by that name.
                raise InputError('Give SkewedT the site "skew" as it is. `fixed` can set it to 0.')
        return process.kernel


def original_of(function: Callable[..., None], like: Any) -> Any:
    """Return the model that a function copies, which by default its distribution shows."""
    named = getattr(getattr(function, "__code__", None), "co_names", ())
    if like is None:
        like = next((model() for name, model in ORIGINALS.items() if name in named), None)
    forms = getattr(like, "noise", "constant"), getattr(like, "time_scale", "varying")
    censored = getattr(like, "censored", False)
    if type(like) not in ORIGINALS.values() or forms != ("constant", "varying") or censored:
        raise InputError(
            "Custom's function must take no arguments, and return a kernel. Or else it copies "
            "that of TProcess, NuggetGP, AdaptiveGP or SeriesGP, with their default `noise`, "
            "`censored` and `time_scale`: say which, as in like=be.TProcess()."
        )
    arguments = ["runs", "priors", "correlation", *["shape"] * isinstance(like, AdaptiveGP)]
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise InputError(
            f"A copy of {type(like).__name__}'s function must take ({', '.join(arguments)})."
        ) from None
    return like

"""What programs can rely on. To pin a release: python -m tests.released.interface COMMIT"""

import inspect
import json
import sys
import warnings
from dataclasses import fields, is_dataclass
from pathlib import Path

import jax
import numpyro.distributions as dist
import typer
from numpyro import handlers

import bayesemu as be
from bayesemu.cli import app
from tests import cases

MORE_MODELS = {
    "partly fixed": (be.TProcess(fixed={"lengthscale": {"a": 9.0}}), cases.scalar),
    "grouped": (be.TProcess(groups="all", fixed={"nugget": 0.1}), cases.scalar),
    "two families": (be.NuggetGP(priors={"lengthscale": {"b": dist.Gamma(4, 4)}}), cases.scalar),
    "shared roughness": (be.Multivator(roughness="c"), cases.several),
}
MODELS = {name: (case.model, case.simulator) for name, case in cases.CASES.items()} | MORE_MODELS


def arguments(function):
    """Each one's name, kind and default, or None for what is not a function."""
    if not (inspect.isfunction(function) or inspect.ismethod(function) or is_dataclass(function)):
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def _results():
    """One of each kind of thing that the public functions return."""
    emulator = cases.fitted("t-process")
    loo = emulator.loo()
    yield from {
        "an emulator": emulator,
        "a mixture's emulator": cases.fitted("kernel-mixture"),
        "a field's emulator": cases.fitted("field-pca"),
        "a multivator's emulator": cases.fitted("multivator"),
        "a stack's emulator": cases.fitted("stack"),
        "a prediction": emulator.predict(cases.new_inputs()),
        "a validation": loo,
        "a verdict": loo.verdict(),
        "a convergence": cases.fitted("t-process", "nuts").convergence,
        "a match": be.history_match(emulator, be.Observations(52.0, sd=1.0), samples=2048),
    }.items()


def names():
    """Every public name, with its arguments."""
    found = {}
    for name in be.__all__:
        value = getattr(be, name)
        constructed = is_dataclass(value) or name == "Observations"
        found[name] = arguments(value.__init__ if inspect.isclass(value) and constructed else value)
        if inspect.ismodule(value):
            found |= {f"{name}.{each}": arguments(getattr(value, each)) for each in value.__all__}
        elif inspect.isclass(value) and not issubclass(value, Exception):
            found |= _members(name, value)
    for name, value in _results():
        found |= _members(name, value)
    return found


def _members(label, owner):
    members = {*dir(owner), *(each.name for each in (fields(owner) if is_dataclass(owner) else ()))}
    return {
        f"{label}.{name}": arguments(method if inspect.isfunction(method) else None)
        for name in sorted(members)
        if not name.startswith("_")
        for found in [inspect.getattr_static(owner, name, None)]
        for method in [getattr(found, "__func__", found)]
    }


def flags():
    """Each command's flags and arguments, and whether each is required."""
    group = typer.main.get_command(app)
    return {
        name: {
            flag: each.required
            for each in command.params
            for flag in (*each.opts, *each.secondary_opts)
        }
        for name, command in {"": group, **group.commands}.items()
    }


def sites(name):
    """The kind and the shape of each site of a `numpyro_model`. Of y, only the name is kept."""
    model, simulator = MODELS[name]
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        function = model.numpyro_model(cases.inputs(), simulator(cases.inputs()))
        found = {}

        def record():
            for key, site in handlers.trace(handlers.seed(function, 0)).get_trace().items():
                observed = site.get("is_observed", False)
                found[key] = ["observed"] if observed else [site["type"], *site["value"].shape]

        jax.eval_shape(record)
    return found


if __name__ == "__main__":
    pinned = {"names": names(), "flags": flags(), "sites": {name: sites(name) for name in MODELS}}
    sections = [
        f'"{section}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for section, entries in pinned.items()
    ]
    Path(__file__).with_name(f"{sys.argv[1]}.json").write_text("{" + ",\n".join(sections) + "}\n")

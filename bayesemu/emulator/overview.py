"""What `print(emulator)` shows: a few labelled lines. `emulator.reason` has the detail."""

from collections import Counter

from bayesemu.data.summary import kinds_of_input
from bayesemu.emulator.description import Description
from bayesemu.errors import counted, listing
from bayesemu.fits.estimates import of_uninformed
from bayesemu.inference.options import FROM_SAMPLES
from bayesemu.posterior.joined import Joined
from bayesemu.posterior.stacked import StackedPosterior
from bayesemu.posterior.tree import find

METHOD_NAMES = {
    "nuts": "NUTS",
    "laplace": "Laplace's approximation, so there are no chains to check",
    "map": "the posterior mode (MAP)",
    "mle": "maximum likelihood",
    "loo": "the greatest leave-one-out density",
    FROM_SAMPLES: "your own draws",
}
LABEL_WIDTH = 9


def _data(posterior: Joined) -> str:
    runs = posterior.runs
    cells = runs.layout.cells.sizes or {"output": 1}
    sizes = {"run": posterior.used.size, "input": len(runs.inputs.names)}.items()
    return listing([counted(size, str(name)) for name, size in [*sizes, *cells.items()]])


def _model(model: Description) -> str:
    """Name a model and those within it, without nesting their options."""
    inner = model._inner_models()
    if not inner:
        return repr(model)
    within = _model(inner[0]) if len(inner) == 1 else counted(len(inner), "model")
    return f"{type(model).__name__} of {within}"


def _weights(posterior: Joined) -> list[str]:
    """List the members of any stacks, heaviest first, by their mean weight over the stacks."""
    stacks = find(posterior, StackedPosterior).values()
    totals = Counter[str]()
    for stack in stacks:
        for name, weight in zip(stack.names, stack.weights, strict=True):
            totals[name] += weight / len(stacks)
    lines = [f"{weight:.2f} {name}" for name, weight in totals.most_common() if weight]
    return lines + [f"(the mean over {len(stacks)} stacks)"] * (len(stacks) > 1)


def overview(model: Description, method: str, posterior: Joined) -> list[str]:
    """Return the lines, the first of which is a heading."""
    runs, estimates = posterior.runs, posterior.estimates
    notes = [*posterior.notes().remarks, *kinds_of_input(runs)]
    convergence = estimates.convergence()
    # Laplace's draws are not made until they are needed, so nothing here may ask for them.
    chains = [str(convergence)] if convergence and not convergence.approximate else []
    if convergence and convergence.from_chains:
        notes += filter(None, [of_uninformed(estimates)])
    sections = {
        "Data": [_data(posterior)],
        "Model": [_model(model)],
        "Weights": _weights(posterior),
        "Method": [METHOD_NAMES.get(method, method)],
        "Chains": chains,
        "Notes": notes,
    }
    name = runs.layout.cells.name
    return [f"Emulator of {name}" if name else "Emulator"] + [
        ("" if at else f"{label}:").ljust(LABEL_WIDTH) + line
        for label, lines in sections.items()
        for at, line in enumerate(lines)
    ]

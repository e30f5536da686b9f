"""What to do about a verdict's findings, given what has been tried already."""

from bayesemu import rules
from bayesemu.data.runs import Runs
from bayesemu.emulator.description import Description, walk
from bayesemu.validation.verdict import Advice

DEFAULT_FIT = "the default fit, `be.fit(X, Y)`"


def advise(model: Description, method: str, runs: Runs) -> Advice:
    learns_shape = any(each._learns_shape for each in walk(model))
    sets_widths = any(each._sets_widths for each in walk(model))
    stacked = runs.count > rules.MOST_SAMPLED and runs.known_variance is None
    untried = stacked and not (learns_shape and sets_widths)
    if model.fixed:
        narrow = "Free the fixed parameters."
    elif untried:
        narrow = f"Try {DEFAULT_FIT}, which sets them on runs held out."
    elif method != "nuts" and not sets_widths:
        narrow = 'Fit with method="nuts", which allows for the parameters\' uncertainty.'
    else:
        narrow = "Add runs. Until then, allow for the larger errors with a discrepancy."
    uneven = "add runs where the errors are large"
    if untried:
        uneven = f"try {DEFAULT_FIT}, which learns such changes"
    elif not learns_shape and runs.layout.dims in ((), ("output",)):
        uneven = "try `be.KernelMixture()`"
    return Advice(narrow, uneven)

"""What to do about a verdict's findings, given what has been tried already."""

from bayesemu.data.runs import Runs
from bayesemu.emulator.description import Description
from bayesemu.validation.verdict import Advice

MOST_SAMPLED = 30  # Runs. With so few, NUTS is cheap and there is little shape to learn.
DEFAULT_FIT = "the default fit, `be.fit(X, Y)`"


def advise(model: Description, method: str, runs: Runs) -> Advice:
    stacked = runs.count > MOST_SAMPLED and runs.known_variance is None
    untried = stacked and not (model._learns_shape() and model._sets_widths())
    if model.fixed:
        narrow = "Free the fixed parameters."
    elif untried:
        narrow = f"Try {DEFAULT_FIT}, which sets them on runs held out."
    elif method != "nuts" and not model._sets_widths():
        narrow = 'Fit with method="nuts", which allows for the parameters\' uncertainty.'
    else:
        narrow = "Add runs. Until then, allow for the larger errors with a discrepancy."
    uneven = "add runs where the errors are large"
    if untried:
        uneven = f"try {DEFAULT_FIT}, which learns such changes"
    elif not model._learns_shape() and runs.layout.dims in ((), ("output",)):
        uneven = "try `be.KernelMixture()`"
    return Advice(narrow, uneven)

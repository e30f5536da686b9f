"""Code that only has to run needs no long chains, and no long searches."""

from bayesemu import rules
from bayesemu.inference.options import FitOptions

SHORT = {"chains": 2, "warmup": 100, "draws": 100, "max_rounds": 1}


def shorten(patch=setattr):
    """It overrides what is given, since `fit` and `calibrate` give their own defaults."""
    build = FitOptions.__init__

    def build_short(self, *method, **given):
        build(self, *method, **given | SHORT)

    patch(FitOptions, "__init__", build_short)
    patch(rules, "ROUGH_EVALUATIONS", (30, 30))

"""The package's messages, with each option spelt as its flag."""

import re

_SPELLINGS = (
    (r"read_ensemble's `finished`, or ", ""),
    (r"the default fit, `be\.fit\(X, Y\)`", "`bayesemu fit` with no --model or --method"),
    (r"`be\.KernelMixture\(\)`", "--model kernel-mixture"),
    (r"`(\w+)`, or (--[\w-]+),?", r"\2"),
    (r"fill_values=\[\]", "--fill-value nan"),
    (r"fill_values=\[(\S+)\]", r"--fill-value=\1"),
    (r'short_runs="(\w+)"', r"--short-runs \1"),
    (r"`noise=False`", "--no-noise"),
    (r"weights=False", "--weights none"),
    (r"Use LocalGP\b", "Use --model local-gp"),
    (r"\bhistory_match\b", "`bayesemu match`"),
    (r" `check` fits again without the runs that it scores\.", ""),
    (r"`design\.extend`", "`bayesemu design --extend`"),
    (r"leave out `output`", "leave out --of"),
    (r"`refit`", "`bayesemu refit`"),
    (r"Free the fixed parameters", "Leave out --fix"),
    (r'(?<![(\w])(method|kernel|trend|transform|discrepancy)="([\w-]+)"', r"--\1 \2"),
    (r'\(low, high, "log"\)', "-b NAME=LOW:HIGH:log"),
)
_OPTIONS = re.compile(
    r"`(warmup|draws|chains|starts|target_accept|samples|discrepancy|constraint|input_columns"
    r"|output_columns|runs|categorical|gradients|probability|over)`"
)


def in_flags(message: object) -> str:
    text = str(message)
    for pattern, flags in _SPELLINGS:
        text = re.sub(pattern, flags, text)
    return _OPTIONS.sub(lambda name: f"--{name[1].replace('_', '-')}", text)

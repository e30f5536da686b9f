"""Requests that would exhaust memory are refused at once, with what they would need."""

from bayesemu.errors import InputError

MOST_BYTES = 4 * 2**30  # For any one result.
MOST_ROWS = 10_000
FIT_MATRICES = 12
MOST_LOCAL_RUNS = 2_000_000


def check_size(what: str, values: int, remedy: str) -> None:
    if 8 * values > MOST_BYTES:
        raise InputError(
            f"{what} would need {8 * values / 2**30:,.1f} GB of memory, and the limit is "
            f"{MOST_BYTES // 2**30} GB. {remedy}"
        )


def check_fit(rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"An exact fit to {rows:,} runs or values would need about "
            f"{8 * FIT_MATRICES * rows**2 / 2**30:,.0f} GB of memory, and the limit is "
            f"{MOST_ROWS:,} of them. Use LocalGP, as the default fit does. A full grid may also "
            'be larger, given a product over its inputs: kernel="squared_exponential".'
        )


def check_local_fit(runs: int) -> None:
    if runs > MOST_LOCAL_RUNS:
        raise InputError(
            f"There are {runs:,} runs, and the limit is {MOST_LOCAL_RUNS:,}. Fit LocalGP to a "
            "random subset, and keep the rest to validate."
        )

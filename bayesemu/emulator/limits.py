"""Requests that would exhaust memory are refused at once, with what they would need."""

from bayesemu.errors import InputError

MOST_BYTES = 4 * 2**30  # For any one result.


def check_size(what: str, values: int, remedy: str) -> None:
    if 8 * values > MOST_BYTES:
        raise InputError(
            f"{what} would need {8 * values / 2**30:,.1f} GB of memory, and the limit is "
            f"{MOST_BYTES // 2**30} GB. {remedy}"
        )

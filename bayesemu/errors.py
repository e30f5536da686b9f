"""The one error and the one warning that users meet, and helpers that word them."""

import contextlib
import difflib
import functools
import numbers
import os
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any


class InputError(ValueError):
    """The data, a file or an option cannot be used. The message gives cause and remedy.

    Examples:
        >>> try:
        ...     emulator.predict({"q10": 2.0})
        ... except be.InputError as error:
        ...     print(error)
    """


class Unfittable(InputError):
    """One output's own runs cannot be fitted, though those of other outputs may be."""


class TooLarge(InputError):
    """A part of a result that may be left out would take too long."""


class EmulatorWarning(UserWarning):
    """There is a result, but something about it deserves a look.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("ignore", be.EmulatorWarning)
    """


_INSIDE = (str(Path(__file__).parent) + os.sep, "<frozen", contextlib.__file__, functools.__file__)
_notes: ContextVar[tuple[list[str], bool] | None] = ContextVar("notes", default=None)


@contextlib.contextmanager
def noting_warnings(*, silent: bool = False) -> Iterator[list[str]]:
    """Yields the list of warnings from the block. Each is raised only once, or not at all."""
    outer = _notes.get()
    notes = list[str](), silent or (outer is not None and outer[1])
    token = _notes.set(notes)
    try:
        yield notes[0]
    finally:
        _notes.reset(token)


def warn(message: str) -> None:
    """Warn from the caller's own line, however deep in the package the cause was found."""
    noted, silent = _notes.get() or ([], False)
    if message in noted:
        return
    noted.append(message)
    if silent:
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, EmulatorWarning, stacklevel=level)


class _InThisThread:
    """It stands in for a warning filter's pattern, and matches in one thread alone."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self._thread


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hide this thread's warnings. `catch_warnings` in two threads would leave them all off."""
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", _InThisThread(), Warning, None, 0))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # The host may have reset its filters meanwhile.
            filters.remove(entry)


def listing(items: Iterable[object], most: int = 8) -> str:
    """'a, b and c', cut short when there are many."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not one of `choices`, and suggest the nearest."""
    known = [str(choice) for choice in choices]
    if isinstance(value, str) and value in known:
        return
    nearest = difflib.get_close_matches(str(value), known, n=1)
    guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
    options = f"The choices are {listing(map(repr, known), 20)}." if known else "Leave it out."
    raise InputError(f"Unknown {what} {value!r}.{guess} {options}")


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_share(name: str, value: object, example: float = 0.95) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as {example}, not {value!r}.")


@contextlib.contextmanager
def only_jax(what: str) -> Iterator[None]:
    """Words JAX's refusal to trace a user's function."""
    import jax

    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{what} must compute with jax.numpy, since it is compiled. Use jnp.log in place of "
            "np.log or math.log, and jnp.where in place of an `if` on a value."
        ) from error

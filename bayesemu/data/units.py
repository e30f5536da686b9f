"""Conversion between two stated units, wherever they meet.

pint knows the units. This module reads the spellings of CF, such as "kg m-2 s-1", and those of
people, such as "Mt CO2/yr". A word that is no unit labels the quantity, and must be on both sides.
"""

import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayesemu.data.fills import is_certain_fill
from bayesemu.errors import InputError

_RESPELT: tuple[tuple[str, Any], ...] = (
    (r"\^\(([-+]?\d+)\)", r"^\1"),
    (
        r"(?i)(°|\bdeg(rees?)?)[ _]?([CFK])(elsius|ahrenheit|elvin)?\b",
        lambda at: f"deg{at[3].upper()}",
    ),
    (r"(?i)\bdeg(rees?)?(_?(north|east|n|e))?\b|°[NE]?", "degree"),
    (r"\b([kMGTP]?[gt])(C|N|S|CO2\w*)\b", r"\1 \2"),  # As in PgC.
    (r"\b(pp[mbt])v\b", r"\1"),
    (r"\bper\b", "/"),
    (r"\bdecades?\b", "dayear"),  # Ten years. pint's own decade is a factor of ten.
    ("%", " percent "),
)
_TOKEN = re.compile(
    r"(?P<number>\d+(\.\d+)?([eE][-+]?\d{1,2})?)|(?P<word>[^\W\d]\w*|[$€£])|(?P<mark>\S)"
)
_POWER = re.compile(r"(\^|\*\*)?([-+]?\d{1,2})(?![\d.]\d)")
# What these mean in the earth sciences, if pint's own meanings do not fit the other side.
_OTHER_MEANINGS = {"C": "degC", "F": "degF", "kt": "kilotonne", "mb": "mbar", "Sv": "sverdrup"}


class Conversion(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        """A fill value stays as it is, so that it is still known for one."""
        if self == SAME:
            return values
        return np.where(is_certain_fill(values), values, self.scale * values + self.offset)


SAME = Conversion()


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in ("ppb = 1e-9", "ppt = 1e-12", "sverdrup = 1e6 m**3 / s", "degK = kelvin"):
        registry.define(definition)
    return registry


def _unit(word: str, meanings: Mapping[str, str]) -> str | None:
    """Long names are found in any case. A symbol's case matters, as in MW and mW."""
    spellings = [meanings.get(word, word), *([word.lower()] if len(word) > 3 else [])]
    return next((each for each in spellings if _registry().parse_unit_name(each)), None)


def _read(text: str, meanings: Mapping[str, str]) -> tuple[float, str, set[str]]:
    """Return the numerical factor, the units as pint writes them, and the labels."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    for pattern, spelling in _RESPELT:
        text = re.sub(pattern, spelling, text)
    factor, units, labels = 1.0, [], set()
    groups, sign, at = [1], 1, 0  # As people mean it, "W/m2 K" divides by both.
    while token := _TOKEN.search(text, at):
        at, power = token.end(), 1
        if not token["mark"] and (raised := _POWER.match(text, at)):
            at, power = raised.end(), int(raised[2])
        if token["number"]:
            factor *= float(token["number"]) ** (sign * power)
        elif word := token["word"]:
            stem = re.sub(r"\d{1,2}$", "", word)
            if unit := _unit(stem, meanings):
                units.append(f"{unit} ** {sign * power * int(word[len(stem) :] or 1)}")
            else:
                labels.add(word.casefold().removesuffix("s"))
        elif token["mark"] in "([":
            groups.append(sign)
        elif token["mark"] in ")]" and len(groups) > 1 and not _POWER.match(text, at):
            sign = groups.pop()
        elif token["mark"] in "/*":
            sign = -groups[-1] if token["mark"] == "/" else groups[-1]
        elif token["mark"] not in ".·-":
            raise ValueError(text)
    return factor, " * ".join(units), labels


def _between(given: str, wanted: str, power: int) -> Conversion | None:
    import pint

    alike = len({"".join(each.casefold().split()) for each in (given, wanted)}) == 1 == power
    for meanings in ({}, _OTHER_MEANINGS):
        with suppress(ValueError, ArithmeticError, pint.PintError), np.errstate(all="raise"):
            first, second = (_read(each, meanings) for each in (given, wanted))
            if first[2] != second[2]:
                return SAME if alike else None  # Such as KM and km.
            target = second[1] if power == 1 else f"({second[1] or 1}) ** {power}"
            ends = _registry().Quantity(np.array([0.0, 1.0, 2.0]), first[1]).m_as(target)
            offset, step, double = ends[0], ends[1] - ends[0], ends[2] - ends[0]
            if np.isclose(double, 2 * step, atol=0):  # Decibels, for one, are not linear.
                scale = step * first[0] / second[0] ** power
                return Conversion(float(f"{scale:.12g}"), float(f"{offset:.12g}"))
    return None


def conversion(name: Any, given: Any, wanted: Any, values: Any = (), like: Any = ()) -> Conversion:
    """Find what takes `given` units to those `wanted`. Unless both are stated, it changes nothing.

    Temperatures may be anomalies, which take no offset. They are if that alone brings the `values`
    near to those that they are `like`.
    """
    given, wanted = (str(each or "").strip() for each in (given, wanted))
    if given == wanted or not (given and wanted):
        return SAME
    if (found := _between(given, wanted, 1)) is None:
        raise InputError(
            f"{name} is in {given} here and in {wanted} elsewhere, and one cannot be converted to "
            "the other. Convert it yourself, or spell the units alike if they are the same."
        )
    own, others = (np.ma.masked_invalid(np.ravel(each)).compressed() for each in (values, like))
    if found.offset and own.size and others.size:
        gap = found.scale * np.median(own) - np.median(others)
        if abs(gap + found.offset) > 3 * (abs(gap) + np.subtract(*np.quantile(others, [0.9, 0.1]))):
            return Conversion(found.scale)
    return found


def of_difference(name: Any, given: Any, wanted: Any) -> Conversion:
    return Conversion(conversion(name, given, wanted).scale)


def of_variance(name: Any, given: Any, wanted: Any) -> Conversion:
    """`wanted` is not squared. Nor need `given` be, since arithmetic in xarray keeps the units."""
    if given and wanted and given != wanted and (found := _between(str(given), str(wanted), 2)):
        return Conversion(found.scale)
    return Conversion(conversion(name, given, wanted).scale ** 2)


def of_axis(name: Any, given: Any, wanted: Any) -> Conversion:
    """Two calendars are compared by their dates, and not here."""
    both = [str(each or "") for each in (given, wanted)]
    dated = [" since " in each for each in both]
    if all(dated):
        return SAME
    found = conversion(name, *(each.partition(" since ")[0] for each in both))
    if any(dated) and found != SAME:
        raise InputError(
            f"{name} is in {given} here and in {wanted} elsewhere. Give both the same units."
        )
    return found

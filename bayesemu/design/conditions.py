"""A constraint as text, such as "a + b < 1". It is read, and never run."""

import ast
import operator
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import reduce
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.cells import is_number
from bayesemu.design.shares import Sum
from bayesemu.errors import InputError, check_choice

TIE = 1e-200


def _equal(left: Any, right: Any) -> Any:
    """A sum of floats is seldom exact."""
    numeric = all(np.asarray(each).dtype.kind == "f" for each in (left, right))
    return np.isclose(left, right, rtol=1e-9, atol=0) if numeric else left == right


_OPERATIONS: dict[type, Any] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.Pow: np.power, ast.USub: np.negative, ast.Not: np.logical_not},
    **{ast.And: np.logical_and, ast.Or: np.logical_or},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.Eq: _equal, ast.NotEq: lambda left, right: np.logical_not(_equal(left, right))},
}


def _is_plain(name: str) -> bool:
    return name.isidentifier() and not iskeyword(name)


@dataclass(frozen=True)
class Condition:
    text: str

    def _parsed(self, names: Sequence[str]) -> ast.expr:
        """A name that Python would not take is read whole, or may be put in backquotes."""
        odd = [name for name in names if not _is_plain(name)]
        whole = [
            name
            for name in odd
            if name not in ("and", "or", "not")
            and not is_number(name)
            and not {*re.findall(r"\w+", name)} <= {*names} - {name}
        ]
        bare = "".join(
            rf"|(?<![\w.]){re.escape(name)}(?!\w)" for name in sorted(whole, key=len)[::-1]
        )
        hidden = dict[str, str]()

        def stand_in(found: re.Match[str]) -> str:
            if found[0][0] in "'\"":
                return found[0]
            hidden[label := f"_input_{len(hidden)}_"] = found[0].strip("`")
            return label

        text = re.sub(rf"""'[^']*'|"[^"]*"|`[^`]*`{bare}""", stand_in, self.text)
        tree = ast.parse(text.replace("^", "**").strip(), mode="eval")
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = hidden.get(node.id, node.id)
        return tree.body

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except (SyntaxError, KeyError, TypeError, RecursionError):
            raise InputError(
                f"Cannot use the constraint {self.text!r}. Compare names and numbers, with + - * "
                '/ ^, and join comparisons with "and" or "or", as in "a + b < 1". Put a name that '
                "has spaces in backquotes."
            ) from None

    def __call__(self, runs: pd.DataFrame) -> Any:
        with self._reading():
            return _value(self._parsed([*runs]), runs)

    def margin(self, values: Mapping[str, Any]) -> Any:
        """Return by how much it fails. That is negative where it holds."""
        with self._reading():
            return _margin(self._parsed([*values]), values)

    def clauses(self, names: Sequence[str]) -> dict["Condition", set[str]]:
        """Split the condition into clauses that must all hold, with the names that each uses."""
        found = {}
        with self._reading():
            for clause in _clauses(self._parsed(names)):
                clause = deepcopy(clause)  # A chain of comparisons shares its middle terms.
                used = [node for node in ast.walk(clause) if isinstance(node, ast.Name)]
                own = {node.id for node in used}
                for node in used:
                    node.id = node.id if _is_plain(node.id) else f"`{node.id}`"
                found[Condition(ast.unparse(clause))] = own
        return found

    def sums(self, names: Sequence[str]) -> list[Sum]:
        """Find the parts such as "a + b + c == 1", which must hold whatever else does."""
        try:
            tree = self._parsed(names)
        except (SyntaxError, RecursionError):
            return []
        found = []
        for part in _clauses(tree):
            match part:
                case ast.Compare(
                    terms, [ast.Eq()], [ast.Constant(int() | float() as total)]
                ) | ast.Compare(ast.Constant(int() | float() as total), [ast.Eq()], [terms]):
                    nodes = [*ast.walk(terms)]
                    own = [node.id for node in nodes if isinstance(node, ast.Name)]
                    plain = all(
                        isinstance(node, ast.Name | ast.Load | ast.BinOp | ast.Add)
                        for node in nodes
                    )
                    if plain and 1 < len(own) == len({*own} & {*names}):
                        found.append((tuple(own), float(total)))
        return found


def _clauses(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.BoolOp(ast.And(), parts):
            return [clause for part in parts for clause in _clauses(part)]
        case ast.Compare(left, signs, others):
            steps = zip([left, *others], signs, others, strict=False)
            return [ast.Compare(one, [sign], [other]) for one, sign, other in steps]
    return [node]


def _margin(node: ast.expr, values: Mapping[str, Any]) -> Any:
    match node:
        case ast.Compare(left, [ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE() as sign], [right]):
            gap = _value(left, values) - _value(right, values)
            gap = gap if isinstance(sign, ast.Lt | ast.LtE) else -gap
            # An output may lie exactly on its limit, where < fails and <= holds.
            return np.where(gap == 0, TIE if isinstance(sign, ast.Lt | ast.Gt) else -TIE, gap)
        case ast.UnaryOp(ast.Not(), operand):
            return -_margin(operand, values)
        case ast.BoolOp(ast.Or(), parts):
            return reduce(np.minimum, (_margin(each, values) for each in parts))
        case ast.BoolOp() | ast.Compare(_, [_, _, *_]):
            return reduce(np.maximum, (_margin(each, values) for each in _clauses(node)))
    if (holds := np.asarray(_value(node, values))).dtype != bool:
        raise SyntaxError
    return np.where(holds, -np.inf, np.inf)


def _value(node: ast.expr, runs: pd.DataFrame | Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.Constant(str() as level):
            return level
        case ast.Name(name):
            check_choice("input in the constraint", name, runs)
            return np.asarray(runs[name])
        case ast.UnaryOp(sign, operand):
            return _OPERATIONS[type(sign)](_value(operand, runs))
        case ast.BinOp(left, sign, right):
            return _OPERATIONS[type(sign)](_value(left, runs), _value(right, runs))
        case ast.BoolOp(word, parts):
            return reduce(_OPERATIONS[type(word)], (_value(each, runs) for each in parts))
        case ast.Compare(left, signs, others):
            each = [_value(one, runs) for one in (left, *others)]
            steps = zip(signs, each, each[1:], strict=False)
            return reduce(np.logical_and, (_OPERATIONS[type(sign)](*both) for sign, *both in steps))
    raise SyntaxError

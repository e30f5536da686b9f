"""A constraint as text, such as "a + b < 1". It is read, and never run."""

import ast
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.data.cells import is_number
from bayesemu.design.shares import Sum
from bayesemu.errors import InputError, check_choice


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


@dataclass(frozen=True)
class Condition:
    text: str

    def _parsed(self, names: Sequence[str]) -> ast.expr:
        """A name that Python would not take is read whole, or may be put in backquotes."""
        odd = [name for name in names if iskeyword(name) or not name.isidentifier()]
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

    def __call__(self, runs: pd.DataFrame) -> Any:
        try:
            with np.errstate(all="ignore"):
                return _value(self._parsed([*runs]), runs)
        except (SyntaxError, KeyError, TypeError, RecursionError):
            raise InputError(
                f"Cannot use the constraint {self.text!r}. Compare inputs and numbers, with + - * "
                '/ ^, and join comparisons with "and" or "or", as in "a + b < 1".'
            ) from None

    def sums(self, names: Sequence[str]) -> list[Sum]:
        """Find the parts such as "a + b + c == 1", which must hold whatever else does."""
        try:
            tree = self._parsed(names)
        except (SyntaxError, RecursionError):
            return []
        found = []
        both = isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And)
        for part in ast.iter_child_nodes(tree) if both else [tree]:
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


def _value(node: ast.expr, runs: pd.DataFrame) -> Any:
    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.Constant(str() as level):
            return level
        case ast.Name(name):
            check_choice("input in the constraint", name, runs.columns)
            return runs[name].to_numpy()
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

"""A constraint as text, such as "a + b < 1". It is read, and never run."""

import ast
import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayesemu.errors import InputError, check_choice

_OPERATIONS: dict[type, Any] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.Pow: np.power, ast.USub: np.negative, ast.Not: np.logical_not},
    **{ast.And: np.logical_and, ast.Or: np.logical_or},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne},
}


@dataclass(frozen=True)
class Condition:
    text: str

    def __call__(self, runs: pd.DataFrame) -> Any:
        try:
            with np.errstate(all="ignore"):
                tree = ast.parse(self.text.replace("^", "**").strip(), mode="eval")
                return _value(tree.body, runs)
        except (SyntaxError, KeyError, TypeError, RecursionError):
            raise InputError(
                f"Cannot use the constraint {self.text!r}. Compare inputs and numbers, with + - * "
                "/ ^, "
                'and join comparisons with "and" or "or", as in "a + b < 1".'
            ) from None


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

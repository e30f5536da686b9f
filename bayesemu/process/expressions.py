"""Terms of a trend such as "log(a)*b". They are parsed into data, and never run as code."""

import ast
import operator
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bayesemu.errors import InputError, check_choice
from bayesemu.numerics.records import namespace

# ("name", position), ("number", value), (function, argument) or (operator, left, right).
Expression = tuple[Any, ...]

FUNCTIONS = ("abs", "cos", "exp", "log", "log10", "sin", "sqrt", "tanh")
LONGEST_TERM = 400
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_ARITHMETIC = (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow)
_OPERATIONS = dict(zip(_SIGNS.values(), _ARITHMETIC, strict=True))


def factors(text: str, names: Sequence[str]) -> list[Expression]:
    """The expressions whose product is the term. A whole power is that many factors."""
    if (plain := _monomial(text, list(names))) is not None:
        return plain
    expression = _parse(text, names)
    if expression[0] in ("+", "-"):
        raise InputError(f"The trend term {text!r} is a sum. List its parts as terms of their own.")
    found = [each for each in _split(expression) if each != ("number", 1.0)]
    if not all(map(mentioned, found)):
        raise InputError(f"The trend term {text!r} has a constant factor. Leave that out.")
    return found


def _monomial(text: str, names: list[str]) -> list[Expression] | None:
    """Names may hold any characters, so the plainest reading is tried first."""
    found: list[Expression] = []
    for factor in [text] if text in names else text.replace("**", "^").split("*"):
        name = factor.strip()
        power = 1
        if name not in names and (raised := re.fullmatch(r"(.*?)\s*\^\s*(\d{1,3})", name)):
            name = raised[1]
            power = int(raised[2])
        if name in names:
            found += [("name", names.index(name))] * power
        elif name != "1":
            return None
    return found


def _parse(text: str, names: Sequence[str]) -> Expression:
    where = f"in the trend term {text!r}:"
    known = sorted(names, key=len, reverse=True)
    uncalled = dict.fromkeys(FUNCTIONS, r"(?!\s*\()")
    choices = "|".join(re.escape(each) + uncalled.get(each, "") for each in known)
    coded = re.sub(rf"(?<![\w.])({choices})(?!\w)", lambda at: f"_{names.index(at[1])}_", text)
    codes = {f"_{at}_": at for at in range(len(names))}

    def convert(node: ast.expr) -> Expression:
        match node:
            case ast.Name("pi"):
                return "number", np.pi
            case ast.Name(code):
                if code not in codes:
                    check_choice(f"input {where}", code, names)
                return "name", codes[code]
            case ast.Constant(int(value) | float(value)):
                return "number", float(value)
            case ast.UnaryOp(ast.USub(), operand):
                inner = convert(operand)
                return ("number", -inner[1]) if inner[0] == "number" else ("negative", inner)
            case ast.BinOp(left, sign, right) if type(sign) in _SIGNS:
                return _SIGNS[type(sign)], convert(left), convert(right)
            case ast.Call(ast.Name(function), [argument], []):
                check_choice(f"input or function {where}", function, FUNCTIONS)
                return function, convert(argument)
        raise SyntaxError

    try:
        if len(text) <= LONGEST_TERM:
            return convert(ast.parse(coded.replace("^", "**").strip(), mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        pass
    check_choice(f"input {where}", text, names)
    raise AssertionError("check_choice refuses what is not a name")


def _split(expression: Expression) -> Iterator[Expression]:
    match expression:
        case ("*", left, right):
            yield from (*_split(left), *_split(right))
        case ("/", left, right):
            yield from (*_split(left), ("/", ("number", 1.0), right))
        case ("^", base, ("number", power)) if power in range(1, 100):
            yield from [*_split(base)] * int(power)
        case _:
            yield expression


def mentioned(expression: Expression) -> set[int]:
    """The positions of the names in it."""
    kind, *parts = expression
    if kind in ("name", "number"):
        return set(parts) if kind == "name" else set()
    return set().union(*map(mentioned, parts))


def evaluate(expression: Expression, columns: Any) -> Any:
    kind, *parts = expression
    if kind in ("name", "number"):
        return columns[:, parts[0]] if kind == "name" else np.float64(parts[0])
    function = _OPERATIONS.get(kind) or getattr(namespace(columns), kind)
    return function(*(evaluate(each, columns) for each in parts))


def wording(expression: Expression, names: Sequence[str], within: str = "*") -> str:
    """Write an expression as a factor of a term, or as a part of the operator `within`."""
    kind, *parts = expression
    if kind == "name":
        return names[parts[0]]
    if kind == "number":
        return "pi" if parts[0] == np.pi else f"{parts[0]:.12g}"
    if kind in FUNCTIONS:
        return f"{kind}({wording(parts[0], names, '')})"
    if kind == "negative":
        text = "-" + wording(parts[0], names, "*")
    else:
        left = "" if kind in "+-" else "^" if kind == "^" else "*"
        right = "*" if kind in "+-*" else "^"
        text = wording(parts[0], names, left) + kind + wording(parts[1], names, right)
    loose = kind in ("+", "-", "negative")
    return f"({text})" if within == "^" or (loose and within) else text

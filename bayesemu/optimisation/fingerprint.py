"""What a study's folder remembers of its simulator, so as to notice a change.

It is a hash for the function's code, and one for each value and helper that the code refers to.
Installed packages count by name alone, and files or programs that the function calls not at all.
"""

import dis
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

DEEPEST = 12
# Of a larger array only the shape counts, and of a longer list only the start.
MOST_VALUES = 2**22
MOST_ITEMS = 10_000
_PLAIN = (Number, str, bytes, PurePath, range, type(None))


def fingerprint(simulator: Any) -> dict[str, str]:
    """Return the hashes, by the names of the variables that lead to them."""
    hashes = dict[str, Any]()
    for name, content in _contents(simulator, "", (), {}, 0):
        hashes.setdefault(name or "its code", hashlib.sha256()).update(content)
    return {name: each.hexdigest()[:16] for name, each in hashes.items()}


def _is_installed(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    in_library = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
    return package != "__main__" and (
        in_library or package in {"bayesemu", *sys.stdlib_module_names}
    )


def _instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    """Bytecode has no comments or line numbers, and is known even where the source is not."""
    for each in dis.get_instructions(code):
        if isinstance(each.argval, CodeType):
            yield from _instructions(each.argval)
        elif isinstance(each.argval, frozenset):
            yield each.opname, sorted(map(repr, each.argval))
        elif each.opname not in ("NOP", "EXTENDED_ARG"):
            yield each.opname, None if each.opcode in dis.hasjrel else each.argval


def _references(function: FunctionType, steps: list[tuple[str, Any]]) -> dict[str, Any]:
    """Collect the defaults, and the outer variables that the code reads."""
    found = {
        name: function.__globals__[name]
        for operation, name in steps
        if operation == "LOAD_GLOBAL" and name in function.__globals__
    }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        found[name] = None if cell == type(cell)() else cell.cell_contents
    arguments = inspect.signature(function, follow_wrapped=False).parameters
    return found | {
        name: each.default for name, each in arguments.items() if each.default is not each.empty
    }


def _contents(
    value: Any, name: str, attributes: tuple[str, ...], seen: dict[int, Any], depth: int
) -> Iterator[tuple[str, bytes]]:
    """`attributes` are those that the referring code reads. Each object is `seen` only once."""
    if isinstance(value, _PLAIN):
        yield name, repr(value).encode()
        return
    if (id(value) in seen and not isinstance(value, ModuleType)) or depth > DEEPEST:
        return
    seen[id(value)] = value
    within: Mapping[Any, Any] = {}
    items: Any = ()
    if isinstance(value, np.ndarray | np.generic | pd.DataFrame | pd.Series | xr.DataArray):
        array = np.asarray(value if value.size <= MOST_VALUES else value.shape)
        yield name, repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    elif isinstance(value, Mapping | list | tuple):
        items = [*(value.items() if isinstance(value, Mapping) else value)][:MOST_ITEMS]
        yield name, b"%d" % len(value)
    elif isinstance(value, partial):
        items = [value.func]
        within = {f"argument {at}": each for at, each in enumerate(value.args, 1)} | value.keywords
    elif isinstance(value, MethodType):
        items = value.__func__, value.__self__
    elif isinstance(value, ModuleType):
        own = {} if _is_installed(value.__name__) else vars(value)
        within = {each: own[each] for each in attributes if each in own}
    elif _is_installed(getattr(value, "__module__", type(value).__module__)):
        yield name, getattr(value, "__qualname__", type(value).__qualname__).encode()
    elif isinstance(value, FunctionType):
        steps = [*_instructions(value.__code__)]
        yield name, repr(steps).encode()
        attributes = tuple(each for step, each in steps if step in ("LOAD_ATTR", "LOAD_METHOD"))
        within = _references(value, steps)
    else:
        own = getattr(value, "__dict__", {})
        within = {key: each for key, each in own.items() if key[0] != "_" or callable(each)}
        items = value.__bases__ if isinstance(value, type) else [type(value)]
    for each in items:
        yield from _contents(each, name, attributes, seen, depth + 1)
    for key, each in [*within.items()]:
        yield from _contents(each, f"{name}.{key}" if name else key, attributes, seen, depth + 1)

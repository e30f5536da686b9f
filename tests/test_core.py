"""The core stays small, and every class can do all that it inherits."""

import ast
import inspect

from bayesemu.posterior.posterior import Posterior
from tests.test_layers import TREES


def test_a_posterior_has_few_methods():
    assert len([name for name, _ in inspect.getmembers(Posterior) if name[0] != "_"]) <= 12


def refusals(tree):
    """The methods that only say that they should not have been called."""
    return [
        f"{cls.name}.{method.name}"
        for cls in ast.walk(tree)
        if isinstance(cls, ast.ClassDef)
        for method in cls.body
        if isinstance(method, ast.FunctionDef)
        and isinstance(method.body[-1], ast.Raise)
        and ast.unparse(method.body[-1].exc).startswith(("AssertionError", "NotImplementedError"))
    ]


def test_no_class_refuses_a_method():
    assert [name for tree in TREES.values() for name in refusals(tree)] == []
    assert refusals(ast.parse("class A:\n def b(self): raise NotImplementedError")) == ["A.b"]

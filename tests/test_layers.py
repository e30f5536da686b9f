"""Imports run one way, and no layer reaches into another."""

import ast
from collections import Counter, defaultdict

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from tests.conftest import ROOT

# Each may use those of earlier steps. Those within a step stand beside each other.
STEPS = [
    ["errors", "compilation", "display", "rules"],
    ["runtime", "limits"],
    ["numerics", "data"],
    ["io", "kernels", "inference", "distributions"],
    ["solvers"],
    ["process"],
    ["fits"],
    ["posterior"],
    ["validation"],
    ["emulator"],
    ["design", "simulators"],
    ["zoo", "observations"],
    ["misfit"],
    ["calibration", "matching", "migrations"],
    ["analysis"],
    ["choice", "datasets", "loading", "parts", "plots"],
    ["report", "sklearn", "optimisation"],
    ["cli"],
    ["__main__"],
]
STEP_OF = {layer: at for at, step in enumerate(STEPS) for layer in step}
TREES = {
    ".".join(path.relative_to(ROOT / "bayesemu").with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text())
    for path in (ROOT / "bayesemu").rglob("*.py")
    if path != ROOT / "bayesemu" / "__init__.py"
}
NAMED_TUPLES = {"_replace", "_asdict", "_fields"}


def layer(module):
    return module.partition(".")[0]


def imports(tree):
    """Each module and name, also of imports inside functions or only for types."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found = [(each.name, "") for each in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            found = [(node.module, each.name) for each in node.names]
        else:
            continue
        for module, name in found:
            if module.partition(".")[0] == "bayesemu":
                whole = f"{module}.{name}".removeprefix("bayesemu.")
                own = whole if whole in TREES else module.partition(".")[2]
                yield from [(own, name)] if own else []


def circles(trees):
    names, edges = list(trees), np.zeros((len(trees),) * 2)
    for at, tree in enumerate(trees.values()):
        edges[at, [names.index(module) for module, _ in imports(tree)]] = 1
    groups = defaultdict(set)
    for name, group in zip(names, connected_components(edges, connection="strong")[1], strict=True):
        groups[group].add(name)
    return [group for group in groups.values() if len(group) > 1]


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLES


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "id", None) or getattr(node, "attr", None)


def trespasses(trees):
    """A class may use what it inherits. Any other underscored name must be of one layer alone."""
    owners = defaultdict(set)
    for module, tree in trees.items():
        for name in defined(tree):
            owners[name].add(layer(module))
    for module, tree in trees.items():
        yield from (f"{module}: {name}" for _, name in imports(tree) if is_private(name))
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr):
                inherited = ast.unparse(node.value) in ("self", "cls", "super()")
                # The standard library's own are nobody's.
                if not inherited and owners[node.attr] and layer(module) not in owners[node.attr]:
                    yield f"{module}: {ast.unparse(node)}"
            elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
                name = getattr(node.args[1], "value", None)
                if isinstance(name, str) and is_private(name):
                    yield f"{module}: {ast.unparse(node)}"


def test_a_layer_imports_only_from_those_before_it():
    wrong = [
        (module, used)
        for module, tree in TREES.items()
        for used, _ in imports(tree)
        if layer(used) != layer(module) and STEP_OF[layer(used)] >= STEP_OF[layer(module)]
    ]
    assert wrong == []


def test_the_only_circle_is_that_of_model_and_emulator():
    assert circles(TREES) == [{"emulator.model", "emulator.emulator"}]


def test_no_layer_reads_the_underscored_names_of_another():
    assert list(trespasses(TREES)) == []


@pytest.mark.parametrize(
    "code",
    [
        "emulator._posterior",
        "self.model._domains()",
        "hasattr(emulator, '_runs')",
        "from bayesemu.numerics.gaussian import _inverse",
    ],
)
def test_a_trespass_would_be_seen(code):
    assert len(list(trespasses(TREES | {"plots.new": ast.parse(code)}))) == 1


def test_a_circle_would_be_seen():
    backwards = ast.parse("def later():\n    from bayesemu.validation import verdict")
    assert len(circles(TREES | {"validation.scoring": backwards})) == 2


def test_an_answer_knows_only_the_predictive_distribution_of_an_emulator():
    """A comparison of models is no answer from one, and needs their draws."""
    answering = {"observations", "misfit", "calibration", "matching", "analysis", "design"}
    reaching = {
        module
        for module, tree in TREES.items()
        for used, name in imports(tree)
        if layer(module) in {*answering, "optimisation"}
        and (name == "posterior_of" or layer(used) in ("posterior", "fits", "zoo"))
        and used != "posterior.predictive"
    }
    assert reaching == {"analysis.comparison"}


def test_a_class_name_has_one_meaning():
    classes = Counter(
        node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in classes.items() if count > 1] == []

"""The public names, and the code in the docs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import nbformat
import pytest

import bayesemu as be
from bayesemu.cli.demo import TRUTH
from bayesemu.zoo import MODELS
from tests import notebooks, pages, short_fits
from tests.cases import inputs, scalar
from tests.conftest import ROOT

PAGES = [
    page
    for page in pages.PAGES
    if "```python" in page.read_text() and page.stem not in ("api", "tutorial")  # Tested below.
]
SHORTEN = inspect.getsource(short_fits) + "shorten()"


@pytest.fixture
def short_chains(monkeypatch):
    short_fits.shorten(monkeypatch.setattr)


@pytest.mark.xdist_group("t-process")
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_the_chains_of_the_docs_are_short(short_chains):
    sizes = be.TProcess().fit(inputs(), scalar(inputs())).parameters.sizes
    assert (sizes["chain"], sizes["draw"]) == (2, 100)


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", pages.PAGES, ids=name_of)
def test_a_page_has_no_code_that_is_not_run(page):
    """A card's `py` block is the model's own source, which `tests/zoo` compares with it."""
    text = page.read_text()
    left = set(re.findall(r"^```(\w+)", pages.BLOCK.sub("", text), re.MULTILINE))
    assert left <= ({"py"} if "models" in page.parts else set())
    assert "```python" in text or not pages.BLOCK.search(text)


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text()
    for name in be.__all__:
        assert getattr(be, name) and re.search(rf"`(be\.)?{name}\b", reference), name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_code_in_the_docs_runs(page, short_chains, tmp_path):
    renewed, names = pages.run(page, tmp_path)
    assert "be" in names
    # A stored output may be only a warning, and those are ignored here.
    assert renewed.count("```text") <= page.read_text().count("```text"), "Store the outputs."


@pytest.mark.parametrize("path", notebooks.NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_light_and_with_their_pictures(path):
    assert notebooks.pictures(nbformat.read(path, as_version=4)) > 0
    assert path.stat().st_size < 500_000


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    notebooks.NOTEBOOKS,
    ids=lambda path: path.stem,
)
def test_notebooks_run_and_draw_their_pictures(path, tmp_path, monkeypatch, request):
    if re.search("be.datasets|BAYESEMU_DATA", path.read_text()):
        monkeypatch.setenv("BAYESEMU_DATA", str(request.getfixturevalue("data").resolve()))
    for name in ("JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    stored = notebooks.pictures(nbformat.read(path, as_version=4))
    assert notebooks.pictures(notebooks.executed(path, SHORTEN)) == stored


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_the_tutorial(tmp_path):
    renewed, found = pages.run(ROOT / "docs/tutorial.md", tmp_path)
    printed = dict(re.findall(r"^\$ bayesemu (\w+)([^$]*?)^(?=\$|```)", renewed, re.MULTILINE))
    assert len(printed) == 8 and "No fault found" in printed["validate"]
    for name, truth in TRUTH.items():
        *_, low, _, high = re.search(rf"{name} .*", printed["calibrate"])[0].split()
        assert float(low) < truth < float(high)
    drawn = {path.name for path in tmp_path.glob("pictures/*")}
    written = re.findall(r"^\$ .* (\w+\.png)", renewed, re.MULTILINE)
    assert {*re.findall(r"\(pictures/(\w+\.png)", renewed)} == drawn == {"series.png", *written}
    actual = found["truth"].sel(output="temperature", time=2000).item()
    assert found["low"] < actual < found["high"] < found["low"] + 0.2


def public():
    """Each function, class and method, by its name."""
    found = {name: getattr(be, name) for name in [*be.__all__, "sklearn"]}
    for name, module in [*found.items()]:
        if inspect.ismodule(module):
            found |= {f"{name}.{each}": getattr(module, each) for each in module.__all__}
    found |= {model._emulator.__name__: model._emulator for model in MODELS.values()}
    for name, kind in [*found.items()]:
        # A copy of a model only builds its `parts`. Their methods are ours, and may change.
        has_methods = inspect.isclass(kind) and not name.startswith("parts.")
        for member in vars(kind) if has_methods else ():
            if not member.startswith("_") and inspect.isroutine(getattr(kind, member)):
                found[f"{name}.{member}"] = getattr(kind, member)
    return {
        name: each
        for name, each in found.items()
        if callable(each) and not name.endswith("_request")
    }  # scikit-learn adds those.


def undocumented(function):
    """The arguments that its docstring lacks, and its result if that is lacking too."""
    text, signature = inspect.getdoc(function) or "", inspect.signature(function)
    listed = re.search(r"^Args:\n((?: .*\n?)*)", text, re.MULTILINE)
    named = re.findall(r"^    \**(\w+): \S", listed[1] if listed else "", re.MULTILINE)
    lacking = [
        name for name in signature.parameters if name not in {"self", *named} and name[0] != "_"
    ]
    returns = not inspect.isclass(function) and signature.return_annotation not in (None, "None")
    return lacking + ["Returns"] * (returns and "Returns:" not in text)


def test_the_check_sees_an_undocumented_argument():
    def function(a, b) -> int:
        return a + b

    function.__doc__ = "Words.\n\nArgs:\n    a: One.\n        b: is only mentioned."
    assert undocumented(function) == ["b", "Returns"]


def test_every_public_name_documents_its_arguments_and_has_an_example():
    results = (be.Emulator, be.Prediction, be.Validation, be.Verdict, be.Match, Exception)
    for name, each in public().items():
        if not (inspect.isclass(each) and issubclass(each, results)):  # Users do not call those.
            assert undocumented(each) == [], name
        assert ">>> " in inspect.getdoc(each) or "EmulatorRegressor." in name, name
    listed = re.findall(r"::: bayesemu\.(\w+)", (ROOT / "docs/api.md").read_text())
    assert {*be.__all__} <= {*listed}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesemu.EmulatorWarning")
def test_the_examples_in_docstrings_run(short_chains, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = pages.run(ROOT / "docs/api.md", tmp_path)[1]
    examples = {
        "".join(one.source for one in parsed if not one.options)  # Those that download are skipped.
        for parsed in (
            doctest.DocTestParser().get_examples(inspect.getdoc(each)) for each in public().values()
        )
    }
    assert len(examples) > 100
    for example in sorted(examples):
        exec(example, dict(names))
        plt.close("all")

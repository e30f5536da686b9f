"""Run the code of the manual's pages, and store its results: python -m tests.pages [PAGE ...]

A page's blocks run in order, in one empty folder.

- `python` is executed, and what it prints is stored in a `text` block after it.
- `console` has commands after "$ ", and what they print is stored beneath each.
- `sh` has commands whose output is not shown. Only those of bayesemu are run.
- `csv title="name.csv"` is written to that file.

A picture straight after a block is the figure that it drew, or the file of that name that it wrote.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt

from bayesemu.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("models/*/*.md"))]
BLOCK = re.compile(
    r'^```(?P<kind>python|console|sh|csv)(?: title="(?P<file>[^"]+)")?\n(?P<code>.*?)^```\n'
    r"(?P<output>\n```text\n.*?^```\n)?"
    r"(?P<link>\n!\[[^\]]*\]\((?P<picture>[^)]+)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


def _command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program != "bayesemu":
        return subprocess.check_output([program, *arguments], text=True)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            main(arguments)
        except SystemExit as stopped:
            assert not stopped.code, line
    return printed.getvalue()


def _python(code, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed, jax.enable_x64(False):
        exec(code, names)
    return printed.getvalue()


def _renewed(block, names, pictures):
    """Run one block, and return its text with what it printed."""
    kind, code, output = block["kind"], block["code"], ""
    if kind == "csv":
        Path(block["file"]).write_text(code)
    elif kind == "sh":
        for line in re.findall(r"^bayesemu .*", code, re.MULTILINE):
            _command(line)
    elif kind == "console":
        lines = re.findall(r"^\$ (.*)", code, re.MULTILINE)
        code = "".join(f"$ {line}\n{_command(line)}" for line in lines)
    elif printed := _python(code, names):
        output = f"\n```text\n{printed}```\n"
    if block["picture"]:
        target = pictures / block["picture"]
        target.parent.mkdir(parents=True, exist_ok=True)
        if kind == "python":
            assert plt.get_fignums(), f"Nothing drew {target.name}."
            plt.savefig(target, dpi=80)
        else:
            shutil.copy(target.name, target)
    plt.close("all")
    text = f"{block[0].splitlines()[0]}\n{code}```\n{output}{block['link'] or ''}"
    return re.sub(r" +$", "", text, flags=re.MULTILINE)


def run(page, pictures):
    """Return the page with fresh outputs, and its variables. Its links lead from `pictures`."""
    names = {"__name__": "page"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return BLOCK.sub(lambda block: _renewed(block, names, pictures), page.read_text()), names


if __name__ == "__main__":
    warnings.showwarning = lambda message, *rest: print(f"Warning: {message}")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        page.write_text(run(page, page.parent)[0])

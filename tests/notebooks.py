"""Run the notebooks and store their outputs: python -m tests.notebooks [NAME ...]"""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
# Small pictures keep the files light, and a warning need not say where the package is installed.
SETTINGS = """
import warnings
warnings.filterwarnings("ignore", "IProgress not found")
warnings.formatwarning = lambda message, *rest: f"Warning: {message}\\n"
%config InlineBackend.rc = {"figure.dpi": 64}
"""


def is_progress_bar(output):
    return output.get("name") == "stderr" and output["text"].startswith("\r")


def executed(path, first=""):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETTINGS + first))
    resources = {"metadata": {"path": str(path.parent)}}
    NotebookClient(notebook, resources=resources, record_timing=False).execute()
    del notebook.cells[0]
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [each for each in cell.outputs if not is_progress_bar(each)]
    return notebook


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


if __name__ == "__main__":
    for path in NOTEBOOKS:
        if path.stem in sys.argv[1:] or not sys.argv[1:]:
            nbformat.write(executed(path), path)

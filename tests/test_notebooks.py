import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT


def figures(notebook):
    outputs = (out for cell in notebook.cells for out in cell.get("outputs", []))
    return sum("image/png" in out.get("data", {}) for out in outputs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem
)
def test_notebook_runs_at_a_reduced_size(path):
    notebook = nbformat.read(path, 4)
    stored = figures(notebook)
    for cell in notebook.cells:
        cell.source += "\n" + cell.metadata.get("quick", "")
    NotebookClient(notebook, timeout=600).execute()
    assert figures(notebook) == stored > 0

import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """What the notebooks need of a fresh clone, which has no saved fits."""
    folder = tmp_path_factory.mktemp("clone")
    for name in ("notebooks", "models", "docs/figures"):
        shutil.copytree(ROOT / name, folder / name)
    return folder


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) == 12


@each_notebook
def test_committed_outputs_come_from_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert not [
        each for each in outputs(notebook) if each.output_type == "error" or each.get("name") == "stderr"
    ]
    assert figures(notebook) > 0
    assert path.stat().st_size < 1_000_000
    assert str(ROOT) not in path.read_text(encoding="utf-8")


@pytest.mark.notebooks
@pytest.mark.usefixtures("shared")
@each_notebook
def test_runs_at_a_reduced_size_and_draws_its_figures(path, clone, monkeypatch):
    monkeypatch.setenv("BAYES_OUSSM_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)  # The kernel then draws into the notebook.
    notebook = nbformat.read(path, as_version=4)
    committed = figures(notebook)
    NotebookClient(notebook, timeout=600).execute(cwd=clone / "notebooks")
    assert figures(notebook) >= committed

"""The manual's code and the notebooks run as a user would run them, and its links lead somewhere."""

import functools
import re
import tomllib
import types
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import qbjax as qb

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "notebooks" / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES += sorted((ROOT / "benchmarks").rglob("*.md"))
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
STRICT = "import warnings, qbjax\nwarnings.simplefilter('error', qbjax.QbjaxWarning)\nqbjax.configure()\n"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_the_code_runs_without_a_warning(page, tmp_path, monkeypatch):
    """In this process, which has many of its programs already."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(qb, "configure", functools.partial(qb.configure, cpu_devices=2))
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "file",  # the bundled study has been compiled with optimisation
    [
        pytest.param(file, id=file.stem, marks=[pytest.mark.optimised] * ("frictions" in file.stem))
        for file in NOTEBOOKS
    ],
)
def test_a_notebook_runs_and_draws_the_plots_that_it_was_saved_with(file, tmp_path, monkeypatch):
    def plots(notebook):
        return [sum("image/png" in x.get("data", {}) for x in cell.get("outputs", [])) for cell in notebook.cells]

    monkeypatch.setenv("QBJAX_QUICK", "1")
    notebook = nbformat.read(file, 4)
    saved = plots(notebook)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(STRICT))
    nbclient.NotebookClient(notebook, timeout=None, resources={"metadata": {"path": tmp_path}}).execute()
    assert plots(notebook)[1:] == saved
    assert sum(saved)


def test_every_notebook_can_be_shrunk():
    assert len(NOTEBOOKS) == sum("QBJAX_QUICK" in file.read_text(encoding="utf-8") for file in NOTEBOOKS) > 0


def test_the_study_files_are_toml():
    assert all(tomllib.loads(block) for page in PAGES for block in blocks(page, "toml"))


def test_links_lead_to_files_and_headings():
    def anchors(file):
        titles = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]

    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)


def test_the_api_page_names_everything():
    names = set(qb.__all__).union(*(x.__all__ for n in qb.__all__ if isinstance(x := getattr(qb, n), types.ModuleType)))
    assert names <= set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))

"""Every Python example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient
from support.marks import slow

from causaldose.core.registry import REGISTRY

ROOT = Path(__file__).parents[2]
outputs = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "outputs.py")))
PAGES = [page for page in outputs.PAGES if outputs.CODE.search(page.read_text(encoding="utf-8"))]
NOTEBOOK = outputs.TUTORIAL.with_suffix(".ipynb")
MODULES = [
    ".".join(path.relative_to(ROOT / "src").with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "src").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(REGISTRY, "local", {})
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [PAGES[0], *map(slow, PAGES[1:])], ids=lambda page: page.name)
def test_page(page):
    outputs.run(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_has_its_outputs_and_pictures(page):
    """Digits differ between machines, so they are not compared."""
    text, remedy = page.read_text(encoding="utf-8"), "Run: python docs/outputs.py"
    assert all(printed.strip() for printed in outputs.OUTPUT.findall(text)), remedy
    assert all((page.parent / name).is_file() for name in outputs.PICTURE.findall(text)), remedy


def test_the_notebook_is_the_tutorial():
    made = outputs.notebook(outputs.TUTORIAL)
    assert NOTEBOOK.read_text(encoding="utf-8") == made, "Run: python docs/outputs.py"


@slow
def test_the_notebook_runs_in_jupyter_and_shows_each_picture_with_no_warning(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    book = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(book)
    NotebookClient(book, timeout=300).execute()
    shown = [each for cell in book.cells for each in cell.get("outputs", ())]
    pictures = outputs.PICTURE.findall(outputs.TUTORIAL.read_text(encoding="utf-8"))
    assert sum("image/png" in each.get("data", ()) for each in shown) == len(pictures)
    assert not [each for each in shown if "Warning" in each.get("text", "")]


def test_an_output_holds_what_was_printed_and_each_warning(tmp_path):
    block = "```python\nimport warnings\nwarnings.warn('Careful.')\nprint(6 * 7)\n```\n\n"
    marked = block + "<!-- output -->\n\n```text\n{}```\n\n" + block
    page = tmp_path / "page.md"
    page.write_text(marked.format("stale\n"))
    done = outputs.run(page)
    assert done.text == marked.format("UserWarning: Careful.\n42\n")
    assert done.unshown == ["page.md:13: UserWarning: Careful."]


@pytest.mark.parametrize(
    ("mark", "fault"),
    [
        ("<!-- output -->\n\n```text\n```", "printed nothing"),
        ("<!-- picture -->\n\n![A curve](curve.png)", "drew nothing"),
        ("<!-- output -->\n```text\n```", "mistyped"),
    ],
)
def test_a_mark_that_cannot_be_filled_is_an_error(tmp_path, mark, fault):
    page = tmp_path / "page.md"
    page.write_text(f"```python\npass\n```\n\n{mark}\n")
    with pytest.raises(ValueError, match=fault):
        outputs.run(page)


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    result = doctest.testmod(importlib.import_module(name))
    assert result.attempted
    assert not result.failed

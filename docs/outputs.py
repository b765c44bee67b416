"""Runs the manual's examples, and puts what they print and draw into the pages.

`python docs/outputs.py [PAGE ...]` refreshes those pages, or else all of them and the README.
A page's `python` blocks share a namespace and a scratch folder. Two marks, each followed by a blank
line, ask for the results of the last `python` or `sh` block above them:

- `<!-- output -->`, before a `text` block: what it printed, with its warnings;
- `<!-- picture -->`, before `![what it shows](images/NAME.png)`: the last figure that it drew.

An `sh` block is run only if its output is asked for. The tutorial's notebook is made from its page.
"""

import contextlib
import io
import json
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import types
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

from causaldose.core.registry import REGISTRY

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"

CODE = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
OUTPUT = re.compile(r"^<!-- output -->\n\n```text\n(.*?)^```", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"^<!-- picture -->\n\n!\[.*\]\((\S+\.png)\)", re.MULTILINE)
MARK = re.compile(r"<!--\s*(?:output|picture)\b")

_COLUMNS = 96
_PIXELS_AN_INCH, _LEAST_WIDTH = 120, 720


class Run(NamedTuple):
    text: str  # the page, with fresh outputs
    pictures: dict[Path, Figure]
    unshown: list[str]  # the warnings of blocks whose output the page leaves out


def run(page: Path) -> Run:
    """Run a page's examples. No file of the manual is changed."""
    text = page.read_text(encoding="utf-8")
    blocks, script = list(CODE.finditer(text)), types.ModuleType("example")
    ends = [block.start() for block in blocks[1:]] + [len(text)]
    outputs, pictures, unshown = [], {}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), _isolated(script):
        for block, end in zip(blocks, ends, strict=False):
            output = OUTPUT.search(text, block.end(), end)
            picture = PICTURE.search(text, block.end(), end)
            line = text.count("\n", 0, block.start(2))
            if block[1] == "sh":
                printed, warned, figures = _shell(block[2]) if output else "", [], []
            else:  # blank lines in front make a traceback point at the page's own line
                code = compile("\n" * line + block[2], str(page), "exec")
                printed, warned, figures = _python(code, script)
            if output and not printed.strip():
                raise ValueError(f"{page.name}:{line}: the block printed nothing.")
            if picture and not figures:
                raise ValueError(f"{page.name}:{line}: the block drew nothing.")
            if output:
                outputs.append((*output.span(1), _wrapped(printed)))
            else:
                unshown += [f"{page.name}:{line}: {each}" for each in warned]
            if picture:
                pictures[page.parent / picture[1]] = figures[-1]
    if len(MARK.findall(text)) != len(outputs) + len(pictures):
        raise ValueError(f"{page.name}: a mark is mistyped, or has no block of its own.")
    for start, stop, printed in reversed(outputs):
        text = text[:start] + printed + text[stop:]
    return Run(text, pictures, unshown)


def notebook(page: Path) -> str:
    """The page as a Jupyter notebook that has not been run."""
    text = PICTURE.sub("", OUTPUT.sub("", page.read_text(encoding="utf-8")))
    cells = []
    for k, part in enumerate(re.split(r"^```python\n(.*?)^```", text, flags=CODE.flags)):
        code = {"cell_type": "code", "execution_count": None, "outputs": []}
        kind = code if k % 2 else {"cell_type": "markdown"}
        if lines := part.strip().splitlines(keepends=True):
            cells.append({**kind, "id": f"cell-{k}", "metadata": {}, "source": lines})
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    book = {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(book, indent=1, ensure_ascii=False) + "\n"


@contextlib.contextmanager
def _isolated(script: types.ModuleType):
    """Keep a page's classes, components and figures from the next page."""
    sys.modules[script.__name__] = script
    try:
        with mock.patch.object(REGISTRY, "local", {}):
            yield
    finally:
        del sys.modules[script.__name__]
        plt.close("all")


def _python(code: types.CodeType, script: types.ModuleType) -> tuple[str, list[str], list[Figure]]:
    """What a block prints, warns of and draws."""
    printed, warned, figures, create = io.StringIO(), [], [], Figure.__init__

    def show(message, category, *_):
        warned.append(f"{category.__name__}: {message}")
        print(warned[-1])

    def record(figure, *args, **options):
        create(figure, *args, **options)
        figures.append(figure)

    with (
        contextlib.redirect_stdout(printed),
        warnings.catch_warnings(),
        mock.patch.object(Figure, "__init__", record),
    ):
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show
        exec(code, vars(script))
    return printed.getvalue(), warned, figures


def _shell(commands: str) -> str:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["sh", "-ec", commands],
        env=os.environ | {"PATH": path, "COLUMNS": str(_COLUMNS), "NO_COLOR": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    if done.returncode:
        raise RuntimeError(f"{commands}failed:\n{done.stdout}")
    return done.stdout


def _wrapped(printed: str) -> str:
    """The text, with long lines of prose folded. The rows of a table stay whole."""
    lines = [line.rstrip() for line in printed.strip("\n").splitlines()]
    fold = textwrap.TextWrapper(_COLUMNS, break_long_words=False, break_on_hyphens=False).fill
    return "".join(f"{x if '  ' in x.strip() or x.startswith('|') else fold(x)}\n" for x in lines)


def _save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which weighs about a third of one in full color."""
    full = io.BytesIO()
    figure.savefig(
        full, format="png", dpi=max(_PIXELS_AN_INCH, _LEAST_WIDTH / figure.get_figwidth())
    )
    image = Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    image.save(path, optimize=True)


def main(pages: list[Path]) -> None:
    os.environ["CAUSALDOSE_PLUGINS"] = "none"  # as in the tests
    plt.switch_backend("agg")
    unshown = []
    for page in pages:
        done = run(page)
        page.write_text(done.text, encoding="utf-8")
        for path, figure in done.pictures.items():
            _save(figure, path)
        if page == TUTORIAL:
            page.with_suffix(".ipynb").write_text(notebook(page), encoding="utf-8")
        unshown += done.unshown
    if unshown:
        sys.exit("\n".join(["These blocks warn, so mark their output:", *unshown]))


if __name__ == "__main__":
    main([Path(name).resolve() for name in sys.argv[1:]] or PAGES)

"""The API reference describes every built-in component, under the name that users give."""

import runpy
from pathlib import Path

import causaldose
from causaldose.core.registry import REGISTRY

DOCS = Path(__file__).parents[2] / "docs"


def test_every_built_in_has_an_entry():
    expand = runpy.run_path(str(DOCS / "components.py"))["on_page_markdown"]
    page = expand((DOCS / "api.md").read_text("utf-8"))
    assert page.count("\n#### ") == len(REGISTRY.entries())
    assert "`monotone(direction='either', n_bins=20)`" in page
    assert "- `n_bins`:\n    At most about this many bins." in page


def test_every_public_name_has_an_entry():
    page = (DOCS / "api.md").read_text("utf-8")
    names = [name for name in causaldose.__all__ if not name.startswith("_")]
    assert [name for name in names if f"::: causaldose.{name}\n" not in page] == []

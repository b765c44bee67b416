"""The API reference describes every public name, built-in component, hook, trait and check."""

import runpy
from pathlib import Path
from typing import get_args

import pytest

import causaldose
import causaldose.plugin
import causaldose.study
from causaldose.core.component import Component, Trait
from causaldose.core.hooks import KINDS
from causaldose.core.registry import REGISTRY
from causaldose.core.sample import DESIGNS
from causaldose.study import spec
from causaldose.testing.run import CHECKS

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(scope="module")
def page():
    expand = runpy.run_path(str(DOCS / "components.py"))["on_page_markdown"]
    return expand((DOCS / "api.md").read_text("utf-8"))


def absent(names, text, marks):
    """The names that the text lacks between these marks, wherever its lines break."""
    return [name for name in names if f"{marks}{name}{marks}" not in " ".join(text.split())]


def test_every_built_in_has_an_entry(page):
    assert page.count("\n#### ") == len(REGISTRY.entries())
    assert "`monotone(direction='either', n_bins=20)`" in page
    assert "- `n_bins`:\n    At most about this many bins." in page


def test_every_check_is_listed_with_its_rule(page):
    assert not absent({check.__name__ for own in CHECKS.values() for check in own}, page, "`")
    assert "| `pickles` | The component can be sent to a worker process. |" in page


def test_every_hook_design_and_trait_is_described():
    assert not absent([kind.hook for kind in KINDS.values()], causaldose.plugin.__doc__, "`")
    assert not absent(DESIGNS, causaldose.plugin.__doc__, '"')
    # That trait changes nothing. It is accepted only so that older plugins still load.
    assert absent(get_args(Trait), Component.declares.__doc__, '"') == ["adds log links"]


def test_every_key_of_a_study_is_described():
    keys = [*spec._REQUIRED, *spec._OPTIONAL, *spec._METHOD_KEYS]
    assert not absent(keys, causaldose.study.__doc__, "`")


def test_every_public_name_has_an_entry(page):
    names = [name for name in causaldose.__all__ if not name.startswith("_")]
    assert [name for name in names if f"::: causaldose.{name}\n" not in page] == []

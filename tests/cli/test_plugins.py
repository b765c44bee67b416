import functools
import json

import attrs
import pytest
from support.plugins import SIGNS, isolated_site
from typer.testing import CliRunner

import causaldose as cd
from causaldose.cli import app
from causaldose.core.hooks import KINDS


@pytest.fixture(autouse=True)
def site(tmp_path):
    with isolated_site(tmp_path / "site") as site:
        yield site


def run(*flags):
    result = CliRunner().invoke(app, ["plugins", *flags])
    assert result.exit_code == 0, result.output
    return result


def test_every_built_in_is_described():
    components = json.loads(run("--json").stdout)["components"]
    assert {row["kind"] for row in components} == set(KINDS)
    assert all(row["description"] and row["version"] == cd.__version__ for row in components)


def test_text_shows_name_origin_description_and_parameters(site):
    site.install("good")
    section = run().stdout.partition("\nbootstrap\n")[2].partition("\n\n")[0]
    assert " ".join(section.split()).endswith("signs [good 1.2] Random signs. (size=1.0)")


def test_json_stays_clean_beside_chatty_and_broken_plugins(site):
    site.install("good", SIGNS + "print('hello')")
    site.install("bad", "1 / 0")
    result = run("--json")
    listing = json.loads(result.stdout)
    assert {
        "kind": "bootstrap",
        "name": "signs",
        "parameters": ["size=1.0"],
        "description": "Random signs.",
        "distribution": "good",
        "version": "1.2",
    } in listing["components"]
    assert [problem["plugin"] for problem in listing["problems"]] == ["bad"]
    assert "plugin bad: It failed to load: ZeroDivisionError" in result.stderr


def test_a_clash_is_reported(site):
    site.install("one")
    site.install("two")
    assert "claimed by one and two" in run().stderr


def test_a_plugins_text_is_inert(site):
    site.install("good", SIGNS.replace("Random signs.", r"\x1b[2J [bold]"))
    assert r"\x1b[2J [bold]" in run().stdout


def test_odd_factories_are_listed():
    @attrs.frozen
    class Odd:
        """Has odd defaults."""

        size: int = 1
        made: list = attrs.Factory(list)

    cd.register("folds", "odd", functools.partial(Odd, size=2))
    cd.register("folds", "compiled", dict)
    text = " ".join(run().stdout.split())
    assert "odd [this program] Has odd defaults. (size=2, made=...)" in text
    assert "(*args, **kwargs)" in text

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support.plugins import isolated_site
from typer.testing import CliRunner

from causaldose.cli import app
from causaldose.core.hooks import KINDS
from causaldose.testing import check_component


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    with isolated_site(tmp_path / "site") as site:
        yield site


def new(name, kind="bootstrap"):
    return CliRunner().invoke(app, ["new-plugin", "--kind", kind, "--", name])


def install(site, folder):
    project = tomllib.loads(Path(folder, "pyproject.toml").read_text())["project"]
    shutil.copytree(Path(folder, "src"), site.folder, dirs_exist_ok=True)
    [(name, module)] = project["entry-points"]["causaldose"].items()
    site.install(project["name"], None, points=f"{name} = {module}")


def tree():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_passes_its_checks_unedited(site, kind):
    result = new("my-own", kind)
    assert result.exit_code == 0
    assert "pip install -e './my-own[test]'" in result.stdout
    install(site, "my-own")
    assert check_component(kind, "causaldose-my-own:my-own")["runs_in_an_analysis"] == "passed"


def test_what_it_writes_is_tidy():
    pytest.importorskip("ruff")
    for kind in KINDS:
        new(f"my-{kind}", kind)
    for command in (["check", "--select", "E,F,W,I,B"], ["format", "--check"]):
        ruff = [sys.executable, "-m", "ruff", *command, "--no-cache", "."]
        result = subprocess.run(ruff, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout


@pytest.mark.parametrize(
    ("name", "component"),
    [
        ("causaldose-mine", "mine"),
        ("My_Own.v2", "My_Own.v2"),
        ("class", "class"),
        ("None", "None"),
        ("numpy", "numpy"),
        ("some where/deep/mine", "mine"),
    ],
)
def test_awkward_names_give_working_packages(site, name, component):
    assert new(name).exit_code == 0
    install(site, name)
    assert check_component("bootstrap", component)["has_mean_zero"] == "passed"


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        *[
            (name, "folds", "cannot name a plugin")
            for name in ["2fast", "a b", "dosé", "a--b", "a-", "-a", 'a"b', "..", "a" * 41]
        ],
        ("sobolev", "function-class", "causaldose has the function class 'sobolev'"),
        ("causaldose-One_Step", "estimator", "is taken"),
        ("mine", "fold", "Did you mean 'folds'"),
    ],
)
def test_a_bad_name_or_kind_writes_nothing(name, kind, message):
    result = new(name, kind)
    assert (result.exit_code, tree()) == (2, {})
    assert message in result.stderr


def test_it_will_not_displace_an_installed_plugin(site):
    site.install("causaldose-mine")
    assert "causaldose-mine has the bootstrap 'signs'" in new("mine", "folds").stderr


def test_an_empty_folder_is_filled(monkeypatch):
    Path("mine").mkdir()
    monkeypatch.chdir("mine")
    assert new(".").exit_code == 0
    assert Path("src/causaldose_mine/component.py").is_file()


@pytest.mark.parametrize("existing", ["mine", "mine/.hidden", "mine/pyproject.toml"])
def test_nothing_is_overwritten(existing):
    Path(existing).parent.mkdir(exist_ok=True)
    Path(existing).write_text("precious")
    before, result = tree(), new("mine")
    assert (result.exit_code, tree()) == (2, before)
    assert "already exists" in result.stderr


def test_a_failed_write_leaves_nothing(monkeypatch):
    real = Path.open

    def full_disk(path, mode="r", *args, **kwargs):
        if mode == "x" and path.name == "component.py":
            raise OSError(28, "No space left on device", str(path))
        return real(path, mode, *args, **kwargs)

    monkeypatch.setattr(Path, "open", full_disk)
    result = new("mine")
    assert (result.exit_code, tree()) == (2, {})
    assert "No space left" in result.stderr

"""The examples and commands in the manuals of every release still run."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support.marks import slow
from support.tables import table
from typer.testing import CliRunner

from causaldose.cli import app
from causaldose.core.registry import REGISTRY

FILES = Path(__file__).with_name("0.1.0")
PAGES = {
    f"{path.parent.name}/{section.split()[0]}": section
    for path in sorted(FILES.parent.glob("*/examples.md"))
    for section in re.split(r"^## ", path.read_text("utf-8"), flags=re.MULTILINE)[1:]
}
QUICK = {"0.1.0/files", "0.1.0/function-classes"}

pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(REGISTRY, "local", {})
    yield
    plt.close("all")


def run(command):
    result = CliRunner().invoke(app, shlex.split(command))
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.parametrize("page", [x if x in QUICK else slow(x) for x in PAGES])
def test_a_page_runs(page):
    blocks, names = re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL), {}
    assert blocks
    for block in blocks:
        exec(block, names)


@pytest.mark.slow
def test_analyze_runs():
    trial = table().set_axis(["weight_change", "dose", "age", "sex"], axis=1)
    trial.assign(sex=1 * (trial.sex > 0), site=np.arange(len(trial)) % 4).to_csv("trial.csv")
    run(
        "analyze trial.csv --outcome weight_change --exposure dose --covariates age,sex,site "
        "--categorical site --seed 0 --report trial.html"
    )
    assert "weight_change" in Path("trial.html").read_text("utf-8")


def test_compare_runs():
    table().to_csv("data.csv")
    shown = run(
        "compare data.csv --outcome y --exposure a --covariates w1,w2 "
        "--function-classes indicator,adaptive"
    )
    assert "indicator" in shown


@pytest.mark.slow
def test_study_runs():
    shutil.copy(FILES / "manual.toml", "power.toml")
    assert "oracle kappa" in run("study power.toml --replicates 1 --jobs 1")
    assert Path("power-results/report.html").exists()


def test_new_plugin_and_plugins_run():
    run("new-plugin bumps --kind function-class")
    assert Path("bumps/pyproject.toml").exists()
    assert "adaptive" in run("plugins")

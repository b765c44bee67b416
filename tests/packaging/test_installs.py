"""Real wheels, installed by pip into one clean environment and run outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from causaldose.core.hooks import KINDS

pytestmark = pytest.mark.packaging

ROOT = Path(__file__).parents[2]
# The flags that put each to work in an analysis. Those without any rely on their own tests.
PLUGINS = {
    "causaldose-attributable": [],
    "causaldose-cate": [],
    "causaldose-comparators": ["--method", "drdr", "--band-method", "local-linear"],
    "causaldose-example": ["--function-class", "bumps", "--estimator", "hajek"],
    "causaldose-mixtures": [],
    "causaldose-shapes": ["--function-class", "convex", "--estimator", "tmle"],
    "causaldose-xgboost": ["--outcome-learner", "xgboost", "--exposure-learner", "xgboost"],
}
_NOT_INHERITED = ("CAUSALDOSE_", "PYTHON", "PYTEST_", "VIRTUAL_ENV")


class Environment:
    def __init__(self, folder):
        self.folder = folder
        self.scripts = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
        self.variables = {k: v for k, v in os.environ.items() if not k.startswith(_NOT_INHERITED)}

    def run(self, program, *arguments):
        command = [self.scripts / program, *arguments]
        done = subprocess.run(
            command, cwd=self.folder, env=self.variables, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
        return done.stdout

    def pip(self, *arguments):
        return self.run("python", "-m", "pip", *arguments)

    def wheel(self, source):
        """Build by way of the source archive, so that a file left out of either is missed."""
        output = self.folder / "wheels" / source.name
        self.run("python", "-m", "build", "--no-isolation", "--outdir", output, source)
        [wheel] = output.glob("*.whl")
        return wheel

    @contextmanager
    def having(self, names, *arguments):
        self.pip("install", *arguments)
        try:
            yield
        finally:
            self.pip("uninstall", "--yes", *names)

    def listing(self):
        listing = json.loads(self.run("causaldose", "plugins", "--json"))
        assert listing["problems"] == []
        return {(row["distribution"], row["kind"], row["name"]) for row in listing["components"]}

    def analyze(self, *flags):
        columns = ["--outcome", "y", "--exposure", "a", "--covariates", "w"]
        arguments = ["analyze", "data.csv", *columns, "--seed", "0", "--json", "-", *flags]
        result = json.loads(self.run("causaldose", *arguments))
        assert result["test"]["pvalue"] < 0.01
        assert np.all(np.less(result["band"]["lower"], result["band"]["upper"]))
        return result


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    clean = Environment(tmp_path_factory.mktemp("clean"))
    subprocess.run([sys.executable, "-m", "venv", clean.folder / "venv"], check=True)
    clean.pip("install", "--no-compile", "build", "editables", "hatchling", "pytest")
    clean.core = clean.wheel(ROOT)
    clean.pip("install", "--no-compile", clean.core)
    w, noise, error = np.random.default_rng(0).standard_normal((3, 400))
    a = w / 2 + noise
    table = np.column_stack([a + w + error, a, w])
    np.savetxt(clean.folder / "data.csv", table, delimiter=",", header="y,a,w", comments="")
    clean.built_in, clean.default = clean.listing(), clean.analyze()
    return clean


def test_the_core_wheel_runs_on_its_own(clean):
    assert {distribution for distribution, _, _ in clean.built_in} == {"causaldose"}
    location = clean.run("python", "-c", "import causaldose; print(causaldose.__file__)")
    assert Path(location.strip()).resolve().is_relative_to(clean.folder.resolve())
    clean.analyze("--report", "report.html")
    assert "</html>" in (clean.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", PLUGINS)
def test_a_plugin_wheel_installs_passes_its_tests_and_uninstalls(clean, name):
    source = ROOT / "plugins" / name
    tests = shutil.copytree(source / "tests", clean.folder / "tests" / name)
    with clean.having([name], clean.wheel(source)):
        assert {distribution for distribution, _, _ in clean.listing() - clean.built_in} == {name}
        clean.run("pytest", tests)
        if PLUGINS[name]:
            assert f'"{name}": "' in json.dumps(clean.analyze(*PLUGINS[name]))
        assert clean.analyze()["test"] == clean.default["test"]
    assert clean.listing() == clean.built_in
    assert clean.analyze()["test"] == clean.default["test"]


def test_every_plugin_in_the_repository_is_covered():
    assert {path.parent.name for path in ROOT.glob("plugins/*/pyproject.toml")} == set(PLUGINS)


def test_each_kinds_scaffold_installs_and_passes_unedited(clean):
    arguments = ["--no-build-isolation"]
    for kind in KINDS:
        clean.run("causaldose", "new-plugin", f"my-{kind}", "--kind", kind)
        # One as its author would install it, the rest as a user would.
        arguments += ["-e", f"./my-{kind}[test]"] if kind == "function-class" else [f"./my-{kind}"]
    with clean.having([f"causaldose-my-{kind}" for kind in KINDS], *arguments):
        added = {(f"causaldose-my-{kind}", kind, f"my-{kind}") for kind in KINDS}
        assert clean.listing() - clean.built_in == added
        clean.run("pytest", *(f"my-{kind}/tests" for kind in KINDS))


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="This is not a git checkout.")
def test_the_last_commit_installs_from_git(clean):
    url, example = f"git+{ROOT.resolve().as_uri()}", "causaldose-example"
    clean.pip("uninstall", "--yes", "causaldose")
    try:
        with clean.having(["causaldose", example], url, f"{url}#subdirectory=plugins/{example}"):
            clean.analyze()
            clean.analyze(*PLUGINS[example])
    finally:
        clean.pip("install", clean.core)

"""Release 0.1.0's plugins, and what each release's `new-plugin` wrote, run unchanged.

Never edit the copies beside this file.
"""

import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support.plugins import isolated_site

import causaldose as cd
from causaldose.plugin import resolve
from causaldose.testing import check_component

HERE = Path(__file__).parent
MODULES = ("causaldose_example", "causaldose_shapes")
# What release 0.1.0 gave for `numbers()`.
RELEASED = {
    "test": [0.249138711, 0.32],
    "linear": [0.2692702887, 0.226],
    "lower": [-1.222285653, -0.8488442796, -1.026226872],
    "upper": [0.8075369271, 0.7948643851, 1.364370361],
}


def numbers():
    w, noise, error = np.random.default_rng(0).standard_normal((3, 300))
    dose = 0.5 * w + noise
    fit = cd.fit(
        outcome=0.2 * np.sin(2 * dose) + w + error,
        exposure=dose,
        covariates=w[:, None],
        outcome_learner="glm",
        exposure_learner="normal",
        folds="thinned(n_folds=3, max_units=150)",
        repeats=1,
        grid=20,
        max_ratio=20,
        rng=1,
    )
    shared = {"function_class": "bumps", "bootstrap": "bayesian", "n_resamples": 499}
    test = fit.test(estimator="hajek", **shared)
    linear = fit.test(estimator="one-step", null="linear", **shared)
    band = fit.band(estimator="one-step", at=[-1, 0, 1], roughness=2000, **shared)
    return {
        "test": [test.statistic, test.pvalue],
        "linear": [linear.statistic, linear.pvalue],
        "lower": band.lower.tolist(),
        "upper": band.upper.tolist(),
    }


@pytest.fixture(scope="module", autouse=True)
def _installed(tmp_path_factory):
    with isolated_site(tmp_path_factory.mktemp("released") / "site") as site:
        for module in MODULES:
            shutil.copytree(HERE / module, site.folder / module)
            site.install(module.replace("_", "-"), None, version="0.1.0")
        resolve("function-class", "bumps")
        assert all(Path(sys.modules[x].__file__).is_relative_to(site.folder) for x in MODULES)
        yield


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("function-class", "bumps"),
        ("folds", "thinned"),
        ("estimator", "hajek"),
        ("bootstrap", "bayesian"),
    ],
)
def test_it_conforms(kind, name):
    assert check_component(kind, f"causaldose-example:{name}")["runs_in_an_analysis"] == "passed"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["convex", "concave", "gaussian-kernel", "matern(nu=2.5)"])
def test_a_shape_conforms(name):
    verdicts = check_component("function-class", f"causaldose-shapes:{name}")
    assert verdicts["runs_in_an_analysis"] == "passed"


@pytest.mark.parametrize("path", sorted(HERE.glob("scaffolds/*.py")), ids=lambda path: path.stem)
def test_a_scaffold_conforms(path):
    (made,) = (value for name, value in runpy.run_path(path).items() if name.startswith("My"))
    assert check_component(path.stem.replace("_", "-"), made())["runs_in_an_analysis"] == "passed"


def test_it_gives_the_released_numbers():
    for name, found in numbers().items():
        # A band's limits come from an iterative solver.
        tolerance = 1e-3 if name in ("lower", "upper") else 1e-7
        assert found == pytest.approx(RELEASED[name], rel=tolerance), name

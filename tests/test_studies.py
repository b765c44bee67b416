"""A small seeded part of the calibration studies. `make studies` runs them whole."""

import runpy
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.plugins import isolated_site

import causaldose as cd
from causaldose.study import run_study
from causaldose.study.plan import Schedule
from causaldose.study.spec import read_study

ROOT = Path(__file__).parents[1]
FILES = sorted((ROOT / "studies").glob("*.toml"))


def read(path):
    return tomllib.loads(path.read_text(encoding="utf-8"))


def test_each_study_names_only_what_exists(tmp_path):
    with isolated_site(tmp_path / "site") as site:
        site.install_project(ROOT / "plugins" / "causaldose-comparators")
        for path in FILES:
            assert len(Schedule.of(read_study(path)).cases) >= len(read(path)["scenarios"])


@pytest.mark.slow
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_each_study_runs(path, tmp_path):
    study = read(path)
    n = 300 if path.stem == "subgroups" else 100  # a subgroup needs 40 rows
    small = study | {"sample_sizes": [n], "replicates": 1}
    with isolated_site(tmp_path / "site") as site:
        site.install_project(ROOT / "plugins" / "causaldose-comparators")
        summary = run_study(small, output=tmp_path / "out", n_jobs=1).summary
    assert len(summary.groupby(["scenario", "method"])) == len(study["scenarios"]) * len(
        study["methods"]
    )
    assert not summary["failures"].any()


@pytest.mark.slow
def test_the_defaults_withstand_nonlinear_confounding_that_linear_models_do_not(tmp_path):
    linear = {"outcome_learner": "glm", "exposure_learner": "normal", "max_ratio": 20}
    study = {
        "seed": 1,
        "replicates": 40,
        "sample_sizes": [500],
        "scenarios": ["nonlinear"],
        "methods": [
            {"label": "default", "test": {}, "band": {}},
            {"label": "linear", "fit": linear, "test": {}},
        ],
    }
    summary = run_study(study, output=tmp_path / "out", n_jobs=1).summary.set_index("method")
    assert summary.loc["default", "rejection_rate"] <= 0.2
    assert summary.loc["default", "coverage"] >= 0.85
    assert summary.loc["linear", "rejection_rate"] >= 0.8


@pytest.mark.slow
def test_the_study_of_effects_runs(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "studies")
    monkeypatch.delenv("CAUSALDOSE_PUBLIC_DATA", raising=False)
    study = runpy.run_path(ROOT / "studies" / "effects.py")
    study["main"](2, tmp_path)
    summary = pd.read_csv(tmp_path / "summary.csv").groupby("measure").mean(numeric_only=True)
    assert summary.loc[["slope", "subgroups"], "coverage"].min() >= 0.7
    assert summary.loc["bounds", "slope_bound"] >= summary.loc["bounds", "slope_naive"]


@pytest.mark.slow
def test_a_published_design_has_its_known_curve_and_resumes(tmp_path, monkeypatch):
    measured = runpy.run_path(ROOT / "studies" / "published.py")["measured"]
    study = measured.__globals__
    monkeypatch.setitem(study, "KEPT", tmp_path)
    doses = pd.Series([0.1, 1, 5]).to_numpy()
    known = doses + 2 / (1 + doses) ** 3
    assert study["true_curve"]("hirano-imbens")(doses) == pytest.approx(known, abs=0.01)
    assert [measured("hal-curve", count)["replicates"] for count in (1, 2, 2)] == [1, 2, 2]


@pytest.mark.filterwarnings("ignore:The paper's band")
def test_the_papers_band_as_its_study_writes_it_out_is_the_packages():
    study = runpy.run_path(ROOT / "studies" / "paper_bands.py")
    sample = study["SCENARIO"].draw(400, np.random.default_rng(0))
    data = {"outcome": sample.outcome, "exposure": sample.dose, "covariates": sample.covariates}
    fit = cd.fit(**data, recipe="paper", outcome_learner="glm", exposure_learner="normal", rng=0)
    own, written = fit.band(), fit.band(method=study["Frozen"]())
    assert written.lower == pytest.approx(own.lower, abs=0.01)
    assert written.upper == pytest.approx(own.upper, abs=0.01)

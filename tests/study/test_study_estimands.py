"""A study measures any estimand against a truth that is known another way."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from causaldose import OptionError
from causaldose.plugin import Quantities, Sample, mean
from causaldose.study import load_study, run_study
from causaldose.study.summary import summary_text

QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "folds": 2, "grid": 10}


@pytest.fixture(autouse=True)
def _small_population(monkeypatch):
    monkeypatch.setattr("causaldose.study.manifest._TRUTH_ROWS", 20_000)
    monkeypatch.setattr("causaldose.study.truth._LEARNED_ROWS", 2_000)


def study(scenario, estimand, replicates=1, fit=None, **options):
    method = {
        "label": "m",
        "fit": QUICK | (fit or {}),
        "estimate": {"estimand": estimand, **options},
    }
    sizes = {"replicates": replicates, "sample_sizes": [200]}
    return {"seed": 1, **sizes, "scenarios": [scenario], "methods": [method]}


class Undeclared:
    """A standard normal dose, whose slope is 1 + w. Its curve is the dose itself."""

    def draw(self, n, rng):
        w, own, noise = rng.standard_normal((3, n))
        dose = 0.6 * w + 0.8 * own
        return Sample(outcome=dose * (1 + w) + noise, dose=dose, covariates=w[:, None])

    def curve(self, dose):
        return dose


class WithMean(Undeclared):
    def outcome_mean(self, dose, covariates):
        return dose * (1 + covariates[:, 0])


class Told(WithMean):
    def true_value(self, estimand):
        return {"slope": 1.0, "shift(add=1)": [1.0, 2.0]}.get(estimand.label)


class Spread:
    def estimate(self, regressions):
        squares = regressions.sample.outcome**2
        return Quantities(estimate=mean(squares, regressions.sample.weights), influence=squares)


class MeanAboveZero:
    def estimate(self, regressions):
        high = regressions.sample.covariates[:, 0] > 0
        return regressions.debiased(lambda q: high * q(0.0))


EXCESS = norm.pdf(0)  # the mean of max(A, 0)


@pytest.mark.parametrize(
    ("scenario", "estimand", "true", "source"),
    [
        # The mean of (1 + W) max(A, 0) is that of max(A, 0), and 0.6 / 2.
        (WithMean(), "shift(at_most=0)", -EXCESS - 0.3, "outcome_mean, on 20,000 rows"),
        (Told(), "shift(at_most=0)", -EXCESS - 0.3, "outcome_mean"),
        (Told(), "slope", 1.0, "true_value"),
        ("predictable-dose(effect=2)", "shift(at_most=0)", -2 * EXCESS, "curve"),
        ("predictable-dose(effect=1, shape='quadratic')", "shift(multiply=0.5)", -0.75, "curve"),
        ("hidden-confounder(0.5, outcome_share=0.3, dose_share=0.3)", "slope", 0.5, "learners"),
        ("panel(effect=0.5)", "slope", 0.5, "learners"),
        ("missing-covariates", "shift(add=0.5)", 0, "missing covariates at their means"),
    ],
)
def test_the_truth_agrees_with_a_formula(run, scenario, estimand, true, source):
    (row,) = run(study(scenario, estimand)).estimates.itertuples()
    assert row.truth == pytest.approx(true, abs=4 * row.truth_se + 1e-3)
    assert row.truth_se < 0.015
    assert source in row.truth_source


def test_each_subgroup_has_its_own_truth(run):
    found = run(study("subgroups(difference=2)", "shift(add=0.1)", by="w0")).estimates
    assert list(found["truth"]) == pytest.approx([-0.1, 0.1], abs=1e-3)
    assert [name.split(":")[0] for name in found["name"]] == ["w0 = 0", "w0 = 1"]


def test_the_truth_is_that_of_the_rows_analyzed(run):
    asked = study("predictable-dose(1)", "shift(multiply=0.5)", fit={"exposure_range": [0, np.inf]})
    assert run(asked).estimates["truth"][0] == pytest.approx(-EXCESS, abs=0.015)


@pytest.mark.parametrize(
    ("scenario", "estimand", "message"),
    [
        (Undeclared(), "shift(add=1)", "true value is unknown.*effect_varies = False"),
        ("panel(effect=1, variant='binary')", "shift(add=1)", "true value is unknown"),
        (WithMean(), Spread(), "depends on the outcome's noise, so.*true_value"),
        ("heavy-tails", MeanAboveZero(), "the covariates' own part"),
        ("heavy-tails", "shfit(add=1)", "Did you mean 'shift'"),
    ],
)
def test_no_truth_is_assumed(run, scenario, estimand, message):
    with pytest.raises(OptionError, match=message):
        run(study(scenario, estimand))


def test_a_truth_of_the_wrong_size_fails_the_replicate(run):
    result = run(study(Told(), "shift(add=1)"))
    assert "gave 1 numbers, and has 2 true values" in result.replicates["errors"][0]
    assert result.estimates.empty


def test_the_measures_follow_from_the_replicates(run):
    result = run(study(Told(), "slope", replicates=12, level=0.5))
    each, (row,) = result.replicates, result.estimates.itertuples()
    covered = (each["lower"] <= 1) & (each["upper"] >= 1)
    assert 0 < row.coverage == covered.mean() < 1
    assert list(each["estimate_covered"]) == list(covered)
    assert row.bias == pytest.approx(each["estimate"].mean() - 1)
    assert row.bias_se == pytest.approx(each["estimate"].sem())
    assert row.rmse == pytest.approx(np.sqrt(np.mean((each["estimate"] - 1) ** 2)))
    assert row.width == pytest.approx((each["upper"] - each["lower"]).mean())
    assert np.isnan(row.simultaneous_coverage)


def test_several_numbers_reach_the_files_and_resume(tmp_path):
    asked = study("predictable-dose(1)", "shift(at_most=[0, 1, 9])", replicates=2)
    run_study(asked, output=tmp_path, n_jobs=1)
    result = run_study(asked, output=tmp_path, n_jobs=1, replicates=4)
    table = pd.read_csv(tmp_path / "estimates.csv")
    assert list(table["name"]) == ["at_most=0", "at_most=1", "at_most=9"]
    assert list(table["estimates"]) == [4] * 3
    assert (table["simultaneous_width"] > table["width"])[:2].all()
    assert table["coverage"][2] == 1  # no one is moved, so it is exactly 0
    assert set(table["simultaneous_coverage"]) == {result.replicates["estimate_covered"].mean()}
    for shown in (summary_text(load_study(tmp_path)), (tmp_path / "report.html").read_text()):
        assert all(x in shown for x in ("at_most=1", "Joint coverage", "curve, on 20,000 rows"))
    with pytest.raises(OptionError, match=r"estimate\.estimand was"):
        run_study(study("predictable-dose(1)", "shift(add=1)"), output=tmp_path, n_jobs=1)


def test_levels_that_share_a_true_value_each_show_it(tmp_path, monkeypatch):
    monkeypatch.setattr("causaldose.study.run.write_outputs", lambda *_: None)
    asked = study("paper('{shape}', 0)", "shift(add=1)") | {
        "factors": {"shape": ["linear", "step"]}
    }
    result = run_study(asked, output=tmp_path, n_jobs=1)
    assert result.estimates["truth"].nunique() == 1
    rows = summary_text(result).partition("True values")[2].splitlines()
    assert [row.split()[0] for row in rows if "outcome_mean" in row] == ["linear", "step"]

"""A plugin's test or band works wherever a built-in one does, and is blamed for its faults."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support.plugins import isolated_site
from support.studies import design, method
from support.tables import QUICK_FLAGS, quick_fit, table
from typer.testing import CliRunner

import causaldose as cd
from causaldose.cli import app
from causaldose.plugin import Decision, Envelope, Scores, mean
from causaldose.study import run_study

SOURCE = '''
import numpy as np
from causaldose.plugin import Decision, Envelope, hookimpl

class Formula:
    """Gives the least that a test may."""
    def test(self, inquiry, null):
        return Decision(statistic=2.5, pvalue=0.0123)

class Drawn:
    uses = {"n_resamples"}
    def test(self, inquiry, null):
        draws = inquiry.rng.random(inquiry.n_resamples)
        return Decision(
            statistic=2.5, pvalue=0.0123, null_distribution=draws, member="a", details={"h": [1]}
        )

class Bare:
    """Gives the least that a band may."""
    targets = {"centered"}
    def band(self, inquiry, target):
        return Envelope(estimate=target.doses, lower=target.doses - 2, upper=target.doses + 2)

class Full(Bare):
    uses = {"roughness", "span"}
    def band(self, inquiry, target):
        a = target.doses
        return Envelope(
            estimate=a, lower=a - 2, upper=a + 2, pointwise_lower=a - 1, pointwise_upper=a + 1,
            roughness=7, details={"low": np.float32(target.low)},
        )

@hookimpl
def causaldose_tests():
    return {"formula": Formula, "drawn": Drawn}

@hookimpl
def causaldose_bands():
    return {"bare": Bare, "full": Full}
'''
PAIRS = pytest.mark.parametrize(("test", "band"), [("formula", "bare"), ("drawn", "full")])


@pytest.fixture(scope="module", autouse=True)
def _installed(tmp_path_factory):
    with isolated_site(tmp_path_factory.mktemp("methods") / "site") as site:
        site.install("causaldose-theirs", SOURCE)
        yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return quick_fit()


class Returns:
    """A test and a band that give a fixed answer, or raise it."""

    def __init__(self, answer=None, **declared):
        vars(self).update({"answer": answer, "targets": {"centered"}} | declared)

    def test(self, inquiry, asked):
        if isinstance(self.answer, Exception):
            raise self.answer
        return self.answer

    band = test


def envelope(**changes):
    return Envelope(**{"estimate": [0, 0], "lower": [-1, -1], "upper": [1, 1], **changes})


@PAIRS
def test_an_analysis_is_shown_saved_and_reopened(fit, test, band, tmp_path):
    found = fit.analyze(method=test, band_method=band, n_resamples=99)
    assert found.test.pvalue == 0.0123
    assert len(found.test.null_distribution) == (99 if test == "drawn" else 0)
    assert found.band.upper == pytest.approx(found.band.dose + 2)
    assert found.provenance.distributions["causaldose-theirs"] == "1.2"

    found.save(tmp_path / "result.json")
    again = cd.load_result(tmp_path / "result.json")
    assert (again.to_dict(), again.summary()) == (found.to_dict(), found.summary())
    again.report(tmp_path / "report.html")
    assert "0.012" in found.summary()
    text = (tmp_path / "report.html").read_text("utf-8")
    assert all(word in text for word in ("0.012", test, band))
    for part in (found.test, found.band, found.diagnostics):
        assert not {"None", "nan"} & set(part.summary().replace(".", " ").split())
        json.dumps(part.to_dict(), allow_nan=False)
    assert again.test.plot().figure is not again.band.plot().figure
    if band == "full":
        assert again.band.pointwise_lower == pytest.approx(found.band.dose - 1)
    assert again.band.roughness == (7 if band == "full" else None)


@PAIRS
def test_the_command_line_writes_its_table(test, band, tmp_path):
    table().to_csv(tmp_path / "data.csv", index=False)
    columns = ["--outcome", "y", "--exposure", "a", "--covariates", "w1,w2", *QUICK_FLAGS]
    chosen = ["--method", test, "--band-method", band, "--csv", str(tmp_path / "band.csv")]
    result = CliRunner().invoke(app, ["analyze", str(tmp_path / "data.csv"), *columns, *chosen])
    assert result.exit_code == 0, result.output
    written = pd.read_csv(tmp_path / "band.csv")
    assert written["upper"].to_numpy() == pytest.approx(written["dose"] + 2)


@PAIRS
def test_a_study_scores_them(test, band, tmp_path):
    theirs = method(test={"method": test}, band={"method": band})
    rows = run_study(design(methods=[theirs]), output=tmp_path / "out", n_jobs=1).replicates
    assert list(rows["pvalue"]) == [0.0123] * 2
    assert rows.filter(like="width").to_numpy() == pytest.approx(4)


def test_compare_gives_each_test_the_options_that_it_uses(fit):
    tests = ["formula", "drawn", "supremum"]
    rows = fit.compare(["sobolev", "indicator"], method=tests, n_resamples=99)
    own = [fit.test(function_class=x, n_resamples=99).statistic for x in ("sobolev", "indicator")]
    assert list(rows["method"]) == [*tests, "supremum"]
    assert list(rows["statistic"]) == [2.5, 2.5, *own]


def test_a_bands_span_reaches_it(fit):
    low = fit.band(method="full", span=0.5).details["low"]
    assert np.mean(fit.nuisances.sample.dose < low) == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        ("test", {"method": "formula", "n_resamples": 99}, "'formula' does not use .*resamples"),
        ("test", {"method": "drawn", "estimator": "tmle"}, "'drawn' does not use .*estimator"),
        ("test", {"method": "drawn", "null": "linear"}, "cannot take the null 'linear'"),
        ("test", {"method": Returns(nulls={"given"})}, "to a function of the dose"),
        ("band", {"method": "bare", "roughness": 5}, "'bare' does not use .*roughness"),
        ("band", {"method": "bare", "span": 0.9}, "'bare' does not use .*span"),
        ("band", {"method": "full", "target": "slope"}, "cannot take the target 'slope'"),
        ("analyze", {"band_method": "bare", "roughness": 5}, "'bare' does not use"),
        (
            "analyze",
            {"method": "drawn", "band_method": "bare", "function_class": "sobolev"},
            "does not use .*class",
        ),
        ("compare", {"method": ["formula", "drawn"], "bootstrap": "mammen"}, "None of these"),
        ("compare", {"method": "formula", "function_classes": ["sobolev"]}, "None of these"),
        ("compare", {"method": []}, "no tests"),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(fit, call, options, message):
    with pytest.raises(cd.OptionError, match=message):
        getattr(fit, call)(**options)


@pytest.mark.parametrize(
    ("kind", "faulty", "message"),
    [
        ("test", Returns(KeyError("h")), "failed with KeyError"),
        ("test", Returns(0.03), "must return Decision"),
        ("test", Returns(Decision(statistic=1, pvalue=1.5)), "not from 0 to 1"),
        ("test", Returns(Decision(statistic=1, pvalue=np.nan)), "NaN"),
        ("test", Returns(Decision(statistic=[1, 2], pvalue=0.5)), "shape"),
        ("test", Returns(Decision(statistic=1, pvalue=1, null_distribution=[np.inf])), "draws"),
        ("test", Returns(Decision(statistic=1, pvalue=1, details={"f": len})), "details"),
        ("test", Returns(uses="estimator"), "must be a set"),
        ("test", Returns(uses=[["estimator"]]), "must be a set"),
        ("test", Returns(nulls=set()), "has no nulls"),
        ("band", Returns(ZeroDivisionError()), "failed with ZeroDivisionError"),
        ("band", Returns(None), "must return Envelope"),
        ("band", Returns(envelope(lower=[-1])), "shape"),
        ("band", Returns(envelope(upper=[1, -np.inf])), "infinite"),
        ("band", Returns(envelope(estimate=[0, 2])), "out of order"),
        ("band", Returns(envelope(pointwise_lower=[0, 0])), "both pointwise"),
        ("band", Returns(envelope(pointwise_lower=[0, 0], pointwise_upper=[0, 2])), "out of order"),
        ("band", Returns(envelope(roughness=-1)), "negative roughness"),
        ("band", Returns(targets={"median"}), "must be a set"),
    ],
)
def test_a_fault_is_blamed_on_its_method(fit, kind, faulty, message):
    options = {"at": [0, 1]} if kind == "band" else {}
    with pytest.raises(cd.PluginError, match=f"The {kind}[a-z ]* 'Returns' .*{message}"):
        getattr(fit, kind)(method=faulty, **options)


def test_a_band_for_a_risk_is_kept_between_0_and_1():
    risk = quick_fit(table().assign(y=lambda rows: rows["y"] > 0))
    wide = Returns(envelope(upper=[0.5, 2]), targets={"curve"})
    band = risk.band(method=wide, target="curve", at=[0, 1])
    assert (list(band.lower), list(band.upper)) == ([0, 0], [0.5, 1])


def test_a_difference_of_risks_is_kept_within_1():
    risk = quick_fit(table().assign(y=lambda rows: rows["y"] > 0))
    wide = Returns(envelope(lower=[-3, -0.5], upper=[0.5, 2]), targets={"centered"})
    band = risk.band(method=wide, at=[0, 1])
    assert (list(band.lower), list(band.upper)) == ([-1, -0.5], [0.5, 1])


class Tripled:
    """The one-step estimator of three times the curve."""

    def scores(self, nuisances, functions):
        terms = nuisances.pseudo_outcome[:, None] * functions.basis
        estimate = mean(terms, nuisances.sample.weights)
        return Scores(estimate=3 * estimate, influence=3 * nuisances.influence(functions.basis))


def test_the_band_and_the_effect_size_follow_the_estimator():
    fit = quick_fit(table().assign(y=lambda rows: rows["y"] + np.cos(2 * rows["a"])))
    options = {"function_class": "sobolev(kappa=1000)", "at": [-1, 1], "n_resamples": 199}
    usual, tripled = (fit.analyze(estimator=x, **options) for x in ("one-step", Tripled()))
    assert tripled.band.estimate == pytest.approx(3 * usual.band.estimate, rel=0.02)
    assert tripled.band.roughness == pytest.approx(9 * usual.band.roughness, rel=0.02)
    assert tripled.effect_size.estimate == pytest.approx(3 * usual.effect_size.estimate, rel=0.01)

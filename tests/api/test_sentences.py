"""A summary lists only the steps that bear on it, picks nothing from noise, and rounds no dose."""

import re

import pandas as pd
import pytest
from support.reports import reported
from support.tables import flowing, quick_fit, table

import causaldose as cd
from causaldose.render import words

FEW = {"n_resamples": 199}
STEPS = "truncate", "soft-cap", "second-order", "exposure learner"
pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")


def listing(result):
    """The first paragraph of the Method section."""
    return re.search(r"Method (Recipe: .*?seed: \d+\.)", flowing(result.summary()))[1]


QUESTIONS = {
    "shift": (lambda fit: fit.shift(add=0.3), "estimate"),
    "slope": (lambda fit: fit.estimate("slope"), "estimate"),
    "average slope": (lambda fit: fit.average_slope(), "estimate"),
    "sensitivity": (lambda fit: fit.sensitivity(benchmarks=[]), "estimate"),
    "no effect": (lambda fit: fit.test(null="no-effect", **FEW), "statistic"),
    "flat": (lambda fit: fit.test(**FEW), "statistic"),
}


@pytest.fixture(scope="module")
def fits():
    """A fit, and for each step another that differs only in that step."""
    steps = ["truncate(2)", "soft-cap", "second-order"]
    changed = {
        name: quick_fit(adjustments=[x for x in steps if not x.startswith(name)])
        for name in STEPS[:3]
    }
    changed["exposure learner"] = quick_fit(adjustments=steps, exposure_learner="kernel")
    return quick_fit(adjustments=steps), changed


@pytest.mark.parametrize("question", QUESTIONS)
def test_a_step_is_listed_just_if_it_changes_the_answer(fits, question):
    (ask, number), (fit, changed) = QUESTIONS[question], fits
    found = ask(fit)
    for step, other in changed.items():
        matters = getattr(ask(other), number) != getattr(found, number)
        assert (step in listing(found)) == matters, step


def test_steps_that_did_not_run_are_not_listed():
    data = table().assign(person=lambda x: x.index // 5)
    panel = quick_fit(data, covariates=[], fixed_effects=["person"]).test(**FEW)
    assert not re.search("adjustments|learner|folds", listing(panel))
    assert "adjustments: second-order;" in listing(quick_fit().additive().band(**FEW))
    unadjusted = quick_fit(covariates=[]).test(**FEW)
    assert "second-order" not in listing(unadjusted)
    assert "second-order was not applied" in flowing(unadjusted.summary())


def test_a_part_of_an_analysis_lists_what_it_would_alone(fits, tmp_path):
    fit = fits[0]
    fit.analyze(estimands=["shift(add=1)"], **FEW).save(tmp_path / "a.json")
    analysis = cd.load_result(tmp_path / "a.json")
    assert listing(analysis.test) == listing(fit.test(**FEW))
    assert listing(analysis.band) == listing(fit.band(**FEW))
    assert listing(analysis.effect_size) == listing(fit.effect_size(**FEW))
    assert listing(analysis.estimates[0]) == listing(fit.shift(add=1))
    assert re.search("test method.*band method.*function class", reported(analysis))


@pytest.mark.parametrize("typed", ["36.75", "2019.125", "123456.5", "0.1234567", "-1234.5678"])
def test_a_typed_dose_is_printed_in_full(fits, typed):
    data = fits[0].provenance.data
    assert words.dose(data, float(typed)) == words.quoted_dose(data, float(typed), 3) == typed


def test_only_computed_numbers_are_rounded(fits):
    assert words.dose(fits[0].provenance.data, 1 / 3) == "0.333333"
    assert words.span(102.25, 102.25) == "102.25"
    assert words.quoting("{cut}, {mean}", {"cut": 102.25, "mean": 1 / 3}) == "102.25, 0.333"


def test_an_empty_group_of_an_ordered_dose_is_named_by_labels():
    data = table()
    data["a"] = pd.qcut(data.a, 3, labels=["never", "rarely", "daily"])
    with pytest.raises(cd.OptionError, match="run from never to daily"):
        quick_fit(data).by_dose(groups=[7])

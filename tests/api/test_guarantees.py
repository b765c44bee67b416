"""The methods paragraph tells what is proved from what is only simulated."""

import re

import attrs
import numpy as np
import pytest
from support.tables import quick_fit, table

import causaldose as cd
from causaldose.plugin import Contents, Decision, Envelope

FEW = {"n_resamples": 199, "at": [-0.5, 0.5]}
pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")


def simulated(text):
    """The list of steps that the paragraph says are calibrated only by simulation."""
    found = re.search(r"calibrated only by simulation: (.*?)\.", text)
    return found[1] if found else ""


def test_the_default_owns_up_to_its_departures():
    text = quick_fit().analyze(**FEW).methods()
    for step in ("density ratios", "second-order", "ladder", "band's limits", "roughness"):
        assert simulated(text).count(step) == 1
    assert "Hudson et al. (2024, Theorem 1)" in text
    assert "does not cover cross-fitting" in text
    assert "inverts" not in text


def test_the_minimal_recipe_has_none(tmp_path):
    analysis = quick_fit(recipe="minimal").analyze(roughness=10, average_slope=True, **FEW)
    analysis.save(tmp_path / "a.json")
    text = cd.load_result(tmp_path / "a.json").methods()
    assert not simulated(text)
    assert "roughness, which was given as 10." in text
    for source in ("section 3.2", "section 2.2", "2024, Theorem 1", "2018, Theorem 4.1"):
        assert source in text


@pytest.mark.parametrize(
    ("fitting", "asked", "step"),
    [
        ({"weights": "k"}, {}, "the handling of weights"),
        ({"cluster": "g"}, {}, "the handling of clusters"),
        ({"max_ratio": 1.5}, {}, "the changes to the density ratios"),
        ({}, {"roughness": "auto"}, "the choice of the bound on roughness from the data"),
        ({}, {"null": "linear"}, "the test of this null hypothesis"),
        ({}, {"estimator": "tmle"}, ""),
        ({}, {"estimator": "tmle(path='weighted')"}, "the path of the targeting step"),
        ({}, {"additive": True}, "the estimate of one curve for everyone"),
        (
            {},
            {"function_class": "combine('adaptive', 'indicator')"},
            "the use of several classes at once and the ladder of functions",
        ),
    ],
)
def test_each_step_beyond_the_minimal_recipe_is_named(fitting, asked, step):
    data = table().assign(k=1 + np.arange(200) % 3 / 2, g=np.arange(200) // 4)
    fit = quick_fit(data, recipe="minimal", **fitting)
    assert simulated(fit.analyze(**{"roughness": 10, **FEW, **asked}).methods()) == step


def test_a_skipped_step_is_no_departure():
    text = quick_fit(exposure_learner="randomized").analyze(**FEW).methods()
    assert "second-order" not in text


def test_unsmoothed_limits_are_simulated_too():
    text = quick_fit(table().assign(a=np.arange(200) % 4)).analyze(n_resamples=199).methods()
    assert "the band's limits" in simulated(text)


@attrs.frozen
class Formula:
    methods_guarantee: object = "Roe (2001) proves its level."
    methods_departure: object = ""

    def test(self, inquiry, null):
        return Decision(statistic=1.0, pvalue=0.5)


class Wide:
    targets = frozenset({"centered"})

    def band(self, inquiry, target):
        zeros = np.zeros(len(target.doses))
        return Envelope(estimate=zeros, lower=zeros - 9, upper=zeros + 9)


def test_a_plugin_declares_its_own_and_borrows_none():
    fit = quick_fit(recipe="minimal")
    asked = {
        "method": Formula(methods_departure="a shortcut"),
        "band_method": Wide(),
        "estimator": "tmle",
    }
    text = fit.analyze(**asked, **FEW).methods()
    assert "Roe (2001) proves its level." in text
    assert simulated(text) == "a shortcut"
    # Only the effect's size used the estimator and the bootstrap, and the paragraph leaves it out.
    assert not re.search("Theorem|Rubin|bootstrap", text)
    with pytest.raises(cd.PluginError, match="has methods_guarantee = 3"):
        fit.test(method=Formula(3))


def test_a_plugin_may_have_a_departure_of_its_own():
    class Shifted:
        departure = 0.5

        def test(self, inquiry, null):
            return Decision(statistic=self.departure, pvalue=0.5)

    assert quick_fit().test(method=Shifted()).statistic == 0.5


def test_a_section_declares_its_own():
    class Note:
        methods_departure = "the note"

        def section(self, fit, context):
            return Contents(title="Note", values={"one": 1})

    analysis = quick_fit(recipe="minimal").analyze(roughness=10, sections=[Note()], **FEW)
    assert simulated(analysis.methods()) == "the note"


@pytest.mark.parametrize("asked", [{"average_slope": True}, {"null": "no-effect"}, {}])
@pytest.mark.parametrize("estimands", [[], ["slope"]])
def test_the_slope_is_cited_once_however_it_was_asked_for(asked, estimands):
    text = quick_fit().analyze(estimands=estimands, **asked, **FEW).methods()
    assert text.count("Robinson") == (2 if asked or estimands else 0)


def test_a_shift_names_the_estimator_that_its_design_used():
    fit, asked = quick_fit(), {"estimands": ["shift(add=-1)"], **FEW}
    weighted, additive = fit.analyze(**asked).methods(), fit.additive().analyze(**asked).methods()
    assert "balancing weights" in weighted
    assert weighted.count("Hirshberg") == 2
    assert "read from a spline" in additive
    assert not re.search("balancing|Hirshberg", additive)


def test_a_jump_is_called_a_jump():
    data = table(500)
    text = quick_fit(data.assign(y=data.y + 5 * (data.a > 0))).analyze(**FEW).methods()
    assert "The estimate has 1 jump found" in text

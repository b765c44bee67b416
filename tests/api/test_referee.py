"""What a referee reads: the headline, the one-screen summary, and a paper's names and words."""

import re

import attrs
import numpy as np
import pytest
from support.reports import reported
from support.tables import count_table, flowing, quick_fit, table

import causaldose as cd
from causaldose.api import outline
from causaldose.questions.band import findings

FEW = {"n_resamples": 199}
NAMES = {"xlabel": "Body mass index (kg/m²)", "ylabel": "Pressure (mmHg)"}


@pytest.fixture(scope="module")
def fit():
    return quick_fit(table(400))


@pytest.fixture(scope="module")
def risks():
    data = table(600).rename(columns={"w2": "age"})
    return quick_fit(data.assign(y=1 * (data.y > 0)))


def headline(analysis):
    return " ".join(outline.answer(analysis))


def quoted(analysis):
    """The first estimate of the headline, its limits and its dose."""
    found = re.search(
        r"is (\S+) \(95% simultaneous interval (\S+) to ([^\s;)]+)[^)]*\) at ([-\d.]*\d)",
        headline(analysis),
    )
    return [float(x) for x in found.groups()]


def test_the_headline_has_the_contrast_that_was_asked_for(risks):
    asked = {"target": "odds-ratio", "reference": 0, "at": [1], **FEW}
    analysis, band = risks.analyze(**asked), risks.band(**asked)
    assert "Compared with a at 0, the marginal odds ratio is" in headline(analysis)
    assert quoted(analysis) == pytest.approx(
        [*band.estimate, *band.lower, *band.upper, 1], rel=0.02
    )


def test_the_contrast_of_a_sensitivity_analysis_heads_it_and_is_saved(fit, tmp_path):
    fit.analyze(sensitivity=True, contrast=(-1, 0.5), benchmarks=[], **FEW).save(tmp_path / "a")
    band = fit.band(target="contrast", reference=-1, at=[0.5], **FEW)
    expected = [*band.estimate, *band.lower, *band.upper, 0.5]
    assert quoted(cd.load_result(tmp_path / "a")) == pytest.approx(expected, abs=0.006)


def test_the_outcome_has_no_say_in_the_doses_that_are_quoted():
    data, found = table(400), []
    for mean in (data.a, -(data.a**2), 0):
        band = quick_fit(data.assign(y=data.y - data.a + mean)).band(target="curve", **FEW)
        found.append(re.findall(r"\) at ([-\d.]*\d)", findings.of_doses(band)))
    assert found[0] == found[1] == found[2]
    assert np.array(found[0], dtype=float) == pytest.approx(data.a.quantile([0.1, 0.9]), abs=0.3)


def test_no_shape_is_told_without_evidence_of_an_effect():
    data = table(600, effect=0)
    analysis = quick_fit(data.assign(y=data.y + data.a**2)).analyze(**FEW)
    assert "the curve falls, then rises" in headline(analysis)
    weak = attrs.evolve(analysis, test=attrs.evolve(analysis.test, pvalue=0.2))
    assert not re.search("falls|rises", weak.summary() + reported(weak))


@pytest.mark.parametrize("null", ["flat", "linear"])
def test_both_pvalues_come_together_everywhere(fit, null, tmp_path):
    fit.analyze(null=null, **FEW).save(tmp_path / "a.json")
    analysis = cd.load_result(tmp_path / "a.json")
    assert analysis.pvalues == {x: fit.test(null=x, **FEW).pvalue for x in ("flat", "linear")}
    said = f"p = 0.005 for any effect, and p = {analysis.pvalues['linear']:.2g} for nonlinearity"
    for text in (analysis.summary(), analysis.methods(), analysis.to_markdown()):
        assert said in flowing(text)


def test_two_doses_have_no_test_of_nonlinearity():
    analysis = quick_fit(table().assign(a=lambda d: 1 * (d.a > 0))).analyze(**FEW)
    assert analysis.pvalues is None
    assert "nonlinearity" not in analysis.summary() + analysis.methods()


def test_the_summary_fits_a_screen_and_keeps_each_warning():
    with pytest.warns(cd.OverlapWarning):
        fit = quick_fit(table(400).assign(a=lambda d: d.a / 4 + d.w1))
    asked = {"target": "contrast", "reference": 0, "sections": ["best-dose('lowest')"]}
    analysis = fit.analyze(regression=True, **asked, **FEW)
    text = analysis.summary()
    assert len(text.splitlines()) < 40
    assert all(warning in flowing(text) for warning in analysis.provenance.warnings)
    assert "conventional regression's curve" in flowing(text)


def test_names_and_units_reach_every_part(fit, tmp_path):
    analysis = fit.analyze(by_dose=True, estimands=["shift(add=0.5)"], average_slope=True, **FEW)
    for text in (analysis.methods(**NAMES), analysis.to_markdown(**NAMES)):
        assert all(name in text for name in NAMES.values())
        assert not re.search(r"mean y\b|everyone's a\b|unit of a\b|\| a \|", text)
    analysis.report(tmp_path / "a.html", **NAMES)
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "changes with Body mass index" in page
    assert "exposure=&#39;a&#39;" in page  # the code must still run
    with pytest.raises(cd.OptionError, match="must be text"):
        analysis.methods(xlabel=3)


@pytest.mark.parametrize(
    ("label", "said"),
    [
        ("stroke", "how the probability of stroke would"),
        ("Risk of stroke", "how the Risk of stroke would"),
        ("Odds ratio", "how the chance that y is 1 would"),
    ],
)
def test_an_axis_label_is_not_mistaken_for_the_outcomes_name(risks, label, said):
    assert said in risks.analyze(**FEW).methods(ylabel=label)


def test_a_label_keeps_the_scale_of_per(risks):
    assert "Risk of stroke (per 100)" in risks.band(**FEW).to_markdown(
        per=100, ylabel="Risk of stroke"
    )
    rates = quick_fit(count_table(), person_time="t").band(**FEW)
    assert "the Stays per 1,000 years," in rates.to_markdown(
        per=1000, ylabel="Stays per 1,000 years"
    )


def test_a_paper_counts_participants_only_where_rows_are_people(fit, risks):
    assert "All 600 participants" in risks.analyze(**FEW).methods()
    assert not re.search(r"participant|\brows?\b", fit.analyze(**FEW).methods())
    data = table().rename(columns={"w2": "age"}).assign(g=np.arange(200) // 4)
    assert "All 200 observations" in quick_fit(data, fixed_effects=["g"]).analyze(**FEW).methods()


def test_a_censored_risk_is_a_cumulative_incidence():
    rng = np.random.default_rng(0)
    data = table(400).assign(years=rng.exponential(5, 400), died=rng.random(400) < 0.7)
    outcome = cd.TimeToEvent(time="years", event="died", horizon=3)
    text = quick_fit(data, outcome=outcome).analyze(**FEW).methods(ylabel="death")
    assert "the cumulative incidence of death within 3 years" in text


@pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
def test_only_the_models_and_steps_that_mattered_are_described():
    data = table(400)
    fit = quick_fit(data.assign(y=np.exp(data.a + data.w1)), outcome_learner="stack(['glm'])")
    analysis = fit.analyze(**FEW)
    weights = {x.learner: x.weight for x in analysis.diagnostics.learners}
    assert (weights["glm"], weights["glm, log link"]) == (0, 1)
    assert "all its weight to a log-linear model" in analysis.methods()
    assert "generalized linear" not in analysis.methods().partition("The dose was")[0]
    assert not re.search("truncation|capped", quick_fit(max_ratio=1000).analyze(**FEW).methods())
    assert "capped at 1.5" in quick_fit(max_ratio=1.5).analyze(**FEW).methods()


def test_a_shift_says_when_it_takes_a_heap_to_a_rare_dose(fit):
    data = table(600)
    heaped = quick_fit(data.assign(a=(4 * data.a).round().where(data.index % 3 > 0, 0)))
    assert "heaped, as at 0" in flowing(heaped.analyze(estimands=["shift(add=1)"], **FEW).summary())
    assert "heaped" not in heaped.shift(at_most=3).summary() + fit.shift(add=0.5).summary()

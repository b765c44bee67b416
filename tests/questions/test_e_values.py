"""E-values, against published values and a two-by-two table."""

import numpy as np
import pytest
from scipy import stats
from support.tables import count_table, quick_fit

import causaldose as cd
from causaldose.questions.sensitivity.e_values import e_value

pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
FEW = {"n_resamples": 199, "sensitivity": True, "benchmarks": []}


@pytest.fixture(scope="module")
def risks():
    y = np.concatenate([np.arange(1000) < k for k in (200, 210, 400)])
    return cd.fit(outcome=1 * y, exposure=np.repeat([0, 1, 2], 1000), rng=0)


def test_the_formula_gives_the_r_packages_values():
    # From the example of morie_e_value in the R package rmorie, which wraps EValue.
    assert [e_value(3.9), e_value(2.4)] == pytest.approx([7.263034, 4.23303])
    assert e_value(0.8) == pytest.approx(e_value(1.25))


@pytest.mark.parametrize("ratio", [1, 1.3, 10.73])
def test_a_confounder_of_that_strength_just_explains_the_ratio(ratio):
    strength = e_value(ratio)
    assert strength**2 / (2 * strength - 1) == pytest.approx(ratio)


@pytest.mark.parametrize("contrast", [(0, 2), (2, 0)])
def test_a_contrast_of_risks_has_those_of_its_table(risks, contrast):
    found = risks.sensitivity(contrast=contrast)
    limit = stats.contingency.relative_risk(400, 1000, 200, 1000).confidence_interval().low
    (values,) = found.e_values
    assert values.e_value == pytest.approx(2 + np.sqrt(2), rel=0.01)
    assert values.e_value_limit == pytest.approx(limit + np.sqrt(limit * (limit - 1)), rel=0.02)
    assert "E-value" in found.to_latex()


@pytest.mark.parametrize("target", ["ratio", "odds-ratio", "hazard-ratio"])
def test_an_analysis_of_any_ratio_has_the_risk_ratios(risks, target, tmp_path):
    analysis = risks.analyze(target=target, reference=0, **FEW)
    near, far = analysis.sensitivity.e_values
    assert (near.e_value_limit, far.ratio) == (1, pytest.approx(2, rel=0.01))
    assert "VanderWeele" in analysis.methods()
    analysis.save(tmp_path / "a.json")
    assert cd.load_result(tmp_path / "a.json").sensitivity.e_values == (near, far)


def test_they_are_for_the_doses_asked_for(risks):
    for asked in {"at": [2]}, {"contrast": (0, 2)}:
        analysis = risks.analyze(target="ratio", reference=0, **asked, **FEW)
        assert [(x.reference, x.dose) for x in analysis.sensitivity.e_values] == [(0, 2)]


def test_a_rate_has_them_and_a_mean_does_not():
    rates = quick_fit(count_table(), person_time="t")
    assert "rate ratio" in rates.sensitivity(contrast=(0, 10), benchmarks=[]).to_markdown()
    assert not quick_fit().sensitivity(contrast=(0, 1), benchmarks=[]).e_values

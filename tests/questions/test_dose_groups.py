"""The table of dose groups, against the textbook's intervals and tests."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import textbook
from support.tables import QUICK, flowing, quick_fit, table

import causaldose as cd

pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
LINES = ["estimate", "lower", "upper"]


def counted(events, sizes):
    """The default fit to so many events among so many people, at the doses 0, 1, 2 and so on."""
    y = np.concatenate([np.arange(n) < k for k, n in zip(events, sizes, strict=True)])
    return cd.fit(outcome=1 * y, exposure=np.repeat(np.arange(len(sizes)), sizes), rng=0)


@pytest.fixture(scope="module")
def risks():
    return counted([30, 45, 0, 70], [400, 300, 200, 300])


@pytest.mark.slow
@pytest.mark.parametrize("case", textbook.CASES, ids=lambda case: case.__name__)
def test_every_design_gives_its_formula(case):
    solved, fit = textbook.fitted(case, 0)
    for target in textbook.CASES[case]:
        frame = fit.by_dose(target=target, reference=None if target == "curve" else 0)
        lines = frame[LINES].to_numpy()[target != "curve" :].T
        estimate, lower, upper = np.log(lines) if target == "ratio" else lines
        expected, error = textbook.by_formula(solved, target)
        assert np.abs((estimate - expected) / error).max() < 0.2
        usual = 2 * stats.t.ppf(0.975, solved.freedom) * error
        np.testing.assert_allclose(upper - lower, usual, rtol=0.08)


def test_means_have_students_limits_and_differences_welchs():
    dose = np.repeat([0, 1, 2], [40, 25, 15])
    y = np.random.default_rng(0).normal(3 * dose**2, 1 + dose)
    fit = cd.fit(outcome=y, exposure=dose, rng=0)
    means, differences = fit.by_dose(), fit.by_dose(reference=0)
    for k in (1, 2):
        own = stats.ttest_1samp(y[dose == k], 0).confidence_interval()
        welch = stats.ttest_ind(y[dose == k], y[dose == 0], equal_var=False).confidence_interval()
        for frame, expected in (means, own), (differences, welch):
            np.testing.assert_allclose(frame.loc[k, LINES[1:]], expected, atol=0.05 * np.ptp(own))


def test_risks_have_wilsons_limits_even_without_events(risks):
    frame = risks.by_dose()
    for row in frame.itertuples():
        wilson = stats.binomtest(row.events, row.n).proportion_ci(method="wilson")
        np.testing.assert_allclose([row.lower, row.upper], wilson, atol=0.001)


def test_ratios_are_those_of_a_two_by_two_table(risks):
    katz = stats.contingency.relative_risk(70, 300, 30, 400)
    odds, error = (70 / 230) / (30 / 370), np.sqrt(1 / 70 + 1 / 230 + 1 / 30 + 1 / 370)
    expected = {
        "ratio": [katz.relative_risk, *katz.confidence_interval()],
        "odds-ratio": odds * np.exp(np.array([0, -1.96, 1.96]) * error),  # Woolf's
    }
    for target, lines in expected.items():
        frame = risks.by_dose(target=target, reference=0)
        np.testing.assert_allclose(frame.loc[3, LINES].astype(float), lines, rtol=0.02)
        assert frame.loc[0, LINES].tolist() == [1, 1, 1]
        assert frame.lower[2] == 0
        assert 0.15 < frame.upper[2] < 0.35
    hazards = risks.by_dose(target="hazard-ratio", reference=0)
    assert hazards.estimate[3] == pytest.approx(np.log(230 / 300) / np.log(370 / 400), rel=0.01)
    assert "marginal hazard ratio" in hazards.to_markdown()


def test_the_trend_is_cochran_and_armitages():
    events, sizes, dose = np.array([20, 24, 31]), np.array([300, 250, 280]), np.arange(3)
    risk, centered = events.sum() / sizes.sum(), dose - np.average(dose, weights=sizes)
    z = events @ centered / np.sqrt(risk * (1 - risk) * sizes @ centered**2)
    frame = counted(events, sizes).by_dose(reference="median")
    assert frame.attrs["trend_pvalue"] == pytest.approx(2 * stats.norm.sf(z), rel=0.05)
    assert frame.estimate[1] == 0
    assert "Test of trend" in frame.to_latex()


@pytest.mark.parametrize("target", ["ratio", "odds-ratio", "hazard-ratio"])
def test_a_ratio_to_no_events_is_unbounded_and_can_be_saved(target, tmp_path):
    fit = counted([0, 0, 25, 60], [60, 60, 60, 60])
    analysis = fit.analyze(target=target, reference=0, by_dose=True, n_resamples=199)
    frame = analysis.by_dose()
    assert (frame.upper[1:] == np.inf).all()
    assert frame.lower[1] == 0
    assert (frame.lower[2:] > 3).all()
    analysis.save(tmp_path / "a.json")
    loaded = cd.load_result(tmp_path / "a.json").by_dose()
    assert loaded.equals(frame)
    assert loaded.attrs["trend_pvalue"] == frame.attrs["trend_pvalue"] < 0.001
    assert "nan" not in loaded.to_markdown()


def test_a_group_of_one_has_no_limits():
    data = table()
    fit, cuts = quick_fit(data), [0, data.a.max()]
    for frame in fit.by_dose(groups=cuts), fit.by_dose(groups=cuts, reference=-1):
        assert frame.loc[2, LINES[1:]].tolist() == [-np.inf, np.inf]
        assert np.isfinite(frame.upper[1])


def test_a_group_with_no_outcomes_leaves_the_others_their_limits():
    data = table(900)
    fit = quick_fit(data.assign(y=(1.0 * (data.y > 1)).mask(data.a >= 1.2)), missing="adjust")
    frame = fit.by_dose(groups=[0, 1.2], reference=-1)
    assert 0 < frame.lower[1] < frame.upper[1] < 0.5 < frame.upper[2]
    assert frame.attrs["trend_pvalue"] < 0.001


def test_one_group_has_the_overall_mean_and_no_trend():
    data = table(effect=0)
    frame = quick_fit(data).by_dose(groups=[data.a.min()], reference=0)
    assert frame.adjusted[0] == pytest.approx(data.y.mean(), abs=0.1)
    assert "trend_pvalue" not in frame.attrs


def test_a_step_that_the_learner_cannot_fit_is_found():
    data = table(4000, effect=0)
    fit = quick_fit(data.assign(y=data.y + 2 * data.a.between(0, 0.3)))
    frame = fit.by_dose(groups=[-0.3, 0, 0.3], reference=-0.1)
    assert frame.lower[2] < 2 < frame.upper[2] < frame.lower[2] + 0.5


def test_per_rescales_differences_and_leaves_ratios(risks):
    for target, factor in ("contrast", 1000), ("ratio", 1):
        plain, scaled = (risks.by_dose(target=target, reference=0, per=x) for x in (None, 1000))
        np.testing.assert_allclose(scaled[LINES], factor * plain[LINES])
        np.testing.assert_allclose(scaled.adjusted, 1000 * plain.adjusted)


def test_the_table_takes_the_names_of_the_dose_and_the_outcome(risks):
    frame = risks.by_dose()
    assert "| Dose (mg) |" in frame.to_markdown(xlabel="Dose (mg)")
    with pytest.raises(cd.OptionError, match="relabel"):
        frame.to_latex(index=False, xlabel="Dose (mg)")


def test_doses_that_print_alike_keep_their_own_groups():
    dose = np.repeat(np.pi + np.array([0, 1e-7, 1]), 30)
    fit = cd.fit(outcome=np.random.default_rng(0).normal(size=90), exposure=dose, rng=0, **QUICK)
    assert fit.by_dose().n.tolist() == [30, 30, 30]


def test_a_released_table_is_still_said_to_hold_the_bands_limits():
    path = Path(__file__).parents[1] / "released" / "0.3.0" / "results" / "binary.json"
    frame = cd.load_result(path).by_dose()
    assert frame.upper.tolist() == json.loads(path.read_text())["dose_groups"]["columns"]["upper"]
    assert "for all groups at once" in flowing(repr(frame))
    assert "smoothness" not in flowing(repr(frame))
    assert isinstance(frame, pd.DataFrame)


def test_small_arms_of_a_positive_outcome_get_students_intervals():
    from scipy import stats

    dose = np.repeat([0, 1, 2, 4, 8, 16], 4)
    y = 0.5 + 8 / (1 + (dose / 3) ** 3) + np.random.default_rng(0).uniform(-0.3, 0.3, 24)
    table, arms = cd.fit(outcome=y, exposure=dose, rng=0).by_dose(), y.reshape(6, 4)
    lower, upper = stats.t.interval(0.95, 3, arms.mean(axis=1), stats.sem(arms, axis=1))
    assert table["estimate"].tolist() == pytest.approx(arms.mean(axis=1))
    assert table["lower"].tolist() == pytest.approx(lower.clip(0), abs=0.01)
    assert table["upper"].tolist() == pytest.approx(upper, abs=0.01)


def test_the_section_may_have_a_reference_of_its_own():
    dose, noise = np.random.default_rng(0).uniform(0, 3, (2, 300))
    fit = cd.fit(outcome=dose + noise, exposure=dose, rng=0)
    sections = ["dose-groups([1, 2], reference=0.5)"]
    found = fit.analyze(target="ratio", reference=1.5, sections=sections).by_dose()
    expected = fit.by_dose(groups=[1, 2], target="ratio", reference=0.5)
    assert found["estimate"].tolist() == expected["estimate"].tolist()

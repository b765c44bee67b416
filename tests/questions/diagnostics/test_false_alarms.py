"""Sound data that must not warn, each beside a relative that must."""

import warnings

import attrs
import numpy as np
import pandas as pd
import pytest
from support.tables import quick_fit, table

import causaldose as cd
from causaldose.plugin import Sample, Scores
from causaldose.questions.diagnostics.influence import of_estimates

pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")


def assay():
    """Six concentrations, four plants at each, and little noise."""
    conc = np.repeat([0.0, 1, 2, 4, 8, 16], 4)
    return table(24).assign(a=conc, y=lambda x: 8 - conc / 3 + x.w2 / 20)


@pytest.mark.parametrize("covariates", [[], ["w1"]])
def test_a_precise_assay_does_not_warn(covariates):
    assert not quick_fit(assay(), covariates=covariates).warnings


def test_a_covariate_that_leaves_no_noise_warns_however_much_the_dose_explains():
    data = table().eval("y = 100 * a + w2")
    assert any("Remove any covariate" in x for x in quick_fit(data).warnings)


@pytest.mark.parametrize("formula", ["2 * a", "exp(-a)", "a > 0"])
def test_an_outcome_computed_from_the_dose_warns_without_advice_on_covariates(formula):
    said = quick_fit(table().eval(f"y = {formula}"), covariates=[]).warnings
    assert any("as if it were computed from it" in x for x in said)
    assert not any("covariate" in x for x in said)


@attrs.frozen
class Combination:
    """The sum of the curve at some quantiles of the dose, each times a coefficient."""

    levels: tuple
    coefficients: tuple

    def estimate(self, regressions):
        dose = regressions.sample.dose
        at = np.tile(np.quantile(dose, self.levels, method="inverted_cdf"), (len(dose), 1))
        return regressions.debiased(lambda q: q(at) @ np.array(self.coefficients))


def overlap_warnings(data, levels, coefficients):
    fit = quick_fit(data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.estimate(Combination(tuple(levels), tuple(coefficients)))
    return [str(x.message) for x in caught if x.category is cd.OverlapWarning]


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
@pytest.mark.parametrize("signs", [np.ones(40), np.repeat([-2, 2], 20), np.repeat([0, 2], 20)])
def test_an_average_over_doses_has_no_extreme_weights_in_a_trial(signs, unit):
    trial = table(600).eval("a = a - w1 / 2")
    assert not overlap_warnings(trial, (np.arange(40) + 0.5) / 40, unit * signs / 40)


def test_two_arms_of_eight_have_no_extreme_weights_but_a_rare_arm_has():
    trial = table(600).assign(a=np.arange(600) % 8)
    assert not overlap_warnings(trial, [0, 1], [-1, 1])
    trial.loc[:14, "a"] = 8
    (said,) = overlap_warnings(trial, [0, 1], [-1, 1])
    assert "Poor overlap" in said


@pytest.mark.parametrize(("share", "named"), [(0.6, False), (0.8, True)])
def test_three_rows_are_named_only_if_they_hold_most_of_the_variance(share, named):
    values = np.tile([-1.0, 1.0], 200)
    values[:3] = np.sqrt(397 * share / (1 - share) / 3)
    sample = Sample(outcome=values, dose=np.arange(400), covariates=np.zeros((400, 0)))
    scores = Scores(estimate=values.mean(keepdims=True), influence=values[:, None] - values.mean())
    found = of_estimates(scores, sample, np.zeros(1), np.full(1, np.inf), 0.95)
    assert (found is not None) == named


def test_a_count_that_one_covariate_drives_is_not_determined():
    data = table(2_000)
    counts = np.random.default_rng(0).poisson(np.exp(1.3 * data.w2))
    assert np.corrcoef(counts, np.exp(1.3 * data.w2))[0, 1] ** 2 > 0.85
    fit = quick_fit(data.assign(y=counts), outcome_learner="glm(link='log')")
    assert not any("almost exactly" in x for x in fit.warnings)


def test_one_large_value_is_no_long_tail():
    data = table(300).eval("y = y + 20")
    data.loc[0, "y"] = 200
    assert not any("long tail" in x for x in quick_fit(data).warnings)


def test_mild_confounding_is_no_poor_overlap_though_the_effect_differs():
    w, u, noise = np.random.default_rng(0).normal(size=(3, 3_000))
    a = np.clip(0.45 * w + 0.89 * u, -2, 2)
    assert not quick_fit(pd.DataFrame({"y": a * w + noise, "a": a, "w": w})).warnings

import numpy as np
import pytest
from causaldose_attributable import Attributable

import causaldose as cd
from causaldose.testing import conformance_tests

test_conformance = conformance_tests(
    "estimand", "attributable(limit=0.5)", "attributable(limit=[0, 1])"
)

QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "repeats": 1, "rng": 0}


def linear_fit(intercept=4.0):
    w, noise, error = np.random.default_rng(0).normal(size=(3, 400))
    dose = w / 2 + noise
    outcome = dose + w + error
    return cd.fit(
        outcome=intercept + outcome - outcome.mean(), exposure=dose, covariates=w, **QUICK
    )


@pytest.fixture(scope="module")
def fit():
    return linear_fit()


def test_a_two_by_two_table_gives_levins_fraction():
    # 40% are exposed and their risk is 3 times as high: 0.4 * 2 / (1 + 0.4 * 2) = 4 / 9.
    counts = [1080, 120, 560, 240]
    dose, outcome = np.repeat([0, 0, 1, 1], counts), np.repeat([0, 1, 0, 1], counts)
    result = cd.fit(outcome=outcome, exposure=dose, **QUICK).estimate("attributable(limit=0)")
    assert result.estimate == pytest.approx(4 / 9, abs=0.005)
    # The multinomial delta method for 1 - (risk of the unexposed) / (risk of all).
    log_variance = 0.9 / 120 + 0.82 / 360 - 2 * 0.9 / 360
    assert result.std_error == pytest.approx(5 / 9 * np.sqrt(log_variance), rel=0.05)


@pytest.mark.filterwarnings("ignore:The dose and covariates determine")
def test_without_noise_it_is_a_ratio_of_weighted_sums_with_the_jackknifes_error():
    rng = np.random.default_rng(1)
    dose, weights = rng.uniform(0, 4, 500), rng.uniform(0.5, 2, 500)
    known = {**QUICK, "outcome_learner": cd.KnownOutcome(lambda a, w: 1 + a)}
    fit = cd.fit(outcome=1 + dose, exposure=dose, weights=weights, **known)
    result = fit.estimate(Attributable(limit=[1, 2]))

    excess = weights[:, None] * (dose[:, None] - [1, 2]).clip(0)
    total = (weights * (1 + dose))[:, None]
    without_each = (excess.sum(0) - excess) / (total.sum() - total)
    assert result.estimate == pytest.approx(excess.sum(0) / total.sum(), rel=1e-3)
    assert result.std_error == pytest.approx(np.sqrt(499 * without_each.var(0)), rel=0.02)
    assert (result.at, result.names) == ((1, 2), ("above 1", "above 2"))


def test_it_is_the_built_in_shift_over_the_mean(fit):
    assert fit.estimate("attributable(limit=0)").estimate == pytest.approx(
        -fit.shift(at_most=0).estimate / 4
    )


def test_it_is_as_robust_as_the_shift_since_both_reach_zero_together(fit):
    fraction, shift = (
        fit.sensitivity(estimand=estimand, benchmarks=[]).robustness_value
        for estimand in ("attributable(limit=0)", "shift(at_most=0)")
    )
    assert fraction == pytest.approx(shift)


def test_nothing_is_attributable_above_every_dose(fit):
    assert fit.estimate("attributable(limit=99)").estimate == 0


def test_a_limit_below_every_dose_is_refused(fit):
    with pytest.raises(cd.DataError, match="below every observed"):
        fit.estimate("attributable(limit=[-99, 0])")


def test_a_negative_mean_is_refused():
    with pytest.raises(cd.DataError, match="needs a positive one"):
        linear_fit(-1).estimate("attributable(limit=0)")


def test_a_mean_near_zero_warns():
    fit = linear_fit(0.1)
    with pytest.warns(cd.CausalDoseWarning, match="within 4 standard errors of 0"):
        fit.estimate("attributable(limit=0)")


@pytest.mark.parametrize("limit", [[], "ten", [1, np.nan], [[1, 2]], None])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(cd.OptionError, match="limit"):
        Attributable(limit=limit)

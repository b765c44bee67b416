"""Predictions at changed covariates, and the linear maps of them."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

import causaldose as cd

QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "repeats": 1, "rng": 0}


class Asking:
    def __init__(self, question):
        self.estimate = question


def lines(dose, covariates):
    return np.column_stack([np.ones(len(dose)), dose, covariates])


LINES = lines, np.full(4, 1e-6)


def raise_first_covariate(regressions, basis=LINES, after=lambda x: x):
    sample = regressions.sample
    moved = sample.covariates.copy()
    moved[:, 0] = np.minimum(moved[:, 0] + 0.5, moved[:, 0].max())
    return regressions.debiased(
        lambda q: after(q(sample.dose, moved) - q(sample.dose, sample.covariates)), basis=basis
    )


def draw(n=500):
    rng = np.random.default_rng(0)
    w = rng.normal(size=(n, 2))
    dose = w.sum(axis=1) / 2 + rng.normal(size=n)
    return {"outcome": dose + w @ [2, -1] + rng.normal(size=n), "exposure": dose, "covariates": w}


def mean_move(data):
    first = data["covariates"][:, 0]
    return np.minimum(first + 0.5, first.max()) - first


@pytest.fixture(scope="module")
def fit():
    return cd.fit(**draw(), **QUICK)


def test_at_unchanged_covariates_it_is_the_regression():
    data = draw()
    data["outcome"] = np.where(data["outcome"] > 0, 7, 3)

    def compare(regressions):
        sample = regressions.sample
        found = regressions.predictor()(sample.dose, sample.covariates)
        assert found == pytest.approx(regressions.regression(sample.dose))
        return raise_first_covariate(regressions)

    assert (
        cd.fit(**data, **{**QUICK, "repeats": 2, "grid": "exact"})
        .estimate(Asking(compare))
        .estimate
        > 0
    )


def test_unpenalized_lines_correct_a_useless_regression_to_least_squares():
    data = draw()
    useless = {**QUICK, "outcome_learner": cd.KnownOutcome(lambda a, w: 5 * w[:, 1])}
    found = cd.fit(**data, **useless).estimate(Asking(raise_first_covariate))
    design = lines(data["exposure"], data["covariates"])
    least_squares, move = sm.OLS(data["outcome"], design).fit(cov_type="HC1"), mean_move(data)
    assert found.estimate == pytest.approx(least_squares.params[2] * move.mean(), rel=1e-4)
    assert found.std_error == pytest.approx(least_squares.bse[2] * move.mean(), rel=0.03)


def test_with_weights_it_is_near_weighted_least_squares():
    data = draw()
    weights = np.exp(data["covariates"][:, 1] / 2)
    data["outcome"] += data["covariates"].prod(axis=1)
    found = cd.fit(**data, weights=weights, **QUICK).estimate(Asking(raise_first_covariate))
    design = lines(data["exposure"], data["covariates"])
    slope = sm.WLS(data["outcome"], design, weights).fit().params[2]
    assert found.estimate == pytest.approx(
        slope * np.average(mean_move(data), weights=weights), abs=found.std_error / 2
    )


def test_missing_outcomes_need_no_care():
    data = draw(2000)
    data["outcome"][np.random.default_rng(1).random(2000) < expit(data["exposure"] - 1)] = np.nan
    found = cd.fit(**data, missing="adjust", **QUICK).estimate(Asking(raise_first_covariate))
    assert found.lower < 2 * mean_move(data).mean() < found.upper < found.lower + 0.1


def test_a_censored_outcome_gives_the_change_in_risk():
    data, rng = draw(2000), np.random.default_rng(1)
    first = data["covariates"][:, 0]
    time, lost = rng.exponential([np.exp(-first), np.exp(-first)])
    outcome = cd.TimeToEvent(time=np.minimum(time, lost), event=time < lost, horizon=0.5)
    found = cd.fit(**{**data, "outcome": outcome}, **QUICK).estimate(Asking(raise_first_covariate))
    free = np.exp(-0.5 * np.exp([first, first + mean_move(data)])).mean(axis=1)
    assert found.lower < free[0] - free[1] < found.upper < found.lower + 0.04


def test_models_of_the_dose_alone_refuse(fit):
    within = cd.fit(**draw(), fixed_effects=np.arange(500) // 10, **QUICK)
    for model, reason in [(within, "fixed effects"), (fit.additive(), "additive")]:
        with pytest.raises(cd.OptionError, match=reason):
            model.estimate(Asking(raise_first_covariate))


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"after": np.square}, "not linear"),
        ({"after": lambda x: x[::-1]}, "not linear"),
        ({"after": lambda x: x + 1}, "not linear"),
        ({"basis": (lines, np.ones(3))}, "basis must"),
        ({"basis": (lines, np.zeros(4))}, "basis must"),
    ],
)
def test_a_bad_map_or_basis_is_refused(fit, arguments, reason):
    with pytest.raises(cd.OptionError, match=reason):
        fit.estimate(Asking(lambda regressions: raise_first_covariate(regressions, **arguments)))


@pytest.mark.parametrize("change", [lambda w: w + 1, lambda w: w[:, :1], lambda w: w * np.nan])
def test_it_does_not_predict_beyond_the_data(fit, change):
    def ask(regressions):
        return regressions.predictor()(
            regressions.sample.dose, change(regressions.sample.covariates)
        )

    with pytest.raises(cd.OptionError, match="observed range"):
        fit.estimate(Asking(ask))

"""The tilt of a learned ratio, and the repair of an outcome model that missed a confounder."""

import attrs
import numpy as np
import pytest
from scipy.optimize import minimize

import causaldose as cd
from causaldose.builtins.adjustments import balance
from causaldose.core.sample import Sample
from causaldose.plugin import resolve
from causaldose.questions.recipes import make_plan, sized_to

LINEAR = {"outcome_learner": "glm", "exposure_learner": "normal", "rng": 0}


def draw(name, n, seed=0):
    sample = resolve("scenario", name).value.draw(n, np.random.default_rng(seed))
    return {"outcome": sample.outcome, "exposure": sample.dose, "covariates": sample.covariates}


def nuisances(data, **options):
    if options.get("max_ratio", "auto") == "auto":
        options.pop("max_ratio", None)
        options["adjustments"] = ["truncate", "balance", "repair"]
    return cd.fit(**data, **LINEAR | options).nuisances


def test_the_tilt_minimizes_its_penalized_objective():
    rng = np.random.default_rng(0)
    n = 400
    dose, w = np.sort(rng.uniform(-1, 1, n)), rng.normal(size=n)
    weights, own = rng.uniform(0.5, 1.5, n), rng.uniform(0.5, 2, n)
    sample = Sample(outcome=w, dose=dose, covariates=w[:, None], weights=weights)
    along, features = np.column_stack([dose**0, dose]), np.column_stack([w**0, w + dose])
    ridge = np.array([[0.1, 5], [0.1, 10]])

    def objective(flat):
        coefficients = flat.reshape(2, 2)
        tilt = np.einsum("ik,kj,ij->i", along, coefficients, features)
        penalty = np.sum(ridge * coefficients**2) / 2
        return weights @ (own * np.exp(tilt)) - weights.sum() * coefficients[0, 0] + penalty

    found, _ = balance._solve(own, np.inf, along, features, ridge, sample)
    np.testing.assert_allclose(found.ravel(), minimize(objective, np.zeros(4)).x, atol=1e-3)


def test_balance_removes_an_association_that_the_learner_cannot_model():
    data = draw("wrong-exposure", 1_000)

    def association(max_ratio):
        found = nuisances(data, max_ratio=max_ratio)
        curved = np.cos(np.pi * found.sample.covariates[:, 0])
        covariance = np.cov(found.sample.dose, curved, aweights=found.ratio)
        return abs(covariance[0, 1]) / np.sqrt(np.prod(np.diag(covariance)))

    assert association(50) > 0.25
    assert association("auto") < association(50) / 2


def test_the_tilt_ignores_the_outcome():
    data = draw("nonlinear", 300)
    other = data | {"outcome": data["outcome"][::-1]}
    np.testing.assert_array_equal(nuisances(data).ratio, nuisances(other).ratio)


def test_a_row_s_tilt_barely_depends_on_its_own_weight(monkeypatch):
    """Against solving again with that one weight changed."""
    found = nuisances(draw("heavy-tails", 300))
    sample, grid, rng = found.sample, found.grid, np.random.default_rng(0)
    own, weights = rng.uniform(0.7, 1.4, 300), rng.uniform(0.7, 1.3, 300)

    def pull(row):
        tilts = []
        for weight in (1.0, 3.0):
            changed = np.where(np.arange(300) == row, weight, weights)
            weighted = attrs.evolve(sample, weights=changed / changed.mean())
            features, profile = balance._log_tilt(own, 20, np.empty((300, 0)), weighted, grid)
            tilts.append(grid.at_own_dose(features @ profile.T)[row])
        return abs(tilts[1] - tilts[0])

    rows = range(5, 300, 24)
    corrected = sum(map(pull, rows))
    monkeypatch.setattr(balance, "_without_own_weight", lambda ratio, *_: 0 * ratio)
    assert corrected < sum(map(pull, rows)) / 4


@pytest.mark.slow
def test_weights_that_depend_on_the_outcome_do_not_bias_the_score():
    """The standard error of the mean z is 0.13."""
    scenario, z = resolve("scenario", "informative-sampling").value, []
    for seed in range(60):
        sample = scenario.draw(300, np.random.default_rng(seed))
        data = {"outcome": sample.outcome, "exposure": sample.dose, "covariates": sample.covariates}
        found = nuisances(data, weights=sample.weights)
        weights, dose = found.sample.weights, np.tanh(found.sample.dose)
        terms = weights * found.pseudo_outcome * (dose - np.average(dose, weights=weights))
        z.append(terms.sum() / np.linalg.norm(terms))
    assert abs(np.mean(z)) < 0.35


def test_the_repair_takes_up_a_missed_confounder_and_nothing_else():
    def change(name):
        data = draw(name, 800)
        repaired, plain = (
            nuisances(data, exposure_learner="location-scale('spline')", max_ratio=cap)
            for cap in ("auto", 50)
        )
        curved = 0.7 * np.cos(np.pi * plain.sample.covariates[:, 0])
        return repaired.regression - plain.regression, curved

    moved, missed = change("wrong-outcome")
    assert np.mean((missed - moved) ** 2) < np.mean(missed**2) / 3
    assert not change("heavy-tails")[0].any()


def test_known_nuisances_are_left_alone():
    data, truth = draw("setting-2", 200), resolve("scenario", "setting-2").value
    wrong = cd.KnownOutcome(lambda a, w: 0 * a)
    assert not nuisances(data, outcome_learner=wrong).outcome_grid.any()
    given = {"exposure_learner": cd.KnownDensity(truth.density)}
    np.testing.assert_array_equal(
        nuisances(data, **given).ratio, nuisances(data, **given, max_ratio=None).ratio
    )


@pytest.mark.parametrize(
    ("n", "options", "chosen"),
    [
        (200, {}, (5, 1)),
        (201, {}, (3, 1)),
        (20_001, {}, (2, 1)),
        (400, {"cluster": np.arange(400) // 2}, (5, 1)),
        (201, {"folds": 5, "repeats": "auto"}, (5, 1)),
        (100, {"repeats": 2}, (5, 2)),
    ],
)
def test_automatic_folds_and_repeats(n, options, chosen):
    fit = cd.fit(**draw("setting-1", n), **LINEAR | {"adjustments": []}, **options)
    assert (fit.rows().fold.nunique(), fit.provenance.settings["repeats"]) == chosen
    assert f"folds='kfold({chosen[0]})'" in repr(fit)


def test_a_very_large_sample_gets_two_folds_and_a_coarser_grid_unless_told():
    n = 500_001
    sample = Sample(outcome=np.zeros(n), dose=np.arange(n), covariates=np.empty((n, 0)))
    usual = sized_to(sample, make_plan(), {})
    told = sized_to(sample, make_plan(folds=4, grid=30), {"folds": 4, "grid": 30})
    assert [(x.folds.value.n_folds, x.grid) for x in (usual, told)] == [(2, 16), (4, 30)]

"""Nuisances that are true, wrong or off by a power of n, and steps that an arm skips."""

import numpy as np
import pytest
from support.studies import CHEAP, FEW, design, method

import causaldose as cd
from causaldose.builtins.scenarios.paper import Paper
from causaldose.plugin import Sample
from causaldose.study.misspecified import Misspecified
from causaldose.study.store import read_manifest
from causaldose.study.summary import summary_page, summary_text

FLAT, TRUE = Paper("flat"), np.inf


@pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
@pytest.mark.parametrize("rates", [(TRUE, 0), (0, TRUE), (0, 0), (0.1, 0), (0.05, 0.05)])
def test_the_bias_is_the_mean_product_of_the_two_errors(rates):
    n = 20_000
    sample = FLAT.draw(n, np.random.default_rng(0))
    found = cd.fit(
        outcome=sample.outcome,
        exposure=sample.dose,
        covariates=sample.covariates,
        outcome_learner=Misspecified(FLAT.outcome_mean, rates[0]),
        exposure_learner=Misspecified(FLAT.density, rates[1]),
        adjustments=[],
        rng=0,
    ).nuisances
    terms = found.pseudo_outcome * found.sample.dose  # their true mean is 0
    # By quadrature over the uniform dose and the covariates' sum, whose variance is 3.
    dose, (z, chance) = (
        np.linspace(-0.999, 0.999, 400)[:, None],
        np.polynomial.hermite_e.hermegauss(60),
    )
    total, chance = np.sqrt(3) * z, chance / chance.sum()
    density = 1 / (1 + np.exp(-1.5 * np.tanh(total / 2) * dose))
    u, v = np.tanh(total / np.sqrt(2)), np.tanh(np.sqrt(3) * dose)
    error = n ** -rates[0] * sample.outcome.std() * (u + v / 4)
    tilt = np.exp(n ** -rates[1] * u * v)
    ratios = ((density * tilt) @ chance / 0.5)[:, None] / tilt  # the fitted one over the true one
    expected = np.mean(dose[:, 0] * ((error * (1 - ratios)) @ chance))
    margin = 3 * terms.std() / np.sqrt(n)
    assert terms.mean() == pytest.approx(expected, abs=margin)
    assert (expected > 2 * margin) if TRUE not in rates else expected == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("family", "top"), [("binomial", 1), ("poisson", np.inf)])
def test_a_wrong_risk_or_rate_stays_in_its_range(family, top):
    rng = np.random.default_rng(0)
    dose, w = rng.normal(size=200), np.column_stack([rng.normal(size=200), np.ones(200)])
    sample = Sample(outcome=dose > 0, dose=dose, covariates=w, family=family)
    true = np.linspace(0, 1, 200)
    wrong, right = (Misspecified(lambda *_: true, x).fit(sample, rng) for x in (0, TRUE))
    found = wrong.predict(dose, w)
    assert ((found >= 0) & (found <= top)).all()
    assert np.abs(found - true).mean() > 0.05
    assert right.predict(dose, w) == pytest.approx(true)


def test_every_arm_runs_the_same_steps_or_says_which_it_skipped(run):
    errors = {"outcome_mean": "{regression}", "density": 0.25}
    methods = [
        method("given", fit={}, nuisances=errors),
        method("half", fit={"outcome_learner": "glm"}, nuisances={"density": "true"}),
        method("known", fit={}, band=FEW, true_nuisances=["outcome_mean", "density"]),
    ]
    study = design(factors={"regression": ["true", 0.5, "wrong"]}, methods=methods)
    result = run(study)
    summary = result.summary
    assert not summary["failures"].any()
    assert summary["regression"][:3].tolist() == ["true", "0.5", "wrong"]
    assert summary["skipped"].fillna("").tolist() == [""] * 4 + ["soft-cap, second-order"]
    assert result.replicates.query("method == 'given'")["statistic"].nunique() == 6
    assert result.replicates["skipped"].dropna().str.contains("given as known").tolist() == [1, 1]
    page = summary_page(result, read_manifest(result.folder), [])
    for text in (page, summary_text(result), result.to_latex()):
        assert "Skipped" in text
        assert "soft-cap, second-order" in text
    assert run(study, output=result.folder, replicates=3).complete


def test_a_step_that_is_skipped_now_and_then_is_counted(run):
    class Moody:
        def adjust(self, nuisances, rng):
            if nuisances.sample.outcome.mean() > 0:
                raise cd.plugin.CannotAdjust("the mean is positive")
            return nuisances

    cd.register("adjustment", "moody", Moody)
    result = run(design(replicates=8, methods=[method(fit=CHEAP | {"adjustments": ["moody"]})]))
    count = result.replicates["skipped"].notna().sum()
    assert 0 < count < 8
    assert result.summary["skipped"][0] == f"moody (in {count})"

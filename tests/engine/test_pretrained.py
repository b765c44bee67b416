"""A pretrained learner is fitted once. Only one that declares so is taken to be true."""

import numpy as np
import pytest

import causaldose as cd


class Once:
    pretrained = True

    def fit(self, sample, rng):
        return self

    def predict(self, dose, covariates):
        return dose

    def density(self, dose, covariates):
        return np.ones(len(dose))


class Truth(Once):
    declares = frozenset({"is known"})


def fitted(**learners):
    w, u, noise = np.random.default_rng(0).normal(size=(3, 400))
    options = {"outcome_learner": "glm", "exposure_learner": "normal"} | learners
    return cd.fit(outcome=u + 2 * w + noise, exposure=u + w / 2, covariates=w, rng=0, **options)


@pytest.mark.parametrize(
    ("role", "name"), [("outcome_learner", "regression"), ("exposure_learner", "ratio")]
)
def test_only_a_declared_truth_switches_off_the_corrections(role, name):
    once, truth = fitted(**{role: Once()}), fitted(**{role: Truth()})
    assert not once.nuisances.known
    assert once.nuisances.curve_influence is not None
    assert truth.nuisances.known == {name}
    assert set(truth.provenance.settings["adjustments_skipped"]) == {"soft-cap", "second-order"}


@pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
def test_the_correction_mends_pretrained_models_that_miss_a_confounder():
    def slope(learner):
        nuisances = fitted(outcome_learner=learner, exposure_learner=learner).nuisances
        return np.polyfit(nuisances.sample.dose, nuisances.pseudo_outcome, 1)[0]

    # The true slope is 1, and that of the outcome on the dose alone is 2 / 1.25.
    assert slope(Once()) == pytest.approx(1, abs=0.15)
    assert slope(Truth()) == pytest.approx(1.6, abs=0.15)

"""The test works on the scores in place, which must not reach an estimator's own arrays."""

import numpy as np

import causaldose as cd
from causaldose.plugin import resolve


class Keeping:
    def __init__(self):
        self.kept = []

    def scores(self, nuisances, functions):
        found = resolve("estimator", "one-step").value.scores(nuisances, functions)
        self.kept.append((found.influence, found.influence.copy()))
        return found


def test_an_estimators_influence_values_are_left_as_it_gave_them():
    w, u, noise = np.random.default_rng(0).normal(size=(3, 200))
    data = {"outcome": u / 8 + w + noise, "exposure": u + w / 2, "covariates": w}
    fit, keeping = cd.fit(**data, outcome_learner="glm", rng=0), Keeping()
    assert fit.test(estimator=keeping).pvalue == fit.test().pvalue
    np.testing.assert_array_equal(*keeping.kept[0])

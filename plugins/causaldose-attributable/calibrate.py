"""Measure the attributable fraction's bias and coverage, where its true value has a formula."""

import numpy as np
from scipy.stats import norm

from causaldose.plugin import Sample
from causaldose.study import run_study


class Counts:
    """Poisson counts with a log-linear mean, and a normal dose that follows the covariate."""

    def draw(self, n, rng):
        w, noise = rng.normal(size=(2, n))
        dose, covariates = w / 2 + noise, w[:, None]
        outcome = rng.poisson(self.outcome_mean(dose, covariates))
        return Sample(outcome=outcome, dose=dose, covariates=covariates, family="poisson")

    def outcome_mean(self, dose, covariates):
        return np.exp(0.4 * dose + 0.3 * covariates[:, 0])

    def curve(self, dose):
        return np.exp(0.4 * dose + 0.3**2 / 2)

    def true_value(self, estimand):
        # Weighting by exp(0.3 w) moves the dose's mean to 0.15, and leaves its variance at 1.25.
        limit, slope, spread = np.array(estimand.value.limit), 0.4, np.sqrt(1.25)
        z = (limit - 0.15) / spread
        kept = np.exp(slope * (limit - 0.15) - (slope * spread) ** 2 / 2) * norm.sf(z)
        return norm.sf(z - slope * spread) - kept


if __name__ == "__main__":
    method = {
        "label": "attributable",
        "fit": {"outcome_learner": "glm", "exposure_learner": "normal", "repeats": 1},
        "estimate": {"estimand": "attributable(limit=[0, 1])"},
    }
    study = {
        "seed": 1,
        "replicates": 200,
        "sample_sizes": [500],
        "scenarios": [Counts()],
        "methods": [method],
    }
    print(run_study(study, output="attributable-results", n_jobs=1).estimates.T.to_string())

"""The size of the test under each bootstrap, when a few rows carry the scores.

The curve is flat, and 85% of 600 doses are zero. Run: python studies/dominant_rows.py [REPLICATES]
"""

import sys
import warnings

import numpy as np

import causaldose as cd

BOOTSTRAPS = ("gaussian", "rademacher", "rademacher(dominant=None)", "mammen")
N_ROWS, ZEROS, FIRST_SEED = 600, 0.85, 10_000


def pvalues(seed):
    covariate, chance, noise = np.random.default_rng(seed).normal(size=(3, N_ROWS))
    latent = 0.5 * covariate + chance
    fit = cd.fit(
        outcome=covariate + noise,
        exposure=np.maximum(latent - np.quantile(latent, ZEROS), 0),
        covariates=covariate,
        outcome_learner="glm",
        exposure_learner="normal",
        rng=seed,
    )
    return [fit.test(bootstrap=name, n_resamples=199).pvalue for name in BOOTSTRAPS]


if __name__ == "__main__":
    warnings.simplefilter("ignore", cd.CausalDoseWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000
    sizes = (np.array([pvalues(FIRST_SEED + k) for k in range(count)]) <= 0.05).mean(axis=0)
    for name, size in zip(BOOTSTRAPS, sizes, strict=True):
        print(f"{name}: {size:.3f} ± {np.sqrt(size * (1 - size) / count):.3f}")

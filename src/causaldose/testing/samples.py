"""The small, seeded data sets that the checks use."""

import attrs
import numpy as np

from causaldose.core.sample import Sample
from causaldose.numerics.arrays import Floats

DOSE_SLOPE = 0.7  # of the dose on the first covariate


def confounded(n: int = 200, seed: int = 0) -> Sample:
    """Normal and linear throughout. The first of two covariates drives dose and outcome."""
    rng = np.random.default_rng(seed)
    covariates = rng.standard_normal((n, 2))
    dose = DOSE_SLOPE * covariates[:, 0] + rng.standard_normal(n)
    outcome = regression(dose, covariates) + 0.5 * rng.standard_normal(n)
    return Sample(outcome=outcome, dose=dose, covariates=covariates)


def regression(dose: Floats, covariates: Floats) -> Floats:
    """The true outcome regression of `confounded`."""
    return np.asarray(10 + dose - covariates[:, 0])


def surveyed() -> Sample:
    """`confounded` with uneven weights, and clusters of uneven size scattered over the rows."""
    sample, rng = confounded(), np.random.default_rng(1)
    n = len(sample)
    weights = rng.uniform(0.3, 3, n)
    clusters = np.unique(rng.integers(n // 4, size=n), return_inverse=True)[1]
    return attrs.evolve(sample, weights=weights / weights.mean(), clusters=clusters)


def designs(sample: Sample) -> dict[str, Sample]:
    """The same rows under each kind of dependence, by description."""
    rng, n = np.random.default_rng(1), len(sample)
    group, weights = np.arange(n) % 40, rng.uniform(0.3, 3, n)
    twice = sample.take(np.tile(np.arange(n), 2))
    drawn = twice.covariates.copy()
    drawn[n : n + n // 10] = drawn[rng.integers(n, size=n // 10)]
    return {
        "weights, clusters and strata": attrs.evolve(
            sample, weights=weights / weights.mean(), clusters=group, strata=group % 4
        ),
        "imputations": attrs.evolve(
            twice, covariates=drawn, clusters=twice.rows, imputations=np.repeat([0, 1], n)
        ),
        "fixed effects": attrs.evolve(sample, clusters=group, fixed_effects=group[:, None]),
    }


def awkward_doses() -> dict[str, Sample]:
    """Samples whose doses are not smooth or not near 1, by description."""
    sample = confounded()
    doses = {
        "a dose with four values": np.digitize(sample.dose, [-1, 0, 1]),
        "a dose that is 0 for half of the rows": np.maximum(sample.dose, 0),
        "a skewed dose in the thousands": 1000 * np.exp(0.6 * sample.dose),
    }
    return {name: attrs.evolve(sample, dose=dose) for name, dose in doses.items()}


def two_groups(n: int) -> tuple[Floats, Floats]:
    """A sign for each row, + and - in turn, and weights that give the + rows 95% of the mass."""
    sign = np.resize([1.0, -1.0], n)
    return sign, 1 + 0.9 * sign

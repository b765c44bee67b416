"""The seeded data that the checks use.

Samples go through real learners. Trials come with nuisances whose truth is known, and need none.
"""

from collections.abc import Callable
from typing import Any, Literal

import attrs
import numpy as np

from causaldose.core.members import Functions, Member, quadratic_space
from causaldose.core.targets import COMPARISONS
from causaldose.plugin import Component, DoseGrid, Floats, Nuisances, Sample, center, mean

DOSE_SLOPE = 0.7  # of the dose on the first covariate
REFERENCE = 0.7  # the dose that a contrast or a ratio compares with
LARGE_TRIAL = 10_000  # rows, at which an estimator's bias stands out from its noise

_DOSES = np.linspace(-1, 1, 15)
_TILT = 0.6  # g(a | w) = (1 + tilt a w) / 2 on [-1, 1], so the ratio is at most 2.5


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


def reference_for(target: str) -> float | None:
    """The reference dose, if the target has one."""
    return REFERENCE if target in COMPARISONS else None


@attrs.frozen(eq=False)
class Trial:
    """What an estimator is given, and `truth`, the mean of theta(A) h(A) over these doses."""

    nuisances: Nuisances
    functions: Functions
    truth: Floats

    def with_nuisances(self, **changes: Any) -> "Trial":
        """The same trial with some nuisances replaced."""
        return attrs.evolve(self, nuisances=attrs.evolve(self.nuisances, **changes))

    def with_wrong_regression(self, strength: float) -> "Trial":
        """More confounding by the covariate, which the ratio allows for and the regression not."""
        sample = self.nuisances.sample
        outcome = sample.outcome + strength * sample.covariates[:, 0]
        return self.with_nuisances(sample=attrs.evolve(sample, outcome=outcome))

    def with_wrong_ratio(self, strength: float) -> "Trial":
        """The same confounding, which the regression allows for, with a ratio of 1 throughout."""
        surface = self.nuisances.outcome_grid + strength * self.nuisances.sample.covariates
        return self.with_wrong_regression(strength).with_nuisances(
            outcome_grid=surface, ratio=np.ones(len(surface)), ratio_grid=np.ones_like(surface)
        )


def weighted_trial(seed: int = 0) -> Trial:
    """A trial of 400 rows with uneven weights."""
    return draw_trial(np.resize([0.4, 1.6], 400), seed)


def draw_trial(weights: Floats, seed: int = 0) -> Trial:
    """One row a weight, the true ratio, and a regression of the right form by least squares.

    The residuals, the covariate and the doses each add about as much variance to the first score,
    so influence values that lack one of the first two parts, or have the third, stand out.
    """
    n, rng = len(weights), np.random.default_rng(seed)
    covariate, dose = _confounded_doses(n, rng)
    curve = 3 * dose + dose**2
    outcome = curve + covariate * (1 + 3 * dose) + rng.standard_normal(n)
    sample = Sample(outcome=outcome, dose=dose, covariates=covariate[:, None], weights=weights)
    basis = center(np.column_stack([dose, 2 * dose**2]), weights)
    owner = Component("function-class", None, "quadratics")
    functions = Functions(basis, (Member(quadratic_space(basis, np.eye(2)), slice(0, 2), owner),))
    return Trial(nuisances_for(sample), functions, mean(curve[:, None] * basis, weights))


def draw_nuisances(
    curve: Callable[[Floats], Floats],
    seed: int = 0,
    n: int = 300,
    design: Literal["plain", "weighted", "clustered"] = "plain",
) -> Nuisances:
    """Confounded data with a quadratic `curve`, the true ratio, and a least-squares regression.

    Under "weighted", three rows in four have almost no weight, and follow a much steeper curve.
    Under "clustered", each of 40 clusters departs from the curve by a straight line of its own.
    """
    rng = np.random.default_rng(seed)
    covariate, dose = _confounded_doses(n, rng)
    outcome = curve(dose) + covariate * (3 + dose) + rng.standard_normal(n)
    weights, clusters = np.ones(n), None
    if design == "weighted":
        light = np.arange(n) % 4 > 0
        outcome[light] += 8 * (1 + dose[light])
        weights = np.where(light, 1e-3, 1.0)
    elif design == "clustered":
        clusters = np.arange(n) % 40
        height, slope = rng.standard_normal((2, 40))[:, clusters]
        outcome += 2 * height + 5 * slope * dose
    sample = Sample(outcome=outcome, dose=dose, covariates=covariate[:, None], clusters=clusters)
    return nuisances_for(attrs.evolve(sample, weights=weights / weights.mean()))


def risk(dose: Floats) -> Floats:
    """The true curve of `draw_events`."""
    return np.asarray(0.45 + 0.25 * dose + 0.05 * dose**2)


def draw_events(seed: int = 0, n: int = 300) -> Nuisances:
    """As `draw_nuisances`, for a binary outcome."""
    rng = np.random.default_rng(seed)
    covariate, dose = _confounded_doses(n, rng)
    outcome = rng.random(n) < risk(dose) + 0.15 * covariate
    sample = Sample(outcome=outcome, dose=dose, covariates=covariate[:, None], family="binomial")
    return nuisances_for(sample)


def nuisances_for(sample: Sample) -> Nuisances:
    """The true ratio of these trials, and a regression by least squares."""
    dose, covariate = sample.dose, sample.covariates[:, 0]
    seen = sample.seen
    powers, root = np.vander(dose, 3), np.sqrt(np.where(seen, sample.weights, 0))
    features = np.hstack([powers, powers * covariate[:, None]])
    slopes = np.linalg.lstsq(features * root[:, None], sample.outcome * root)[0]
    return Nuisances(
        sample=sample,
        grid=DoseGrid.through(_DOSES, dose),
        outcome_grid=(slopes[:3] + np.outer(covariate, slopes[3:])) @ np.vander(_DOSES, 3).T,
        ratio=np.where(seen, 1 / seen.mean(), 0) / (1 + _TILT * dose * covariate),
        ratio_grid=1 / (1 + _TILT * np.outer(covariate, _DOSES)),
        folds=sample.units // 4 % 2,
    )


def _confounded_doses(n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """A uniform covariate, and doses from the tilted density given it."""
    covariate, dose = rng.uniform(-1, 1, (2, n))
    dose = np.where(rng.uniform(-1, 1, n) < _TILT * dose * covariate, dose, -dose)
    dose[np.abs(dose[:, None] - _DOSES).argmin(axis=0)] = _DOSES  # a fit's grid doses are observed
    return covariate, dose

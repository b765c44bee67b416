"""Outcomes that are missing at random: a row counts by 1 / P(seen | A, W), and else by 0.

Every row stays in the average over the covariates. The weight joins the density ratio, so the
adjustments cap and balance the two together, and no estimator needs to know of it.
"""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.core.component import Component
from causaldose.core.errors import DataError, OverlapWarning, warn
from causaldose.core.interfaces import Split
from causaldose.core.models import Fitted, fit_folds
from causaldose.core.nuisances import Nuisances
from causaldose.core.registry import resolve
from causaldose.core.sample import Sample
from causaldose.core.threads import Runner
from causaldose.numerics.arrays import Floats, mean

_LEAST_CHANCE = 0.01  # a learner may predict 0, or less
_SELDOM, _MOST_SELDOM = 0.05, 0.05  # a chance of being seen, and the share that may have less
_DETAIL = "share_seldom_observed"


def fit_observed(
    learner: Component[Any],
    sample: Sample,
    splits: Sequence[Split],
    rng: np.random.Generator,
    run: Runner,
) -> list[Fitted]:
    """`fit_folds` on the rows that have an outcome."""
    seen = sample.observed
    if seen is None:
        return fit_folds(learner, sample, splits, rng, run)
    place = np.cumsum(seen) - 1
    own = [(place[train[seen[train]]], place[rest[seen[rest]]]) for train, rest in splits]
    if not all(len(train) for train, _ in own):
        raise DataError(
            f"Some folds have no value of {sample.outcome_name!r} to train on, because too few "
            "clusters have any. Get outcomes from more clusters."
        )
    complete = attrs.evolve(sample.take(np.flatnonzero(seen)), observed=None)
    models = fit_folds(learner, complete, [x for x in own if len(x[1])], rng, run)
    # No model has seen an outcome of a fold that has none, so any of them may predict it.
    return [models[max(k, 0)] for k in np.cumsum([len(rest) > 0 for _, rest in own]) - 1]


def response_sample(sample: Sample) -> Sample:
    """The sample with "was it seen" as the outcome, and unequal weights as one more covariate.

    A survey's weights, like person-time, can decide who answers and be tied to the outcome too.
    """
    assert sample.observed is not None
    shown = attrs.evolve(sample, outcome=sample.observed, family="binomial", observed=None)
    if np.ptp(sample.weights) < 1e-9:
        return shown
    return attrs.evolve(
        shown,
        covariates=np.column_stack([sample.covariates, np.log(sample.weights)]),
        covariate_names=(*sample.covariate_names, "log weight"),
    )


def fit_response(
    learner: Component[Any],
    sample: Sample,
    splits: Sequence[Split],
    rng: np.random.Generator,
    run: Runner,
) -> list[Fitted]:
    """Models of a `response_sample`, by the outcome's own learner."""
    if learner.pretrained:
        learner = resolve("outcome-learner", "causaldose:stack")
    return fit_folds(learner, sample, splits, rng, run)


def reweighted(nuisances: Nuisances, chances: Floats) -> Nuisances:
    """The nuisances, given each row's chance of being seen at each grid dose, shape (n, G)."""
    sample, on_grid = nuisances.sample, nuisances.ratio_grid
    assert sample.observed is not None
    chances = np.clip(chances, _LEAST_CHANCE, 1)
    own = nuisances.grid.at_own_dose(chances)
    # As fillers, the outcomes of like rows keep any summary of the outcome or its errors sensible.
    seen = np.flatnonzero(sample.observed)
    donors = seen[np.argsort(nuisances.regression[seen], kind="stable")]
    like = np.searchsorted(nuisances.regression[donors], nuisances.regression)
    fillers = sample.outcome[donors[np.minimum(like, len(donors) - 1)]]
    seldom = float(mean(1.0 * (own < _SELDOM), sample.weights))
    return attrs.evolve(
        nuisances,
        sample=attrs.evolve(sample, outcome=np.where(sample.observed, sample.outcome, fillers)),
        ratio=np.where(sample.observed, nuisances.ratio / own, 0),
        ratio_grid=None if on_grid is None else on_grid / chances,
        details={_DETAIL: seldom} if seldom > _MOST_SELDOM else {},
    )


def review_response(nuisances: Nuisances) -> None:
    """Warn where some kinds of rows hardly ever have an outcome."""
    if share := nuisances.details.get(_DETAIL):
        warn(
            f"Poor overlap: {share:.0%} of the sample has a chance below {_SELDOM:.0%} that "
            f"{nuisances.sample.outcome_name!r} is observed. For them the curve rests on "
            "extrapolation. Restrict the population to those whose outcome can be seen.",
            OverlapWarning,
        )

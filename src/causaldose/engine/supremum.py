"""The supremum test (the paper's section 3.2), for any variable and any scores.

A class with several members is calibrated by the smallest of their p-values. With one member, the
p-value and the critical value are the bootstrap's ordinary ones.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from causaldose.core.component import plain_details
from causaldose.core.hypothesis import Design, Null, design_of
from causaldose.core.inquiry import Decision, resample
from causaldose.core.members import Functions, check_suprema, prepare_functions
from causaldose.core.nuisances import Scores
from causaldose.core.registry import resolve
from causaldose.core.sample import Sample
from causaldose.errors import DataError, OptionError
from causaldose.limits import MAX_RESAMPLES
from causaldose.numerics.arrays import Floats, Ints, center, mean
from causaldose.numerics.seeds import Seed, as_seed
from causaldose.options import check_count


def supremum_test(
    variable: ArrayLike,
    pseudo_outcome: ArrayLike | None = None,
    *,
    scores: Callable[[Functions, Design], Scores] | None = None,
    null: Null = "flat",
    function_class: object = "causaldose:adaptive",
    bootstrap: object = "causaldose:gaussian",
    weights: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    sampled_as: Sample | None = None,
    n_resamples: int = 9_999,
    rng: Seed = None,
) -> Decision:
    """Test whether a curve in `variable` is flat, straight or of a given shape.

    The statistic is the curve's largest covariance with a class of functions of the variable.

    Parameters
    ----------
    variable
        What the curve is a function of, shape (n,).
    pseudo_outcome
        Values whose regression on the variable is the curve, shape (n,). Errors in the models
        behind them must matter only to second order. Beside `scores`, they only serve a class
        that tunes itself.
    scores
        In place of that regression: takes the class's functions and the design, and returns the
        covariances less the null's. Their influence values must count all sampling error, that
        of the variable too.
    null, function_class, bootstrap, n_resamples, rng
        As for `Fit.test`.
    weights, clusters
        Positive sampling weights, and cluster labels.
    sampled_as
        In their place, a fit's sample with the same rows. Its strata and imputations count too.

    References
    ----------
    Hudson et al. (2024), "An approach to nonparametric inference on the causal dose response
    function", section 3.2.

    Examples
    --------
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 200))
    >>> supremum_test(x, np.cos(2 * x) + noise, rng=0).pvalue < 0.001
    True
    """
    regressed = scores is None and pseudo_outcome is not None
    if not (regressed or callable(scores)):
        raise OptionError("Give supremum_test a pseudo_outcome, or a function as scores.")
    sample, seed = _sample(variable, pseudo_outcome, weights, clusters), as_seed(rng)
    if sampled_as is not None:
        if weights is not None or clusters is not None or len(sampled_as) != len(sample):
            raise OptionError(
                "sampled_as takes a Sample of as many rows, and no weights or clusters."
            )
        sample = attrs.evolve(sampled_as, dose=sample.dose, outcome=sample.outcome)
    n_resamples = check_count("n_resamples", n_resamples, 1, MAX_RESAMPLES)
    family, multipliers = resolve("function-class", function_class), resolve("bootstrap", bootstrap)
    design = design_of(sample, sample.outcome, null, seed)
    if design.linear_null and len(np.unique(design.dose)) < 3:
        raise OptionError("With two distinct values every curve is a straight line. Test 'flat'.")
    functions = prepare_functions(family, design)
    found = _checked_scores((scores or _regression_scores)(functions, design), functions)
    draws = resample(multipliers, found.influence, sample, n_resamples, seed)
    observed = np.array([member.suprema(found.estimate[None])[0] for member in functions.members])
    drawn = np.array([member.suprema(draws) for member in functions.members])
    winner, null_distribution = calibrate(observed, drawn)
    space, statistic = functions.members[winner].space, float(observed[winner])
    return Decision(
        statistic=statistic,
        pvalue=pvalue(statistic, null_distribution),
        null_distribution=null_distribution,
        member=space.name or None,
        details={**plain_details(family, space.details), **found.details},
    )


def calibrate(observed: Floats, draws: Floats) -> tuple[int, Floats]:
    """Return the most significant member, and the null distribution on that member's scale.

    `observed` has one statistic a member, shape (K,), and `draws` has shape (K, M). A draw maps to
    a value at least as large as the winner's statistic exactly when it is at least as extreme.
    """
    if len(observed) == 1:
        return 0, draws[0]
    # Ranking the data among the draws keeps them exchangeable, so the p-value is exact.
    pooled = np.column_stack([observed, draws])
    ranks, ordered = _ranks(pooled)
    # Each member has its own top draw, so ranks tie. The standardized statistic settles them.
    deviation = pooled.std(axis=1, keepdims=True)
    centered = pooled - pooled.mean(axis=1, keepdims=True)
    standard = centered / np.where(deviation > 0, deviation, 1)
    winner = int(np.lexsort((standard[:, 0], ranks[:, 0]))[-1])
    rank, height = ranks.max(axis=0), standard.max(axis=0)
    as_extreme = (rank > rank[0]) | ((rank == rank[0]) & (height >= height[0]))
    # Show each draw as the winner's value of the same rank. One that lost a tie must stay below.
    mapped = ordered[winner, rank]
    below = np.minimum(mapped, np.nextafter(observed[winner], -np.inf))
    return winner, np.where(as_extreme, mapped, below)[1:]


def pvalue(statistic: float, null_distribution: Floats) -> float:
    """(1 + draws at least as large) / (1 + M), which is never 0."""
    as_large = int(np.count_nonzero(null_distribution >= statistic))
    return (1 + as_large) / (1 + len(null_distribution))


def critical_values(draws: Floats, level: float, lost: NDArray[np.bool_] | None = None) -> Floats:
    """Critical values for K statistics, which all stay below theirs in a share `level` of draws.

    `draws` has shape (K, M); for K = 1 this is the plain bootstrap quantile. Draws marked in
    `lost`, which some other limit has already missed, count as misses here too.

    Examples
    --------
    >>> critical_values(np.arange(1.0, 100)[None], level=0.95)
    array([95.])
    """
    ranks, ordered = _ranks(draws)
    rank = ranks.max(axis=0) if lost is None else ranks.max(axis=0)[~lost]
    needed = math.ceil(level * (draws.shape[1] + 1) - 1e-9)
    if needed > len(rank):
        raise OptionError(
            f"{draws.shape[1]:,} resamples are too few for level {level:g}. "
            f"Set n_resamples to {round(50 / (1 - level)):,} or more."
        )
    return np.asarray(ordered[:, np.partition(rank, needed - 1)[needed - 1]])


def _ranks(values: Floats) -> tuple[Ints, Floats]:
    """How many values in its row each one exceeds, and the sorted rows."""
    ranks, ordered = np.empty(values.shape, dtype=np.intp), np.empty_like(values)
    for k, order in enumerate(values.argsort()):
        ordered[k] = rising = values[k, order]
        # Tied values take the place of the first of them.
        places = np.where(rising > np.roll(rising, 1), np.arange(len(rising)), 0)
        ranks[k, order] = np.maximum.accumulate(places)
    return ranks, ordered


def _regression_scores(functions: Functions, design: Design) -> Scores:
    departure = design.residualize(design.pseudo_outcome - design.null_curve)
    terms = departure[:, None] * functions.basis
    return Scores(estimate=mean(terms, design.weights), influence=center(terms, design.weights))


def _checked_scores(scores: Scores, functions: Functions) -> Scores:
    shape = functions.basis.shape
    if not (
        isinstance(scores, Scores)
        and (np.shape(scores.influence), np.shape(scores.estimate)) == (shape, shape[1:])
        and np.isfinite(scores.influence).all()
        and np.isfinite(scores.estimate).all()
    ):
        raise OptionError(
            f"scores must return Scores with a finite estimate of shape {shape[1:]} and finite "
            f"influence values of shape {shape}."
        )
    check_suprema(functions, scores.estimate)
    return scores


def _sample(
    variable: ArrayLike,
    response: ArrayLike | None,
    weights: ArrayLike | None,
    clusters: ArrayLike | None,
) -> Sample:
    dose = _column("variable", variable, None)
    n = len(dose)
    mass = np.ones(n) if weights is None else _column("weights", weights, n)
    if n < 2 or np.ptp(dose) == 0:
        raise DataError("variable must have two or more distinct values.")
    if mass.min() <= 0:
        raise DataError("weights must be positive. Leave out the rows that have none.")
    return Sample(
        outcome=np.zeros(n) if response is None else _column("pseudo_outcome", response, n),
        dose=dose,
        covariates=np.empty((n, 0)),
        weights=mass / mass.mean(),
        clusters=None if clusters is None else _codes(clusters, n),
    )


def _column(name: str, values: ArrayLike, n: int | None) -> Floats:
    rows = "each row" if n is None else f"each of the {n:,} rows"
    refusal = DataError(f"{name} must be a flat array with one finite number for {rows}.")
    try:
        # Dates and complex numbers would convert without a word, and a mask would be lost.
        if np.asarray(values).dtype.kind not in "biufO" or np.ma.is_masked(values):
            raise TypeError
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise refusal from None
    if array.ndim != 1 or n not in (None, len(array)) or not np.isfinite(array).all():
        raise refusal
    return array


def _codes(clusters: ArrayLike, n: int) -> Ints:
    import pandas as pd

    labels = np.asarray(clusters, dtype=object)  # as text, a NaN would pass for a label
    if labels.shape != (n,) or pd.isna(labels).any() or np.ma.is_masked(clusters):
        raise DataError(f"clusters must hold a label for each of the {n:,} rows, none missing.")
    codes: Ints = pd.factorize(labels, sort=True)[0]
    if not codes.any():
        raise DataError("clusters must hold two or more distinct labels.")
    return codes

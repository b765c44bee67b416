"""Generalized ridge regression whose penalties, one a group of columns, tune themselves."""

from collections.abc import Callable, Iterable

import numpy as np

from causaldose.plugin import Floats, Ints, Sample, chunks, mean, spread

_CACHED_CELLS = 16_000_000
_TUNING_STEPS = 6
_NEWTON_STEPS = 15
_MAX_PENALTY = 1e9
_MAX_MOVE = 3.0


def inverse_link(linear: Floats, family: str) -> Floats:
    """The mean, from the linear predictor."""
    if family == "gaussian":
        return linear
    if family == "poisson":
        return np.exp(np.clip(linear, -700, 700))
    return np.asarray(1 / (1 + np.exp(-np.clip(linear, -30, 30))))


def fit_ridge(design: Callable[[slice], Floats], groups: Ints, sample: Sample) -> Floats:
    """Return the coefficients on the link scale.

    `design(rows)` gives a block of the design, whose first column is the intercept. Group 0 is
    all but unpenalized. Each other group's penalty maximizes the marginal likelihood, by MacKay's
    updates, which shrinks a group that explains nothing to zero.
    """
    outcome, weights, n = sample.outcome, sample.weights, len(sample)
    parts = list(chunks(n, 5 * len(groups)))  # small enough to stay in the processor's cache
    cache = [design(rows) for rows in parts] if n * len(groups) <= _CACHED_CELLS else None

    def blocks() -> Iterable[tuple[slice, Floats]]:
        return zip(parts, cache or map(design, parts), strict=True)

    level = float(mean(outcome, weights))
    coefficients: Floats = np.zeros(len(groups))
    penalties = np.full(groups.max() + 1, 3.0)
    if sample.family == "gaussian":
        scale = float(spread(outcome, weights))
        moments = _moments(blocks(), (outcome - level) / scale, weights)
        coefficients = scale * _tune(moments, groups, penalties, _TUNING_STEPS, n, None)
        coefficients[0] += level
        return coefficients
    is_binomial = sample.family == "binomial"
    if is_binomial:
        coefficients[0] = np.log(level / (1 - level))
    else:
        outcome = outcome / level
    linear = np.full(n, coefficients[0])
    for _ in range(_NEWTON_STEPS):
        fitted = inverse_link(linear, sample.family)
        variance = np.maximum(fitted * (1 - fitted) if is_binomial else fitted, 1e-6)
        moments = _moments(blocks(), linear + (outcome - fitted) / variance, weights * variance)
        step = _tune(moments, groups, penalties, 2, n, 1.0 if is_binomial else None) - coefficients
        move = np.concatenate([block @ step for _, block in blocks()])
        # Far from the optimum a full Newton step can overshoot.
        share = _MAX_MOVE / max(_MAX_MOVE, float(np.max(np.abs(move) * (variance > 1e-3))))
        coefficients, linear = coefficients + share * step, linear + share * move
        if mean(variance * move**2, weights) * n < 0.1:  # far below the sampling error
            break
    if not is_binomial:
        coefficients[0] += np.log(level)
    return coefficients


def _moments(
    blocks: Iterable[tuple[slice, Floats]], response: Floats, weights: Floats
) -> tuple[Floats, Floats, float]:
    """X'WX, X'Wy and y'Wy."""
    gram, cross, roots = np.zeros((1, 1)), np.zeros(1), np.sqrt(weights)
    for rows, block in blocks:
        scaled = block * roots[rows, None]
        gram, cross = gram + scaled.T @ scaled, cross + (roots[rows] * response[rows]) @ scaled
    return gram, cross, float(weights @ response**2)


def _tune(
    moments: tuple[Floats, Floats, float],
    groups: Ints,
    penalties: Floats,
    steps: int,
    n: int,
    dispersion: float | None,
) -> Floats:
    """Update `penalties` in place `steps` times, and return the coefficients that they give."""
    from scipy.linalg import lapack

    gram, cross, total = moments
    penalties[0] = 1e-6
    for step in range(steps + 1):
        diagonal = penalties[groups]
        factor = lapack.dpotrf(gram + np.diag(diagonal), lower=True, overwrite_a=True)[0]
        coefficients = lapack.dpotrs(factor, cross, lower=True)[0]
        if step == steps:
            break
        inverse = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        freedom = np.maximum(1 - diagonal * np.einsum("ij,ij->j", inverse, inverse), 1e-12)
        residual = total - coefficients @ cross - diagonal @ coefficients**2
        noise = dispersion or max(residual, 1e-10 * total) / max(n - freedom.sum(), 1)
        size = np.bincount(groups, coefficients**2, len(penalties)) + 1e-100
        update = noise * np.bincount(groups, freedom, len(penalties)) / size
        # The floor keeps a separable binary outcome from driving coefficients to infinity.
        penalties[1:] = np.clip(update[1:], 1e-2 if dispersion else 1e-4, _MAX_PENALTY)
    return np.asarray(coefficients)

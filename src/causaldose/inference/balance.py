"""Tilting a learned density ratio so that it balances this sample.

The true ratio makes the dose independent of the covariates. A learned one is shrunk toward 1 and
leaves some association, which multiplies the outcome model's error into a bias. The tilt is the
smallest change, in entropy, that nearly removes that association between a few polynomials of the
dose's rank and a few functions of the covariates. It never looks at the outcome.
"""

import numpy as np
from numpy.polynomial import legendre

from causaldose.core.arrays import Floats, center, chunks, mean, spread
from causaldose.core.grid import DoseGrid
from causaldose.core.sample import Sample
from causaldose.core.scales import mid_ranks

_DEGREE = 4
_KERNEL_FUNCTIONS = 30
_CLIP = 3.0  # standard deviations, so that no row has unbounded leverage
# Ridge penalties, in rows' worth of information. They fade as the sample grows.
_CONSTANT_RIDGE, _PROPENSITY_RIDGE, _KERNEL_RIDGE = 0.1, 10.0, 7.0
_BLOCKS = 30
_MAX_STEPS = 30
_MAX_MOVE = 1.5


def log_tilt(
    own: Floats, on_grid: Floats, cap: float, sample: Sample, grid: DoseGrid
) -> tuple[Floats, Floats]:
    """Return F, shape (n, J), and P, shape (G, J): the log tilt on the grid is F P'.

    `own` and `on_grid` are the ratio, already truncated at `cap`.
    """
    weights = sample.weights
    polynomials = _polynomials(sample, grid)
    along = grid.interpolate(polynomials.T).T
    propensity = _standardized(_expected(grid.collect(along[:, :2], weights), on_grid), weights)
    kernel = _kernel_functions(_standardized(sample.covariates, weights))
    features = np.column_stack([np.ones(len(own)), propensity, kernel])
    features[:, 1:] -= mean(features, weights)[1:]
    counts = [1, propensity.shape[1], kernel.shape[1]]
    ridge = np.outer(
        np.maximum(np.arange(along.shape[1]), 1),
        np.repeat([_CONSTANT_RIDGE, _PROPENSITY_RIDGE, _KERNEL_RIDGE], counts),
    )
    return features, polynomials @ _solve(own, cap, along, features, ridge, sample)


def _polynomials(sample: Sample, grid: DoseGrid) -> Floats:
    """1 and standardized Legendre polynomials of the dose's rank, on the grid."""
    rank = np.empty(len(grid.doses))
    on_node = (grid.share == 0) | (grid.share == 1)  # every grid dose is some row's
    rank[(grid.left + (grid.share == 1))[on_node]] = mid_ranks(sample.dose, sample.weights)[on_node]
    values = legendre.legvander(2 * rank - 1, min(_DEGREE, len(rank) - 1))
    at_rows = grid.interpolate(values[:, 1:].T).T
    scale = np.maximum(spread(at_rows, sample.weights), 1e-6)
    values[:, 1:] = (values[:, 1:] - mean(at_rows, sample.weights)) / scale
    return np.asarray(values)


def _expected(moments: Floats, on_grid: Floats) -> Floats:
    """The dose's expected rank given each row's covariates, under the learned ratio, (n, 1)."""
    sums = np.concatenate([1 / on_grid[rows] @ moments for rows in chunks(*on_grid.shape)])
    return np.asarray(sums[:, 1:] / sums[:, :1])


def _standardized(columns: Floats, weights: Floats) -> Floats:
    """Columns that vary by more than rounding, with mean 0 and variance 1, then clipped."""
    scale = spread(columns, weights)
    varies = scale > 1e-9 * (np.abs(mean(columns, weights)) + np.finfo(float).tiny) + 1e-14
    standard = center(columns[:, varies], weights)
    standard /= scale[varies]
    return np.asarray(np.clip(standard, -_CLIP, _CLIP, out=standard))


def _kernel_functions(covariates: Floats) -> Floats:
    """The leading functions of a Matern kernel, by Nystrom's method, at their prior sizes."""
    n, q = covariates.shape
    if q == 0:
        return covariates
    centers = covariates[np.linspace(0, n - 1, min(n, 2 * _KERNEL_FUNCTIONS)).astype(int)]

    def kernel(rows: Floats) -> Floats:
        squares = (rows**2).sum(axis=1)[:, None] + (centers**2).sum(axis=1) - 2 * rows @ centers.T
        distance = np.sqrt(np.maximum(squares, 0) * (3 / q))
        return np.asarray((1 + distance) * np.exp(-distance))

    values, vectors = np.linalg.eigh(kernel(centers))
    kept = (values > 1e-6) & (np.arange(len(values)) >= len(values) - _KERNEL_FUNCTIONS)
    loadings = vectors[:, kept] / np.sqrt(values[kept])
    parts = chunks(n, 16 * len(centers))
    return np.concatenate([kernel(covariates[rows]) @ loadings for rows in parts])


def _solve(
    own: Floats, cap: float, along: Floats, features: Floats, ridge: Floats, sample: Sample
) -> Floats:
    """Newton's method for sum w r h f = sum w h * mean f, over polynomials h and features f."""
    from scipy.linalg import cho_factor, cho_solve

    weights = sample.weights
    blocks = np.array_split(np.argsort(sample.dose, kind="stable"), min(_BLOCKS, len(own)))
    # The polynomials barely vary within a block of doses, which makes the Hessian cheap.
    dose_moments = np.array([along[rows].T @ along[rows] / len(rows) for rows in blocks])
    target = np.zeros(ridge.shape)
    target[0, 0] = weights.sum()
    coefficients, tilt = np.zeros(ridge.shape), np.zeros(len(own))
    factor, largest = None, np.inf
    for _ in range(_MAX_STEPS):
        weighted = weights * np.minimum(own * np.exp(tilt), cap)
        if factor is None or largest > 0.3:
            scaled = (features[rows] * np.sqrt(weighted[rows, None]) for rows in blocks)
            hessian = np.tensordot(dose_moments, np.array([x.T @ x for x in scaled]), (0, 0))
            hessian = hessian.transpose(0, 2, 1, 3).reshape(ridge.size, ridge.size)
            factor = cho_factor(hessian + np.diag(ridge.ravel()))
        gradient = target - (along.T * weighted) @ features - ridge * coefficients
        step = cho_solve(factor, gradient.ravel()).reshape(ridge.shape)
        move = np.einsum("ik,ik->i", along, features @ step.T)
        largest = float(np.abs(move).max())
        share = _MAX_MOVE / max(largest, _MAX_MOVE)
        coefficients, tilt = coefficients + share * step, tilt + share * move
        if gradient.ravel() @ step.ravel() < 1e-3:  # the imbalance left, as a squared z score
            break
    return np.asarray(coefficients)

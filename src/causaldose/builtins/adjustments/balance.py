"""Tilting a learned density ratio so that it balances this sample.

The true ratio makes the dose independent of the covariates. A learned one is shrunk toward 1 and
leaves some association, which multiplies the outcome model's error into a bias. The tilt is the
smallest change, in entropy, that nearly removes that association between a few polynomials of the
dose's rank and a few functions of the covariates. The tilt never sees the outcome.
"""

import attrs
import numpy as np
from numpy.polynomial import legendre

from causaldose.plugin import (
    CannotAdjust,
    DoseGrid,
    Floats,
    Nuisances,
    Sample,
    center,
    chunks,
    cross_moment,
    mean,
    mid_ranks,
    spread,
    whitening,
)

_DEGREE = 4  # of the polynomials of the dose's rank
_KERNEL_FUNCTIONS = 30  # of the covariates
_MAX_LINEAR = 60  # covariates that are also balanced one by one
_CLIP = 3.0  # standard deviations, so that no row has unbounded leverage
# Ridge penalties, in rows' worth of information. They fade as the sample grows.
_CONSTANT_RIDGE, _PROPENSITY_RIDGE, _KERNEL_RIDGE, _LINEAR_RIDGE = 0.1, 10.0, 7.0, 100.0
_CHI_SQUARE_95 = 6.0  # with 2 degrees of freedom
_BLOCKS = 30  # of doses, within which the polynomials are nearly constant
_MAX_STEPS = 30
_MAX_MOVE = 1.5  # of any row's log ratio in one Newton step, since the exponential bends
_MAX_LEVERAGE = 0.5  # beyond this, one Newton step would overshoot
_MAX_SHIFT = 0.4  # larger shifts remove little more bias, and let a few heavy rows add much noise


@attrs.frozen
class Balance:
    """Tilt a learned ratio so that the dose is nearly unrelated to the covariates.

    Notes
    -----
    This is the entropy balancing of Hainmueller (2012), for a continuous dose and with a ridge on
    the constraints.

    References
    ----------
    Hainmueller (2012). Entropy balancing for causal effects. Political Analysis 20, 25-46.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=a + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ...     adjustments=["truncate", "balance"],
    ... )
    >>> covariance = np.cov(a, w, aweights=fit.rows()["ratio"])[0, 1]
    >>> bool(abs(covariance) < np.cov(a, w)[0, 1] / 2)
    True
    """

    methods_text = (
        "entropy balancing of the density ratios (Hainmueller 2012)",
        "Hainmueller J (2012). Entropy balancing for causal effects: a multivariate reweighting "
        "method to produce balanced samples in observational studies. Political Analysis "
        "20(1):25-46.",
    )
    methods_departure = "the changes to the density ratios"

    def adjust(self, nuisances: Nuisances, rng: np.random.Generator) -> Nuisances:
        """Tilt it at each row's dose and on the grid, within any earlier cap."""
        sample, grid, on_grid = nuisances.sample, nuisances.grid, _learned_grid(nuisances)
        cap = nuisances.details.get("cap", np.inf)
        propensity = _propensity_score(on_grid, sample, grid)
        features, profile = _log_tilt(nuisances.ratio, cap, propensity, sample, grid)
        own, tilted = np.empty(len(sample)), np.empty(on_grid.shape)
        for rows in chunks(*on_grid.shape):
            tilt = features[rows] @ profile.T
            part = DoseGrid(grid.doses, grid.left[rows], grid.share[rows])
            own[rows] = np.minimum(nuisances.ratio[rows] * np.exp(part.at_own_dose(tilt)), cap)
            tilted[rows] = np.minimum(on_grid[rows] * np.exp(tilt), cap)
        details = {**nuisances.details, "propensity": propensity}
        return attrs.evolve(nuisances, ratio=own, ratio_grid=tilted, details=details)


@attrs.frozen
class Repair:
    """Add to the regression what the propensity score clearly explains of its residuals.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=a + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ...     adjustments=["truncate", "balance", "repair"],
    ... )
    >>> fit.test().pvalue < 0.01
    True
    """

    methods_text = "a regression of the residuals on the propensity score"
    methods_departure = "the regression on the propensity score"

    def adjust(self, nuisances: Nuisances, rng: np.random.Generator) -> Nuisances:
        """Use the score that `balance` balanced, if that came before."""
        sample, on_grid = nuisances.sample, _learned_grid(nuisances)
        if "regression" in nuisances.known:
            raise CannotAdjust("the regression was given as known")
        propensity = nuisances.details.get("propensity")
        if propensity is None:
            propensity = _propensity_score(on_grid, sample, nuisances.grid)
        repaired = nuisances.outcome_grid + _missed_confounding(nuisances, propensity)[:, None]
        if sample.family == "binomial":
            np.clip(repaired, 0, 1, out=repaired)
        return attrs.evolve(nuisances, outcome_grid=repaired)


def rank_polynomials(sample: Sample, grid: DoseGrid, degree: int) -> tuple[Floats, Floats]:
    """1 and standardized Legendre polynomials of the dose's rank, on the grid and at each row."""
    doses, first = np.unique(sample.dose, return_index=True)
    rank = np.interp(grid.doses, doses, mid_ranks(sample.dose, sample.weights)[first])
    values = legendre.legvander(2 * rank - 1, min(degree, len(rank) - 1))
    at_rows = grid.interpolate(values[:, 1:].T).T
    scale = np.maximum(spread(at_rows, sample.weights), 1e-6)
    values[:, 1:] = (values[:, 1:] - mean(at_rows, sample.weights)) / scale
    return values, grid.interpolate(values.T).T


def _learned_grid(nuisances: Nuisances) -> Floats:
    """The ratio on the grid. Decline unless it was learned, and is finite at each row's dose."""
    if "ratio" in nuisances.known:
        raise CannotAdjust("the ratio was given as known")
    if nuisances.ratio_grid is None:
        raise CannotAdjust("the exposure learner gives no ratio on the dose grid")
    if np.isinf(nuisances.ratio).any():
        raise CannotAdjust("some ratios are infinite")
    return nuisances.ratio_grid


def _propensity_score(on_grid: Floats, sample: Sample, grid: DoseGrid) -> Floats:
    """The dose's expected rank given the covariates, under the ratio `on_grid`, standardized.

    Its shape is (n, 1), or (n, 0) where the ratio ignores the covariates.
    """
    _, one_and_rank = rank_polynomials(sample, grid, 1)
    moments = grid.collect(one_and_rank, sample.weights)
    sums = np.concatenate([1 / on_grid[rows] @ moments for rows in chunks(*on_grid.shape)])
    return _standardized(sums[:, 1:] / sums[:, :1], sample.weights)


def _missed_confounding(nuisances: Nuisances, propensity: Floats) -> Floats:
    """The part of the outcome's residual that the propensity score clearly explains, shape (n,).

    Balance cancels that part in the scores. Left in the residual it would still count as noise,
    and make the test conservative. It is zero unless the outcome model missed a confounder.
    """
    sample = nuisances.sample
    residual, weights = sample.outcome - nuisances.regression, sample.weights * nuisances.ratio
    linear = center(_linear(_standardized(sample.covariates, sample.weights)), weights)
    gram = cross_moment(linear, linear, weights) + 1e-6 * np.eye(linear.shape[1])
    # A linear outcome model leaves only the score's nonlinear part, so that enters on its own too.
    curved = propensity - linear @ np.linalg.solve(gram, cross_moment(linear, propensity, weights))
    features = center(np.hstack([propensity, curved]), weights)
    terms = features * (weights * residual)[:, None]
    score, by_unit = terms.sum(axis=0), [np.bincount(sample.units, term) for term in terms.T]
    if not score.any():
        return np.zeros(len(residual))
    evidence = score @ np.linalg.pinv(np.inner(by_unit, by_unit), rcond=1e-6) @ score
    slopes = np.linalg.solve((features.T * weights) @ features + np.eye(len(score)), score)
    return np.asarray(features @ slopes * (1 - _CHI_SQUARE_95 / max(evidence, _CHI_SQUARE_95)))


def _log_tilt(
    ratio: Floats, cap: float, propensity: Floats, sample: Sample, grid: DoseGrid
) -> tuple[Floats, Floats]:
    """Return F, shape (n, J), and P, shape (G, J): the log tilt on the grid is F P'.

    `ratio` is that at each row's dose, already truncated at `cap`.
    """
    weights = sample.weights
    on_grid, powers = rank_polynomials(sample, grid, _DEGREE)
    covariates = _standardized(sample.covariates, weights)
    kernel = _kernel_functions(covariates)
    linear = _linear(covariates)
    features = np.column_stack([np.ones(len(ratio)), propensity, kernel, linear])
    features[:, 1:] -= mean(features, weights)[1:]
    counts = [1, propensity.shape[1], kernel.shape[1], linear.shape[1]]
    ridge = np.outer(
        np.maximum(np.arange(powers.shape[1]), 1),
        np.repeat([_CONSTANT_RIDGE, _PROPENSITY_RIDGE, _KERNEL_RIDGE, _LINEAR_RIDGE], counts),
    )
    ridge *= np.mean(weights**2)  # uneven weights leave each row less information
    coefficients, root = _solve(ratio, cap, powers, features, ridge, sample)
    profile = on_grid @ coefficients
    if np.ptp(weights) == 0:
        return features, profile
    tilted = np.minimum(ratio * np.exp(np.vecdot(powers, features @ coefficients.T)), cap)
    shift = _without_own_weight(tilted, powers, features, root, weights)
    return np.column_stack([features, shift]), np.column_stack([profile, np.ones(len(profile))])


def _linear(covariates: Floats) -> Floats:
    """The covariates, or none if there are too many to balance one by one."""
    return covariates if covariates.shape[1] <= _MAX_LINEAR else covariates[:, :0]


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

    loadings = whitening(kernel(centers), atol=1e-6)[:, -_KERNEL_FUNCTIONS:]
    parts = chunks(n, 16 * len(centers))
    return np.concatenate([kernel(covariates[rows]) @ loadings for rows in parts])


def _solve(
    ratio: Floats, cap: float, powers: Floats, features: Floats, ridge: Floats, sample: Sample
) -> tuple[Floats, Floats]:
    """Newton's method for sum w r h f = sum w h * mean f, over the `powers` h and features f.

    Returns the coefficients, and the upper Cholesky factor of the last Hessian.
    """
    from scipy.linalg import cho_solve, cholesky

    weights = sample.weights
    blocks = np.array_split(np.argsort(sample.dose, kind="stable"), min(_BLOCKS, len(ratio)))
    # The polynomials barely vary within a block of doses, which makes the Hessian cheap.
    dose_moments = np.array([powers[rows].T @ powers[rows] / len(rows) for rows in blocks])
    target = np.zeros(ridge.shape)
    target[0, 0] = weights.sum()
    coefficients, tilt = np.zeros(ridge.shape), np.zeros(len(ratio))
    factor, largest = None, np.inf
    for _ in range(_MAX_STEPS):
        weighted = weights * np.minimum(ratio * np.exp(tilt), cap)
        if factor is None or largest > 0.3:
            scaled = (features[rows] * np.sqrt(weighted[rows, None]) for rows in blocks)
            hessian = np.tensordot(dose_moments, np.array([x.T @ x for x in scaled]), (0, 0))
            hessian = hessian.transpose(0, 2, 1, 3).reshape(ridge.size, ridge.size)
            factor = cholesky(hessian + np.diag(ridge.ravel()))
        gradient = target - (powers.T * weighted) @ features - ridge * coefficients
        step = cho_solve((factor, False), gradient.ravel()).reshape(ridge.shape)
        move = np.vecdot(powers, features @ step.T)
        largest = float(np.abs(move).max())
        share = _MAX_MOVE / max(largest, _MAX_MOVE)
        coefficients, tilt = coefficients + share * step, tilt + share * move
        if gradient.ravel() @ step.ravel() < 1e-3:  # the imbalance left, as a squared z score
            break
    return np.asarray(coefficients), np.asarray(factor)


def _without_own_weight(
    ratio: Floats, powers: Floats, features: Floats, root: Floats, weights: Floats
) -> Floats:
    """How each row's log tilt would change if its own weight were the mean, 1: one Newton step.

    A heavier row pulls its own ratio down further. Sampling weights can depend on the outcome,
    which would then reach the ratio and bias the scores.
    """
    from scipy.linalg import solve_triangular

    shift = np.empty(len(ratio))
    for rows in chunks(len(ratio), 4 * len(root)):
        products = powers[rows, :, None] * features[rows, None, :]
        imbalance = ratio[rows, None, None] * products
        imbalance[:, 0, :] -= products[:, 0, :]  # a row's weight moves the means in the target too
        imbalance[:, 1:, 0] -= products[:, 1:, 0]
        on_tilt, on_balance = (
            solve_triangular(root, x.reshape(len(x), -1).T, trans="T")
            for x in (products, imbalance)
        )
        excess = weights[rows] - 1
        leverage = np.minimum(excess * ratio[rows] * (on_tilt**2).sum(axis=0), _MAX_LEVERAGE)
        shift[rows] = excess * (on_tilt * on_balance).sum(axis=0) / (1 - leverage)
    return np.clip(shift, -_MAX_SHIFT, _MAX_SHIFT)

"""A low-rank smoother of the covariates, which takes confounding out of residuals."""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from causaldose.core.sample import Sample
from causaldose.numerics.arrays import Floats, Ints, chunks, mean
from causaldose.numerics.doses import mid_ranks
from causaldose.numerics.least_squares import whitening
from causaldose.options import check_count, check_number

_KERNEL_CELLS, _FEWEST_CENTERS = 10_000_000, 30  # rows x centers: this bounds a large fit's memory
_CLIP = 3.0  # standard deviations, so that an outlier is no farther than the other extremes
_LEAST_NOISE = 0.02  # a row that is fitted almost exactly tells nothing of its variance


@attrs.frozen(eq=False, slots=False)
class Smoother:
    """A regression on the covariates that applies to any variable, from `covariate_smoother`.

    Its fitted values are K times the variable, where K = F F' P for functions F of the covariates,
    shape (n, p). P holds the sample's weights, times the factors t of `leverage_factors`. The
    residuals are t (I - K) times the variable. Without weights, t is 1.
    """

    _functions: Floats  # F, times `_root`
    _variances: Floats  # of the coefficients F'P y, which are uncorrelated, for unit noise
    _units: Ints
    _seen: Floats  # 1 for a row with an outcome, and otherwise 0
    _root: Floats  # of P
    _factors: Floats  # t
    _precision: Floats

    @functools.cached_property
    def share(self) -> float:
        """The mean leverage: the share of the rows' degrees of freedom that K uses."""
        kept = self._factors * (1 - np.vecdot(self._functions, self._functions))
        return float(1 - mean(kept, self._seen * self._root**2 / self._factors))

    def residuals(self, values: Floats) -> Floats:
        """t (I - K) values, for shape (n,) or (n, D). A row without an outcome counts as 0."""
        scaled = values.T * (self._seen * self._root)
        scaled -= scaled @ self._functions @ self._functions.T
        scaled *= self._factors / self._root
        return np.asarray(scaled.T)

    def restored(self, residuals: Floats) -> Floats:
        """Residuals, shape (n,), scaled back to the size of the noise, for use in a variance.

        K fits part of each row's own noise, and more of its cluster's if covariates tell clusters
        apart. So a cluster's mean and the deviations from it are scaled separately.
        """
        residuals, noise = residuals / self._factors, self._root**2 / self._precision
        by_row = self._noise_left(self._functions, noise) ** -0.5 * self._seen
        if self._units.max() + 1 == len(by_row):
            return np.asarray(residuals * by_row)
        loads = _unit_loads(self._units, self._seen * self._root)
        means = np.bincount(self._units, residuals * loads**2)[self._units]
        totals = _scaled_totals(self._functions, self._units, loads)
        of_units = np.bincount(self._units, noise * loads**2).astype(float)
        by_unit = self._noise_left(totals, of_units) ** -0.5
        return np.asarray((residuals - means) * by_row + means * by_unit[self._units] * self._seen)

    def _noise_left(self, loadings: Floats, noise: Floats) -> Floats:
        """The share of the `noise` along each direction u that I - K leaves, given each u'F."""
        fitted = np.concatenate([loadings[x] ** 2 @ self._variances for x in _parts(loadings)])
        left = 1 - 2 * np.vecdot(loadings, loadings) + fitted / np.where(noise > 0, noise, 1)
        return np.asarray(np.maximum(left, _LEAST_NOISE))


def leverage_factors(leverage: Floats, weights: Floats) -> Floats:
    """What each residual is multiplied by, so that it shrinks as that of a typical weight would.

    A weighted fit follows heavy rows more closely than light ones. If the weights depend on the
    outcome, as those of cases and controls do, its residuals then stand for the wrong population.
    A residual is its left-out value over 1 + weight x q, where q does not depend on the row's own
    weight. The factor puts the typical weight in that one's place.
    """
    typical = mean(weights, weights)
    return np.asarray(1 / (1 - leverage + leverage * typical / weights))


def covariate_smoother(
    sample: Sample,
    *,
    undersmoothing: float = 20,
    n_centers: int = 200,
    kernel_covariates: int = 12,
    linear_share: float = 0.4,
    kernel_share: float = 0.3,
) -> Smoother:
    """Least squares on the covariates, plus a kernel ridge on their curves and pairs.

    It has the sample's weights, and is tuned on the dose alone. The better the covariates predict
    the dose's rank or its distance from the middle, the more closely the kernel follows them.

    Parameters
    ----------
    sample
        The covariates, and the dose that tunes the kernel.
    undersmoothing
        The likeliest penalty is divided by this. Smoothing that predicts best leaves a bias of the
        size of its noise, and 20 removes most of it. Half or twice that makes little difference.
    n_centers
        The most functions that the kernel may have. More than 200 gain nothing in samples of up to
        2,000 rows. Large samples get fewer, to bound the memory.
    kernel_covariates
        How many covariates the kernel takes. Pairs of more than 12 cannot be told from noise.
    linear_share, kernel_share
        The share of the independent units' degrees of freedom that the lines may use, and the
        share of the rest that the kernel may. A smoother that fitted all would leave none to test.

    References
    ----------
    Williams and Seeger (2001), "Using the Nystrom method to speed up kernel machines", for the
    kernel's low rank.

    Examples
    --------
    >>> w, noise = np.random.default_rng(0).normal(size=(2, 200))
    >>> smoother = covariate_smoother(Sample(outcome=noise, dose=w + noise, covariates=w[:, None]))
    >>> np.allclose(smoother.residuals(1 + 2 * w), 0)
    True
    """
    check_number("undersmoothing", undersmoothing, 0, open_=True)
    check_count("n_centers", n_centers, 0)
    check_count("kernel_covariates", kernel_covariates)
    check_number("linear_share", linear_share, 0, 1, open_=True)
    check_number("kernel_share", kernel_share, 0, 1, open_=True)
    n, units, weights = len(sample), sample.units, sample.weights
    seen = sample.seen.astype(float)
    standard = sample.covariates[:, np.ptp(sample.covariates, axis=0) > 0]
    standard -= standard.mean(axis=0)
    standard /= standard.std(axis=0)
    rank = mid_ranks(sample.dose, seen) - 0.5
    root = np.sqrt(weights)[:, None]
    loads = _unit_loads(units, seen * root[:, 0])
    targets = np.column_stack([rank, rank**2]) * seen[:, None] * root
    count = min(n // 2, n_centers, max(_KERNEL_CELLS // n, _FEWEST_CENTERS))
    # This is a fit's largest array, so the constant, the lines and the curves are made inside it.
    functions = np.empty((n, 1 + standard.shape[1] + count))
    constant, lines, _ = np.split(functions, [1, 1 + standard.shape[1]], axis=1)
    constant[:] = root * (seen @ weights) ** -0.5
    np.multiply(standard, root, out=lines)
    lines, sizes = _orthonormal(lines, constant, seen)
    heft = np.bincount(units, weights * loads**2).astype(float)  # each unit's mean weight
    free = heft.sum() - _between(constant, units, loads, heft)[0]
    between = _between(lines, units, loads, heft)
    kept = _shrinkage(sizes, between, 0.0, linear_share * free)
    linear, room = np.split(functions, [1 + len(sizes)], axis=1)
    targets -= linear @ (linear.T @ targets) * seen[:, None]
    np.clip(standard, -_CLIP, _CLIP, out=standard)
    curves = _kernel(standard, rank, kernel_covariates, room[:, :count])
    curves *= root
    curves, strengths = _orthonormal(curves, linear, seen)
    # Uneven weights make the targets as noisy as fewer rows would be.
    freedom = (seen.sum() - linear.shape[1]) * mean(weights, seen) / mean(weights, seen * weights)
    penalty = _likeliest_penalty(targets, curves, strengths, freedom) / undersmoothing
    budget = kernel_share * float(free - kept @ between)
    curves *= np.sqrt(_shrinkage(strengths, _between(curves, units, loads, heft), penalty, budget))
    lines *= np.sqrt(kept)
    return _refitted(functions[:, : 1 + len(sizes) + len(strengths)], sample)


def _refitted(functions: Floats, sample: Sample) -> Smoother:
    """The same ridge, with `leverage_factors` in its weights, so that lines still leave nothing."""
    weights, precision, seen = sample.weights, sample.precision, sample.seen.astype(float)
    if np.ptp(weights) == 0:
        variances = _squares(functions, seen * weights / precision)
        root = np.sqrt(weights)
        return Smoother(
            functions, variances, sample.units, seen, root, np.ones(len(root)), precision
        )
    varying = functions[:, 1:]  # so that without covariates the residuals are from the plain mean
    factors = leverage_factors(np.vecdot(varying, varying) * seen, weights)
    change = _gram(functions, seen * (factors - 1))
    loadings = whitening(np.eye(len(change)) + change, atol=1e-10)
    functions *= np.sqrt(factors)[:, None]
    noise = _gram(functions, seen * factors * weights / precision)
    variances, turn = np.linalg.eigh(loadings.T @ noise @ loadings)
    functions, root = _times(functions, loadings @ turn), np.sqrt(weights * factors)
    return Smoother(functions, variances, sample.units, seen, root, factors, precision)


def _gram(columns: Floats, weights: Floats) -> Floats:
    return np.asarray(sum((columns[x].T * weights[x]) @ columns[x] for x in _parts(columns)))


def _squares(columns: Floats, weights: Floats) -> Floats:
    """Each column's weighted sum of squares."""
    return np.asarray(sum(weights[x] @ columns[x] ** 2 for x in _parts(columns)))


def _kernel(covariates: Floats, rank: Floats, most: int, out: Floats) -> Floats:
    """Fill `out` with Nystrom functions of a kernel that adds each covariate's and each pair's."""
    from scipy.linalg import cholesky, lapack

    n, count = out.shape
    relevance = np.array([_relevance(column, rank) for column in covariates.T])
    if not (count and relevance.any()):
        return out[:, :0]
    chosen = np.argsort(-relevance, kind="stable")[:most]
    weights = relevance[chosen] / relevance[chosen].mean()
    centers = np.linspace(0, n - 1, count).astype(int)
    at = covariates[centers].T[chosen]
    # 1 + (x - center)^2, for all rows and centers, is a product of two thin matrices.
    of_centers = np.stack([1 + at**2, -2 * at, np.ones(at.shape)], axis=1)
    for rows in chunks(n, 32 * count * len(chosen)):  # small enough for the processor's cache
        x = covariates[rows].T[chosen]
        near = np.stack([np.ones(x.shape), x, x**2], axis=2) @ of_centers
        np.divide(weights[:, None, None], near, out=near)
        singles = near.sum(axis=0)
        out[rows] = singles + (singles**2 - np.einsum("kij,kij->ij", near, near)) / 2
    root = cholesky(out[centers] + 1e-6 * out[0, 0] * np.eye(count))
    return _times(out, lapack.dtrtri(root, overwrite_c=True)[0])


def _relevance(covariate: Floats, rank: Floats) -> float:
    """A covariate's weight grows with the dose's correlation with its first three powers."""
    powers = np.array([covariate, covariate**2, covariate**2 * covariate])
    powers -= powers.mean(axis=1, keepdims=True)
    squares = (powers @ rank) ** 2 / (np.vecdot(powers, powers) + 1e-9 * len(rank))
    return float(np.sqrt(squares.sum()))


def _orthonormal(columns: Floats, earlier: Floats, seen: Floats) -> tuple[Floats, Floats]:
    """The principal components of what `earlier` leaves of `columns`, and their squared lengths.

    They overwrite the first of the `columns`.
    """
    scale, width = np.einsum("ij,ij->", columns, columns), columns.shape[1]
    overlap, gram = (earlier.T * seen) @ columns, np.zeros((width, width))
    for part in _parts(columns):
        columns[part] -= earlier[part] @ overlap
        own = columns[part] if seen[part].all() else columns[part][seen[part] > 0]
        gram += own.T @ own
    loadings = whitening(gram, atol=1e-10 * scale)
    return _times(columns, loadings), 1 / np.sum(loadings**2, axis=0)


def _times(columns: Floats, matrix: Floats) -> Floats:
    """columns @ matrix, written over the first of the `columns`."""
    product = columns[:, : matrix.shape[1]]
    for rows in _parts(columns):
        product[rows] = columns[rows] @ matrix
    return product


def _parts(columns: Floats) -> Iterator[slice]:
    """Chunks of rows, so that no temporary is as large as the columns."""
    return chunks(len(columns), 8 * columns.shape[1])


def _likeliest_penalty(targets: Floats, curves: Floats, strengths: Floats, freedom: float) -> float:
    """The penalty by marginal likelihood, for the target that asks for the least."""
    if not len(strengths):
        return 0.0
    logs = np.linspace(np.log(strengths.max()) - 14, np.log(strengths.max()) + 5, 77)
    shrinkage = strengths / (strengths + np.exp(logs)[:, None])
    total = np.sum(targets**2, axis=0)
    left = np.maximum(total - shrinkage @ (curves.T @ targets) ** 2, 1e-12 * total + 1e-20)
    likelihood = (np.log1p(-shrinkage).sum(axis=1)[:, None] - freedom * np.log(left)) / 2
    # The mean under the likelihood, unlike its peak, cannot jump with a small change of the data.
    mass = np.exp(likelihood - likelihood.max(axis=0))
    return float(np.exp(np.min(logs @ mass / mass.sum(axis=0))))


def _shrinkage(sizes: Floats, cost: Floats, penalty: float, budget: float) -> Floats:
    """Ridge factors, at `penalty` or at the larger one that keeps their cost within `budget`."""

    def excess(log: float) -> float:
        return float(cost @ (sizes / (sizes + np.exp(log))) - budget)

    if cost @ (sizes / (sizes + penalty)) > budget:
        from scipy.optimize import brentq

        penalty = np.exp(brentq(excess, np.log(sizes.min()) - 40, np.log(sizes.max()) + 40))
    return np.asarray(sizes / (sizes + penalty))


def _between(functions: Floats, units: Ints, loads: Floats, heft: Floats) -> Floats:
    """How many of the units' degrees of freedom each orthonormal function takes, by weight."""
    if len(heft) == len(units):
        return _squares(functions, heft[units])
    return _squares(_scaled_totals(functions, units, loads), heft)


def _unit_loads(units: Ints, sizes: Floats) -> Floats:
    """Each unit's direction u, on its own rows: these sizes, at length 1 unless all are 0."""
    lengths = np.sqrt(np.bincount(units, sizes**2))
    return np.asarray(sizes / np.where(lengths > 0, lengths, 1)[units])


def _scaled_totals(functions: Floats, units: Ints, loads: Floats) -> Floats:
    """u'F for each unit."""
    from scipy.sparse import csc_array

    return np.asarray(csc_array((loads, units, np.arange(len(units) + 1))) @ functions)

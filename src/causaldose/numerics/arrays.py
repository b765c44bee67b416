"""Array types and the weighted moments that every stage shares."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]

_CHUNK_CELLS = 2_000_000


def frozen_floats(values: ArrayLike) -> Floats:
    """Return a read-only float view, so that no later stage can alter an earlier one's value."""
    view = np.asarray(values, dtype=float).view()
    view.flags.writeable = False
    return view


def frozen_ints(values: ArrayLike) -> Ints:
    """Return a read-only integer view."""
    view = np.asarray(values, dtype=np.intp).view()
    view.flags.writeable = False
    return view


def mean(values: Floats, weights: Floats) -> Floats:
    """Weighted mean over rows.

    Examples
    --------
    >>> float(mean(np.array([0.0, 4.0]), np.array([3.0, 1.0])))
    1.0
    """
    return np.asarray(weights @ values / weights.sum())


def center(values: Floats, weights: Floats) -> Floats:
    """Subtract the weighted mean over rows.

    Examples
    --------
    >>> center(np.array([0.0, 4.0]), np.array([3.0, 1.0]))
    array([-1.,  3.])
    """
    return values - mean(values, weights)


def spread(values: Floats, weights: Floats) -> Floats:
    """Weighted standard deviation over rows.

    Examples
    --------
    >>> float(spread(np.array([0.0, 4.0]), np.ones(2)))
    2.0
    """
    return np.sqrt(mean(center(values, weights) ** 2, weights))


def quantile(values: Floats, shares: float | list[float], weights: Floats) -> Floats:
    """For each share, the least value with that much of the weight at or below it."""
    return np.asarray(np.quantile(values, shares, weights=weights, method="inverted_cdf"))


def cross_moment(left: Floats, right: Floats, weights: Floats) -> Floats:
    """Weighted mean of the outer products of the rows of two matrices.

    Examples
    --------
    >>> x = np.array([[1.0], [3.0]])
    >>> cross_moment(x, x, np.ones(2))
    array([[5.]])
    """
    total = np.zeros((left.shape[1], right.shape[1]))
    for rows in chunks(len(left), left.shape[1]):
        total += (left[rows].T * weights[rows]) @ right[rows]
    return total / float(weights.sum())


def varies_within(levels: Ints, values: Floats | Ints, n_levels: int = 0) -> NDArray[np.bool_]:
    """For each level, numbered from 0, whether its rows have more than one value."""
    some = np.empty(max(levels.max(initial=-1) + 1, n_levels), dtype=values.dtype)
    some[levels] = values
    return np.bincount(levels, values != some[levels], len(some)) > 0


def thinned(n_rows: int, most: int) -> Ints:
    """The indices of at most `most` rows, at equal steps from the first."""
    return np.arange(0, n_rows, math.ceil(n_rows / most))


def chunks(n_rows: int, n_columns: int) -> Iterator[slice]:
    """Row slices small enough that a temporary with `n_columns` columns stays near 16 MB.

    Examples
    --------
    >>> [(rows.start, rows.stop) for rows in chunks(5_000, 1_000)]
    [(0, 2000), (2000, 4000), (4000, 5000)]
    """
    size = max(1, _CHUNK_CELLS // max(1, n_columns))
    return (slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size))

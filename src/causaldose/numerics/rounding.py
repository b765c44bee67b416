"""The one rule for numbers that differ only by rounding, such as 0.1 * 3 and 0.3."""

import numpy as np
from numpy.typing import ArrayLike

from causaldose.numerics.arrays import Floats

_STORED = 1e-6  # of a number: Stata's floats keep 7 digits, and SAS's short numbers 6
_COMPUTED = 1e-13  # of the largest number: what arithmetic leaves where the answer is 0
_OF_RANGE = 1e-4  # numbers far from 0, such as dates, may differ in their last digits only
_NOISE = 1e-10  # of a decimal: arithmetic in double precision leaves far less
_DIGITS = 6, 7  # single precision keeps every decimal of 6 digits, and most of 7
_EXACT_POWER = 22  # of ten, in double precision
_GLANCE = 50  # values, which rule out most columns that are not decimals


def snapped(values: ArrayLike, marks: ArrayLike, *, size: float = 0) -> Floats:
    """The values, with each that differs from one of `marks` only by rounding set to that mark.

    Call it before comparing a user's number with the data. Two numbers differ by rounding if they
    agree to six digits, and their gap is tiny beside the range of all. Whole numbers are exact.
    A difference of larger numbers, such as two ages, has six digits of their `size` only.

    Examples
    --------
    >>> snapped([0.1 * 3, 0.31, np.float32(4.7)], [0.3, 4.7]).tolist()
    [0.3, 0.31, 4.7]
    """
    numbers, marks = np.asarray(values, dtype=float), np.unique(np.asarray(marks, dtype=float))
    marks = marks[np.isfinite(marks)]
    if not marks.size:
        return numbers
    nearest = marks[np.searchsorted(marks[:-1] / 2 + marks[1:] / 2, numbers)]
    finite = np.append(numbers[np.isfinite(numbers)], marks)
    slack = np.minimum(_STORED * np.maximum(np.abs(nearest), size), _OF_RANGE * np.ptp(finite))
    slack = np.maximum(slack, _COMPUTED * np.abs(finite).max())
    are_whole = (numbers == np.rint(numbers)) & (nearest == np.rint(nearest))
    return np.where((np.abs(numbers - nearest) <= slack) & ~are_whole, nearest, numbers)


def as_written(values: Floats) -> Floats:
    """A column of short decimals, without what single precision or arithmetic added to them.

    Any other column is returned as it is.

    Examples
    --------
    >>> as_written(np.array([4.7, 5.2], dtype=np.float32)).tolist()
    [4.7, 5.2]
    >>> as_written(np.array([0.1 * 3, 64.4 - 61.4])).tolist()
    [0.3, 3.0]
    """
    for digits in _DIGITS:
        if _decimals(values[:_GLANCE], digits) is None:
            continue
        decimals = _decimals(values, digits)
        if decimals is None:
            continue
        if np.array_equal(values, decimals, equal_nan=True):
            break
        # A column far from 0 may vary in its last digits only.
        if np.array_equal(snapped(values, decimals), decimals, equal_nan=True):
            return decimals
    return values


def _decimals(values: Floats, digits: int) -> Floats | None:
    """The values to so many significant digits, if the rest of every one is only noise."""
    exact = values.astype(float)
    with np.errstate(all="ignore"):  # zeros, gaps and infinities come through unchanged
        places = np.clip(digits - 1 - np.floor(np.log10(np.abs(exact))), 0, _EXACT_POWER)
        decimals: Floats = np.where(places > 0, np.rint(exact * 10**places) / 10**places, exact)
        is_stored = decimals.astype(np.float32) == exact
        is_computed = np.abs(decimals - exact) <= _NOISE * np.abs(exact)
    return decimals if (is_stored | is_computed | np.isnan(exact)).all() else None

"""The product-limit estimator, with weights, delayed entry and competing events."""

import numpy as np
from numpy.typing import NDArray

from causaldose.numerics.arrays import Floats


def aalen_johansen(
    time: Floats, ended: NDArray[np.bool_], entry: Floats, weights: Floats
) -> Floats:
    """The chance that each row's event stands for. It is 0 for a row that has not `ended` in one.

    Summed over the events of one cause by some time, it is that cause's risk by then. With one
    cause that is 1 less Kaplan and Meier's survival. A row is at risk after its `entry`, or from
    the start if that is 0.

    Examples
    --------
    >>> ended = np.array([True, False, True, True])
    >>> aalen_johansen(np.arange(1.0, 5), ended, np.zeros(4), np.ones(4)).tolist()
    [0.25, 0.0, 0.375, 0.375]
    """
    times, last = np.unique(time, return_inverse=True)
    first = np.where(entry > 0, np.searchsorted(times, entry, "right"), 0).clip(max=last)
    size = len(times) + 1
    changes = np.bincount(first, weights, size) - np.bincount(last + 1, weights, size)
    at_risk = np.cumsum(changes)[:-1]
    hazard = np.bincount(last, weights * ended) / at_risk
    free_before = np.cumprod(np.append(1, 1 - hazard[:-1]).clip(0))
    return np.asarray(weights * ended * (free_before / at_risk)[last])

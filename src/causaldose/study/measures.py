"""Summaries over replicates. Each gives its value, and its Monte Carlo error under NAME_se."""

import math

import numpy as np

from causaldose.numerics.arrays import Floats
from causaldose.study.store import unpack

_RESAMPLES = 400  # the error of a median is then itself off by about 4%


def bias(packed: list[str]) -> dict[str, float]:
    """The mean over doses of the absolute mean error, at those that half of the bands reach."""
    errors: Floats = np.array([unpack(text) for text in packed], ndmin=2)
    errors = errors[:, 2 * np.isfinite(errors).sum(axis=0) >= len(errors)]
    if not errors.size:
        return {}
    bias, reach = np.nanmean(errors, axis=0), np.isfinite(errors).mean(axis=0)
    # The delta method: each replicate's part in the result, whose mean is the result.
    parts = np.abs(bias) + np.sign(bias) * np.nan_to_num(errors - bias) / reach
    return mean("bias", parts.mean(axis=1))


def rmse(each: list[float] | Floats) -> dict[str, float]:
    """The root of the replicates' mean square, with its error by the delta method."""
    found = mean("rmse", [value**2 for value in each])
    if found:
        found["rmse"] = math.sqrt(found["rmse"])
    if found.get("rmse_se"):
        found["rmse_se"] /= 2 * found["rmse"]
    return found


def rate(name: str, events: list[bool]) -> dict[str, float]:
    """The share of events, with its binomial standard error."""
    if not events:
        return {}
    rate = sum(events) / len(events)
    return {name: rate, f"{name}_se": math.sqrt(rate * (1 - rate) / len(events))}


def mean(name: str, values: list[float] | Floats) -> dict[str, float]:
    """The mean and its standard error, as far as there are values for them."""
    with np.errstate(invalid="ignore"):  # differences of widths may be infinite either way
        found = {name: float(np.mean(values))} if len(values) else {}
    if len(values) > 1 and np.isfinite(values).all():
        found[f"{name}_se"] = float(np.std(values, ddof=1)) / math.sqrt(len(values))
    return found


def median(name: str, values: list[float], less: list[float] | None = None) -> dict[str, float]:
    """The median, less that of any paired values. Its error is that of a bootstrap of the pairs."""
    if not values:
        return {}
    both = np.array([values, less or np.zeros(len(values))])
    rng = np.random.default_rng(0)
    medians = [np.median(rng.choice(both, len(values), axis=1), axis=1) for _ in range(_RESAMPLES)]
    with np.errstate(invalid="ignore"):  # infinite widths
        found = {name: float(np.subtract(*np.median(both, axis=1)))}
        if len(values) > 1:
            found[f"{name}_se"] = float(np.std([a - b for a, b in medians], ddof=1))
    return found

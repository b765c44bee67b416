"""The targets of a band by name, and the scale on which each compares two doses."""

from typing import Literal

import numpy as np

from causaldose.numerics.arrays import Floats

TargetName = Literal[
    "centered", "curve", "contrast", "slope", "ratio", "odds-ratio", "hazard-ratio"
]
OF_RISKS = ("odds-ratio", "hazard-ratio")  # these need a mean between 0 and 1
RATIOS = ("ratio", *OF_RISKS)
COMPARISONS = ("contrast", *RATIOS)  # these have a reference dose


def link(name: str, mean: Floats) -> Floats:
    """The mean on the scale where the target is a difference. At a bound it may be infinite."""
    with np.errstate(divide="ignore"):
        if name == "ratio":
            return np.asarray(np.log(mean))
        if name == "odds-ratio":
            return np.asarray(np.log(mean) - np.log1p(-mean))
        if name == "hazard-ratio":  # a risk p has the cumulative hazard -log(1 - p)
            return np.asarray(np.log(-np.log1p(-mean)))
    return np.asarray(mean)


def link_slope(name: str, mean: Floats) -> Floats:
    """The derivative of `link`."""
    if name == "ratio":
        return np.asarray(1 / mean)
    if name == "odds-ratio":
        return np.asarray(1 / (mean * (1 - mean)))
    if name == "hazard-ratio":
        return np.asarray(-1 / ((1 - mean) * np.log1p(-mean)))
    return np.ones_like(mean, dtype=float)


def compared(name: str, mean: Floats, base: Floats) -> Floats:
    """The target's value for a mean against the mean `base`: their difference, or a ratio."""
    if name == "ratio":
        return np.asarray(mean / base)
    difference = link(name, mean) - link(name, base)
    return np.asarray(np.exp(difference)) if name in OF_RISKS else difference

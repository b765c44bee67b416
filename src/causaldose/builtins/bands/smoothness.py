"""What both bands tell the user about the smoothness that they assume."""

from typing import Any

import attrs
import numpy as np

from causaldose.plugin import Curves, Floats, Target, warn

TOO_FEW_LEVELS = 4  # up to so many distinct doses say next to nothing about roughness

_BUMP = 0.25  # of the dose's scale: the width of the bump that is reported
_STEPS = 100  # between which the scale is inverted by interpolation
_BARS = 40  # of the histogram on a bent scale


def smoothness_details(curves: Curves, dose: Floats, roughness: float) -> dict[str, Any]:
    """A band's details on the dose's scale, the jumps, and the bound on roughness as a bump.

    The bump is `bump_height` (1 + cos(2 pi x)) / 2 for x from -1/2 to 1/2, and its base is a
    quarter of the dose's [0, 1] scale. A straight line plus that bump has exactly `roughness`.
    `bump_width` is the base in the dose's units, centered as near to the median dose as the range
    permits. A bent scale also has `scale_counts`: the rows in each of its equal steps, summed over
    any imputations.
    """
    scale = curves.scale
    median = scale(np.median(dose, keepdims=True))
    ends = np.clip(median - _BUMP / 2, 0, 1 - _BUMP) + np.array([0, _BUMP])
    base = np.interp(ends, np.linspace(0, 1, _STEPS + 1), scale.evenly_spaced(_STEPS + 1))
    details = {
        "bump_height": float(np.sqrt(roughness * _BUMP**3 / 2) / np.pi**2),
        "bump_width": float(np.ptp(base)),
        "scale": attrs.asdict(scale),
        "jumps": list(curves.jumps),
    }
    if scale.bend:
        details["scale_counts"] = np.histogram(dose, scale.evenly_spaced(_BARS + 1))[0].tolist()
    return details


def warn_of_few_doses(target: Target, dose: Floats) -> None:
    """Warn if an estimated roughness must speak for the gaps between a very few doses."""
    levels = np.unique(dose)
    asked = target.doses if target.reference is None else np.append(target.doses, target.reference)
    between = target.name == "slope" or not np.isin(asked, levels).all()
    if target.roughness == "auto" and len(levels) <= TOO_FEW_LEVELS and between:
        warn(
            f"With {len(levels)} distinct doses the data cannot tell how rough the curve is "
            "between them, so this band may be too narrow. Give roughness a number, or ask for "
            "contrasts between the observed doses."
        )

"""What a band is for and what it assumes, as facts and as phrases."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from causaldose.core.provenance import declares
from causaldose.core.sample import DataRecord
from causaldose.core.targets import OF_RISKS, RATIOS
from causaldose.numerics.sobolev import FEW_LEVELS
from causaldose.render import words

if TYPE_CHECKING:
    from causaldose.questions.band.result import Band


def dose_cells(band: Band, rows: np.ndarray) -> list[str]:
    """Some of a band's doses: as they were given, or rounded if they are steps of a grid."""
    data, values = band.provenance.data, band.dose[rows].tolist()
    if has_few_doses(band) or data.dose_levels or len(set(values)) == 1:
        digits = words.dose_digits(values)
        return [words.dose(data, x, digits) for x in values]
    # Digits enough to tell the closest apart, where a long tail crowds them together.
    gaps = np.diff(np.unique(values))
    return words.aligned(values, float(min(np.ptp(values) / 2, 10 * gaps.min())))


def jump_doses(band: Band) -> str:
    """The doses at which a band lets the curve jump, such as "0 and 100", or nothing."""
    data = band.provenance.data
    return " and ".join(words.dose(data, x) for x in band.details.get("jumps", ()))


def reports_shape(band: Band) -> bool:
    """Whether its `details` are those that `Band` describes. A plugin's may mean anything."""
    return declares(band.provenance, "band", "reports shape")


def flat_value(band: Band) -> float | None:
    """The target's value if the curve is flat, or None if that may be any constant."""
    if band.target == "curve":
        return None
    return 1.0 if is_ratio(band) else 0.0


def is_ratio(band: Band) -> bool:
    """Whether it bounds a ratio of means, of odds or of cumulative hazards."""
    return band.target in RATIOS


def comparison_name(target: str, data: DataRecord) -> str:
    """What journals call a comparison of two doses, such as "marginal odds ratio"."""
    if target in OF_RISKS:
        return "marginal odds ratio" if target == "odds-ratio" else "marginal hazard ratio"
    kind = "ratio" if target == "ratio" else "difference"
    if data.is_risk:
        return f"risk {kind}"
    return f"rate {kind}" if data.person_time is not None else f"{kind} of means"


def marginal_note(target: str) -> str:
    """How to read an odds or hazard ratio, or nothing for another target."""
    if target not in OF_RISKS:
        return ""
    note = (
        "The ratio is marginal: it compares the whole population at two doses, and is usually "
        "nearer 1 than a regression's coefficient, which holds the covariates fixed."
    )
    if target == "hazard-ratio":
        note += (
            " It is the ratio of cumulative hazards, -log(1 - risk), at the horizon, and does not "
            "assume proportional hazards. Any competing events make it a subdistribution ratio."
        )
    return note


def has_few_doses(band: Band) -> bool:
    """Whether the band's doses are so few that each is shown apart, with nothing between them."""
    return len(band.dose) <= FEW_LEVELS


def has_chosen_doses(band: Band) -> bool:
    """Whether the user chose the band's doses."""
    return band.provenance.settings.get("at") is not None


def is_discrete(band: Band) -> bool:
    """Whether each of the band's doses is one in its own right, and not a step of a grid."""
    return has_few_doses(band) or has_chosen_doses(band)


def central_doses(band: Band) -> str:
    """Such as "the central 95% of doses" if the band holds only there, or else nothing."""
    share = band.provenance.settings.get("span", 1)
    return f"the central {words.percent(share)} of doses" if share < 1 else ""


def is_unsmoothed(band: Band) -> bool:
    """Whether the band is only at observed doses that each have a mean of their own."""
    separate = band.details.get("separate_doses", ()) if reports_shape(band) else ()
    asked = np.append(band.dose, [] if band.reference is None else band.reference)
    return band.target != "slope" and bool(np.isin(asked, separate).all())


def assumption(band: Band) -> str:
    """What a band assumes of the curve, in a sentence, or nothing if it does not say."""
    if band.assumption:
        return f"The band assumes that {band.assumption}."
    return "" if band.roughness is None else "The band assumes that the curve is smooth."


def usual_width(band: Band) -> float:
    """The width by which a band's numbers are rounded."""
    return median_width(band.lower, band.upper)


def median_width(lower: ArrayLike, upper: ArrayLike) -> float:
    """The median of the finite, positive widths, or 0 if there is none."""
    widths = np.subtract(upper, lower)
    widths = widths[np.isfinite(widths) & (widths > 0)]
    return float(np.median(widths)) if len(widths) else 0.0


def smoothness(band: Band) -> str:
    """How much bending a band allows for, in a sentence or two, or nothing."""
    if band.roughness is None or not reports_shape(band) or "bump_height" not in band.details:
        return ""
    if is_unsmoothed(band):
        return "Each dose has a mean of its own, so the band assumes no smoothness."
    data, bent = band.provenance.data, band.details["scale"]["bend"]
    features = band.details.get("allows_features")
    if band.roughness == 0:
        scale = ", on a dose scale that is logarithmic in the tail" if bent else ""
        exception = ", but for jumps" if features else ""
        return f"The band allows only for a straight line{scale}{exception}."
    noun = "mean outcome" if data.event is None or data.outcome_values else "chance"
    height = words.number(float(f"{band.details['bump_height']:.2g}"))
    width = words.number(float(f"{band.details['bump_width']:.2g}"))
    where = " near the median dose" if bent else ""
    if features:
        sharper = "It also allows for jumps, as far as the data hint at them."
    else:
        sharper = "A taller or narrower one can be missed."
    return (
        f"The band allows for as much bending as a bump of {height} in the {data.noun or noun}, "
        f"{width} dose units wide{where}. {sharper}"
    )


def target_phrase(band: Band, data: DataRecord | None = None) -> str:
    """What a band bounds, with the names in `data` if that is given."""
    data = data or band.provenance.data
    mean = words.mean_outcome(data)
    if band.target == "slope":
        return f"slope of the {mean}"
    if band.target == "centered":
        return f"{mean}, less its average over the doses"
    if band.reference is None:
        return mean
    against = words.quoted_dose(data, band.reference, 4)
    if band.target in OF_RISKS:
        return f"{comparison_name(band.target, data)} of {data.outcome}, against dose {against}"
    relation = "as a ratio to" if is_ratio(band) else "less"
    return f"{mean}, {relation} that at dose {against}"


def found_jumps(band: Band) -> list[dict[str, float]]:
    """The jumps that the band found, each with its "dose", "lower", "upper" and "height"."""
    return list(band.details.get("found_jumps", ())) if reports_shape(band) else []

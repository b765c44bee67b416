"""The E-values of a ratio between two doses."""

import math
from collections.abc import Sequence

import attrs

from causaldose.core.sample import DataRecord
from causaldose.numerics.sobolev import FEW_LEVELS
from causaldose.questions.band import terms
from causaldose.questions.band.result import run_band
from causaldose.questions.choices import BandQuestion
from causaldose.questions.state import FitState
from causaldose.render import words
from causaldose.render.blocks import TextTable

REFERENCE = (
    "VanderWeele TJ, Ding P (2017). Sensitivity analysis in observational research: introducing "
    "the E-value. Annals of Internal Medicine 167(4):268-274."
)
MEANING = (
    "An E-value is the least risk ratio that an unmeasured confounder must have with both the dose "
    "and the outcome, given the covariates, to explain the ratio away. That of the limit is what "
    "it must have for the confidence interval to reach 1."
)
_FARTHEST = 1e12  # a ratio of 0 would have an infinite E-value, which a saved result cannot hold


@attrs.frozen
class EValue:
    """The ratio of the curve at `dose` to that at `reference`, its limits, and their E-values."""

    reference: float
    dose: float
    ratio: float
    lower: float
    upper: float
    e_value: float
    e_value_limit: float


def e_value(ratio: float) -> float:
    """That of a ratio of risks or rates, by the formula of VanderWeele and Ding (2017)."""
    ratio = max(ratio, 1 / max(ratio, 1 / _FARTHEST))
    return ratio + math.sqrt(ratio * (ratio - 1))


def e_values(
    fit: FitState, asked: BandQuestion, reference: float, doses: Sequence[float], seed: int
) -> tuple[EValue, ...]:
    """By the band's method. An odds or hazard ratio needs no conversion: the risks are at hand."""
    asked = attrs.evolve(asked, target="ratio", reference=reference, at=doses, span=1.0)
    target = asked.on(fit.nuisances.sample, fit.data)
    inquiry = asked.asked.inquiry(fit.nuisances, fit.plan.components, seed)
    band = run_band(asked.asked.method, inquiry, target)
    lowers = band.lower if band.pointwise_lower is None else band.pointwise_lower
    uppers = band.upper if band.pointwise_upper is None else band.pointwise_upper
    lines = (x.tolist() for x in (target.doses, band.estimate, lowers, uppers))
    return tuple(
        EValue(reference, dose, ratio, low, high, e_value(ratio), e_value(min(max(low, 1), high)))
        for dose, ratio, low, high in zip(*lines, strict=True)
        if dose != reference
    )


def told(found: Sequence[EValue], level: float, data: DataRecord) -> tuple[str, TextTable]:
    """A sentence with them all, and their table."""
    what, base = terms.comparison_name("ratio", data), words.quoted_dose(data, found[0].reference)
    rows = []
    for x in found:
        ratio = "{} ({} to {})".format(*words.aligned([x.ratio, x.lower, x.upper], 1))
        values = words.aligned([x.e_value, x.e_value_limit], 1)
        rows.append([words.dose(data, x.dose), ratio, *values])
    each = [
        f"{own} at dose {dose} ({limit} for its pointwise limit)"
        for dose, _, own, limit in rows[:FEW_LEVELS]
    ]
    sentence = f"The E-value of the {what} against dose {base} is {words.listed(each)}."
    interval = f"{what} ({words.percent(level)} CI)"
    header = [words.labelled(data).exposure, interval, "E-value", "for the limit"]
    caption = f"E-values of the {what} against dose {base}"
    note = f"{MEANING} Each confidence interval (CI) is for its own dose."
    return sentence, TextTable(header, rows, caption=caption, note=note)

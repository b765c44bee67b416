"""Numbers and phrases, worded the same way in every output."""

import math
import re
from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from causaldose.core.sample import DataRecord, Level
from causaldose.errors import OptionError
from causaldose.options import check_number
from causaldose.tables.text import option, quote

INFINITY = "infinity"  # a word, since not every terminal has the sign
# A number of so few digits was typed, and not computed. A dose may be as long as a date and time.
_SHORT, _SHORT_DOSE = 6, 12
_LEAST_P = 0.001  # as journals ask; smaller p-values are not to be trusted digit for digit
_COMPARISON = re.compile(r"(?i:\b(ratio|difference|relative|odds)\b)|\b(RR|OR|HR)\b")
_MEASURE = re.compile(
    r"(?i)^(\w+-(year|month|week|day) )?(mean|risk|rate|chance|probability|prevalence)\b"
    r"|incidence|\bper \d"
)
_OCCURRED = ("1", "true", "yes")
_PERSONAL = re.compile(r"(?i)age(?!n)|sex|gender")


def number(value: float, digits: int = 3) -> str:
    """About `digits` significant digits, with an exponent only for extreme sizes."""
    if math.isinf(value):
        return INFINITY if value > 0 else f"-{INFINITY}"
    if 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def as_typed(value: float, digits: int, most: int) -> str:
    """The number in full if that takes at most `most` digits, and else rounded to `digits`."""
    for more in range(digits, most + 1):
        if math.isclose(float(f"{value:.{more}g}"), value, rel_tol=1e-15):
            return number(value, more)
    return number(value, digits)


def aligned(values: Sequence[float], unit: float) -> list[str]:
    """Numbers with the same decimals, enough to show three digits of `unit`."""
    if not 1e-5 < unit < 1e9:
        return [number(value, 4) for value in values]
    decimals = max(0, 2 - math.floor(math.log10(unit)))
    return [number(x) if math.isinf(x) else f"{x:z,.{decimals}f}" for x in values]


def probability(value: float, digits: int = 4) -> str:
    """A p-value or its error, never with an exponent."""
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def p(pvalue: float) -> str:
    """A p-value, such as "p = 0.03" or "p < 0.001"."""
    return f"p {p_cell(pvalue)}" if pvalue < _LEAST_P else f"p = {p_cell(pvalue)}"


def p_cell(pvalue: float) -> str:
    """A p-value under a column's heading, such as "0.03" or "< 0.001"."""
    return f"< {_LEAST_P}" if pvalue < _LEAST_P else probability(pvalue, 2)


def percent(share: float) -> str:
    """A level such as 95% or 99.9%, without rounding it."""
    return f"{100 * share:.10g}%"


def count(n: int, noun: str) -> str:
    """Such as "1 row" or "1,162 rows"."""
    return f"1 {noun}" if n == 1 else f"{n:,} {noun}s"


def span(low: float, high: float) -> str:
    """A range, or its one value, with enough digits to tell its ends apart."""
    if low == high:
        return as_typed(low, 4, _SHORT)
    digits = next((d for d in range(3, 17) if number(low, d) != number(high, d)), 17)
    return f"{number(low, digits)} to {number(high, digits)}"


def capitalized(text: str) -> str:
    """With only its first letter changed."""
    return text[:1].upper() + text[1:]


def sentences(*texts: str) -> str:
    """A paragraph of those texts that are not empty."""
    return " ".join(text for text in texts if text)


def listed(items: Sequence[str]) -> str:
    """Such as "a", "a and b" or "a, b and c"."""
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def packages(versions: Mapping[str, str | None]) -> list[str]:
    """Each package's name, with its version if that is known."""
    return [f"{name} {version}" if version else name for name, version in versions.items()]


def reasons_left_out(data: DataRecord) -> str:
    """Such as "3 with missing 'age'; 2 with 'dose' above 20", or nothing."""
    return "; ".join(f"{item.n_rows:,} with {item.reason}" for item in data.exclusions)


def event(data: DataRecord) -> str:
    """A sentence that names the event of an outcome with two values, or nothing."""
    if data.event is None:
        return ""
    other = "" if data.non_event is None else f" (rather than {_quoted(data.non_event)})"
    sentence = f"The event is that {data.outcome} is {_quoted(data.event)}{other}."
    if not data.outcome_values:
        return sentence
    low, high = data.outcome_values
    times = "" if high - low == 1 else f"{high - low:.6g} times "
    plus = f"{low:.6g} plus " if low else ""
    return f"{sentence} The mean {data.outcome} is {plus}{times}its chance."


def labelled(data: DataRecord) -> DataRecord:
    """The record with the file's variable labels in place of names, for plots and headings."""
    return attrs.evolve(
        data,
        outcome=data.outcome_label or data.outcome,
        exposure=data.exposure_label or data.exposure,
    )


def with_labels(data: DataRecord, dose: str | None, outcome: str | None) -> DataRecord:
    """The record in the user's own words for the dose and the outcome, where they are given.

    They also label a figure's axes. So the outcome's may be its name ("Death"), what the curve
    measures ("Risk of death"), or a comparison ("Odds ratio"), which no sentence can use.
    """
    if dose:
        data = attrs.evolve(data, exposure=dose, exposure_label=None)
    is_plain = data.measure is None and not data.is_risk
    if not outcome or (is_comparison(outcome) and not is_plain):
        return data
    if _MEASURE.search(outcome):
        defined = f"The outcome is shown as {outcome}, the {mean_outcome(data)}."
        return attrs.evolve(data, measure=outcome, codings=(*data.codings, defined))
    data = attrs.evolve(data, outcome=outcome, outcome_label=None)
    if data.measure is None and data.is_risk and str(data.event).casefold() in _OCCURRED:
        return attrs.evolve(data, measure="probability of {outcome}")
    return data


def is_comparison(label: str) -> bool:
    """Whether a label of the user's names a comparison of doses, such as "Odds ratio"."""
    return bool(_COMPARISON.search(label))


def unit(data: DataRecord) -> str:
    """What a paper calls a row: "participant" where each seems to be a person of its own."""
    may_repeat = data.fixed_effects or data.person_time or (data.cluster and not data.strata)
    is_personal = any(map(_PERSONAL.match, data.covariates))
    are_people = is_personal or data.censored or data.prevalence or data.strata
    return "participant" if are_people and not may_repeat else "observation"


def title(data: DataRecord) -> str:
    """The heading of an analysis."""
    named = labelled(data)
    return f"Effect of {named.exposure} on {named.outcome}"


def mean_outcome(data: DataRecord) -> str:
    """What the curve measures."""
    if data.measure is not None:
        return data.measure.replace("{outcome}", data.outcome)
    if data.event is None or data.outcome_values:
        return f"mean {data.outcome}"
    return f"chance that {data.outcome} is {_quoted(data.event)}"


def filled(phrase: str, data: DataRecord, values: Mapping[str, object] | None = None) -> str:
    """A component's phrase, with "{mean}" and "{dose}" in the data's own words, and any values."""
    return quoting(phrase, {"mean": mean_outcome(data), "dose": data.exposure, **(values or {})})


def quoting(phrase: str, values: Mapping[str, object]) -> str:
    """The phrase with each "{name}" or "{name:format}" as that value. Other braces stay."""

    def shown(placeholder: re.Match[str]) -> str:
        name, _, spec = placeholder[1].partition(":")
        if name not in values:
            return placeholder[0]
        return format(values[name], spec) if spec else cell(values[name])

    return re.sub(r"\{([^{}]*)\}", shown, phrase)


def cell(value: object) -> str:
    """A value on its own: a short number in full, any other to three digits, None as nothing."""
    if isinstance(value, float):
        return as_typed(value, 3, _SHORT)
    if type(value) is int:
        return f"{value:,}"
    return "" if value is None else str(value)


def measured_per(data: DataRecord, per: float) -> DataRecord:
    """The record, with words for its mean times `per`. Only a rate or a risk can have those."""
    size = f"{check_number('per', per, 1, 1e12):,.12g}"
    if f"per {size}" in (data.measure or "") and (data.person_time or data.is_risk):
        measure = str(data.measure)  # the user's own label says so
    elif data.person_time is not None:
        measure = f"rate of {{outcome}} per {size} units of {data.person_time}"
    elif data.is_risk:
        measure = mean_outcome(attrs.evolve(data, outcome="{outcome}")) + f" (per {size})"
    else:
        raise OptionError(
            f"{option('per')} is for a rate or a risk, and the mean of {quote(data.outcome)} is "
            "neither. Drop it, or rescale that column."
        )
    return attrs.evolve(data, measure=measure, noun=f"{data.noun or 'chance'} per {size}")


def dose(data: DataRecord, value: float, digits: int = 6) -> str:
    """A dose's label, or else its number. Only a computed one is rounded, to `digits`."""
    return _label_or_number(data.dose_levels, value, digits)


def quoted_dose(data: DataRecord, value: float, digits: int = 6) -> str:
    """A dose within a sentence, where a label needs quotes unless it only spells the number."""
    plain, label = as_typed(value, digits, _SHORT_DOSE), _label(data.dose_levels, value)
    return plain if label is None or label == plain else _quoted(label)


def dose_digits(values: Sequence[float]) -> int:
    """Enough to show doses as they were typed, or to tell apart computed ones, like logarithms."""
    if all(math.isclose(float(f"{x:.10g}"), x, rel_tol=1e-13) for x in values):
        return 10
    distinct = set(values)
    apart = (d for d in range(6, 10) if len({number(x, d) for x in distinct}) == len(distinct))
    return next(apart, 10)


def level_span(
    levels: Sequence[Level], low: float, high: float, show: Callable[[str], str] = str
) -> str:
    """Like `span`, by label where there are `levels`."""
    if not levels:
        return span(low, high)
    return " to ".join(show(_label_or_number(levels, end, 6)) for end in dict.fromkeys([low, high]))


def first_sentence(warning: str) -> tuple[str, str]:
    """A warning's first sentence, and the rest."""
    first, *rest = re.split(r"(?<=[^A-Z]\.) (?=[A-Z])", warning, maxsplit=1)
    return first, "".join(rest)


def two_versions(fitted_by: str | None, analyzed_by: str | None) -> str:
    """What to say of a fit that one release saved and another analyzed."""
    return f"The fit was made by causaldose {fitted_by}, and its tests and bands by {analyzed_by}."


def _label(levels: Sequence[Level], value: float) -> str | None:
    return next((level.label for level in levels if level.value == value), None)


def _label_or_number(levels: Sequence[Level], value: float, digits: int) -> str:
    label = _label(levels, value)
    return as_typed(value, digits, _SHORT_DOSE) if label is None else label


def _quoted(label: str) -> str:
    """A value of the user's column, in quotes unless it is a number."""
    return label if label.lstrip("-").replace(".", "", 1).isdecimal() else repr(label)

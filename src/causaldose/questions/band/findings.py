"""The band in plain words: what it bounds and assumes, and what it shows of the curve's shape.

Each statement on the shape, but those about jumps, is true of every curve inside the band. So all
hold together at the band's level.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import attrs
import numpy as np

from causaldose.core.provenance import declares
from causaldose.questions.band import doses, terms
from causaldose.questions.test import TestResult, rejects
from causaldose.render import words
from causaldose.render.blocks import Block, TextTable
from causaldose.tables.text import plural

if TYPE_CHECKING:
    from causaldose.questions.band.result import Band


_QUOTED_SHARES = 0.1, 0.9  # of the rows, below the doses that a headline quotes unless told others
_MOST_QUOTED = 4  # doses in one sentence
_SHOWN_DOSES = 7
_ROUGHNESS_RULES = {
    "auto": "The data chose the bound on bending; a larger roughness allows for more.",
    "given": "The bound on bending was given, not estimated.",
    "plug-in": "The bound on bending is the paper's plug-in one, which can badly undercover.",
}


def of_doses(band: Band) -> str:
    """The estimate at the doses that were asked for, or else at usual ones."""
    is_grid = not terms.is_discrete(band)
    band = doses.at_round_doses(doses.at_whole_doses(band))
    data, unit = band.provenance.data, terms.usual_width(band)
    rows = [x for x in np.argsort(band.dose).tolist() if band.dose[x] != band.reference]
    how, is_planned = "", len(rows) == 1  # one comparison needs no allowance for others
    if not rows:
        return ""
    if is_grid or len(rows) > _MOST_QUOTED:
        shares = doses.Doses.of(band).share_below(band.dose)
        usual = {int(np.abs(shares - share).argmin()) for share in _QUOTED_SHARES}
        rows = [x for x in rows if x in usual] or rows[-1:]
        how = "" if terms.has_chosen_doses(band) else "For other doses, set at= (--at)."
    values: list[str] = []
    for row, dose in zip(rows, terms.dose_cells(band, np.array(rows)), strict=True):
        numbers = [band.estimate[row], band.lower[row], band.upper[row]]
        value, low, high = words.aligned(numbers, unit)
        kind = "" if values else f"{words.percent(band.level)} simultaneous interval "
        dose = words.quoted_dose(data, band.dose[row]) if data.dose_levels else dose
        alone = ""
        if is_planned and band.pointwise_lower is not None and band.pointwise_upper is not None:
            ends = words.aligned([band.pointwise_lower[row], band.pointwise_upper[row]], unit)
            alone = f"; pointwise {' to '.join(ends)}"
        values.append(f"{value} ({kind}{low} to {high}{alone}) at {dose}")
    subject = f"The {terms.target_phrase(band)}, by {data.exposure}, is"
    if band.reference is not None:
        subject = (
            f"Compared with {data.exposure} at {words.quoted_dose(data, band.reference)}, the "
            f"{terms.comparison_name(band.target, data)} is"
        )
    return words.sentences(f"{subject} {words.listed(values)}.", _caveat(band, rows), how)


def of_shape(band: Band) -> str:
    """Any turn or jump, which a contrast would hide."""
    band = doses.at_whole_doses(band)
    rows, turning = turns(band), ""
    if len(rows) > 2:
        moves = ", then ".join(_move(band, a, b) for a, b in itertools.pairwise(rows))
        turning = (
            f"With {words.percent(band.level)} confidence, the curve {moves}.{_caveat(band, rows)}"
        )
    return words.sentences(turning, _found_jumps(band))


def in_brief(band: Band, test: TestResult, table: TextTable) -> Block:
    """A few rows of the band's `table`, with any reason to doubt them."""
    shown = doses.at_round_doses(band)
    doubts = [*(_flatness(band, test) if test.null == "flat" else []), *_extrapolation(shown)]
    title = f"The {terms.target_phrase(band)}, with a {words.percent(band.level)} simultaneous band"
    return Block(title, [table if terms.has_chosen_doses(band) else thinned(table), *doubts])


def thinned(table: TextTable, most: int = 6) -> TextTable:
    """Evenly spaced rows of a table."""
    return attrs.evolve(table, rows=table.rows[:: math.ceil(len(table.rows) / most)])


def of_band(band: Band, test: TestResult | None = None) -> Block:
    """What the band bounds and assumes, some of its rows, and how it squares with `test`."""
    level, where = words.percent(band.level), "at every dose at once."
    if central := terms.central_doses(band):
        where = f"over {central} at once, and says nothing of the others."
    if band.pointwise_lower is not None:
        where += " A pointwise interval holds it only at one dose, chosen in advance."
    assumed = "" if terms.is_unsmoothed(band) else terms.assumption(band)
    meaning = words.sentences(
        f"The estimate is the {terms.target_phrase(band)}.",
        terms.marginal_note(band.target),
        f"With {level} confidence, the band holds it {where} {assumed}".strip(),
    )
    may_be_flat = test is not None and test.null == "flat" and not rejects(test, band.level)
    return Block(
        f"The curve, with a {level} simultaneous band",
        [
            meaning,
            *_flatness(band, test),
            *([] if may_be_flat else statements(doses.at_whole_doses(band))),
            excerpt(band),
            *_roughness(band),
            *gaps_in(band),
        ],
    )


def gaps_in(band: Band) -> list[str]:
    """Where the curve may jump, and where it is extrapolation."""
    return [*_mass_points(band), *_extrapolation(doses.at_whole_doses(band))]


def excerpt(band: Band) -> TextTable:
    """A few of the band's rows, spread over the doses."""
    band = doses.at_round_doses(band)
    rows = shown_rows(band)
    unit = terms.usual_width(band)

    def cells(line: np.ndarray) -> list[str]:
        return words.aligned(line[rows].tolist(), unit)

    data = band.provenance.data
    header = [data.exposure, "estimate", "lower", "upper"]
    columns = [terms.dose_cells(band, rows), *map(cells, (band.estimate, band.lower, band.upper))]
    if band.pointwise_lower is not None and band.pointwise_upper is not None:
        ends = zip(cells(band.pointwise_lower), cells(band.pointwise_upper), strict=True)
        header.append("pointwise")
        columns.append([f"{low} to {high}" for low, high in ends])
    return TextTable(header, list(zip(*columns, strict=True)), labels=1 if data.dose_levels else 0)


def shown_rows(band: Band) -> np.ndarray:
    """The rows that a table shows, of a band that is at its round doses."""
    rows = np.argsort(band.dose, kind="stable")
    if not (terms.has_few_doses(band) or band.round_doses):
        # Halfway between even steps and quantiles, so that a long tail does not take every row.
        position = doses.Doses.of(band).share_below(band.dose[rows])
        position += np.linspace(0, 1, len(rows))
        wanted = np.linspace(position[0], position[-1], _SHOWN_DOSES)
        rows = rows[np.unique(np.searchsorted(position, wanted))]
    return rows


def statements(band: Band) -> list[str]:
    """A paragraph on where the curve moves and differs, and one on its jumps."""
    is_slope = band.target == "slope"
    sure = _signs(band) if is_slope else words.sentences(_course(band), _first_difference(band))
    if sure:
        sure += f" All this holds together, with {words.percent(band.level)} confidence."
    return [paragraph for paragraph in (sure, _found_jumps(band)) if paragraph]


def turns(band: Band) -> list[int]:
    """The longest run of rows, by dose, at which the band is low and high in turn."""
    if band.target == "slope":
        return []
    order = np.argsort(band.dose, kind="stable").tolist()
    found: list[int] = []
    low = high = order[0]  # the curve's ends in its latest move
    heading = 0  # 1 while it rises, and -1 while it falls
    for row in order:
        if heading <= 0 and band.lower[row] > band.upper[low]:
            found.append(low)
            heading, high = 1, row
        elif heading >= 0 and band.upper[row] < band.lower[high]:
            found.append(high)
            heading, low = -1, row
        low = row if band.upper[row] < band.upper[low] else low
        high = row if band.lower[row] > band.lower[high] else high
    if found:
        found.append(high if heading > 0 else low)
    return found


def _caveat(band: Band, rows: list[int] | np.ndarray) -> str:
    far = band.extrapolation is not None and band.extrapolation[rows].max() > doses.OUT_OF_REACH
    return " That rests on extrapolation." if far else ""


def _flatness(band: Band, test: TestResult | None) -> list[str]:
    """Whether the band holds a flat curve. Beside a test of that, only a disagreement is told."""
    flat = terms.flat_value(band)
    if flat is None:  # any constant will do, and this one lies inside the band if any does
        flat = band.lower.max()
    holds_flat = band.lower.max() <= flat <= band.upper.min()
    if holds_flat and band.target == "slope" and terms.jump_doses(band):
        return ["At these doses the band contains a slope of 0, but the curve may still jump."]
    curve = "a flat curve (a ratio of 1)" if terms.is_ratio(band) else "a flat curve"
    if test is None or test.null != "flat":
        if holds_flat:
            return [
                f"At these doses the band contains {curve}. That does not show that the dose has "
                "no effect, and a test may still find one."
            ]
        return [f"The band excludes {curve}."]
    if rejects(test, band.level) != holds_flat:  # the test and the band agree
        return []
    if not holds_flat:
        finding = f"excludes {curve} although the test does not reject"
        why = "they rest on different statistics"
    else:
        finding = f"contains {curve} although the test rejects"
        why = "a test can add up evidence that is too weak at any one dose"
        if terms.has_chosen_doses(band):
            why = "the test also looks at other doses"
        elif declares(band.provenance, "band", "inverts a test"):
            why = "the band is the envelope of the curves that pass a test, and holds others too"
    return [
        f"The band {finding} flatness at {words.probability(1 - band.level)}: {why}. Go by the "
        "test for whether there is an effect."
    ]


def _roughness(band: Band) -> list[str]:
    if band.roughness is None or band.roughness_rule is None:
        return [] if band.assumption else ["The band's method does not say what it assumes."]
    if terms.is_unsmoothed(band):
        return [terms.smoothness(band)]
    text = words.sentences(terms.smoothness(band), _ROUGHNESS_RULES[band.roughness_rule])
    if not band.details.get("allows_features"):
        jump = "jump elsewhere" if terms.jump_doses(band) else "jump"
        text += f" A curve with a {jump} can leave the band."
    return [text]


def _mass_points(band: Band) -> list[str]:
    """The doses that so many rows share that the band lets the curve jump there."""
    shared = terms.jump_doses(band)
    if not shared:
        return []
    if band.target == "slope":
        reading = "The slope is that of the rest of the curve, and says nothing of a jump."
    else:
        reading = "The estimate there need not be near that of the neighboring doses."
    return [
        f"Many rows have {band.provenance.data.exposure} at exactly {shared}, so the band lets the "
        f"curve jump there by any amount. {reading}"
    ]


def _extrapolation(band: Band) -> list[str]:
    if band.extrapolation is None:
        return []
    order, data = np.argsort(band.dose), band.provenance.data
    dose = band.dose[order]
    spans = [
        words.level_span(data.dose_levels, dose[start], dose[stop - 1])
        for start, stop in doses.runs(band.extrapolation[order] > doses.OUT_OF_REACH)
    ]
    if not spans:
        return []
    return [
        f"Where {data.exposure} is {' or '.join(spans)}, the curve is extrapolation: over "
        f"{words.percent(doses.OUT_OF_REACH)} of people can hardly get such a dose."
    ]


def _course(band: Band) -> str:
    """A sentence on where the curve rises and falls significantly, or nothing."""
    rows = turns(band)
    if not rows:
        return ""
    named = _dose_names(band)
    moves = [
        f"{_move(band, a, b)} between {named[a]} and {named[b]}"
        for a, b in itertools.pairwise(rows)
    ]
    return f"As {band.provenance.data.exposure} grows, the curve {', then '.join(moves)}."


def _move(band: Band, start: int, stop: int) -> str:
    return "rises" if band.lower[stop] > band.upper[start] else "falls"


def _found_jumps(band: Band) -> str:
    """The jumps that the default band found, each with an interval for its place."""
    told = []
    for jump in terms.found_jumps(band):
        places = [jump["dose"], jump["lower"], jump["upper"]]
        dose, low, high = words.aligned(places, 10 * (jump["upper"] - jump["lower"]))
        told.append(
            f"{'up' if jump['height'] > 0 else 'down'} by about "
            f"{words.number(abs(jump['height']), 2)} near {dose} "
            f"({words.percent(band.level)} interval {low} to {high})"
        )
    if not told:
        return ""
    caveat = " The slope leaves jumps out." if band.target == "slope" else ""
    return (
        f"The {words.mean_outcome(band.provenance.data)} jumps {', and '.join(told)}. A very steep "
        f"stretch would look the same.{caveat}"
    )


def _signs(band: Band) -> str:
    """Where a band for the slope lies wholly above 0, and wholly below."""
    sides = {"rises": band.lower > 0, "falls": band.upper < 0}
    told = [
        f"{verb} where {band.provenance.data.exposure} is {stretches(band, marked)}"
        for verb, marked in sides.items()
        if marked.any()
    ]
    return f"The curve {', and '.join(told)}." if told else ""


def _first_difference(band: Band) -> str:
    """The nearest doses at which the curve differs from its reference, or else its first dose."""
    named = _dose_names(band)
    if band.reference is None:
        first = band.dose.argmin()
        base, low, high = band.dose[first], band.lower[first], band.upper[first]
        base_name = named[first]
    else:
        base, base_name = band.reference, words.quoted_dose(band.provenance.data, band.reference)
        low = high = terms.flat_value(band) or 0.0
    differs = np.flatnonzero((band.lower > high) | (band.upper < low))
    above, below = differs[band.dose[differs] > base], differs[band.dose[differs] < base]
    nearest = [x[np.abs(band.dose[x] - base).argmin()] for x in (below, above) if len(x)]
    if not nearest:
        return ""
    which = "nearest" if len(below) else "lowest"
    return (
        f"The {which} {plural('dose', len(nearest))} at which it differs significantly from its "
        f"value at {base_name} {'are' if len(nearest) > 1 else 'is'} "
        f"{' and '.join(named[x] for x in nearest)}."
    )


def stretches(band: Band, marked: np.ndarray) -> str:
    """The marked doses, such as "1 to 3 and 7"."""
    order, named = np.argsort(band.dose, kind="stable"), _dose_names(band)
    found = doses.runs(marked[order])
    ends = [dict.fromkeys([named[order[start]], named[order[stop - 1]]]) for start, stop in found]
    return " and ".join(" to ".join(x) for x in ends)


def _dose_names(band: Band) -> list[str]:
    """Each of the band's doses, with digits enough to tell it from its neighbors and reference."""
    data, dose = band.provenance.data, band.dose
    if terms.is_discrete(band) or data.dose_levels or not np.ptp(dose):
        digits = words.dose_digits(dose.tolist())
        return [words.quoted_dose(data, x, digits) for x in dose]
    steps = np.abs(np.gradient(dose))
    names = []
    for x, step in zip(dose.tolist(), steps.tolist(), strict=True):
        if x == band.reference:
            names.append(words.quoted_dose(data, x))
            continue
        gap = step if band.reference is None else min(step, abs(x - band.reference))
        names.append(words.number(round(x, -math.floor(math.log10(gap))), 10))
    return names

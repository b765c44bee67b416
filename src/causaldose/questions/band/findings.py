"""The band in plain words: what it bounds and assumes, and what it shows of the curve's shape.

Each statement on the shape, but those about jumps, is true of every curve inside the band. So all
hold together at the band's level.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from causaldose.core.provenance import declares
from causaldose.questions.band import doses, terms
from causaldose.questions.test import TestResult, rejects
from causaldose.render import words
from causaldose.render.blocks import Block, TextTable
from causaldose.tables.text import plural

if TYPE_CHECKING:
    from causaldose.questions.band.result import Band


_QUOTABLE = 0.8  # of the rows; beyond them a band is mostly too wide to quote
_SHOWN_DOSES = 7
_ROUGHNESS_RULES = {
    "auto": "The data chose the bound on bending; a larger roughness allows for more.",
    "given": "The bound on bending was given, not estimated.",
    "plug-in": "The bound on bending is the paper's plug-in one, which can badly undercover.",
}
_CENTRAL = 0.95  # of the rows; beyond them a band flares so much that a peak could always be there
_MOST_STRETCHES = 3  # more are told as the one that spans them


def of_curve(band: Band) -> str:
    """The curve's extremes. A turn or a jump comes first, since one contrast would hide it."""
    band = doses.at_whole_doses(band)
    rows = turns(band)
    turning = _course(band) + _caveat(band, rows) if len(rows) > 2 else ""
    return words.sentences(turning, _found_jumps(band), _extremes(doses.at_round_doses(band)))


def of_band(band: Band, test: TestResult | None = None) -> Block:
    """What the band bounds and assumes, some of its rows, and how it squares with `test`."""
    level, where = words.percent(band.level), "at every dose at once."
    if central := terms.central_doses(band):
        where = f"over {central} at once, and says nothing of the others."
    if band.pointwise_lower is not None:
        where += " A pointwise interval holds it only at one dose, chosen in advance."
    assumed = "" if terms.is_unsmoothed(band) else terms.assumption(band)
    return Block(
        f"The curve, with a {level} simultaneous band",
        [
            f"The estimate is the {terms.target_phrase(band)}. With {level} confidence, the band "
            f"holds it {where} {assumed}".strip(),
            *_flatness(band, test),
            *statements(doses.at_whole_doses(band)),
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
    """A paragraph on where the curve surely moves, differs and peaks, and one on its jumps."""
    if band.target == "slope":
        parts = [_signs(band)]
    else:
        parts = [_course(band), _first_difference(band), _peak_and_trough(band)]
    sure = words.sentences(*parts)
    if sure:
        sure += f" All this holds together, with {words.percent(band.level)} confidence."
    return [paragraph for paragraph in (sure, _found_jumps(band)) if paragraph]


def turns(band: Band) -> list[int]:
    """The longest run of rows, by dose, at which the curve is surely low and high in turn."""
    if band.target == "slope":
        return []
    order = np.argsort(band.dose, kind="stable").tolist()
    found: list[int] = []
    low = high = order[0]  # where the curve is surely lowest, and highest, in its latest move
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


def _extremes(band: Band) -> str:
    """The curve at its lowest and highest. The band is simultaneous, so it allows that choice."""
    data = band.provenance.data
    rows, among = _quotable(band)
    ends = {rows[band.estimate[rows].argmin()], rows[band.estimate[rows].argmax()]}
    rows = np.array(sorted(ends, key=lambda row: band.dose[row]))
    labels = [words.quoted_dose(data, x) for x in band.dose[rows]]
    named = labels if data.dose_levels else terms.dose_cells(band, rows)
    unit = terms.usual_width(band)
    values = [_value_at(band, row, unit) for row in rows]
    if len(rows) == 1:
        return (
            f"Where {data.exposure} is {named[0]}, the estimate is {values[0]} for the "
            f"{terms.target_phrase(band)}.{_caveat(band, rows)}"
        )
    first, second = band.estimate[rows].tolist()
    move = "rises" if second > first else "falls"
    measure, origin = terms.measure(band, data), terms.origin(band, data)
    if band.target == "ratio":
        subject = f"As a ratio to {origin}, it"
    else:
        move += f" by {words.aligned([abs(second - first)], unit)[0]}"
        subject = f"Measured from {origin}, it" if origin else "It"
    return (
        f"As {data.exposure} goes from {named[0]} to {named[1]}, the estimated {measure} {move}. "
        f"{subject} goes from {values[0]} to {values[1]}, its extremes {among}."
        f"{_caveat(band, rows)}"
    )


def _value_at(band: Band, row: int, unit: float) -> str:
    """The estimate in a row, with its limits unless it is the reference's."""
    value, low, high = words.aligned([band.estimate[row], band.lower[row], band.upper[row]], unit)
    if band.dose[row] == band.reference:
        return value
    return f"{value} ({words.percent(band.level)} band {low} to {high})"


def _caveat(band: Band, rows: list[int] | np.ndarray) -> str:
    far = band.extrapolation is not None and band.extrapolation[rows].max() > doses.OUT_OF_REACH
    return " That rests on extrapolation." if far else ""


def _quotable(band: Band) -> tuple[np.ndarray, str]:
    """The band's rows at doses that are common in the data, and a phrase for them."""
    if band.round_doses:
        return np.arange(len(band.dose)), "among the doses in the table"
    observed = doses.Doses.of(band)
    low, high = observed.bulk((1 - _QUOTABLE) / 2)
    usual = (low <= band.dose) & (band.dose <= high)
    for start, stop in observed.gaps(*observed.edges[[0, -1]]):
        usual &= (band.dose < start) | (stop < band.dose)
    if terms.is_discrete(band) or terms.central_doses(band) or usual.sum() < 2:
        return np.arange(len(band.dose)), "at the band's doses"
    return np.flatnonzero(usual), f"over about the central {words.percent(_QUOTABLE)} of doses"


def _flatness(band: Band, test: TestResult | None) -> list[str]:
    """Whether the band holds a flat curve. Beside a test of that, only a disagreement is told."""
    flat = terms.flat_value(band)
    if flat is None:  # any constant will do, and this one lies inside the band if any does
        flat = band.lower.max()
    holds_flat = band.lower.max() <= flat <= band.upper.min()
    if holds_flat and band.target == "slope" and terms.jump_doses(band):
        return ["At these doses the band contains a slope of 0, but the curve may still jump."]
    curve = "a flat curve (a ratio of 1)" if band.target == "ratio" else "a flat curve"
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
        if declares(band.provenance, "band", "inverts a test"):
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
    """A sentence on where the curve surely rises and falls, or nothing."""
    rows = turns(band)
    if not rows:
        return ""
    named = _dose_names(band)
    moves = [
        f"{'rises' if band.lower[b] > band.upper[a] else 'falls'} between {named[a]} and {named[b]}"
        for a, b in itertools.pairwise(rows)
    ]
    return f"As {band.provenance.data.exposure} grows, the curve surely {', then '.join(moves)}."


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
        f"{verb} where {band.provenance.data.exposure} is {stretches(band, marked, outward=False)}"
        for verb, marked in sides.items()
        if marked.any()
    ]
    return f"The curve surely {', and '.join(told)}." if told else ""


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
        f"The {which} {plural('dose', len(nearest))} at which it surely differs from its value at "
        f"{base_name} {'are' if len(nearest) > 1 else 'is'} "
        f"{' and '.join(named[x] for x in nearest)}."
    )


def _peak_and_trough(band: Band) -> str:
    """The doses at which some curve inside the band is highest, and lowest."""
    if terms.is_discrete(band) or terms.central_doses(band):
        usual, among = np.ones(len(band.dose), dtype=bool), "Among the band's doses"
    else:
        low, high = doses.Doses.of(band).bulk((1 - _CENTRAL) / 2)
        usual = (low <= band.dose) & (band.dose <= high)
        among = f"Within about the middle {words.percent(_CENTRAL)} of doses"
    possible = {
        "peak": band.upper >= band.lower[usual].max(initial=-np.inf),
        "trough": band.lower <= band.upper[usual].min(initial=np.inf),
    }
    whole = stretches(band, usual, outward=True)
    places = {name: stretches(band, rows & usual, outward=True) for name, rows in possible.items()}
    told = [f"its {name} can only be at {x}" for name, x in places.items() if x != whole]
    return f"{among}, {', and '.join(told)}." if told else ""


def stretches(band: Band, marked: np.ndarray, *, outward: bool = False) -> str:
    """The marked doses. On a grid, an `outward` stretch reaches the next dose on each side."""
    order, named = np.argsort(band.dose, kind="stable"), _dose_names(band)
    marked = marked[order]
    if outward and not (terms.is_discrete(band) or band.provenance.data.dose_levels):
        # A mass point is a dose in its own right, and not a step of the grid.
        grid = marked & ~np.isin(band.dose[order], band.details.get("jumps", ()))
        # No dose lies between whole numbers that are next to each other.
        room = (np.diff(band.dose[order]) != 1) | (not band.histogram.whole)
        marked = marked | np.append(False, grid[:-1] & room) | np.append(grid[1:] & room, False)
    found = doses.runs(marked)
    if outward and len(found) > _MOST_STRETCHES:
        found = [[found[0][0], found[-1][1]]]
    ends = [dict.fromkeys([named[order[start]], named[order[stop - 1]]]) for start, stop in found]
    return (" or " if outward else " and ").join(" to ".join(x) for x in ends)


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

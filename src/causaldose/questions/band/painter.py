"""Drawing a band: its plot for the screen, and the steps that this shares with a paper's figure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from causaldose.core.sample import DataRecord
from causaldose.numerics.arrays import Floats
from causaldose.numerics.doses import DoseScale
from causaldose.questions.band import terms
from causaldose.questions.band.doses import (
    OUT_OF_REACH,
    TAIL,
    Doses,
    at_whole_doses,
    roundest,
    runs,
)
from causaldose.render import canvas, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Transform

    from causaldose.questions.band.result import Band

Window = tuple[float, float]  # the least and the greatest dose in view

CUT_OFF = "Some limits lie beyond the plot."
MARGIN = 0.025  # of the window, left free at an end of the dose's axis where the doses end

_HISTOGRAM = 0.14  # of the height
_CLEARANCE = 0.03  # of the height, beneath the bands
_HATCHING: Any = {"fill": False, "edgecolor": (canvas.GRAY, 0.6), "hatch": "///", "linewidth": 0}
_HATCH_WIDTH = 1 / 12  # of the window, behind a dose that stands apart
_HEAPING = 4  # rounding to fives leaves so many whole doses empty, which is no lack of data
_TOWERING = 8  # a bar so many times the next would flatten all others to a point or two
_LOWEST_BAR = 0.025  # of the tallest, so that a lone row is seen where no axis counts them
_WORTH_CLIPPING = 1.3  # times the height that the bulk needs; a band that fits in that is shown
_FAR = 1e3  # times the largest finite value
_LEAST_RATIO = 1e-3  # stands for a limit of 0 in choosing a log axis
_RATIO_ROOM = 5.0  # a ratio's limits may be 0 or infinite, so they get this factor of room at most


@attrs.frozen(kw_only=True)
class Pen:
    """The colors and widths of a band. Widths and sizes are in points."""

    color: str = canvas.BLUE
    accent: str = canvas.ORANGE  # of jumps, and of the doses that stand apart from a line
    ink: str | None = None  # of the line and the points, if not those colors
    outline: str | None = None  # of the simultaneous band, if not its own color
    bars: str = canvas.GRAY
    width: float = 2
    interval_width: float = 2
    dashes: str = "-"
    marker: str = "o"
    marker_size: float = 6
    text_size: float = 8
    aside: float = 0  # inches by which points and intervals make way for another band's


SCREEN = Pen()
# The line is darker than any shading in gray too, and the outline survives a photocopy.
PRINT = Pen(ink="black", outline=canvas.INK, bars="0.55", width=1.2, marker_size=3.5, text_size=6)
# The regression is told from the band by its dashes and its squares, so it needs no color.
_REGRESSION: Any = {"ink": canvas.COLORS[3], "dashes": "--", "marker": "s"}
_ASIDE = 1.7 / 72  # inches for each point of a marker's size, by which its points make way


def plot(band: Band, ax: Axes | None, regression: Band | None = None, *, gaps: bool = True) -> Axes:
    """The band over a histogram of the dose. All is drawn, so wider limits show the tails.

    Without `gaps`, the doses that no one got are not hatched.
    """
    ax, doses, window = canvas.axes(ax), Doses.of(band), window_of([band])
    drawn = [at_whole_doses(x) for x in (band, regression) if x is not None]
    draw_band(ax, drawn[0], SCREEN)
    if regression is not None:
        draw_regression(ax, drawn[1], SCREEN)
    draw_histogram(ax, band, doses, window, SCREEN, _HISTOGRAM)
    set_dose_axis(ax, band, window, "own", more=room_for_points(drawn[1:]))
    hatch(ax, band, window, gaps=gaps)

    data, notes = band.provenance.data, [terms.smoothness(band) or terms.assumption(band)]
    if jumps := terms.jump_doses(band):
        what = "the slope leaves out a jump" if band.target == "slope" else "the curve may jump"
        notes.append(f"At {jumps}, {what}.")
    if not gaps:
        notes.append("No doses were observed between the bars.")
    sides = zip(doses.beyond(*window), ("lower", "higher"), strict=True)
    beyond = [f"{words.count(n, words.unit(data))} at {side} doses" for n, side in sides if n]
    if central := terms.central_doses(band):
        notes.append(f"The band holds only over {central}.")
    elif beyond:
        notes.append(f"Beyond the axis: {' and '.join(beyond)}.")
    return finish(ax, drawn, window, words.title(data), notes, below=_HISTOGRAM)


def finish(
    ax: Axes,
    bands: Sequence[Band],
    window: Window,
    title: str,
    notes: Sequence[str],
    below: float = 0,
) -> Axes:
    """Add the legend, fit the bands between it and the share `below`, and label the plot."""
    first, data = bands[0], bands[0].provenance.data
    above = canvas.legend(ax)
    is_cut = set_value_axis(ax, bands, window, free=(below + _CLEARANCE, above))
    if is_cut:
        notes = [*notes, CUT_OFF]
    bottom, top = ax.get_ylim()
    if first.target == "curve" and bottom < 0 <= min(band.lower.min() for band in bands):
        ax.set_yticks([y for y in ax.get_yticks() if 0 <= y <= top])  # a risk has none below 0
    x, y = words.labelled(data).exposure, value_label(first)
    if Doses.of(first).scale.bend:
        x += " (axis compressed in the tail)"
    return canvas.label(ax, data, title=title, x=x, y=y, note=" ".join(filter(None, notes)))


def absent(reason: str, data: DataRecord, ax: Axes | None) -> Axes:
    """The reason that there is no band, in the band's place."""
    ax, named = canvas.axes(ax), words.labelled(data)
    canvas.message(ax, reason)
    x, y = named.exposure, words.mean_outcome(named)
    return canvas.label(ax, data, title="There is no band", x=x, y=y)


def window_of(bands: Sequence[Band]) -> Window:
    """The doses to show: all but a long tail with almost no one in it."""
    ends: list[float] = []
    for band in bands:
        doses, needed = Doses.of(band), [] if band.reference is None else [band.reference]
        if terms.is_discrete(band) or terms.central_doses(band):
            needed += band.dose.tolist()
        if not terms.central_doses(band):
            needed += doses.without_tails(TAIL)
        ends += doses.enclosing(min(needed), max(needed))
    return min(ends), max(ends)


def split(band: Band) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the doses that a line joins and of those that stand apart, by rising dose."""
    order = np.argsort(band.dose)
    jumps = () if band.target == "slope" else band.details.get("jumps", ())
    is_apart = np.isin(band.dose[order], jumps) | terms.has_few_doses(band)
    return order[~is_apart], order[is_apart]


def draw_band(ax: Axes, band: Band, pen: Pen, name: str | None = None) -> None:
    """The estimate in its limits.

    A band with a `name` is one of several. That name is all that the legend says of it, and its
    pointwise limits are left out.
    """
    (joined, apart), level = split(band), words.percent(band.level)
    if not len(joined):  # the points need no color of their own
        pen = attrs.evolve(pen, accent=pen.color)

    def shade(lower: Floats, upper: Floats, label: str, width: float, **fill: Any) -> None:
        rows = np.array([band.dose, _drawable(band, lower), _drawable(band, upper)])
        label = "" if name else label
        if len(joined):
            ax.fill_between(*rows[:, joined], label=label, **fill)
            label = ""
        if len(apart):
            color, moved = (pen.accent, 0.45), _moved(ax, pen)
            ax.vlines(*rows[:, apart], color=color, lw=width, label=label, transform=moved)

    draw_line(ax, band, band.estimate, pen, name or "Estimate")
    _mark_jumps(ax, band, pen, "" if name else "Jump")
    # The outline shows a flare that is too narrow for its fill to be seen.
    faint, width = (pen.color, 0.15), pen.interval_width
    fill = {"facecolor": faint, "edgecolor": pen.outline or faint, "linewidth": 0.4 * pen.width}
    shade(band.lower, band.upper, f"{level} simultaneous", width, **fill)
    if not name and band.pointwise_lower is not None and band.pointwise_upper is not None:
        fill = {"facecolor": (pen.color, 0.25), "linewidth": 0}
        shade(band.pointwise_lower, band.pointwise_upper, f"{level} pointwise", 3 * width, **fill)


def draw_regression(ax: Axes, band: Band, pen: Pen) -> None:
    """The conventional model, over a band that was drawn with this pen. Its limits are dotted."""
    pen, (joined, apart) = (
        attrs.evolve(pen, aside=_ASIDE * pen.marker_size, **_REGRESSION),
        split(band),
    )
    draw_line(ax, band, band.estimate, pen, "Regression")
    limits = np.array([_drawable(band, band.lower), _drawable(band, band.upper)])
    dots: Any = {"color": pen.ink, "linestyle": ":", "linewidth": 0.7 * pen.width}
    ax.plot(band.dose[joined], limits[:, joined].T, **dots)[0].set_label("Regression's band")
    ax.vlines(band.dose[apart], *limits[:, apart], transform=_moved(ax, pen), **dots)


def room_for_points(regressions: Sequence[Band]) -> float:
    """The share of the dose's axis to add at its ends, for points that stand beside a band's."""
    return MARGIN if any(map(terms.has_few_doses, regressions)) else 0


def draw_line(ax: Axes, band: Band, values: Floats, pen: Pen, label: str = "") -> None:
    """A value for each dose: a line with a gap at each jump, and points where doses stand apart."""
    joined, apart = split(band)
    if len(joined):
        line = np.array([band.dose, values])[:, joined]
        for jump in _jumps(band):
            before, after = line[0] < jump["dose"], line[0] > jump["dose"]
            line = np.column_stack([line[:, before], [jump["dose"], np.nan], line[:, after]])
        ax.plot(*line, pen.dashes, color=pen.ink or pen.color, linewidth=pen.width, label=label)
        label = ""
    if len(apart):
        (points,) = ax.plot(band.dose[apart], values[apart], pen.marker, label=label, zorder=4)
        points.set(color=pen.ink or pen.accent, ms=pen.marker_size, transform=_moved(ax, pen))


def draw_histogram(
    ax: Axes, band: Band, bars: Doses, window: Window, pen: Pen, share: float | None = None
) -> float:
    """The rows at each dose. A bar that towers is cut and labelled. Return the height to show.

    The heights are counts, or else fill this `share` of the Axes, whatever its vertical scale.
    """
    in_view = np.where((bars.edges[1:] > window[0]) & (bars.edges[:-1] < window[1]), bars.counts, 0)
    second, tallest = np.sort(np.append(in_view, [0, 1]))[-2:]
    is_cut = second > 1 and tallest > _TOWERING * second and not terms.has_few_doses(band)
    top = 1.5 * second if is_cut else tallest
    heights, transform = bars.counts, ax.transData
    if share is not None:
        heights = np.where(heights > 0, share * np.clip(heights / top, _LOWEST_BAR, 1), 0)
        top, transform = share, ax.get_xaxis_transform()
    steps = ax.stairs(heights, bars.edges, fill=True, color=pen.bars, lw=0, transform=transform)
    steps.set_label("Doses")
    if is_cut:
        k, text = in_view.argmax(), f" {tallest:,.0f} (bar cut) "
        # The label goes toward the middle.
        x, side = (bars.edges[k + 1], "left") if k < len(in_view) / 2 else (bars.edges[k], "right")
        ax.text(
            x, top, text, ha=side, va="top", size=pen.text_size, transform=transform, clip_on=True
        )
    return float(top)


def hatch(ax: Axes, band: Band, window: Window, *, gaps: bool = True) -> bool:
    """Hatch the doses that many could not get or none got. Return whether any is in view."""
    (low, high), order = window, np.argsort(band.dose)
    dose, spans = band.dose[order], Doses.of(band).gaps(low, high) if gaps else []
    is_far = np.zeros(len(dose), dtype=bool)
    if band.extrapolation is not None:
        is_far = band.extrapolation[order] > OUT_OF_REACH
    if terms.has_few_doses(band):  # nothing is drawn between them
        spans = [(start, stop) for start, stop in spans if ((start < dose) & (dose < stop)).any()]
        axis = ax.xaxis.get_transform()
        reach = np.ptp(axis.transform(np.array(window))) * _HATCH_WIDTH / 2 * np.array([-1, 1])
        spans += [tuple(axis.inverted().transform(x + reach)) for x in axis.transform(dose[is_far])]
    else:
        if band.histogram.whole:
            spans = [(start, stop) for start, stop in spans if stop - start > _HEAPING]
        # Each dose speaks for the stretch that is nearer to it than to any other.
        cells = [min(low, dose[0]), *(dose[1:] + dose[:-1]) / 2, max(high, dose[-1])]
        spans += [(cells[start], cells[stop]) for start, stop in runs(is_far)]
    drawn = {span: ax.axvspan(*span, zorder=0, **_HATCHING) for span in spans}
    seen = [patch for (start, stop), patch in drawn.items() if start < high and stop > low]
    if seen:
        seen[0].set_label("Extrapolation")
    return bool(seen)


def set_dose_axis(
    ax: Axes,
    band: Band,
    window: Window,
    scale: str,
    margin: float = MARGIN,
    more: float = 0,
    least: float = 0,
) -> None:
    """Set the scale, the ends and the ticks. The scale is "linear", "log" or the band's "own".

    A log axis with a `least` dose starts there, and has the dose 0 to the left of a break.
    An end that cuts off rows gets no `margin`, so that they can be counted. Both get `more`.
    """
    from matplotlib.ticker import MaxNLocator

    doses, (low, high), axis = Doses.of(band), window, ax.xaxis
    is_cut = [doses.edges[0] < end < doses.edges[-1] for end in window]
    if least:
        canvas.broken_log_axis(ax, least, high)
        is_cut[0], margin = False, MARGIN
    elif scale == "log":
        ax.set_xscale("log")
        canvas.log_ticks(axis, low, high)
    elif scale == "own" and doses.scale.bend:  # it takes zeros and negative doses, as no log does
        ax.set_xscale("function", functions=(doses.scale.__call__, doses.scale.inverse))
        ax.set_xticks(_bent_ticks(doses.scale, window))
    else:
        if 0 <= low < margin * high:  # the margin then reaches 0
            is_cut[0] = False
        # Matplotlib's estimate of the room is for labels of about three digits and a space,
        # and it allows itself 9 steps at most.
        longest = len(canvas.tick(roundest(high - 0.1 * (high - low), high)))
        most = np.clip(4 * axis.get_tick_space() // (longest + 1), 2, 9)
        axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], integer=band.histogram.whole))
    axis.set_major_formatter(canvas.tick)
    canvas.name_doses(axis, band.provenance.data)
    places = axis.get_transform().transform(np.array(window))
    room = (np.where(is_cut, 0, margin) + more) * np.ptp(places)
    ax.set_xlim(*axis.get_transform().inverted().transform(places + room * [-1, 1]))


def set_value_axis(
    ax: Axes,
    bands: Sequence[Band],
    window: Window,
    free: tuple[float, float],
    ylim: Sequence[float] | None = None,
) -> bool:
    """Make room for the bands where the rows are. Return whether one leaves the plot elsewhere.

    The shares `free` of the height stay empty below and above them, unless `ylim` sets the ends.
    """
    heights = [_heights(band, window) for band in bands]
    in_view, needed = map(np.concatenate, zip(*heights, strict=True))
    height, is_ratio = (np.ptp(needed) or 1.0) / (1 - sum(free)), terms.is_ratio(bands[0])
    ends = np.array([needed.min() - free[0] * height, needed.max() + free[1] * height])
    if is_ratio:
        in_view, ends = np.exp(in_view), np.exp(ends)
    bottom, top = ends if ylim is None else ylim
    if is_ratio:
        ax.set_yscale("log")
        canvas.log_ticks(ax.yaxis, bottom, top)
    ax.set_ylim(bottom, top)
    if (flat := terms.flat_value(bands[0])) is not None:
        ax.axhline(flat, color=canvas.INK, linewidth=0.5)
    return bool(in_view.min() < bottom or in_view.max() > top)


def value_label(band: Band) -> str:
    """The label of the vertical axis."""
    named = words.labelled(band.provenance.data)
    if band.reference is None or not terms.is_ratio(band):
        return terms.target_phrase(band, named)
    name, base = terms.comparison_name(band.target, named), words.dose(named, band.reference)
    return f"{name} (reference {base}; log axis)"


def _drawable(band: Band, limit: Floats) -> Floats:
    """The limit, with a value far beyond the plot for infinity, which Matplotlib would skip."""
    lines = np.array([band.lower, band.estimate, band.upper])
    far = _FAR * (np.abs(lines[np.isfinite(lines)]).max() or 1.0)
    return np.asarray(np.nan_to_num(limit, posinf=far, neginf=-far))


def _moved(ax: Axes, pen: Pen) -> Transform:
    from matplotlib.transforms import ScaledTranslation

    return ax.transData + ScaledTranslation(pen.aside, 0, ax.figure.dpi_scale_trans)


def _jumps(band: Band) -> list[dict[str, float]]:
    """The jumps that were found and that have some of the line on each side."""
    dose, found = band.dose[split(band)[0]], terms.found_jumps(band)
    return [x for x in found if (dose < x["dose"]).any() and (dose > x["dose"]).any()]


def _mark_jumps(ax: Axes, band: Band, pen: Pen, label: str) -> None:
    """Shade where each jump may lie, and bridge the line's gap there with dots."""
    dose, estimate = np.array([band.dose, band.estimate])[:, split(band)[0]]
    for jump in _jumps(band):
        ax.axvspan(jump["lower"], jump["upper"], color=pen.accent, alpha=0.2, linewidth=0)
        ends = estimate[dose < jump["dose"]][-1], estimate[dose > jump["dose"]][0]
        ax.vlines(jump["dose"], *ends, color=pen.accent, linestyle=":", lw=pen.width, label=label)
        label = ""


def _bent_ticks(scale: DoseScale, window: Window) -> list[float]:
    """Round doses at about equal steps on the scale, with 0 if it is there."""
    start, stop, zero = scale(np.array([*window, 0]))
    step = 0.7 * (stop - start) / canvas.TICKS  # the least; each tick may lie a step farther on
    ticks, place = [], start - step / 100
    while place < stop - step / 3:
        end = zero + step / 100 if place <= zero < place + 2 * step else place + step
        ticks.append(roundest(*scale.inverse(np.array([place, min(end, stop)]))))
        place = scale(np.array(ticks[-1:]))[0] + step
    return ticks


def _heights(band: Band, window: Window) -> tuple[Floats, Floats]:
    """A band's heights in view, and those that need room. For a ratio they are logarithms.

    The estimate always needs room. The limits do only over the bulk of the rows, if they flare.
    """
    dose, flat = band.dose, terms.flat_value(band)
    limits = np.array([band.lower, band.upper])
    lines = np.array([band.estimate, band.estimate if flat is None else np.full(len(dose), flat)])
    if terms.is_ratio(band):
        limits, lines = (np.log(np.where(x > 0, x, _LEAST_RATIO)) for x in (limits, lines))
    seen = (window[0] <= dose) & (dose <= window[1])
    if not seen.any():
        seen[:] = True
    start, stop = Doses.of(band).bulk(TAIL)
    bulk = seen & (start <= dose) & (dose <= stop)
    if terms.has_chosen_doses(band) or not bulk.any():
        bulk = seen
    in_view, needed = (np.append(limits[:, x], lines[:, seen]) for x in (seen, bulk))
    finite, needed = in_view[np.isfinite(in_view)], needed[np.isfinite(needed)]
    if np.ptp(finite) <= _WORTH_CLIPPING * np.ptp(needed):
        needed = finite
    if terms.is_ratio(band):
        room = math.log(_RATIO_ROOM)
        needed = needed.clip(lines[:, bulk].min() - room, lines[:, bulk].max() + room)
    return in_view, needed

"""The figure for a paper: the curve in its band, over the doses' distribution, on a plain axis."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from causaldose.errors import OptionError
from causaldose.options import check_choice, check_number
from causaldose.questions.band import painter, terms
from causaldose.questions.band.doses import Doses, at_whole_doses, with_control_apart
from causaldose.render import canvas, words
from causaldose.render.safe import for_terminal
from causaldose.tables.text import option

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from causaldose.questions.band.result import Band

_LEGEND: Any = {"frameon": False, "handlelength": 1.3, "columnspacing": 1.0, "handletextpad": 0.5}
_BARS, _FEWEST_BARS = 30, 12
_CONTROL_BAR = 0.07  # of the least positive dose, on each side of 0: about as wide as the others
_FREE = 1 / 22  # of the height, below and above the bands: a twentieth of what they need


@attrs.frozen(kw_only=True)
class FigureOptions:
    """The options of `Analysis.figure`, checked as far as they can be without a band."""

    xlabel: str | None = None
    ylabel: str | None = None
    xscale: str = "linear"
    xlim: Sequence[float] | None = None
    ylim: Sequence[float] | None = None
    width: float | str | None = None
    show: str | None = None

    def __attrs_post_init__(self) -> None:
        check_choice("xscale", self.xscale, ("linear", "log"))
        if self.show is not None:
            check_choice("show", self.show, ("curve", "subgroups", "additive"))
        canvas.check_journal_options(self.width, xlabel=self.xlabel, ylabel=self.ylabel)
        for name, ends in (("xlim", self.xlim), ("ylim", self.ylim)):
            if ends is not None and (
                np.shape(ends) != (2,) or check_number(name, ends[0]) >= check_number(name, ends[1])
            ):
                raise OptionError(f"{option(name)} must be a lower and a higher number: {ends!r}.")


def draw(bands: Mapping[str, Band], style: FigureOptions, regression: Band | None = None) -> Figure:
    """A panel for each band, by title. A `regression` goes with a single band."""
    shown = list(bands.values())
    window, least = _window(shown, style)
    drawn = [at_whole_doses(band) for band in (*shown, regression) if band is not None]
    if least:
        drawn = [with_control_apart(band, least) for band in drawn]
    more = painter.room_for_points(drawn[len(shown) :])
    width = canvas.journal_width(style.width, len(bands))
    across = max(min(len(bands), 2 if len(bands) == 4 else 3, int(width / 2)), 1)
    down, inches = math.ceil(len(bands) / across), width / across
    height = min(max(0.7 * inches + 0.4, 2.6), 4.4)
    x, y = _labels(shown[0], style)
    keys: dict[str, Any] = {}  # the legend's, from all panels
    is_cut = is_hatched = False
    with canvas.journal_figure(width, down * height) as figure:
        grid = figure.add_gridspec(2 * down, across, height_ratios=[5, 1] * down, hspace=0)
        for k, (title, band) in enumerate(bands.items()):
            row, column = divmod(k, across)
            ax = figure.add_subplot(grid[2 * row, column])
            below = figure.add_subplot(grid[2 * row + 1, column], sharex=ax)
            painter.draw_band(ax, drawn[k], painter.PRINT)
            if regression is not None:
                painter.draw_regression(ax, drawn[-1], painter.PRINT)
            margin = painter.MARGIN if style.xlim is None else 0
            painter.set_dose_axis(below, band, window, style.xscale, margin, more, least)
            is_hatched |= painter.hatch(ax, band, window)
            # Every panel has room for all the bands, so that they share one scale.
            is_cut |= painter.set_value_axis(ax, drawn, window, (_FREE, _FREE), style.ylim)
            _count_rows(below, band, window, style, least)
            handles, names = ax.get_legend_handles_labels()
            keys.update(zip(names, handles, strict=True))
            ax.tick_params(which="both", labelbottom=False)
            ax.set_title(canvas.journal_text(title, inches - 0.5), loc="left")
            below.set_xlabel(canvas.journal_text(x, inches - 0.6))
            if column == 0:
                ax.set_ylabel(canvas.journal_text(y, 0.56 * height))
                below.set_ylabel("Count")
        most = int(width / 1.05)  # an entry is about an inch wide
        columns = math.ceil(len(keys) / math.ceil(len(keys) / most))
        figure.legend(keys.values(), keys, loc="outside upper center", ncols=columns, **_LEGEND)
        figure.align_ylabels()
    notes = [] if regression is None else [_of_regression(regression)]
    if is_cut:
        notes.append(painter.CUT_OFF)
    if is_hatched:
        notes.append(
            f"Hatching marks doses that many {_units(shown[0])} could not get, or none got."
        )
    if style.xscale == "log":
        control = ", with the dose 0 to the left of a break" if least else ""
        notes.append(f"The dose's axis is logarithmic{control}.")
    figure.set_label(_caption(shown, notes))
    return figure


def _window(bands: Sequence[Band], style: FigureOptions) -> tuple[painter.Window, float]:
    """The doses in view, and the least after the break of a log axis, or 0 if there is no break.

    Limits that the axes cannot take are refused.
    """
    low, high = painter.window_of(bands) if style.xlim is None else map(float, style.xlim)
    if not any(((low <= band.dose) & (band.dose <= high)).any() for band in bands):
        raise OptionError(f"{option('xlim')} holds none of the band's doses. Widen it.")
    least = 0.0
    if style.xscale == "log" and low <= 0:
        kept = [band.histogram for band in bands]
        lowest = min(round(x.edges[0]) if x.whole else x.edges[0] for x in kept)
        low, least = 0, min(x.least_positive or high for x in kept)
        if lowest != 0 or least >= high:
            raise OptionError(
                "A logarithmic axis shows only positive doses, two or more, and any control at 0. "
                f"Use a linear one, or set {option('xlim')} to start above 0."
            )
    if terms.is_ratio(bands[0]) and style.ylim is not None and style.ylim[0] <= 0:
        raise OptionError(f"A ratio has a log axis, so {option('ylim')} must start above 0.")
    return (low, high), least


def _labels(band: Band, style: FigureOptions) -> tuple[str, str]:
    """The labels of the dose's axis and of the vertical one.

    A `ylabel` in lower case, such as "diabetes", is a name, which the band already bears.
    """
    x = words.labelled(band.provenance.data).exposure
    y = words.capitalized(painter.value_label(band))
    if style.xscale == "log":
        x += " (log axis)"
    if style.xlabel is not None:
        x = style.xlabel
    typed = style.ylabel
    if typed is not None and (not typed[:1].islower() or words.is_comparison(typed)):
        y = typed
    return x, y


def _caption(bands: Sequence[Band], notes: Sequence[str]) -> str:
    """What the figure shows, in words."""
    band, level = bands[0], words.percent(bands[0].level)
    named = words.labelled(band.provenance.data)
    said = [
        f"The {terms.target_phrase(band, named)}, against {named.exposure}.",
        f"{'Each' if len(bands) > 1 else 'The'} {level} simultaneous band holds over "
        f"{terms.central_doses(band) or 'all doses'} at once.",
    ]
    if band.assumption and not terms.is_unsmoothed(band):
        said.append(terms.assumption(band))
    if (jumps := terms.jump_doses(band)) and band.target != "slope":
        said.append(
            f"Many {_units(band)} have a dose of exactly {jumps}, which has its own estimate."
        )
    if any(map(terms.found_jumps, bands)):
        said.append("A dotted vertical line marks a jump, within the doses where it may lie.")
    said += [terms.marginal_note(band.target), *notes]
    return for_terminal(words.sentences(*said, f"The bars beneath count the {_units(band)}."))


def _of_regression(regression: Band) -> str:
    marks = "The squares are" if terms.has_few_doses(regression) else "The dashed line is"
    return f"{marks} from a conventional spline regression, whose own simultaneous band is dotted."


def _units(band: Band) -> str:
    return f"{words.unit(band.provenance.data)}s"


def _count_rows(
    ax: Axes, band: Band, window: painter.Window, style: FigureOptions, least: float
) -> None:
    """The strip beneath a band: the histogram, and a count of what is cut off."""
    low, high = np.clip(ax.get_xlim(), band.histogram.edges[0], band.histogram.edges[-1])
    if least:
        bars = _log_bars(band, -_CONTROL_BAR * least, _CONTROL_BAR * least)
        low = bars.edges[0]
    else:
        bars = _bars(band, (low, high), is_log=style.xscale == "log")
    has_all_doses = terms.has_few_doses(band) and not terms.has_chosen_doses(band)
    is_centered = style.xscale == "log" and has_all_doses and not terms.central_doses(band)
    drawn = _centered_bars(band) if is_centered else bars
    top = painter.draw_histogram(ax, band, drawn, window, painter.PRINT)
    ax.locator_params("y", nbins=2, integer=True)
    ax.yaxis.set_major_formatter(canvas.tick)
    ax.set_ylim(0, 1.1 * top)
    if band.histogram.whole:  # all of a dose's rows are in view, though only half of its bar is
        low, high = math.ceil(low) - 0.5, math.floor(high) + 0.5
    if has_all_doses:
        low, high = bars.enclosing(low, high)
    in_view = np.ptp(bars.rows_below(np.array([low, high])))
    if beyond := round(sum(band.histogram.counts) - in_view):
        note = f"About {words.count(beyond, words.unit(band.provenance.data))} beyond the axis"
        ax.text(
            1, 1, note, ha="right", va="top", transform=ax.transAxes, size=painter.PRINT.text_size
        )
        ax.set_ylim(0, 1.6 * top)


def _bars(band: Band, window: painter.Window, *, is_log: bool) -> Doses:
    """Bars of equal width on the axis: the stored ones, or new ones if too few are in view."""
    kept, (low, high) = band.histogram, window
    stored, finest = Doses(kept.edges, kept.counts), Doses.of(band)
    if kept.whole and np.diff(kept.edges).max() <= 1:
        return stored
    if not is_log and stored.edges_in(low, high) >= _FEWEST_BARS:
        return stored
    if kept.log_counts and (is_log or kept.edges[0] >= 0):
        # Along a long tail the logarithm's bars are the finer ones.
        finest = _log_bars(band, 0, 1e-9 * kept.least_positive)
        logs = Doses(finest.edges[2:], finest.counts[2:])
        if is_log and logs.edges_in(low, high) >= _FEWEST_BARS:
            return logs
    edges = np.geomspace(low, high, _BARS + 1) if is_log else np.linspace(low, high, _BARS + 1)
    if kept.whole and not is_log:
        step = math.ceil(edges[1] - edges[0])
        edges = np.arange(math.floor(low) - 0.5, high + step, step)
    return Doses(edges, np.diff(finest.rows_below(edges)))


def _centered_bars(band: Band) -> Doses:
    """A bar on each of a few doses, all about equally wide on a log axis."""
    dose, least = np.sort(band.dose[band.dose >= 0]), band.histogram.least_positive
    between = np.array([-np.inf, *(dose[1:] + dose[:-1]) / 2, np.inf])
    counts = np.diff(_log_bars(band, 0, 1e-9 * least).rows_below(between))
    share = np.min(0.4 * np.diff(dose) / dose[1:], initial=_CONTROL_BAR)  # so that none touch
    reach = share * np.maximum(dose, least)
    edges = np.column_stack([dose - reach, dose + reach]).ravel()
    return Doses(edges, np.column_stack([counts, 0 * counts]).ravel()[:-1])


def _log_bars(band: Band, start: float, stop: float) -> Doses:
    """The stored bars of the dose's logarithm, after one from `start` to `stop` for the dose 0."""
    kept = band.histogram
    if not kept.log_counts:  # a subgroup may have only one positive dose
        return Doses(kept.edges, kept.counts)
    edges = np.geomspace(kept.least_positive, kept.edges[-1], len(kept.log_counts) + 1)
    zeros = sum(kept.counts) - sum(kept.log_counts)
    return Doses([start, stop, *edges], [zeros, 0, *kept.log_counts])

"""The plots of the diagnostics. Each draws on one Axes and returns it."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from causaldose.core.answers import Exhibit
from causaldose.core.sample import DataRecord, Level
from causaldose.questions.diagnostics import tables
from causaldose.questions.diagnostics.findings import Quantiles
from causaldose.render import canvas, words
from causaldose.render.canvas import BLUE, COLORS, GRAY, INK, ORANGE
from causaldose.render.safe import for_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from causaldose.questions.diagnostics.result import Diagnostics

_DASHES = ("-", "--", "-.", ":")
_ALONG_THE_TOP: Any = {"ha": "center", "va": "top", "fontsize": "x-small", "color": INK}
_LEAST_RATIO_SHOWN = 0.05  # it is the large ratios that do harm, so they get the room


def plot_exhibit(exhibit: Exhibit, data: DataRecord, ax: Axes | None) -> Axes:
    """Each column as a line against the first."""
    ax, ((x_label, x), *lines) = canvas.axes(ax), exhibit.columns.items()
    for k, (name, y) in enumerate(lines):
        color, dashes = COLORS[k % len(COLORS)], _DASHES[k % len(_DASHES)]
        ax.plot(x, y, color=color, linestyle=dashes, label=f" {for_plot(name, 32)}")
    canvas.legend_above(ax)
    return canvas.label(ax, data, title=exhibit.title, x=x_label, y=exhibit.y_label or "")


def overlap(diagnostics: Diagnostics, ax: Axes | None) -> Axes:
    """The density ratio and the effective sample size along the dose."""
    ax, data, bins = canvas.axes(ax), diagnostics.provenance.data, diagnostics.along_dose
    for place, part in enumerate(bins):
        _box(ax, place, part.ratio, floor=_LEAST_RATIO_SHOWN)
        ax.plot(place, max(part.ratio.max, _LEAST_RATIO_SHOWN), "^", color=ORANGE, markersize=5)
        rows = f"{part.effective_n:,.0f}\nof {part.n:,}"
        ax.text(place, 0.99, rows, transform=ax.get_xaxis_transform(), **_ALONG_THE_TOP)
    ax.axhline(1, color=INK, linewidth=0.8, linestyle="--")
    low = max(min(0.5, *(part.ratio.p05 for part in bins)), _LEAST_RATIO_SHOWN)
    high = max(2.0, diagnostics.ratio.max)
    top = high * (high / low) ** 0.18  # with room for the effective rows
    ax.set(yscale="log", ylim=(low / 1.2, top), xlim=(-0.6, len(bins) - 0.4))
    canvas.log_ticks(ax.yaxis, low, top)
    canvas.name_places(ax, [_span(data.dose_levels, part.low, part.high) for part in bins])
    n = tables.n_described(diagnostics)
    title = f"Overlap: an effective sample of {diagnostics.effective_n:,.0f} of {n:,}"
    note = "Median, middle 50% and 90%, and largest ratio; effective rows along the top."
    if min(part.ratio.p05 for part in bins) < low:
        note += f" Ratios below {low:g} are drawn at that value."
    x = words.labelled(data).exposure
    return canvas.label(ax, data, title=title, x=x, y="Density ratio", note=note)


def balance(diagnostics: Diagnostics, ax: Axes | None) -> Axes:
    """Each covariate's correlation with the dose, before and after weighting."""
    ax, data = canvas.axes(ax), diagnostics.provenance.data
    shown, note = tables.least_balanced(diagnostics)[::-1], ""
    if shown:
        places = range(len(shown))
        before, after = [b.before for b in shown], [b.after for b in shown]
        ax.axvspan(-tables.BALANCED, tables.BALANCED, color=GRAY, alpha=0.2, linewidth=0)
        ax.axvline(0, color=INK, linewidth=0.8)
        ax.hlines(places, before, after, color=GRAY, linewidth=1)
        ax.plot(before, places, "o", color=ORANGE, markerfacecolor="white", label="Before")
        ax.plot(after, places, "o", color=BLUE, label="After")
        ax.set_yticks(places, [for_plot(b.covariate, 26) for b in shown], fontsize="small")
        ax.set_ylim(-0.7, 1.1 * len(shown) + 0.2)
        ax.legend(loc="upper left", ncols=2, frameon=False, fontsize="small", borderaxespad=0)
        note = f"Shaded: within {tables.BALANCED} of zero."
        if len(shown) < len(diagnostics.balance):
            note += f" The {len(shown)} most correlated of {len(diagnostics.balance):,} are shown."
    else:
        canvas.message(ax, "There are no covariates to balance.")
    title = f"Balance, before and after {tables.balancing_step(diagnostics)}"
    x = f"Correlation with {words.labelled(data).exposure}"
    return canvas.label(ax, data, title=title, x=x, y="", note=note)


def dose_by_outcome(diagnostics: Diagnostics, ax: Axes | None) -> Axes:
    """Violins of the dose in each group of the outcome."""
    ax, data, groups = canvas.axes(ax), diagnostics.provenance.data, diagnostics.dose_by_outcome
    for place, group in enumerate(groups):
        spacing = np.geomspace if group.log_scale else np.linspace
        dose = spacing(group.dose.min, group.dose.max, len(group.density))
        half = 0.4 * np.array(group.density)
        ax.fill_betweenx(dose, place - half, place + half, color=BLUE, alpha=0.18, linewidth=0)
        _box(ax, place, group.dose)
    if groups[0].log_scale:
        ax.set_yscale("log")
        canvas.log_ticks(ax.yaxis, *ax.get_ylim())
    canvas.name_doses(ax.yaxis, data)
    names = [_span(data.outcome_levels, group.low, group.high) for group in groups]
    if data.event is not None:
        names = [for_plot(x, 30) for x in (data.non_event or f"not {data.event}", data.event)]
    ticks = [f"{name}\nn = {g.n:,}" for name, g in zip(names, groups, strict=True)]
    canvas.name_places(ax, ticks)
    named, note = words.labelled(data), "Median, and middle 50% and 90%."
    title = "The dose by outcome group, not adjusted for covariates"
    x = named.outcome if data.measure is None else words.mean_outcome(named)
    return canvas.label(ax, data, title=title, x=x, y=named.exposure, note=note)


def _span(levels: tuple[Level, ...], low: float, high: float) -> str:
    return words.level_span(levels, low, high, partial(for_plot, longest=24))


def _box(ax: Axes, place: int, values: Quantiles, floor: float = -np.inf) -> None:
    """The median, and the middle 50% and 90%, with nothing drawn below the `floor`."""
    p05, p25, median, p75, p95 = np.maximum(
        [values.p05, values.p25, values.median, values.p75, values.p95], floor
    )
    ax.vlines([place, place], [p05, p25], [p95, p75], color=BLUE, linewidth=[1.2, 7])
    ax.plot(place, median, "o", color=BLUE, markerfacecolor="white", markersize=5)

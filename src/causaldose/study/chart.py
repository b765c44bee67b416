"""A study's figure for a journal: one measure against a factor or the sample size."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas.api.types import is_numeric_dtype

from causaldose.errors import OptionError
from causaldose.render import canvas
from causaldose.render.safe import for_plot, for_terminal
from causaldose.study.columns import factors_in, names_of, title_of
from causaldose.study.paper import Measure

# Markers and dashes tell the lines apart without color. The counts have no common divisor.
_MARKERS = "os^DvPX"
_DASHES = ("solid", (0, (4, 1.5)), (0, (1, 1)), (0, (4, 1.2, 1, 1.2)))
_LEAST_INCHES = 1.5  # of a panel's width
_LETTERS_AN_INCH = 15  # in the legend, with some room to spare
_Z = 1.96


def draw(
    measure: Measure,
    of_scenarios: Collection[str],
    *,
    against: str | None = None,
    xlabel: str | None = None,
    width: float | str | None = None,
) -> Figure:
    """A panel for each setting of the scenarios, and a line for each one of the methods."""
    name, rows = measure.name, measure.rows
    factors = _varying(rows, factors_in(rows))
    numeric = [x for x in _varying(rows, ["n", *factors]) if is_numeric_dtype(rows[x])]
    against = against or (numeric or factors or ["n"])[-1]
    places = _places(rows[against])
    if not places or not np.isfinite(rows[name]).any():
        raise OptionError(
            f"The study has no finite {name} at any level of {against}. Draw another measure, "
            "such as median_width, or against another factor."
        )
    others = [x for x in factors if x != against]
    panel_keys = ["scenario", *(x for x in others if x in of_scenarios), "n", "name"]
    line_keys = ["method", *(x for x in others if x not in of_scenarios)]
    rows = rows.assign(
        Panel=names_of(rows, [x for x in _varying(rows, panel_keys) if x != against]),
        Line=names_of(rows, _varying(rows, line_keys) or ["method"]),
    )
    panels, lines = list(rows.groupby("Panel", sort=False)), list(rows["Line"].unique())
    inches = canvas.journal_width(width, len(panels))
    down = math.ceil(len(panels) / (inches // _LEAST_INCHES))
    across = math.ceil(len(panels) / down)
    entry = 0.55 + max(map(len, lines)) / _LETTERS_AN_INCH  # the width of one in the legend
    legend_rows = math.ceil(len(lines) / max(inches // entry, 1))
    height = down * min(0.75 * inches / across + 0.5, 2.8) + 0.3 + 0.16 * legend_rows
    if xlabel is None:
        xlabel = "Sample size" if against == "n" else title_of(against)
    nominal = _nominal(name, rows)
    keys: dict[str, Any] = {}
    with canvas.journal_figure(inches, height) as figure:
        grid = canvas.panels(figure, len(panels), across, x=xlabel, y=measure.title)
        for ax, (heading, panel) in zip(grid, panels, strict=True):
            ax.sharey(grid[0])
            for line, own in panel.groupby("Line", sort=False):
                keys[line] = _line(ax, own, name, against, places, lines.index(line))
            for value in nominal:
                ax.axhline(value, color=canvas.GRAY, linewidth=0.7, zorder=0)
            _mark(ax, places, is_log=against == "n")
            ax.set_title(canvas.journal_text(heading, (inches - 0.5) / across))
            ax.tick_params(labelleft=ax in grid[::across])
        if name == "rejection_rate" and rows[name].max() > 0.5:
            ax.set_ylim(-0.02, 1.02)
        style: Any = {"loc": "outside upper center", "frameon": False, "handlelength": 3.2}
        columns = math.ceil(len(lines) / legend_rows)
        figure.legend([keys[x] for x in lines], map(for_plot, lines), ncols=columns, **style)
    said = [f"{measure.title} against {against}. Bars reach {_Z} Monte Carlo standard errors."]
    if nominal:
        said.append("The gray line is the nominal level.")
    if np.isinf(rows[name]).any():
        said.append("Infinite values are not drawn.")
    figure.set_label(for_terminal(" ".join([*said, measure.remarks])))
    return figure


def _varying(rows: pd.DataFrame, names: list[str]) -> list[str]:
    """Those of the columns that tell some rows apart."""
    return [x for x in names if x in rows and rows[x].nunique(dropna=False) > 1]


def _places(levels: "pd.Series[Any]") -> dict[Any, float]:
    """Each level's place on the axis: a number's own, and for text its place in the study."""
    found = levels.dropna().unique()
    if is_numeric_dtype(levels):
        return {level: float(level) for level in sorted(found)}
    return {level: float(k) for k, level in enumerate(found)}


def _nominal(name: str, rows: pd.DataFrame) -> list[float]:
    """What the measure should be, where the methods promise that."""
    if name == "rejection_rate":
        return list(rows["alpha"].unique())
    is_coverage = name in ("coverage", "pointwise_coverage", "simultaneous_coverage")
    return list(rows["level"].unique()) if is_coverage else []


def _line(
    ax: Axes, rows: pd.DataFrame, name: str, against: str, places: dict[Any, float], k: int
) -> Any:
    """Draw the k-th line and return it. One that has no such factor is level across the axis."""
    if rows[against].isna().all():
        rows = rows.iloc[[0] * len(places)].assign(**{against: list(places)})
    rows = rows.assign(Place=[places[x] for x in rows[against]]).sort_values("Place")
    values = rows[name].where(np.isfinite(rows[name]))
    color = canvas.COLORS[k % len(canvas.COLORS)]
    reach = _Z * rows[f"{name}_se"]
    ax.vlines(rows["Place"], values - reach, values + reach, color=color, linewidth=0.6)
    style: Any = {"marker": _MARKERS[k % len(_MARKERS)], "linestyle": _DASHES[k % len(_DASHES)]}
    style |= {"markerfacecolor": "white" if k % 2 else color, "markeredgewidth": 0.7}
    return ax.plot(rows["Place"], values, color=color, linewidth=1, markersize=3.5, **style)[0]


def _mark(ax: Axes, places: dict[Any, float], *, is_log: bool) -> None:
    """Put ticks on the axis: at the levels, unless they are numbers that might crowd."""
    if is_log:
        ax.set_xscale("log")
        canvas.log_ticks(ax.xaxis, *ax.get_xlim())
    if isinstance(next(iter(places)), str):
        canvas.name_places(ax, [for_plot(level, 24) for level in places])
    elif is_log and len(places) <= 4:
        ax.set_xticks(list(places.values()))
        ax.minorticks_off()
    elif not is_log:
        ax.locator_params("x", nbins=4)
        ax.xaxis.set_major_formatter(canvas.tick)

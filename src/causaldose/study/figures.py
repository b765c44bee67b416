"""The paper's three kinds of figure: p-values under the null and the alternative, and bands."""

import math
import textwrap
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from causaldose.render import canvas
from causaldose.render.safe import for_plot
from causaldose.study.columns import factors_in, names_of
from causaldose.study.result import StudyResult

Styles = dict[str, dict[str, Any]]

# Okabe and Ito's colors, which color-blind readers can tell apart, with a darker yellow.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F6A00", "#6A3D9A")
_DASHES = ("solid", "dashed", "dashdot", "dotted")
_TRUTH: dict[str, Any] = {"color": "black", "linestyle": (0, (2, 1.5))}
_PANEL_INCHES = 2.6
_MAX_COLUMNS, _MAX_ROWS = 6, 6
_SETTINGS = {"font.size": 9, "axes.titlesize": 9, "lines.linewidth": 1.3}


@attrs.frozen
class StudyFigure:
    """A figure's file name, what it shows, and its PNG."""

    name: str
    caption: str
    png: bytes


@attrs.frozen
class _Chart:
    """A kind of figure. `paint` draws one panel, and `more_lines` join the methods' legend."""

    name: str
    caption: str
    paint: Callable[[Axes, pd.DataFrame, Styles], None]
    x_label: str = "p-value"
    y_label: str = "Share at or below"
    more_lines: Styles = attrs.field(factory=dict)


def draw_figures(result: StudyResult, of_scenarios: Collection[str]) -> list[StudyFigure]:
    """Each kind that the study has results for, on as many sheets as it needs."""

    def named(rows: pd.DataFrame) -> pd.DataFrame:
        """The levels of factors join the names of the scenarios or the methods."""
        own = [x for x in factors_in(rows) if x in of_scenarios]
        others = [x for x in factors_in(rows) if x not in of_scenarios]
        scenarios, methods = names_of(rows, ["scenario", *own]), names_of(rows, ["method", *others])
        return rows.drop(columns=own + others).assign(scenario=scenarios, method=methods)

    styles = {
        method: {
            "color": _COLORS[k % len(_COLORS)],
            "linestyle": _DASHES[k // len(_COLORS) % len(_DASHES)],
        }
        for k, method in enumerate(named(result.summary)["method"].unique())
    }
    tests = named(result.replicates).dropna(subset="pvalue")
    tests = tests.assign(view="", alpha=result.summary["alpha"].max())
    views = [
        target if math.isnan(dose) else f"{target} with {dose:g}"
        for target, dose in zip(result.bands["target"], result.bands["reference"], strict=True)
    ]
    parts = (
        (_NULL, tests[tests["null_true"]]),
        (_ALTERNATIVE, tests[~tests["null_true"]]),
        (_BANDS, named(result.bands).assign(view=views)),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables spell such labels out
        return [picture for chart, rows in parts for picture in _sheets(chart, rows, styles)]


def _sheets(chart: _Chart, rows: pd.DataFrame, styles: Styles) -> Iterator[StudyFigure]:
    """A panel for each scenario and size. Where there are several sizes, they are the columns."""
    if rows.empty:
        return
    panels = [
        panel
        for _, group in rows.groupby(["scenario", "view"], sort=False)
        for _, panel in group.groupby("n")
    ]
    sizes = rows["n"].nunique()
    columns = min(len(panels), sizes if 3 <= sizes <= _MAX_COLUMNS else 4)
    sheets = math.ceil(len(panels) / (columns * _MAX_ROWS))
    each = columns * math.ceil(len(panels) / (columns * sheets))
    for sheet, start in enumerate(range(0, len(panels), each), 1):
        figure = _draw_sheet(chart, panels[start : start + each], columns, styles)
        name = chart.name if sheet == 1 else f"{chart.name}-{sheet}"
        yield StudyFigure(f"{name}.png", chart.caption, canvas.image(figure, "png", dpi=160))


@canvas.own_style(_SETTINGS)
def _draw_sheet(chart: _Chart, panels: list[pd.DataFrame], columns: int, styles: Styles) -> Figure:
    """A grid of panels, under one legend."""
    shown = {method for panel in panels for method in panel["method"]}
    legend = [x for x in styles.items() if x[0] in shown] + list(chart.more_lines.items())
    labels = [for_plot(label, 40) for label, _ in legend]
    handles = [Line2D([], [], **line) for _, line in legend]
    n_rows, inches = math.ceil(len(panels) / columns), max(_PANEL_INCHES, 4.5 / columns)
    across = max(1, int(columns * inches / (0.7 + 0.075 * max(map(len, labels)))))
    height = 0.9 * inches * n_rows + 0.5 + 0.2 * math.ceil(len(labels) / across)
    figure = Figure(figsize=(columns * inches, height), layout="constrained")
    grid = canvas.panels(figure, len(panels), columns, x=chart.x_label, y=chart.y_label)
    first_of_row: dict[tuple[str, str], Axes] = {}
    for axes, panel in zip(grid, panels, strict=True):
        scenario, view, n = (panel[key].iloc[0] for key in ("scenario", "view", "n"))
        # One scale for all sizes shows how a band narrows.
        axes.sharey(first_of_row.setdefault((scenario, view), axes))
        axes.spines[["top", "right"]].set_visible(False)
        chart.paint(axes, panel, styles)
        lines = [for_plot(line) for line in textwrap.wrap(scenario, 32, max_lines=3)]
        axes.set_title("\n".join([*lines, f"n = {n:,}" + (f", {view}" if view else "")]))
    box = figure.legend(handles, labels, loc="outside upper center", ncols=across, frameon=False)
    for line in box.get_lines():
        line.set_linewidth(2.5)
    return figure


def _paint_pvalues(axes: Axes, panel: pd.DataFrame, styles: Styles) -> None:
    """Each method's empirical distribution function."""
    axes.plot([0, 1], [0, 1], color="0.5", linewidth=0.8)
    axes.axvline(panel["alpha"].iloc[0], color="0.5", linewidth=0.8, linestyle="dotted")
    for method, rows in panel.groupby("method", sort=False):
        values = np.sort(rows["pvalue"].to_numpy())
        shares = np.arange(len(values) + 1) / len(values)
        axes.step([0, *values, 1], [*shares, 1], where="post", **styles[method])
    axes.set(xlim=(-0.02, 1), ylim=(0, 1.02), xticks=[0, 0.5, 1], yticks=np.linspace(0, 1, 6))


def _paint_null(axes: Axes, panel: pd.DataFrame, styles: Styles) -> None:
    grid = np.linspace(0, 1, 101)
    margin = 1.96 * np.sqrt(grid * (1 - grid) / panel["method"].value_counts().max())
    axes.fill_between(grid, grid - margin, grid + margin, color="0.9", linewidth=0)
    _paint_pvalues(axes, panel, styles)


def _paint_bands(axes: Axes, panel: pd.DataFrame, styles: Styles) -> None:
    for method, rows in panel.groupby("method", sort=False):
        marker = "." if len(rows) <= 12 else None
        axes.plot(rows["dose"], rows[["lower", "upper"]], marker=marker, **styles[method])
        axes.plot(rows["dose"], rows["truth"], marker=marker, zorder=3, **_TRUTH)


_NULL = _Chart(
    "pvalues-null",
    "The distribution of p-values where the null is true. A calibrated test follows the diagonal; "
    "the shading is the pointwise 95% range of Monte Carlo error, and the dotted line is alpha.",
    _paint_null,
)
_ALTERNATIVE = _Chart(
    "pvalues-alternative",
    "The distribution of p-values where the null is false. The height at the dotted line, which "
    "is alpha, is the power.",
    _paint_pvalues,
)
_BANDS = _Chart(
    "bands",
    "The median of the bands' lower and upper limits, around the truth. An infinite one is not "
    "drawn.",
    _paint_bands,
    x_label="Dose",
    y_label="Median limits",
    more_lines={"truth": _TRUTH},
)

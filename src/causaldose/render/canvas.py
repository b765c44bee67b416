"""What the plots share: an Axes or a journal's figure, labels, and saving without a window."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from causaldose.core.sample import DataRecord
from causaldose.errors import OptionError
from causaldose.options import check_choice, check_number
from causaldose.render import design
from causaldose.render.safe import for_plot, for_terminal
from causaldose.tables.text import option

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

BLUE, ORANGE, GRAY, INK = "#1f62a8", "#c8551b", "#aeb4bb", "#4b525a"
COLORS = (
    *("#1f62a8", "#c8551b", "#23865b", "#8a4fa8", "#a88400"),
    *("#1b9aaa", "#c2457e", "#6b4f3a", "#6f8f1f", "#4b525a"),
)

# Each format's way to leave out the date, so that the same analysis gives the same file.
FORMATS: dict[str, dict[str, None]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}

TICKS = 7  # about the most that an axis of numbers gets

_FONT = "DejaVu Sans"  # it comes with Matplotlib, so a figure is the same on every machine
_SETTINGS: Any = {
    "pdf.fonttype": 42,  # journals refuse matplotlib's default, Type 3
    "svg.fonttype": "none",
    "svg.hashsalt": "causaldose",
}
_FIGURE: dict[str, Any] = {"figsize": (7.2, 4.6), "layout": "constrained"}
_NARROW = {"figsize": (4.4, 4.8)}  # for a phone, on which the text keeps its size
_POINTS = (400, 255)  # the width and height of that figure's Axes, for which line lengths are given
_SLANT: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
_MOST_LEVELS = 16  # that are named along an axis
_LOG_MARKS = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3))  # in each decade, as journals mark them
_BREAK = 0.16  # of a log axis's length, between its start and a dose of 0
_BREAK_MARK: Any = {"marker": [(-1, -2), (1, 2)], "ms": 6, "mew": 0.8, "color": "black", "ls": ""}

_WIDTHS = {"single": 85 / 25.4, "double": 174 / 25.4}  # inches; the usual columns of journals
# Journals ask for text of 7 to 9 points at the printed size.
_JOURNAL = {"font.size": 8, "axes.titlesize": 8, "legend.fontsize": 7}
_LETTERS_AN_INCH = 16  # at that size


def axes(ax: "Axes | None") -> "Axes":
    """The user's Axes, or a new one that pyplot will show."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(**_FIGURE).add_subplot()


def label(ax: "Axes", data: DataRecord, *, title: str, x: str, y: str, note: str = "") -> "Axes":
    """Label the plot, and account below it for the rows."""
    across, up = _room(ax)
    ax.set_title(_wrapped(title, 68, 2, across), loc="left", fontsize="medium", fontweight="bold")
    ax.set_xlabel(_wrapped(x, 75, 2, across))
    ax.set_ylabel(_wrapped(y, 45, 3, up))
    ax.spines[["top", "right"]].set_visible(False)
    ax.annotate(
        _wrapped(f"{note} {design.footnote(data)}".strip(), 90, 8, across),
        (0.5, 0),
        xycoords=ax.xaxis.label,
        xytext=(0, -6),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize="small",
        color=INK,
    )
    return ax


def legend(ax: "Axes") -> float:
    """A legend along the top, in as many rows as it needs. Return its share of the height."""
    style: Any = {"fontsize": "small", "handlelength": 1.2, "columnspacing": 1.2}
    style |= {"edgecolor": "none", "framealpha": 0.85}  # a band may run behind it
    for columns in range(len(ax.get_legend_handles_labels()[1]), 0, -1):
        box = ax.legend(loc="upper center", ncols=columns, **style).get_window_extent()
        if box.width <= ax.bbox.width:
            break
    return float(min(1.4 * (ax.bbox.y1 - box.y0) / ax.bbox.height, 0.5))


def legend_above(ax: "Axes") -> None:
    """The legend, with the vertical axis lengthened so that it covers nothing."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, low + (high - low) / (1 - legend(ax)))


def name_places(ax: "Axes", names: list[str]) -> None:
    """Name the places 0, 1, ... along the x axis, at a slant where the names would touch."""
    longest = max(len(line) for name in names for line in name.splitlines())
    slant = _SLANT if longest * len(names) > 76 * _room(ax)[0] else {}
    ax.set_xticks(range(len(names)), names, fontsize="small", **slant)


def name_doses(axis: "Axis", data: DataRecord) -> None:
    """Mark an axis of the dose with its levels, if it has them."""
    levels = data.dose_levels[:: len(data.dose_levels) // _MOST_LEVELS + 1]
    if levels:
        names = [for_plot(level.label, 24) for level in levels]
        crowded = axis is axis.axes.xaxis and max(map(len, names)) * len(names) > 70
        slant = _SLANT if crowded else {}
        axis.set_ticks([level.value for level in levels], names, fontsize="small", **slant)


def log_ticks(axis: "Axis", low: float, high: float) -> None:
    """Plain ticks such as 0.5, 1 and 2, on a log axis between these ends."""
    from matplotlib import ticker

    decades = math.log10(high / low)
    marks = next((x for x in _LOG_MARKS if len(x) * decades <= TICKS + 1), (1,))
    if len(marks) * decades < 4:  # too few, but so short an axis is nearly straight
        axis.set_major_locator(ticker.MaxNLocator(TICKS, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=marks, numticks=TICKS + 1))
    axis.set_major_formatter(tick)
    axis.set_minor_formatter(ticker.NullFormatter())


def broken_log_axis(ax: "Axes", least: float, high: float) -> None:
    """Make the x axis logarithmic from just below `least`, with 0 to the left of a break."""
    start = least * (least / high) ** 0.03
    ax.set_xscale("symlog", linthresh=start, linscale=_BREAK * math.log10(high / start))
    log_ticks(ax.xaxis, start, high)
    marks = ax.xaxis.get_major_locator().tick_values(start, high)
    ax.set_xticks([0, *(x for x in marks if start <= x <= high)])
    ax.set_xticks([], minor=True)
    gap = [0.5 * start, 0.62 * start]
    for each in ax.get_shared_x_axes().get_siblings(ax):
        over: Any = {"transform": each.get_xaxis_transform(), "clip_on": False, "zorder": 3}
        each.plot(gap, [0, 0], color="white", linewidth=2, solid_capstyle="butt", **over)
        each.plot(gap, [0, 0], **_BREAK_MARK, **over)


def tick(value: float, _position: object = None) -> str:
    """A number on an axis. One of four digits may be a year, so it gets no comma."""
    text = f"{value:z,.12g}" if abs(value) >= 10_000 else f"{value:z.12g}"
    return text.replace("-", "\N{MINUS SIGN}")


def message(ax: "Axes", text: str) -> None:
    """Say why there is nothing to draw."""
    lines = _wrapped(text, 60, 8, _room(ax)[0])
    ax.text(0.5, 0.5, lines, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])


def check_journal_options(width: object, **labels: object) -> None:
    """Refuse a width or an axis's label that a journal's figure cannot have. Each may be None."""
    if isinstance(width, str):
        check_choice("width, if not in inches,", width, list(_WIDTHS))
    elif width is not None:
        check_number("width, in inches,", width, 2.5, 20)
    for name, text in labels.items():
        if not isinstance(text, str | None):
            raise OptionError(f"{option(name)} must be text, not {text!r}.")


def journal_width(width: float | str | None, n_panels: int) -> float:
    """The width in inches. By default one panel takes one column, and several take two."""
    width = width or ("single" if n_panels == 1 else "double")
    return _WIDTHS[width] if isinstance(width, str) else width


@contextmanager
def journal_figure(width: float, height: float) -> Iterator["Figure"]:
    """A figure to draw on in a journal's style. Pyplot knows nothing of it, so no window opens."""
    from matplotlib.figure import Figure

    with own_style(_JOURNAL):
        figure = Figure(figsize=(width, height), dpi=300, layout="constrained")
        yield figure
        for ax in figure.axes:
            ax.tick_params(which="both", labelsize=_JOURNAL["legend.fontsize"])
            ax.spines[["top", "right"]].set_visible(False)
    # Without this, a notebook shows a figure by itself only once pyplot has been used.
    figure._repr_png_ = partial(image, figure, "png", dpi=150)  # type: ignore[attr-defined]


def journal_text(text: str, inches: float) -> str:
    """The text in lines of at most this width. The user's own line breaks stay."""
    lines = []
    for own in map(for_terminal, text.split("\n")):
        widest = round(inches * _LETTERS_AN_INCH)
        fewest = len(textwrap.wrap(own, widest))
        # The narrowest lines that are no more, so that no word is left alone on the last.
        tries = (textwrap.wrap(own, x) for x in range(max(widest // 2, 1), widest + 1))
        lines += next(x for x in tries if len(x) <= fewest)
    return "\n".join(map(for_plot, lines))


def panels(figure: "Figure", count: int, across: int, *, x: str, y: str) -> list["Axes"]:
    """A grid of Axes, row by row, with the labels along its bottom and its left side."""
    grid = [figure.add_subplot(math.ceil(count / across), across, k + 1) for k in range(count)]
    for ax in grid[-across:]:
        ax.set_xlabel(for_plot(x))
    for ax in grid[::across]:
        ax.set_ylabel(for_plot(y))
    return grid


def render(draw: Callable[["Axes"], object], file_format: str, *, narrow: bool = False) -> bytes:
    """Draw on a figure that pyplot knows nothing of, and return the image."""
    from matplotlib.figure import Figure

    with _settings(file_format):
        figure = Figure(**(_FIGURE | _NARROW if narrow else _FIGURE))
        draw(figure.add_subplot())
        return image(figure, file_format, dpi=160)


def image(figure: "Figure", file_format: str, dpi: int = 600) -> bytes:
    """The figure as a file with no date, and by default fine enough for print."""
    file = io.BytesIO()
    with _settings(file_format):
        figure.savefig(file, format=file_format, dpi=dpi, metadata=FORMATS[file_format])
    return file.getvalue()


@contextmanager
def own_style(changes: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Matplotlib's default style, whatever the user's is. Their fonts supply missing letters."""
    import matplotlib.style

    own = matplotlib.rcParams.find_all(r"^font\.(family|serif|sans-serif)$")
    fonts: Any = {**own, "font.family": list(dict.fromkeys([_FONT, *own["font.family"]]))}
    with matplotlib.style.context(["default", fonts, _SETTINGS, dict(changes or {})]):
        yield


@contextmanager
def _settings(file_format: str) -> Iterator[None]:
    """The settings for a file of this format."""
    with own_style(), warnings.catch_warnings():
        if file_format == "svg":  # its text is drawn by the viewer, which has more fonts
            warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _room(ax: "Axes") -> tuple[float, float]:
    """How much text fits across and up the Axes, as a multiple of what fits the default one."""
    import matplotlib

    per_pixel = 72 / ax.figure.dpi * 10 / matplotlib.rcParams["font.size"]
    return ax.bbox.width * per_pixel / _POINTS[0], ax.bbox.height * per_pixel / _POINTS[1]


def _wrapped(text: str, width: int, most_lines: int, room: float) -> str:
    """Text in lines of `width` letters times the `room`, cut short after `most_lines` full ones."""
    narrowed = max(round(width * room), 16)
    most_lines = max(most_lines, round(most_lines * width / narrowed))
    lines = textwrap.wrap(for_terminal(text), narrowed, max_lines=most_lines, placeholder=" ...")
    return "\n".join(map(for_plot, lines))

"""What the plots share: an Axes to draw on, its labels, and saving without a window."""

import io
import textwrap
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from causaldose.core.sample import DataRecord
from causaldose.report import words
from causaldose.report.safe import for_plot, for_terminal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GRAY, INK = "#1f62a8", "#c8551b", "#aeb4bb", "#4b525a"

# Each format's way to leave out the date, so that the same analysis gives the same file.
FORMATS: dict[str, dict[str, None]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}

_FIGURE: dict[str, Any] = {"figsize": (7.2, 4.6), "layout": "constrained"}


def axes(ax: "Axes | None") -> "Axes":
    """The user's Axes, or a new one that pyplot will show."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(**_FIGURE).add_subplot()


def label(ax: "Axes", data: DataRecord, *, title: str, x: str, y: str, note: str = "") -> "Axes":
    """Label the plot, and account below it for the rows."""
    ax.set_title(_wrapped(title, 70, 2), loc="left", fontsize="medium", fontweight="bold")
    ax.set_xlabel(_wrapped(x, 75, 2))
    ax.set_ylabel(_wrapped(y, 45, 3))
    ax.spines[["top", "right"]].set_visible(False)
    ax.annotate(
        _wrapped(f"{note} {words.rows_used(data)}".strip(), 90, 5),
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


def message(ax: "Axes", text: str) -> None:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, _wrapped(text, 60, 8), ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])


def render(draw: Callable[["Axes"], object], file_format: str) -> bytes:
    """Draw on a figure that pyplot knows nothing of, and return the image."""
    import matplotlib
    from matplotlib.figure import Figure

    image = io.BytesIO()
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "causaldose", "text.usetex": False}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        if file_format == "svg":  # its text is drawn by the viewer, which has more fonts
            warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(**_FIGURE)
        draw(figure.add_subplot())
        figure.savefig(image, format=file_format, dpi=160, metadata=FORMATS[file_format])
    return image.getvalue()


def _wrapped(text: str, width: int, most_lines: int) -> str:
    lines = textwrap.wrap(for_terminal(text), width, max_lines=most_lines, placeholder=" ...")
    return "\n".join(map(for_plot, lines))

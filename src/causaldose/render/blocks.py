"""What a summary is made of, and its layout as plain text."""

import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import attrs

from causaldose.render.safe import for_terminal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Draw = Callable[["Axes"], object]

_WIDTH = 88
_INDENT = "  "


@attrs.frozen
class TextTable:
    """Cells of text. The first `labels` columns align left and the others, numbers, right.

    In HTML, a table with a `folded` caption shows only that until it is opened. In a paper, any
    `caption` and `note` replace its block's title and first paragraph.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    folded: str = ""
    caption: str = ""
    note: str = ""


@attrs.frozen
class Image:
    """A picture that has been drawn, as a PNG file in base 64."""

    title: str
    png: str = attrs.field(repr=False)


@attrs.frozen
class Block:
    """A title over paragraphs, tables and images. Text, notebooks and the page all show these.

    The page also shows the plot that `draw` makes, and the `warnings` that concern only this block.
    """

    title: str
    parts: Sequence[str | TextTable | Image]
    draw: Draw | None = None
    warnings: Sequence[str] = ()


def as_text(blocks: Iterable[Block]) -> str:
    """Lay out for a terminal, with users' text inert. Empty blocks are left out."""
    return "\n\n".join("\n".join(_lines(block)) for block in blocks if block.parts)


def _lines(block: Block) -> Iterator[str]:
    yield for_terminal(block.title)
    for place, part in enumerate(block.parts):
        if place and TextTable in (type(part), type(block.parts[place - 1])):
            yield ""
        if isinstance(part, Image):
            part = f"[In the report: {part.title or 'a picture'}]"
        if isinstance(part, TextTable):
            yield from table_lines(part, 2 * _INDENT)
        else:
            yield from textwrap.wrap(
                for_terminal(part),
                _WIDTH,
                initial_indent=_INDENT,
                subsequent_indent=_INDENT,
                break_long_words=False,
                break_on_hyphens=False,
            )


def table_lines(table: TextTable, indent: str = _INDENT) -> Iterator[str]:
    """Any header and then each row, in aligned columns."""
    rows = [[for_terminal(cell) for cell in row] for row in (table.header, *table.rows) if row]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell.ljust(width) if place < table.labels else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        yield (indent + "  ".join(cells)).rstrip()

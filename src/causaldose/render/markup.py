"""Tables as Markdown and LaTeX, and blocks as HTML, in all of which users' text stays text."""

import base64
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import attrs

from causaldose.core.sample import DataRecord
from causaldose.render import canvas, design, words
from causaldose.render.blocks import Block, Draw, Image, TextTable
from causaldose.render.latex import for_latex
from causaldose.render.safe import for_terminal

if TYPE_CHECKING:
    from jinja2 import Environment


# The first and last lines, by which a file is known to hold nothing else.
MARKDOWN_ENDS = "<!-- Tables from causaldose -->", "<!-- End of the tables -->"
LATEX_ENDS = r"% Tables from causaldose. They need \usepackage{booktabs}.", "% End of the tables"

_ROWS_A_PAGE = 36  # of the class article, with room for the caption and a long note


@attrs.frozen
class Captioned:
    """A table, with what goes above and below it."""

    caption: str
    table: TextTable
    note: str


def tables_in(blocks: Iterable[Block], note: str) -> list[Captioned]:
    """Each table under its block's title, and over the block's first paragraph and `note`."""
    found = []
    for block in blocks:
        opening = [part for part in block.parts[:1] if isinstance(part, str)]
        for part in block.parts:
            if isinstance(part, TextTable):
                notes = [part.note] if part.note else opening
                found.append(Captioned(part.caption or block.title, part, " ".join([*notes, note])))
    return found


def one_row(caption: str, cells: Mapping[str, str], data: DataRecord, *notes: str) -> Captioned:
    """The table of a single answer, with its cells by their headings."""
    table = TextTable(list(cells), [list(cells.values())], labels=0)
    return Captioned(words.capitalized(caption), table, " ".join([*notes, design.footnote(data)]))


def markdown(tables: Iterable[Captioned]) -> str:
    """Pipe tables, as GitHub, Pandoc and Quarto read them."""
    blocks = []
    for each in tables:
        table = each.table
        rule = [":--" if k < table.labels else "--:" for k in range(len(table.header))]
        header, *rows = ([_for_markdown(x) for x in row] for row in (table.header, *table.rows))
        lines = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
        blocks += [f"**{_for_markdown(each.caption)}**", lines, _for_markdown(each.note)]
    return "\n\n".join([MARKDOWN_ENDS[0], *filter(None, blocks), MARKDOWN_ENDS[1]]) + "\n"


def latex(tables: Iterable[Captioned]) -> str:
    """A `table` environment for each, with the rules of booktabs."""
    lines = [LATEX_ENDS[0]]
    for each in _in_pages(tables):
        table = each.table
        body = [_with_infinity_signs(row, table.labels) for row in table.rows]
        header, *rows = (" & ".join(map(for_latex, row)) + r" \\" for row in (table.header, *body))
        alignment = "".join("l" if k < table.labels else "r" for k in range(len(table.header)))
        lines += [
            r"\begin{table}",
            rf"\centering{_size_of(table)}",
            rf"\caption{{{for_latex(each.caption)}}}",
            rf"\begin{{tabular}}{{{alignment}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            r"\end{tabular}",
            rf"\par\smallskip{{\footnotesize\raggedright {for_latex(each.note)}\par}}",
            r"\end{table}",
        ]
    return "\n".join([*lines, LATEX_ENDS[1]]) + "\n"


def _size_of(table: TextTable) -> str:
    """The largest type, and any narrower gaps, at which it fits the 345 points of an article."""
    columns = list(zip(table.header, *table.rows, strict=True))
    characters = sum(max(map(len, cells)) for cells in columns)
    if 4.3 * characters + 12 * len(columns) <= 345:  # points a character, and between columns
        return r"\small"
    size = r"\footnotesize" if 3.9 * characters + 5 * len(columns) <= 345 else r"\scriptsize"
    return rf"{size}\setlength{{\tabcolsep}}{{2.5pt}}"


def fragment(blocks: Iterable[Block], draw: Draw | None = None) -> str:
    """Blocks for a notebook's cell, with any plot after the first."""
    picture = None if draw is None else inline_plot(draw)
    return templates().get_template("fragment.html").render(blocks=blocks, picture=picture)


def inline_plot(draw: Draw, narrow: bool = False) -> str:
    """A plot as the source of an HTML image."""
    return inline_svg(canvas.render(draw, "svg", narrow=narrow))


def inline_svg(svg: bytes) -> str:
    """An SVG file as the source of an HTML image."""
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


@cache
def templates() -> "Environment":
    """Where every page is rendered, so that users' text is always escaped and inert."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("causaldose.render"),
        autoescape=True,
        finalize=_inert,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["table"] = lambda part: isinstance(part, TextTable)
    environment.tests["image"] = lambda part: isinstance(part, Image)
    environment.filters["split"] = words.first_sentence
    return environment


def _in_pages(tables: Iterable[Captioned]) -> Iterator[Captioned]:
    """The tables, with a long one in parts. LaTeX would let its last rows run off the page."""
    for each in tables:
        for start in range(0, len(each.table.rows) or 1, _ROWS_A_PAGE):
            part = attrs.evolve(each.table, rows=each.table.rows[start : start + _ROWS_A_PAGE])
            caption = f"{each.caption}, continued" if start else each.caption
            yield Captioned(caption, part, each.note)


def _with_infinity_signs(row: Sequence[str], labels: int) -> list[str]:
    """The row with the sign for the word among its numbers. Its labels are the user's text."""
    return [*row[:labels], *(x.replace(words.INFINITY, "\N{INFINITY}") for x in row[labels:])]


def _for_markdown(text: str) -> str:
    """A backslash before all that some dialect reads: emphasis, links, HTML, math and citations."""
    text = re.sub(r"[\\`*_{}\[\]<>|#$&~^@!]|:(?=//)", r"\\\g<0>", for_terminal(text).strip())
    return re.sub(r"^(\d*)([-+.)])(?=\s)", r"\1\\\2", text)  # the start of a list


def _inert(value: Any) -> Any:
    return for_terminal(value) if type(value) is str else value

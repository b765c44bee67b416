"""Read the rows of one sheet of an xlsx workbook."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from causaldose.core.errors import DataError
from causaldose.core.limits import MIN_ROWS
from causaldose.data.files import layout
from causaldose.data.files.grid import STORED, Grid, filled, gather
from causaldose.data.files.layout import Row
from causaldose.data.text import find, listing, matches, option


def read_sheet(
    path: Path, *, sheet: str | int | None, header_row: int | None, wanted: Sequence[str] | None
) -> Grid:
    """The table on the sheet that is named, or on the only one that can be meant."""
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it skips, none of which is data.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        chosen = _evident(sheets, wanted or ()) if sheet is None else _named(sheets, sheet)
        return gather(_rows(chosen), unit="row", header_row=header_row, wanted=wanted)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        yield number, [_spell(cell) for cell in cells]


def _spell(cell: object) -> str:
    if cell is None:
        return ""
    return f"{STORED}{cell!r}" if type(cell) in (int, float) else str(cell)


def _named(sheets: Sequence[Any], sheet: str | int) -> Any:
    titles, name = [each.title for each in sheets], str(sheet)
    if name.isdecimal() and 1 <= int(name) <= len(sheets) and not matches(name, titles):
        return sheets[int(name) - 1]
    return sheets[find(name, titles, "sheet")]


def _evident(sheets: Sequence[Any], wanted: Sequence[str]) -> Any:
    if len(sheets) == 1:
        return sheets[0]
    scores = [_score(sheet, wanted) for sheet in sheets]
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        raise DataError(
            f"The data could be on any of the sheets {listing(each.title for each in best)}. "
            f"Choose one, as in {option('sheet', best[0].title)}."
        )
    return best[0]


def _score(sheet: Any, wanted: Sequence[str]) -> tuple[bool, ...]:
    """Whether the sheet is long enough to analyze, has the columns, has numbers and is shown."""
    head = layout.trimmed(islice(filled(_rows(sheet)), layout.HEAD_ROWS))
    needed = layout.names_found(wanted, wanted)
    return (
        len(head) > MIN_ROWS,
        any(layout.names_found(cells, wanted) == needed for _, cells in head),
        len(layout.numeric_columns(head)) > 1,
        sheet.sheet_state == "visible",
    )

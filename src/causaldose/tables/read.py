"""Read a table from a file, as people really save them."""

import os
from collections.abc import Iterable
from numbers import Integral
from typing import TYPE_CHECKING

from causaldose.errors import DataError, OptionError, recorded_warnings
from causaldose.files import expanded
from causaldose.tables.column import FILE_WARNINGS
from causaldose.tables.delimited import check_size, find_delimiter, split, to_utf8
from causaldose.tables.layout import gather
from causaldose.tables.libraries import unless_damaged
from causaldose.tables.source import opened
from causaldose.tables.text import GROUPING, OTHER_MARK, Missing, option
from causaldose.tables.workbook import WORKBOOKS, read_sheet

if TYPE_CHECKING:
    import pandas as pd

_OPTIONS_OF = {
    "text": {"encoding", "delimiter", "decimal", "thousands", "header_row"},
    **{kind: {"decimal", "thousands", "header_row", "sheet"} for kind in WORKBOOKS},
    **{kind: set() for kind in ("Parquet", "Arrow", "SPSS portable")},
    "R": {"encoding", "sheet"},
}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    columns: str | Iterable[str] | None = None,
) -> "pd.DataFrame":
    """Read a CSV, TSV, Excel, ods, Parquet, Feather, R, Stata, SAS or SPSS file.

    Whatever is not given is worked out from the file. Where the file is ambiguous, the error
    names the line, the value and the option that settles it.

    Parameters
    ----------
    path
        The file, which may be compressed, or an archive that holds one table.
    encoding
        The text encoding, such as "cp1250".
    delimiter
        The character between fields, or "tab" or "space".
    decimal, thousands
        The decimal mark, "." or ",", and the thousands separator. Either implies the other.
    header_row
        The line or sheet row that holds the column names, counted from 1.
    sheet
        The name of a workbook's sheet or an R file's data frame, or its number, counted from 1.
    na_values
        Marks for a missing value, such as -99, besides the usual ones (an empty cell, "NA", "."
        and the like). A value label, such as "Refused", stands for its code. An empty list keeps
        the usual ones as labels in columns of text.
    columns
        Read only these columns, matched up to case and spacing. They help to find the header and
        the sheet, and nothing in the other columns can cause a refusal. The columns that number
        imputations and their rows (`.imp`, `.id`, `_mi_m`, `_mi_id`) are always kept.

    Returns
    -------
    pandas.DataFrame
        The table. Its index is each row's line or row number in the file, which later errors cite.

    Raises
    ------
    DataError
        If the file is absent, damaged, ambiguous, too large or not a table.
    OptionError
        If an option is invalid or does not apply to the format.

    Notes
    -----
    **Formats.** The format is recognized from the file's contents, or else its extension. The file
    may be compressed with gzip, bzip2, xz, zstd or lz4, or be the only table in a zip or tar
    archive. All formats but text and xlsx need the extra `formats`, as do zstd and lz4.

    - Text may be separated by commas, semicolons, tabs, bars or spaces. Floats are read exactly.
    - In a workbook, formulas give their saved values, and hidden rows are read too. In xls, xlsb
      and ods files, a formula's error becomes an empty cell.
    - Parquet, Feather and Arrow keep their types. Decimals become floats, unless they are long
      identifiers.
    - Stata, SPSS (sav, zsav, por) and SAS (sas7bdat, xpt) files keep their value labels. Those of
      SAS are read from `NAME.sas7bcat` or `formats.sas7bcat`, beside the data.
    - R files (rds, rda, RData) keep factors, dates and haven's labels, but not row names. A data
      frame in a list is named as in `sheet="study$data"`. No R code is run.

    **What is detected.**

    - A legacy encoding is guessed, with a warning if a name or label depends on the guess.
    - Decimal and thousands marks are inferred from the column or its neighbors. Without other
      evidence, `1.234` in a comma-separated file is a decimal, and `1,234` is an error.
    - Titles, empty rows and an unnamed index column are skipped. A labelled total or a note under
      the table is left out, with a warning.
    - Missing values are empty cells, `NA`, `N/A`, `#N/A`, `NaN`, `NULL`, `.`, `.a` to `.z`, and
      SPSS's user-missing codes. `None` is an ordinary label.
    - Codes with leading zeros, such as `0128`, stay text.

    **What is refused.** A table is refused if it has ragged rows, duplicate names, a row of units
    or an unlabelled total. Checksums and row counts are verified where the format has them. Text is
    refused if it has a block of zero bytes, or if stray quotation marks join rows together. A file
    that may have been cut short, as when a table fills its sheet to the last row, gets a warning.

    Some damage cannot be seen: text cut at the end of a line or in its last field, a cut SPSS file
    that records no row count, or a changed value in a format without checksums (text, xls, Arrow,
    Stata, SAS and SPSS).

    The columns read may have 200 million cells. A file may have three layers of packing, and unpack
    to 2 GiB. Above 64 MiB, it may unpack to 200 times its packed length.

    **Value labels.** `fit` checks each labelled code in a numeric column. Labels can be lost on the
    way there, so this function also warns of suspect codes. To use a code as it is, pass the column
    to `fit` as an array.

    - A code labelled as no answer, such as 9 = Don't know, is an error. If it is a scale's midpoint
      or one of two values, it gets a warning.
    - A conventional code far from the other values, such as 88 = None among 0 to 30, is an error.
    - The ends of a labelled scale, such as 1 = Disagree and 7 = Agree, are used.
    - Any other, such as 90 = 90 or older, gets a warning.

    Examples
    --------
    The title, the semicolons and the decimal commas are all worked out from the file.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "trial.csv")
    ...     _ = file.write_text("Trial of 2024\\ndose;response\\n0,5;12\\n1,25;-99\\n")
    ...     table = read_table(file, na_values=-99)
    >>> table.to_dict("list")
    {'dose': [0.5, 1.25], 'response': [12.0, nan]}
    >>> table.index.tolist()
    [3, 4]
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"read_table takes a file's path, not {type(path).__name__}.")
    file = expanded(path)
    if header_row is not None and (not isinstance(header_row, Integral) or header_row < 1):
        raise OptionError(f"{option('header_row')} counts lines from 1. Got {header_row!r}.")
    given: dict[str, object] = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    given |= {"thousands": thousands, "header_row": header_row, "sheet": sheet}
    delimiter, decimal = _delimiter(delimiter), _decimal(decimal, thousands)
    missing, wanted = Missing.from_option(na_values), _names(columns)

    # These import pandas, which is slow to load.
    from causaldose.tables import arrow, clean, parse, r, stat_packages

    try:
        with recorded_warnings() as notes, opened(file) as (kind, plain):
            for name, value in given.items():
                if value is not None and name not in _OPTIONS_OF.get(kind, {"encoding"}):
                    raise OptionError(
                        f"{option(name)} does not apply to {kind} files. Leave it out."
                    )
            if kind == "text":
                check_size(plain, delimiter, wanted)
                text, guess = to_utf8(plain.read_bytes(), encoding)
                delimiter = delimiter or find_delimiter(text, wanted)
                fast_route = clean.CleanReader(text, delimiter, decimal)
                grid = gather(split(text, delimiter), "line", header_row, wanted, fast_route)
                del text, fast_route  # to free the memory before parsing
                frame = parse.Parser(grid, missing, decimal, delimiter).frame(guess)
            elif kind in WORKBOOKS:
                grid = read_sheet(plain, kind, sheet, header_row, wanted)
                frame = parse.Parser(grid, missing, decimal, None).frame()
            else:
                with unless_damaged(kind):
                    if kind == "R":
                        table = r.read_r(plain, sheet, encoding, wanted)
                    elif kind == "Arrow":
                        table = arrow.read_arrow(plain, wanted)
                    elif kind == "Parquet":
                        table = arrow.read_parquet(plain, wanted)
                    else:
                        table = stat_packages.read_stat_package(plain, kind, encoding, wanted)
                    frame = table.finished(missing)
    except DataError as error:
        raise DataError(f"Cannot read {str(file)!r}. {error}") from error.__cause__
    except MemoryError:
        raise DataError(
            f"Cannot read {str(file)!r}. It is damaged, or does not fit in memory. Name the "
            "columns that you need in columns=, or save fewer rows."
        ) from None
    if notes:
        frame.attrs[FILE_WARNINGS] = tuple(map(str, notes))
    return frame


def _names(columns: str | Iterable[str] | None) -> list[str]:
    """The names of the wanted columns. The readers take an empty list to mean all."""
    if columns is None:
        return []
    names = [columns] if isinstance(columns, str) else [str(name) for name in columns]
    if not names:
        raise OptionError("columns is empty. Name at least one column, or leave it out for all.")
    return names


def _delimiter(delimiter: str | None) -> str | None:
    """The character that the option names."""
    if delimiter is None:
        return None
    character = _DELIMITER_NAMES.get(delimiter, str(delimiter))
    if len(character) != 1 or character in '"\r\n':
        raise OptionError(
            f"{option('delimiter')} must be one character, 'tab' or 'space'. Got {delimiter!r}."
        )
    return character


def _decimal(decimal: str | None, thousands: str | None) -> str | None:
    """The decimal mark that either option implies."""
    if decimal is not None and decimal not in OTHER_MARK:
        raise OptionError(f"{option('decimal')} must be '.' or ','. Got {decimal!r}.")
    if thousands is None or thousands in list(GROUPING):
        return decimal
    if thousands not in OTHER_MARK or thousands == decimal:
        raise OptionError(
            f"{option('thousands')} must be ',', '.', a space or an apostrophe, and differ from "
            f"the decimal mark. Got {thousands!r}."
        )
    return OTHER_MARK[thousands]

"""How to know each kind of output again. Files that earlier releases wrote must stay known."""

import csv
import json
import re
import zipfile
from collections.abc import Callable, Collection
from typing import BinaryIO

from causaldose.files import OutputKind
from causaldose.render import markup

# The methods paragraph has no mark of its own, so it is known by these words, which must stay.
OPENING, SOFTWARE, REFERENCES = "We estimated ", "We used the Python package", "References"

_HEAD = 4096  # bytes; every mark below lies in the first thousand
_MOST_TEXT = 1_000_000  # bytes, far more than any tables or paragraph take

FIT_DOCUMENT = "causaldose-fit.json"

_FIT_START = rb"(?s)PK\x03\x04.{26}" + re.escape(FIT_DOCUMENT.encode())
_RESULT_START = rb'\{\s*"format_version": ?\d+,\s*"n": ?\d+,\s*"n_left_out":'
_PAGE_START = (
    rb'(?i)<!doctype html>\s*<html lang="en">\s*<head>\s*(<meta [^>]*>\s*)*'
    rb'<meta http-equiv="Content-Security-Policy" '
    rb"content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
)
# The plots bear no mark but matplotlib's, which tells them from a scan, a photograph or a paper.
_PLOT_START = (
    rb"(?s)\x89PNG.{,100}tEXtSoftware\x00Matplotlib"
    rb"|<\?xml.*<dc:title>Matplotlib v"
    rb"|%PDF-1\.\d\n%\xac\xdc \xab\xba\n"
)

_ROW_CONTEXT = ("outcome", "exposure", "n", "n_left_out", "left_out")
_TABLE_COLUMNS = (
    *_ROW_CONTEXT,
    *("dose", "estimate", "lower", "upper", "target", "reference", "level", "roughness"),
    *("function_class", "statistic", "pvalue", "pvalue_error", "member", "null", "note"),
    *("method", "event", "dose_label", "reference_label", "pointwise_lower", "pointwise_upper"),
    *("person_time", "subgroup"),
)
ESTIMATE_COLUMNS = (
    *("estimand", "subgroup", "name", "at", "estimate", "std_error", "lower", "upper", "pvalue"),
    *("simultaneous_lower", "simultaneous_upper", "level"),
)


def has_columns(always: Collection[str], at_most: Collection[str]) -> Callable[[BinaryIO], bool]:
    """A test of a CSV file's header. A column that the user added may be data, so it fails."""

    def test(file: BinaryIO) -> bool:
        lines = file.read(_HEAD).decode("utf-8-sig", "replace").splitlines()
        return set(always) <= set(next(csv.reader(lines[:1]), ())) <= set(at_most)

    return test


def _starts(pattern: bytes) -> Callable[[BinaryIO], bool]:
    return lambda file: re.match(pattern, file.read(_HEAD)) is not None


def _is_result(file: BinaryIO) -> bool:
    if not _starts(_RESULT_START)(file):
        return False
    file.seek(0)
    try:
        return "versions" in json.load(file)
    except json.JSONDecodeError as error:
        # One that was cut short is replaced, but not many results that were gathered in one file.
        is_last = re.fullmatch(r'"[^"\n]*|[\w.+-]*\s*', error.doc[error.pos :])
        return bool(is_last) and error.msg != "Extra data"
    except (ValueError, RecursionError):
        return False


def _is_fit(file: BinaryIO) -> bool:
    """Whether the archive holds only a fit's members. One that the user added may be data."""
    try:
        with zipfile.ZipFile(file) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        file.seek(0)  # one that was cut short has lost its list of members
        return _starts(_FIT_START)(file)
    return names == [FIT_DOCUMENT, *(f"{k}.npy" for k in range(len(names) - 1))]


def _is_tables(file: BinaryIO) -> bool:
    """Whether the file holds only the tables. Any text before or after them is the user's."""
    text = file.read(_MOST_TEXT).decode("utf-8", "replace").strip()
    return any(
        text.startswith(first) and text.endswith(last) and text.count(last) == 1
        for first, last in (markup.MARKDOWN_ENDS, markup.LATEX_ENDS)
    )


def _is_methods(file: BinaryIO) -> bool:
    """Whether the file holds the methods paragraph and its references, and nothing more."""
    first, *rest = file.read(_MOST_TEXT).decode("utf-8", "replace").strip().splitlines() or [""]
    is_paragraph = first.startswith(OPENING) and SOFTWARE in first
    return is_paragraph and rest[:2] == ["", REFERENCES] and all(rest[2:])


PAPER_TABLES = OutputKind("table for a paper", _is_tables)
METHODS = OutputKind("methods paragraph", _is_methods)
FIT = OutputKind("saved fit", _is_fit)
RESULT = OutputKind("JSON result", _is_result)
TABLE = OutputKind("table of results", has_columns(_ROW_CONTEXT, _TABLE_COLUMNS))
ESTIMATES = OutputKind(
    "table of estimates",
    has_columns(ESTIMATE_COLUMNS, (*ESTIMATE_COLUMNS, *_ROW_CONTEXT, "event", "person_time")),
)
PLOT = OutputKind("plot", _starts(_PLOT_START))
REPORT = OutputKind("report", _starts(_PAGE_START))

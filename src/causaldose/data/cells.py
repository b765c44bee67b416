"""Read a column as numbers or as categories."""

import re
from typing import Any

import attrs
import numpy as np

from causaldose.core.arrays import Floats, Ints
from causaldose.core.errors import DataError
from causaldose.data.column import Column, Mask
from causaldose.data.text import (
    MISSING_MARKS,
    fold,
    is_date,
    listing,
    option,
    quote,
    tidy,
    to_number,
)

# Spellings of (1, 0). Both labels of a column must come from the same pair.
_EVENTS = (
    ({"yes", "y", "1"}, {"no", "n", "0"}),
    ({"true", "t", "1"}, {"false", "f", "0"}),
    ({"ja", "wahr", "waar"}, {"nein", "nee", "nej", "falsch", "onwaar"}),
    ({"oui", "vrai"}, {"non", "faux"}),
    ({"sí", "sì", "si", "sim", "verdadero", "vero", "verdadeiro"}, {"no", "não", "falso"}),
    ({"case"}, {"control"}),
    ({"dead", "died", "deceased"}, {"alive", "survived"}),
    ({"positive"}, {"negative"}),
    ({"present"}, {"absent"}),
    ({"event"}, {"no event"}),
)
_FORMATTED = re.compile(r"[-+(]?[$€£¥]? ?-?\d[\d.,' \u2019]* ?[%$€£¥)]?")
_WITH_UNIT = re.compile(r"-?\d[\d.,]* ?[^\d]{1,10}")
_MANY_LABELS = 20


@attrs.frozen(eq=False)
class Levels:
    """A column as categories.

    Attributes
    ----------
    codes
        Each row's position in `labels`, or -1 where it is missing.
    labels
        The distinct labels, sorted, and as numbers where they are numbers.
    merged
        Two spellings that were taken as one label, if there were any.
    """

    codes: Ints
    labels: tuple[str, ...]
    merged: tuple[str, str] | None = None

    def rows(self, chosen: list[bool]) -> Mask:
        """The rows whose label is chosen."""
        return np.array([*chosen, False])[self.codes]

    def lookup(self, numbers: list[float]) -> Floats:
        """Each row's entry in `numbers`, and NaN where it is missing."""
        return np.array([*numbers, np.nan])[self.codes]


def is_numeric(column: Column) -> bool:
    """Whether the array's own type is real numbers or booleans."""
    return column.values.dtype.kind in "biuf"


def to_levels(column: Column) -> Levels:
    """Group equal cells, up to case and spacing, in a way that ignores the order of rows."""
    if column.values.dtype.kind in "biufMm":
        distinct, codes = np.unique(column.values, return_inverse=True)
        n_present = int((distinct == distinct).sum())  # NaN and NaT sort last
        labels = tuple(map(_spell, distinct[:n_present]))
        return Levels(np.where(codes < n_present, codes, -1), labels)

    seen: dict[Any, int] = {}
    try:
        raw = [seen.setdefault(cell, len(seen)) for cell in column.values.tolist()]
    except TypeError as error:
        raise DataError(
            f"{column} holds lists or other collections. Give one value in each cell."
        ) from error
    texts = [_spell(cell) for cell in seen]
    spellings: dict[str, str] = {}
    merged = None
    for text in sorted(set(texts) - {""}):
        if (first := spellings.setdefault(text.casefold(), text)) != text:
            merged = (first, text)
    keys = sorted(spellings, key=_numbers_first)
    position = {key: i for i, key in enumerate(keys)}
    recode = np.array([position.get(text.casefold(), -1) for text in texts], dtype=np.intp)
    return Levels(recode[raw], tuple(spellings[key] for key in keys), merged)


def _spell(cell: Any) -> str:
    """A cell as tidy text, which is empty where it is missing."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        return tidy(cell)
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else repr(float(cell) + 0.0).removesuffix(".0")
    text = str(cell)
    return "" if cell is None or text in ("<NA>", "NaT", "NaN") else tidy(text)


def _numbers_first(text: str) -> tuple[bool, float, int, str]:
    number = to_number(text)
    return (True, 0.0, 0, text) if number is None else (False, number, len(text), text)


def to_numbers(column: Column, role: str) -> tuple[Floats, str | None]:
    """Return the column as floats, with NaN where missing, and the label read as 1, if any."""
    if is_numeric(column):
        event = "True" if column.values.dtype.kind == "b" else None
        return column.values.astype(float, copy=False), event
    levels = to_levels(column)
    _refuse_dates(column, levels, f"The {role} must be numeric.")
    if role != "weights" and (binary := _binary(levels)):
        return binary
    labels = [label for label in levels.labels if fold(label) not in MISSING_MARKS]
    if role == "outcome" and len(labels) == 2 and all(to_number(x) is None for x in labels):
        raise DataError(
            f"The outcome {column} has the labels {listing(labels)}, and it is not evident which "
            "is the event. Recode it as 1 for the event and 0 otherwise, or as yes and no."
        )
    return _parse(column, levels, f"The {role} must be numeric."), None


def to_covariate(column: Column) -> Floats | Levels:
    """Return a covariate as floats, or as categories where it is declared or evidently so."""
    if column.categorical:
        return to_levels(column)
    if is_numeric(column):
        return column.values.astype(float, copy=False)
    levels = to_levels(column)
    advice = f"If it holds categories, name it in {option('categorical')}."
    _refuse_dates(column, levels, advice)
    if not _is_mostly_numbers(levels):
        return levels
    binary = _binary(levels)
    return binary[0] if binary else _parse(column, levels, advice)


def _binary(levels: Levels) -> tuple[Floats, str | None] | None:
    keys = [fold(label) for label in levels.labels]
    present = set(keys) - MISSING_MARKS
    if present <= {"0", "1"}:
        return None
    for ones, zeros in _EVENTS:
        if present <= ones | zeros:
            events = [label for label in levels.labels if fold(label) in ones]
            numbers = [np.nan if key in MISSING_MARKS else float(key in ones) for key in keys]
            return levels.lookup(numbers), max(events, key=len, default=None)
    return None


def _is_mostly_numbers(levels: Levels) -> bool:
    """Whether the labels are numbers with a few faults, rather than categories."""
    many = len(levels.labels) > _MANY_LABELS
    present = [fold(label) not in MISSING_MARKS for label in levels.labels]
    numeric = [
        to_number(label) is not None
        or bool(_FORMATTED.fullmatch(label) or (many and _WITH_UNIT.fullmatch(label)))
        for label in levels.labels
    ]
    if 2 * sum(numeric) >= sum(present):
        return True
    return bool(2 * levels.rows(numeric).sum() > levels.rows(present).sum())


def _parse(column: Column, levels: Levels, advice: str) -> Floats:
    numbers = [
        np.nan if fold(label) in MISSING_MARKS else to_number(label) for label in levels.labels
    ]
    stray = levels.rows([number is None for number in numbers])
    if stray.any():
        first = int(stray.argmax())
        label = levels.labels[levels.codes[first]]
        total = int(stray.sum())
        count = f" ({total:,} rows hold text)" if total > 1 else ""
        fix = (
            "Write plain numbers, without currency signs, brackets or percent signs. For commas "
            f"and points, read the file with {option('decimal')} or {option('thousands')}."
            if _FORMATTED.fullmatch(label)
            else "Correct it or, if it marks a missing value, empty the cell or read the file "
            f"with {option('na_values')}."
        )
        raise DataError(
            f"{column} has the text {quote(label)} in {column.place(first)}, where a number "
            f"belongs{count}. {fix} {advice}"
        )
    return levels.lookup([number for number in numbers if number is not None])


def _refuse_dates(column: Column, levels: Levels, advice: str) -> None:
    dates = [label for label in levels.labels if is_date(label)]
    if levels.labels and (column.values.dtype.kind in "Mm" or 2 * len(dates) > len(levels.labels)):
        raise DataError(
            f"{column} holds dates or times, such as {quote((dates or levels.labels)[0])}. "
            f"Leave it out, or convert it to a number such as days since a start date. {advice}"
        )

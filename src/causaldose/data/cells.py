"""A column as numbers or as categories, and what those numbers stand for."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from causaldose.core.sample import Level
from causaldose.errors import DataError
from causaldose.numerics.arrays import Floats, Ints
from causaldose.numerics.sobolev import FEW_LEVELS
from causaldose.tables.column import Column, Mask
from causaldose.tables.labels import Labels, list_codes, says_no_answer, without_code
from causaldose.tables.text import (
    MISSING_MARKS,
    are_padded_codes,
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
    ({"case", "cases"}, {"control", "controls"}),
    ({"dead", "died", "deceased"}, {"alive", "survived"}),
    ({"positive"}, {"negative"}),
    ({"present"}, {"absent"}),
    ({"event"}, {"no event"}),
)
_DENIAL = re.compile(r"(?:no|not|non|none|never|without|did not|does not|has not)\b")

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?!\d)(.*?)(?: ?UTC)?")

_FORMATTED = re.compile(r"[-+(]?[$€£¥]? ?-?\d[\d.,' \u2019]* ?[%$€£¥)]?")
_WITH_UNIT = re.compile(r"-?\d[\d.,]* ?[^\d]{1,10}")
_NEEDLESS_TIME = re.compile(r"(?: 00:00:00)?\.0+$| 00:00:00$")
# What str() makes of a missing value. "Nan" is a name, and "None" a common label.
_PRINTED_GAPS = frozenset(["nan", "NaN", "NAN", "<NA>", "NaT"])
_MANY_LABELS = 20  # more numbers than a rating scale or a list of bands has


def _first_is_event(first: str, second: str) -> bool:
    """Whether the labels say so, as "Yes, once" does beside "No", or "Ill" beside "Not ill"."""
    first, second = without_code(first), without_code(second)
    one, other = (re.split(r"\W", text)[0] for text in (first, second))
    paired = any(one in ones and (other in zeros or other.isdigit()) for ones, zeros in _EVENTS)
    if paired and not one.isdigit():
        return True
    denies = second in (f"un{first}", f"non{first}") or _DENIAL.match(second) is not None
    return denies and not _DENIAL.match(first)


def _array_in_days(values: NDArray[Any]) -> Floats:
    """Durations in days, or dates in days since 1970 began. NaT becomes NaN."""
    elapsed = values - np.datetime64("1970-01-01") if values.dtype.kind == "M" else values
    return np.asarray(elapsed / np.timedelta64(1, "D"), dtype=float)


def days_as_text(days: float) -> str:
    """The date so many days after 1970 began, with its time in UTC unless that is midnight."""
    moment = _EPOCH + timedelta(milliseconds=round(days * 86_400_000))
    return moment.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")


def text_in_days(text: str) -> float | None:
    """Days since 1970 began, in UTC, or None unless `text` is a date with its year first."""
    found = _YEAR_FIRST.fullmatch(text)
    if found is None:
        return None
    year, _, month, day, time = found.groups()
    try:
        moment = datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{time}")
    except ValueError:
        return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) / timedelta(days=1)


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

    def take(self, rows: Ints | Mask | slice) -> "Levels":
        """The categories of `rows`, without the levels that none of them has."""
        return attrs.evolve(self, codes=self.codes[rows]).among(slice(None))

    def among(self, rows: Ints | Mask | slice) -> "Levels":
        """Every row's category, among the levels that `rows` have. Any other counts as missing."""
        used = np.bincount(self.codes[rows] + 1, minlength=len(self.labels) + 1)[1:] > 0
        labels = tuple(label for label, kept in zip(self.labels, used, strict=True) if kept)
        recode = np.append(np.where(used, np.cumsum(used) - 1, -1), -1)
        return Levels(recode[self.codes], labels, self.merged)


Values = Floats | Levels  # a column once it has been read


@attrs.frozen
class Event:
    """The labels of an outcome with two values, as in `DataRecord`. Any other has none."""

    label: str | None = None
    other: str | None = None
    values: tuple[float, ...] = ()  # where they are plain numbers other than 0 and 1

    @property
    def is_coded(self) -> bool:
        """Whether the outcome is 1 for the event and 0 otherwise."""
        return self.label is not None and not self.values


def gaps(values: Values) -> Mask:
    """Which rows are missing."""
    return values.codes < 0 if isinstance(values, Levels) else np.isnan(values)


def codes_of(values: Values) -> Floats | Ints:
    """The numbers themselves, or the categories' codes."""
    return values.codes if isinstance(values, Levels) else values


def at_rows(values: Values, rows: Ints | Mask | slice) -> Values:
    """The values of these rows."""
    return values.take(rows) if isinstance(values, Levels) else values[rows]


def by_first_appearance(codes: Ints) -> Ints:
    """Renumber groups from 0 in the order in which they first appear."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def is_numeric(column: Column) -> bool:
    """Whether the array's own type is real numbers or booleans."""
    return column.values.dtype.kind in "biuf"


def to_levels(column: Column) -> Levels:
    """Group equal cells, up to case and spacing, in a way that ignores the order of rows."""
    if column.values.dtype.kind in "biufMm":
        distinct, codes = np.unique(column.values, return_inverse=True)
        n_present = np.count_nonzero(~np.isnan(distinct))  # NaN and NaT sort last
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
        first = spellings.setdefault(text.casefold(), text)
        if first != text:
            merged = (first, text)
    keys = sorted(spellings, key=_numbers_first)
    position = {key: i for i, key in enumerate(keys)}
    recode = np.array([position.get(text.casefold(), -1) for text in texts], dtype=np.intp)
    return Levels(recode[raw], tuple(spellings[key] for key in keys), merged)


def _spell(cell: Any) -> str:
    """A cell as tidy text, which is empty where it is missing."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else repr(float(cell) + 0.0).removesuffix(".0")
    text = tidy(str(cell))
    if isinstance(cell, np.datetime64 | datetime):
        text = _NEEDLESS_TIME.sub("", text.replace("T", " ")) if cell == cell else ""
    return "" if cell is None or text in _PRINTED_GAPS else text


def _numbers_first(text: str) -> tuple[bool, float, int, str]:
    number = to_number(text)
    return (True, 0.0, 0, text) if number is None else (False, number, len(text), text)


def to_numbers(column: Column, role: str) -> Column:
    """The column as floats, with NaN where missing, and with any text as the numbers' labels."""
    if is_numeric(column):
        labels = {0.0: "False", 1.0: "True"} if column.values.dtype.kind == "b" else column.labels
        return _numbered(column, column.values.astype(float, copy=False), labels)
    levels, advice = to_levels(column), f"The {role} must be numeric."
    _refuse_dates(column, levels, advice)
    present = _present(levels)
    texts = [label for label in present if to_number(label) is None]
    if not texts or role not in ("outcome", "exposure"):
        labels = {to_number(_spell(code)): text for code, text in column.labels.items()}
        return _numbered(column, _parse(column, levels, advice), labels)
    coded, levels = levels, _labelled(column, levels)
    if binary := _binary(levels) or _binary(coded):
        return _numbered(column, *binary)
    if len(present) > 2:
        _refuse_non_answers(column, levels)
    # Many numbers with a few words among them are measurements, which ranks would distort.
    measured = len(present) - len(texts) > _MANY_LABELS
    if column.order and not measured and (role == "exposure" or len(present) == 2):
        return _ranked(column, levels)
    if role == "outcome" and len(present) == len(texts) == 2:
        for one, zero in (present, present[::-1]):
            if _first_is_event(one, zero):
                numbers = [{one: 1.0, zero: 0.0}.get(label, np.nan) for label in levels.labels]
                return _numbered(column, levels.lookup(numbers), {1.0: one, 0.0: zero})
        raise DataError(
            f"The outcome {column} has the labels {listing(present)}, and it is not evident which "
            "is the event. Recode it as 1 for the event and 0 otherwise, or as yes and no."
        )
    if role == "outcome" and texts == present and len(present) > 2:
        raise DataError(
            f"The outcome {column} has the labels {listing(present, 6)}, but must be numeric or "
            "have two labels. Correct any that are misspelled, or recode it as numbers."
        )
    if role == "exposure" and texts == present:
        raise DataError(
            f"The exposure {column} has the labels {listing(present, 6)}, in no known order. "
            "Recode it as numbers, or make it an ordered categorical: "
            "pd.Categorical(values, categories=[lowest, ..., highest], ordered=True). On the "
            "command line, give --exposure-order lowest,...,highest."
        )
    return _numbered(column, _parse(column, levels, advice), {})


def _numbered(column: Column, numbers: Floats, labels: Labels) -> Column:
    return attrs.evolve(column, values=numbers, labels=labels, order=())


def _ranked(column: Column, levels: Levels) -> Column:
    """Ordered categories as 0, 1, 2 and so on. One that no row has still takes its step."""
    names = [name for name in map(_spell, column.order) if fold(name) not in MISSING_MARKS]
    rank = {fold(name): float(place) for place, name in enumerate(names)}
    if len(rank) < len(names):
        raise DataError(
            f"{column} has levels that differ only in case or spacing, among {listing(names)}. "
            "Merge or rename them."
        )
    numbers = levels.lookup([rank.get(fold(label), np.nan) for label in levels.labels])
    return _numbered(column, numbers, {rank[fold(name)]: name for name in names})


def _refuse_non_answers(column: Column, levels: Levels) -> None:
    # "Not sure" within an ordered scale may be its midpoint, which `review_codes` decides later.
    inner = {_spell(level) for level in column.order[1:-1]}
    for code, label in enumerate(levels.labels):
        if says_no_answer(label) and label not in inner and fold(label) not in MISSING_MARKS:
            raise DataError(
                f"{column} has the text {quote(label)} in {column.places(levels.codes == code)}, "
                f"which is not a measurement. {missing_advice([label])}"
            )


def missing_advice(labels: list[str]) -> str:
    """How to leave out the rows that have these labels."""
    flag = ",".join(f'"{label}"' if "," in label else label for label in labels)
    return (
        f"Make such values missing, as by reading the file with na_values={labels!r} "
        f"(--na-values {flag!r}), and use {option('missing', 'drop')} to leave their rows out."
    )


def _labelled(column: Column, levels: Levels) -> Levels:
    """The same categories, each under its value label. Codes that share one stay apart."""
    if not column.labels:
        return levels
    known = {_spell(code): tidy(label) for code, label in column.labels.items()}
    names = [known.get(code) or code for code in levels.labels]
    uses = Counter(names)
    pairs = zip(names, levels.labels, strict=True)
    labels = tuple(name if uses[name] == 1 else f"{name} ({code})" for name, code in pairs)
    return attrs.evolve(levels, labels=labels)


def to_covariate(column: Column) -> Values:
    """Return a covariate as floats, or as categories where it is declared or evidently so."""
    if column.categorical:
        return _labelled(column, to_levels(column))
    if is_numeric(column):
        return column.values.astype(float, copy=False)
    if column.values.dtype.kind in "Mm":
        return _array_in_days(column.values)
    levels = to_levels(column)
    advice = f"If it holds categories, name it in {option('categorical')}."
    if _are_dates(levels):
        return _days(column, levels, advice)
    if are_padded_codes(levels.labels) or not _is_mostly_numbers(levels):
        return levels
    binary = _binary(levels)
    return binary[0] if binary else _parse(column, levels, advice)


def holds_times(column: Column) -> bool:
    """Whether a covariate that became numbers was dates or durations."""
    if column.values.dtype.kind in "biufMm":
        return not is_numeric(column)
    texts = (text for text in map(_spell, column.values) if fold(text) not in MISSING_MARKS)
    return is_date(next(texts, ""))


def holds_dates(column: Column) -> bool:
    """Whether a covariate became days since 1970, rather than categories or a duration."""
    return not column.categorical and column.values.dtype.kind != "m" and holds_times(column)


def find_event(column: Column, values: Floats) -> tuple[Floats, Event]:
    """The outcome, and for one with two values, which is the event.

    With labels it becomes 1 for the event and 0 otherwise. Two plain numbers keep their units.
    """
    low, high = float(values.min()), float(values.max())
    if not ((values == low) | (values == high)).all():
        return values, Event()
    lower, higher = _label_of(column, low), _label_of(column, high)
    if low not in column.labels and high not in column.labels:
        return values, Event(higher, lower, () if (low, high) == (0, 1) else (low, high))
    if _first_is_event(lower, higher):
        return (values == low).astype(float), Event(lower, higher)
    return (values == high).astype(float), Event(higher, lower)


def observed_levels(column: Column, values: Floats) -> tuple[Level, ...]:
    """Each observed value with its label, if all have one, or if they are few and some do."""
    distinct = np.unique(values).tolist() if column.labels else []
    labelled = sum(value in column.labels for value in distinct)
    if not labelled or (labelled < len(distinct) and len(distinct) > FEW_LEVELS):
        return ()
    return tuple(Level(value=value, label=_label_of(column, value)) for value in distinct)


def codings(columns: Sequence[Column], kept: Mask) -> Iterator[str]:
    """A sentence for each column that is used as a number but was given as more than that."""
    for column in columns:
        if holds_times(column):
            yield f"The variable {column} is used as a number of days."
        elif column.labels:
            codes = [x for x in np.unique(column.values[kept]).tolist() if x in column.labels]
            if codes:
                scores = list_codes(codes, column.labels)
                yield f"The variable {column} is used as a number, with {scores}."


def _label_of(column: Column, value: float) -> str:
    return tidy(column.labels.get(value, "")) or f"{value + 0.0:.15g}"  # adding 0 turns -0 into 0


def _are_dates(levels: Levels) -> bool:
    present = _present(levels)
    return 2 * sum(map(is_date, present)) > len(present)


def _present(levels: Levels) -> list[str]:
    """The labels that do not mark a missing value."""
    return [label for label in levels.labels if fold(label) not in MISSING_MARKS]


def _days(column: Column, levels: Levels, advice: str) -> Floats:
    days = [np.nan if fold(x) in MISSING_MARKS else text_in_days(x) for x in levels.labels]
    unread = levels.rows([day is None for day in days])
    if unread.any():
        raise DataError(
            f"{column} holds dates, but {quote(levels.labels[levels.codes[unread.argmax()]])} in "
            f"{column.place(int(unread.argmax()))} is not a year, month and day, such as "
            f"2020-06-30. Write them so, or convert them with pandas.to_datetime. {advice}"
        )
    return levels.lookup([day for day in days if day is not None])


def _binary(levels: Levels) -> tuple[Floats, Labels] | None:
    """The numbers and their labels, where the labels are a pair such as yes and no."""
    keys = [fold(label) for label in levels.labels]
    present = set(keys) - MISSING_MARKS
    if present <= {"0", "1"}:
        return None
    for ones, zeros in _EVENTS:
        if present <= ones | zeros:
            numbers = [np.nan if key in MISSING_MARKS else float(key in ones) for key in keys]
            spellings = sorted(zip(numbers, levels.labels, strict=True), key=lambda x: len(x[1]))
            return levels.lookup(numbers), {x: label for x, label in spellings if not np.isnan(x)}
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
    """Each row's label as a number. Other text is refused, unless it marks a missing value."""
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
    if levels.labels and (column.values.dtype.kind in "Mm" or _are_dates(levels)):
        raise DataError(
            f"{column} holds dates or times, such as {quote((dates or levels.labels)[0])}. "
            f"Leave it out, or convert it to a number such as days since a start date. {advice}"
        )

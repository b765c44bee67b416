"""Values in one column that may not mean what they seem to.

They are numbers such as -9 and 999 that stand for a missing value, labels that are slips or mean no
value, and identifiers. The thresholds for the numbers were chosen on the real tables of
`studies/false_alarms.py`.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice

import attrs
import numpy as np

from causaldose.data.cells import (
    Levels,
    Values,
    holds_times,
    is_numeric,
    missing_advice,
    to_covariate,
    to_levels,
)
from causaldose.errors import DataError
from causaldose.limits import MAX_LEVELS
from causaldose.numerics.arrays import Floats, Ints
from causaldose.tables.column import Column, Mask
from causaldose.tables.labels import list_codes, missing_and_doubtful_codes
from causaldose.tables.text import MISSING_MARKS, fold, option, quote

# As surveys, registries and instruments write them. The others count only beside one of those.
_CUSTOMARY = re.compile(r"-[1789]|9|-?(?:98|99|99+\d|77+|88+|99+\.9+)")
_COMPANION = re.compile(r"-[2-6]|[78]|-?(?:9[5-7]|66+)")
_NEIGHBORS = 5  # distinct values at one end, whose spacing shows what a step is there
_FEW_VALUES = 10  # as in a scale or a designed dose, whose steps may double
_HEAP = 5  # rows; fewer can share a value in a long tail by chance
_FEWEST_OTHERS = 20  # rows

# Signs are kept, as in "A+" and "<5", and so is whatever parts two digits, as in "1.5" and "1-5".
_DECORATION = re.compile(r"[\s_.,;:!?'\"`]+(?!\d)|(?<!\d)[\s_]+|(?<=[a-z])[-.](?=\w)")
_CODE = re.compile(r"(?i:[ivx]+[a-d]?)|.*[a-z][A-Z].*")  # such as "IIIb" or "GasW"
_RARE, _RARER = 0.02, 10  # a slip has at most this share of rows, and the label meant so many more
_FEW_LABELS = 60  # among more, as of names and places, two are often a letter apart
_FEWEST_LABELS = 4  # as for sex or yes and no, where a label's start can mean only that label
_SHORTEST_WORD = 4  # letters; shorter words a letter apart are codes, as in "type A"

_ID_NAME = re.compile(
    r"(?i:(?:^|[\W_])(?:id|identifier)$|^id[\W_]|^(?:seqn|fips|zip|zipcode|unnamed: \d+)$)"
    r"|[a-z](?:Id|ID)$"
)
_TIME_NAME = re.compile(r"(?i)^t$|time|trend|date|day|week|month|quarter|year|period")
_MANY_UNITS = 20  # among more labels than this, "None" is no answer
_MOST_NAMED = 3


def find_sentinels(values: Floats) -> list[float]:
    """The customary codes that lie apart from the other values, at either end. All are finite."""
    if not len(values) or not (_is_code(values.min()) or _is_code(values.max())):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    for low, high in _cuts(distinct):
        rest, sizes = distinct[low:high], counts[low:high]
        if len(rest) < 2 or sizes.sum() < _FEWEST_OTHERS:
            continue
        below, above = distinct[:low], distinct[high:]
        apart_below = not len(below) or _lie_below(below, int(counts[:low].sum()), rest, sizes)
        apart_above = not len(above) or _lie_above(above, int(counts[high:].sum()), rest, sizes)
        if apart_below and apart_above:
            return [*below.tolist(), *above.tolist()]
    return []


def review_codes(columns: Sequence[Column], kept: Mask) -> Iterator[str]:
    """Among columns used as numbers, refuse codes such as 999 = Refused, and warn of others."""
    for column in columns:
        yield from _review_unlabelled(column, kept)
    for column in (column for column in columns if column.labels):
        values, labels = column.values.astype(float, copy=False), column.labels
        absent, doubtful = missing_and_doubtful_codes(
            np.unique(values[kept & ~np.isnan(values)]), labels
        )
        if absent:
            raise DataError(
                f"{column} has {list_codes(absent, labels)} in "
                f"{column.places(np.isin(values, absent) & kept)}. That is a code, not a "
                f"measurement. {missing_advice([labels[code] for code in absent])} If it stands "
                "for an amount, replace it with that amount."
            )
        if doubtful:
            yield (
                f"{column} is used as a number, including its labelled "
                f"{list_codes(doubtful, labels)}. If that is no measurement, replace it, or give "
                f"its label in {option('na_values')}."
            )


def find_strays(labels: Sequence[str], counts: Ints) -> Iterator[tuple[int, int]]:
    """The position of each stray label, with that of the more common one that it resembles."""
    order = [k for k in (-counts).argsort(kind="stable").tolist() if counts[k]]
    first: dict[str, int] = {}  # the commonest label of each plain spelling
    for k in order:
        key = _plain_spelling(labels[k])
        if key and first.setdefault(key, k) != k:
            yield k, first[key]
    if len(order) > _FEW_LABELS:
        return
    for k in first.values():
        if counts[k] <= max(2, _RARE * counts.sum()):
            for j in first.values():
                if counts[j] >= _RARER * counts[k] and _is_slip(labels[k], labels[j], len(order)):
                    yield k, j
                    break


def review_covariate(column: Column, values: Values) -> Iterator[str]:
    """Refuse a covariate that is an identifier, and yield warnings about a doubtful one."""
    if isinstance(values, Levels):
        yield from _review_levels(column, values)
    elif not holds_times(column):  # whole numbers of days would be taken for identifiers
        yield from _review_numbers(column, values)


def review_group_labels(columns: Sequence[Column], rows: Mask) -> Iterator[str]:
    """Warn of doubtful labels of clusters, strata and fixed effects, in rows that all have one."""
    for column in {x.name: x for x in columns if not is_numeric(x)}.values():
        yield from _review_labels(column, to_levels(column).take(rows), "column")


def _as_written(code: float) -> str:
    """A code as someone typed it, even if it has since been held in single precision."""
    return f"{code:.7g}" if code % 1 else f"{code:.0f}"


def _is_code(value: float, kinds: tuple[re.Pattern[str], ...] = (_CUSTOMARY, _COMPANION)) -> bool:
    return any(kind.fullmatch(_as_written(value)) for kind in kinds)


def _cuts(distinct: Floats) -> list[tuple[int, int]]:
    """Each way to set codes aside at the two ends, from the most codes to the fewest."""
    ends = []
    for side in (distinct, distinct[::-1]):
        run = next((k for k, x in enumerate(side) if not _is_code(x)), len(side))
        first = next((k for k in range(run) if _is_code(side[k], (_CUSTOMARY,))), run)
        ends.append([0, *range(first + 1, run + 1)])
    cuts = [(low, len(distinct) - top) for low in ends[0] for top in ends[1] if low or top]
    return sorted(cuts, key=lambda cut: cut[1] - cut[0])


def _lie_below(codes: Floats, n_rows: int, rest: Floats, sizes: Ints) -> bool:
    """Whether codes below the other values, which are sorted and have these counts, are apart."""
    gap = rest[0] - codes[-1]
    if codes[-1] > 0:  # as 99 or 999 is among years
        return bool(codes[0] > 90 and gap > 3 * np.ptp(rest) and n_rows >= _HEAP)
    if (rest[rest < 0] == -1).all() and len(rest) > _FEW_VALUES and n_rows > 1:
        # An amount that is not otherwise negative, unless -1 is about its scale's next step.
        step = np.median(np.diff(rest[: _NEIGHBORS + 1]))
        return bool(gap > 1 or not 0.5 <= step <= 2)
    if len(rest) <= _FEW_VALUES and codes[0] > -7:  # as in -1, 1, 2, or a score about 0
        return bool(gap > 2 * np.ptp(rest) and n_rows >= _HEAP)
    return _is_break(gap, n_rows, -rest[::-1], sizes[::-1])


def _lie_above(codes: Floats, n_rows: int, rest: Floats, sizes: Ints) -> bool:
    """The same for codes above the other values."""
    if codes[0] < 0 or np.mean(np.round(rest * 100) % 1000 == 900) > 0.5:  # prices: 19, 29, 99
        return False
    if codes[-1] == 9:  # only after a scale of whole numbers, and not as its tail
        is_scale = (np.diff(rest) == 1).all() and rest[-1] <= 5
        return bool(is_scale and codes[0] - rest[-1] > 1 and n_rows >= _HEAP)
    return _is_break(codes[0] - rest[-1], n_rows, rest, sizes)


def _is_break(gap: float, n_rows: int, rest: Floats, sizes: Ints) -> bool:
    """Whether this gap above the other values is too long for their own tail."""
    steps, span = np.diff(rest[-_NEIGHBORS - 1 :]), np.ptp(rest)
    if gap <= max(3 * np.median(steps), steps.max()):
        return False
    if n_rows < _HEAP or len(rest) <= _FEW_VALUES:
        return bool(gap > (3 if n_rows == 1 else 1) * span)
    # A tail thins out, so a heap beyond its end needs less of a gap.
    return bool(gap > span / 4 or (gap > span / 10 and n_rows > 2 * np.median(sizes[-_NEIGHBORS:])))


def _review_unlabelled(column: Column, kept: Mask) -> Iterator[str]:
    if holds_times(column):
        return
    values = to_covariate(attrs.evolve(column, categorical=False))
    if isinstance(values, Levels):
        return
    present = values[kept & ~np.isnan(values)]
    if codes := [code for code in find_sentinels(present) if code not in column.labels]:
        rest, names = present[~np.isin(present, codes)], list(map(_as_written, codes))
        yield (
            f"{column} has {' or '.join(names)} in {column.places(np.isin(values, codes) & kept)}, "
            f"and otherwise runs from {rest.min():.4g} to {rest.max():.4g}. That looks like a code "
            "for a missing value. If so, "
            f"make it NaN or read the file with na_values=[{', '.join(names)}] "
            f"(--na-values={','.join(names)}), and use {option('missing', 'drop')}."
        )


def _plain_spelling(label: str) -> str:
    """The label without case, width, accents, spaces, idle punctuation, or a float's ".0"."""
    text = fold(label)
    if not text.isascii():
        text = re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", unicodedata.normalize("NFKD", text))
    return _DECORATION.sub("", re.sub(r"^(-?\d+)\.0$", r"\1", text))


def _is_slip(rare: str, common: str, n_labels: int) -> bool:
    """Whether one word differs by one keystroke or, among a few labels, is cut short."""
    if n_labels <= _FEWEST_LABELS and (rare + common).isalpha() and not _CODE.fullmatch(common):
        short, long = sorted((fold(rare), fold(common)), key=len)
        # A longer word may be another one, as "None" is beside "No".
        if long.startswith(short) and len(long) > 2 and (len(short) == 1 or long == fold(common)):
            return True
    words = rare.split(), common.split()
    if len(words[0]) != len(words[1]):
        return False
    differing = [pair for pair in zip(*words, strict=True) if fold(pair[0]) != fold(pair[1])]
    if len(differing) != 1:
        return False
    one, other = differing[0]
    if max(len(one), len(other)) < _SHORTEST_WORD or not (one + other).isalpha():
        return False
    if _CODE.fullmatch(other):
        return False
    return _one_keystroke(fold(one), fold(other))


def _one_keystroke(one: str, other: str) -> bool:
    """A letter added, left out or changed, or two swapped. Another first letter is another word."""
    at = next((i for i, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), None)
    if at is None:
        return abs(len(one) - len(other)) == 1
    one, other = one[at:], other[at:]
    is_swap = one == other[1::-1] + other[2:]
    return is_swap or (at > 0 and (one[1:] in (other, other[1:]) or one == other[1:]))


def _review_levels(column: Column, levels: Levels) -> Iterator[str]:
    n_rows, n_levels = len(levels.codes), len(levels.labels)
    advice = (
        f"Remove it from the covariates; if it groups rows, give it as {option('fixed_effects')}."
    )
    if 2 * n_levels > n_rows:
        raise DataError(
            f"The covariate {column} has {n_levels:,} different labels in {n_rows:,} rows, so it "
            f"is an identifier or a measurement rather than categories. {advice} "
            "If it is a measurement, give it as plain numbers and do not mark it as categorical."
        )
    # So many levels make a fixed effect, and get here only if the user supplied a nuisance.
    if n_levels > MAX_LEVELS:
        raise DataError(
            f"The covariate {column} has {n_levels:,} levels, and the limit is {MAX_LEVELS}. "
            f"Merge rare levels. Is it an identifier? {advice}"
        )
    yield from _review_labels(column, levels, "covariate")


def _review_labels(column: Column, levels: Levels, role: str) -> Iterator[str]:
    """Warn of labels that may mean no value, or another label."""
    if is_numeric(column):
        return
    # Among a covariate's few labels, "None" is an answer. Among units it is str(None).
    marks = MISSING_MARKS if role == "covariate" else MISSING_MARKS | {"none"}
    for label in levels.labels:
        if fold(label) in marks and (fold(label) != "none" or len(levels.labels) > _MANY_UNITS):
            yield (
                f"The {role} {column} has the label {quote(label)}, which is treated as a "
                f"category. If it marks missing values, empty those cells."
            )
    counts = np.bincount(levels.codes, minlength=len(levels.labels))
    if strays := list(islice(find_strays(levels.labels, counts), _MOST_NAMED)):
        pairs = (
            f"{quote(levels.labels[k])} in {counts[k]:,} row{'s' if counts[k] > 1 else ''} and "
            f"{quote(levels.labels[meant])} in {counts[meant]:,}"
            for k, meant in strays
        )
        yield (
            f"The {role} {column} has {'; '.join(pairs)}, which count as different categories. "
            "If they mean the same, give them one spelling."
        )


def _review_numbers(column: Column, values: Floats) -> Iterator[str]:
    """Refuse or warn of whole numbers that are identifiers, row numbers or dates."""
    if (values != np.floor(values)).any():
        return
    distinct = len(np.unique(values)) == len(values)
    named = _ID_NAME.search(column.name.strip())
    if distinct and named:
        raise DataError(
            f"The covariate {column} is an identifier: it has a different whole number in every "
            "row. Remove it from the covariates, or rename it if it is a measurement."
        )
    low, high = values.min(), values.max()
    if named and high - low > 1:
        yield (
            f"The covariate {column} looks like an identifier, but is used as a number. Remove "
            f"it, or give it as {option('categorical')} or {option('fixed_effects')}."
        )
    elif distinct and high - low < 2 * len(values) and not _TIME_NAME.search(column.name):
        yield (
            f"The covariate {column} looks like an identifier or a row number: it has a different "
            "whole number in every row. Remove it unless it is a measurement or a time."
        )
    elif low >= 1800_01_01 and high <= 2199_12_31 and _are_dates(values):
        yield (
            f"The covariate {column} looks like dates written as {low:.0f}, but is used as a "
            "number. Remove it, or convert it to days since a start date."
        )


def _are_dates(values: Floats) -> bool:
    month, day = values // 100 % 100, values % 100
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())

"""Covariates that restate the outcome or the dose: copies, recodings, cuts and transformations."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from causaldose.data.cells import Levels, Values, at_rows, gaps, is_numeric
from causaldose.data.outcome import Reading
from causaldose.errors import DataError
from causaldose.numerics.arrays import Floats, Ints, thinned
from causaldose.tables.column import Column, Mask
from causaldose.tables.text import listing

_ROUNDING = 1e-6  # of the range, since a start plus a time is the exit but for rounding
# Among 64 rows an unrelated column turns about 41 times, give or take 3. A function turns once, and
# twice more for each exception.
_FIRST_LOOK, _JUMBLED = 64, 24
_SCREENED = 2_000  # rows that rule out most covariates before all rows are sorted
_LEAST_ROWS = 5  # away from a column's commonest value; fewer can be the most extreme by chance
_MOST_EXCEPTIONS = 0.05  # of those rows, as where a dose was rounded after it was cut
# Among few values, any function takes a part of the curve away. Among more, a group's own
# covariate is a function of the group's dose too, and can rise and then fall by chance.
_FEW_VALUES, _VALUES_FOR_A_TURN = 5, 10


def review_restated(
    covariates: Mapping[Column, Values], reading: Reading, exposures: Sequence[Column], kept: Mask
) -> Iterator[str]:
    """Refuse a copy of the dose or of a part of the outcome, and warn of a function of one."""
    outcome = _parts(reading)
    part = ", or a part of it," if len(outcome) > 1 else ""
    if names := _restating(covariates, outcome, f"the outcome {reading.main}{part}", kept):
        yield (
            f"The outcome {reading.main}{part} seems to be restated among the "
            f"covariates by {listing(names)}: one is cut, recoded or computed from the other. "
            "Adjusting for the outcome hides the dose's effect, so remove any such covariate."
        )
    for exposure in exposures:
        if names := _restating(covariates, [exposure.values], f"the exposure {exposure}", kept):
            yield (
                f"The exposure {exposure} seems to be restated among the covariates by "
                f"{listing(names)}, which can absorb its effect. Remove any covariate that is cut, "
                "recoded or computed from the dose. If one decided the dose instead, the data "
                "cannot tell their effects apart."
            )


def _parts(reading: Reading) -> list[Floats]:
    """The outcome, its first column, and any status and time. An entry or a start may confound."""
    parts, columns = [reading.response.values], reading.response.columns
    if reading.response.censored:
        parts += [columns["event"], columns["time"]]
        if "start" in columns:
            parts.append(columns["start"] + columns["time"])
    elif reading.response.measure is not None and is_numeric(reading.main):
        parts.append(reading.main.values)
    return parts


def _restating(
    covariates: Mapping[Column, Values], sources: list[Floats], role: str, kept: Mask
) -> list[str]:
    """The names of the covariates that restate any of `sources`."""
    names, first = [], np.flatnonzero(kept)
    first = first[thinned(len(first), _FIRST_LOOK)]
    for column, values in covariates.items():
        for source in sources:
            if not isinstance(values, Levels) and _are_jumbled(values[first], source[first]):
                continue
            rows = np.flatnonzero(kept & ~gaps(values) & ~np.isnan(source))
            if len(rows) < _LEAST_ROWS or not np.ptp(source[rows]):
                continue
            slack = _ROUNDING * np.ptp(source[rows])
            if not isinstance(values, Levels) and np.allclose(values[rows], source[rows], 0, slack):
                raise DataError(
                    f"The covariate {column} equals {role} in every row. Remove it from the "
                    "covariates."
                )
            some = rows[thinned(len(rows), _SCREENED)]
            passes = len(some) == len(rows) or _are_bound(values, source, some, least=0)
            if passes and _are_bound(values, source, rows, least=_LEAST_ROWS):
                names.append(column.name)
    return list(dict.fromkeys(names))


def _are_jumbled(one: Floats, other: Floats) -> bool:
    """Whether each rises and falls many times when it is put in the order of the other."""
    steps = np.diff([one[np.lexsort([one, other])], other[np.lexsort([other, one])]])
    return bool(np.sum(steps[:, 1:] * steps[:, :-1] < 0, axis=1).min() > _JUMBLED)


def _are_bound(values: Values, source: Floats, rows: Ints, least: int) -> bool:
    """Whether either is a simple function of the other. Categories go by their mean `source`."""
    values, source = at_rows(values, rows), source[rows]
    if isinstance(values, Levels):
        means = np.bincount(values.codes, source) / np.bincount(values.codes)
        values = means.argsort().argsort()[values.codes].astype(float)
    return _is_function(values, source, least) or _is_function(source, values, least)


def _is_function(y: Floats, x: Floats, least: int) -> bool:
    """Whether y is a function of x that turns at most once, and varies in `least` rows."""
    order = np.lexsort([y, x])
    y, sizes = y[order], np.unique(x, return_counts=True)[1]
    medians = y[np.cumsum(sizes) - (sizes + 1) // 2]
    distinct, counts = np.unique(y, return_counts=True)
    varied, exceptions = len(y) - counts.max(), np.count_nonzero(y != np.repeat(medians, sizes))
    if varied < least or exceptions > _MOST_EXCEPTIONS * varied:
        return False
    steps = np.sign(np.diff(medians))
    turns = np.count_nonzero(np.diff(steps[steps != 0]))
    may_turn = np.count_nonzero(medians != distinct[counts.argmax()]) >= _VALUES_FOR_A_TURN
    return bool(len(medians) <= _FEW_VALUES or turns <= (1 if may_turn else 0))

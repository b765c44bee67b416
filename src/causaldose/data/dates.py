"""Dates and durations as numbers of days."""

import re
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from causaldose.numerics.arrays import Floats

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?!\d)(.*?)(?: ?UTC)?")


def array_in_days(values: NDArray[Any]) -> Floats:
    """Durations in days, or dates in days since 1970 began. NaT becomes NaN."""
    elapsed = values - np.datetime64("1970-01-01") if values.dtype.kind == "M" else values
    return np.asarray(elapsed / np.timedelta64(1, "D"), dtype=float)


def days_as_text(days: float) -> str:
    """The date so many days after 1970 began, with its time in UTC unless that is midnight."""
    moment = _EPOCH + timedelta(milliseconds=round(days * 86_400_000))
    return moment.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")


def text_in_days(text: str) -> float | None:
    """Days since 1970 began, in UTC, or None unless `text` is a date with its year first."""
    if (found := _YEAR_FIRST.fullmatch(text)) is None:
        return None
    year, _, month, day, time = found.groups()
    try:
        moment = datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{time}")
    except ValueError:
        return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) / timedelta(days=1)

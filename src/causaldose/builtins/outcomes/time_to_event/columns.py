"""Reading the columns of a time to event: what each code means, and the times from the start."""

import contextlib
import re
from collections.abc import Mapping, Sequence

import numpy as np

from causaldose.builtins.outcomes.time_to_event.hazards import COMPETING, EVENT, NO_EVENT
from causaldose.plugin import DataError, Floats, OutcomeColumn, snapped, warn

Code = str | float
_CENSORED = re.compile(r"(right.)?cens(or|ored|oring)?|alive|no event|event.free", re.IGNORECASE)
# Among several labels, these may mean censoring too, and must not be taken to compete unasked.
_LOST = re.compile(r"lost|ltfu|withdr|drop|migrat|moved|cens|unknown|end of", re.IGNORECASE)
# Words of a column's name that say its 1 is no event. "uncensored" and "not censored" do not.
_FLAG = re.compile(
    r"cnsr|(?<![a-z])(?<!not.)(?<!non.)(?<!un.)(?<!death.)(?:is)?"
    r"(?:cens(?:or|ored|oring)?|alive|surviv(?:ed|or)|event.?free|no.?event)"
    r"(?:fl|flag)?(?![a-z])",
    re.IGNORECASE,
)
# Unlike "dead", these labels leave their meaning to the name.
_PLAIN = re.compile(r"\d|t(rue)?|y(es)?", re.IGNORECASE)
_BEFELL = re.compile(r"dead|death|died|deceased|relapse|recur|fail|progress", re.IGNORECASE)
_MOST_LISTED = 8
_AGE = 100  # a time may be the difference of two ages, and has only their digits
_TIED_DIGITS = 12  # of the times as given; the rest is what subtracting them leaves


def read_status(
    column: OutcomeColumn, cause: Sequence[Code] | None, censored: Sequence[Code] | None
) -> tuple[Floats, str]:
    """Each row's status, or NaN; and a sentence that says how the codes were read.

    The whole column decides what a code means, so that it means the same in every subset.
    """
    cells = column.labels()
    places: dict[str | None, int] = {}
    index = np.array([places.setdefault(cell, len(places)) for cell in cells], dtype=np.intp)
    firsts, kept = np.unique(index, return_index=True)[1], set(index[column.kept].tolist())
    labels = sorted(x for x in places if x is not None)
    present = [x for x in labels if places[x] in kept]
    if not present:
        raise DataError(f"{column} is missing in every row. Give the column that marks events.")
    if len(present) > 100:
        raise DataError(
            f"{column} has {len(present):,} different values. The event must be a column of a few "
            "codes, such as 0 and 1. Were the time and the event swapped?"
        )
    if len(labels) == 1 and censored != ():
        column.refuse(
            index != places[labels[0]],
            f"has only {_listed(labels)}, and is blank",
            "If a blank means no event, fill in 0. If no row is censored, give censored=[].",
        )
    codes = _Codes(column, {label: int(firsts[places[label]]) for label in labels})
    chosen = None if cause is None else codes.find(cause, "cause")
    if censored is None:
        lost = codes.usual_censored(chosen, present)
    else:
        lost = codes.find(censored, "censored")
    if chosen is None:
        chosen = [x for x in labels if x not in lost]
        review_events(column, [x for x in chosen if x in present])
    elif both := [x for x in chosen if x in lost]:
        raise DataError(
            f"{_listed(both)} in {column} is both the cause and the mark of censoring. Give the "
            "event's code as cause=, and that of no event as censored=."
        )
    others = [x for x in labels if x not in chosen and x not in lost]
    status, parts = np.full(len(places), np.nan), []
    for own, code, meaning in (
        (chosen, EVENT, "the event"),
        (others, COMPETING, "a competing event"),
        (lost, NO_EVENT, "censoring"),
    ):
        status[[places[label] for label in own]] = code
        if shown := [x for x in own if x in present]:
            parts.append(f"{_listed(shown, 'or')} is {meaning}")
    return status[index], f"In the variable {column}, {' and '.join(parts)}."


def review_events(column: OutcomeColumn, events: Sequence[str]) -> None:
    """Warn of labels that count as the event only because the user did not name them."""
    doubtful = [x for x in events if _LOST.search(x) or _CENSORED.fullmatch(x)]
    if list(events) == ["1", "9"]:  # the usual code for an unknown status
        doubtful = ["9"]
    if doubtful:
        warn(
            f"In {column}, {_listed(doubtful, 'or')} counts as the event. If it means that "
            "follow-up ended without one, add it to censored=. Otherwise name the events as cause=."
        )


class _Codes:
    """The event column's labels, with the numbers that they stand for if they have any."""

    def __init__(self, column: OutcomeColumn, first_rows: Mapping[str, int]) -> None:
        self.column, self.labels = column, list(first_rows)
        self._rows = list(first_rows.values())
        self.numbers: dict[str, float] = {}
        with contextlib.suppress(DataError):  # the labels are only words
            self.numbers = dict(zip(self.labels, column.numbers()[self._rows], strict=True))

    def find(self, given: Sequence[Code], option: str) -> list[str]:
        """The labels that the user means. There need be no row with the usual code, 0."""
        found = []
        for code in given:
            own = [x for x in self.labels if x.casefold() == str(code).strip().casefold()]
            own = own or [x for x, number in self.numbers.items() if number == code]
            is_usual = option == "censored" and code == 0 and self.numbers
            if not own and not is_usual:
                raise DataError(
                    f"{option}={code!r} is not among the values of {self.column}, which are "
                    f"{_listed(self.labels)}. Give one of those."
                )
            found += own
        return list(dict.fromkeys(found))

    def usual_censored(self, cause: list[str] | None, present: list[str]) -> list[str]:
        """The labels of censoring, where custom leaves no doubt. The rows kept have `present`."""
        labels = self.labels
        # Beside a mark of censoring, a code that no row kept has, such as 9, raises no doubt.
        marked = any(_CENSORED.fullmatch(x) or self.numbers.get(x) == 0 for x in present)
        if marked and len(present) > 1:
            labels = present
        named = [x for x in labels if _CENSORED.fullmatch(x)]
        zero = [x for x in labels if self.numbers.get(x) == 0]
        values = {self.numbers.get(x) for x in labels}
        if len(labels) > 2:
            doubtful = [x for x in labels if _LOST.search(x) and x not in (cause or ())]
            if cause is not None and (named or zero) and len({*named, *zero, *doubtful}) == 1:
                return named or zero
        elif named:
            return named
        elif values == {1}:
            return []
        elif cause is not None or len(labels) == 1:
            if zero:
                return zero
        elif values in ({0, 1}, {1, 2}):  # `counts` heeds labels, such as 1 = Yes and 2 = No
            counts = dict(zip(self.labels, self.column.counts()[self._rows], strict=True))
            none, event = sorted(labels, key=counts.__getitem__)
            self._review_name(event, none)
            return [none]
        raise DataError(
            f"{self.column} has {_listed(self.labels)}, and it is not clear what each stands for. "
            "Give the codes that mean no event as censored=, or censored=[] if there are none. "
            "Every other code is then the event, unless cause= picks some, and the rest compete."
        )

    def _review_name(self, event: str, none: str) -> None:
        """Tables use a name such as "cens" both ways, so only the user can tell."""
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.column.name)
        by_name = _FLAG.search(words) and _PLAIN.fullmatch(event)
        if by_name or (_BEFELL.match(none) and not _BEFELL.match(event)):
            warn(
                f"In {self.column}, {_listed([event])} is read as the event, but the column's "
                "name or labels suggest that it marks censoring. That would swap the two. "
                f"Say which code means no event: censored={_listed([event])} if so, or else "
                f"censored={_listed([none])}."
            )


def read_times(columns: Mapping[str, OutcomeColumn], horizon: float) -> dict[str, Floats]:
    """The time of leaving, and any of entry, counted from each row's start."""
    time, start = columns["time"], columns.get("start")
    if start is not None and start.kind != time.kind:
        raise DataError(
            f"{time} holds {_kind(time)} but {start} holds {_kind(start)}. With start=, give both "
            "in the same way. If the time is counted from the start already, leave start= out."
        )
    if start is None and time.kind == "dates":
        raise DataError(f"{time} holds dates. Name the dates on which the clock starts, as start=.")
    times = {}
    for role in (x for x in ("time", "entry") if x in columns):
        column = columns[role]
        if column.kind != time.kind:
            raise DataError(
                f"{time} holds {_kind(time)} but {column} holds {_kind(column)}. Give both in the "
                "same way."
            )
        days = column.days()
        column.refuse(np.isinf(days), "is infinite", "Give the last time at which a row was seen.")
        if start is None:
            times[role] = snapped(days, [horizon], size=_AGE)
        else:
            times[role] = _since(start, days, horizon)
    time.refuse(
        times["time"] < 0,
        "is negative" if start is None else f"is before {start}",
        "Follow-up cannot end before it starts. Correct those rows, or leave them out.",
    )
    if "entry" in times:
        entry = columns["entry"]
        if start is None:
            entry.refuse(times["entry"] < 0, "is negative", "Give 0 for entry at the start.")
        times["entry"] = np.maximum(times["entry"], 0)  # enrolled before the clock started
        entry.refuse(
            times["entry"] > times["time"],
            f"is after {time}",
            "A row must enter before it leaves. Count both from the same start, not the time "
            "from the entry.",
        )
    return times


def _since(start: OutcomeColumn, days: Floats, horizon: float) -> Floats:
    """The times from the start. Those that differ only by rounding are tied."""
    origin = start.days()
    size = float(np.abs(origin).max(initial=horizon, where=np.isfinite(origin)))
    elapsed = np.round(days - origin, _TIED_DIGITS - int(np.ceil(np.log10(size))))
    if start.kind != "values":  # dates are never held in single precision
        return snapped(elapsed, [horizon])
    return snapped(elapsed, np.append(np.rint(elapsed), horizon), size=size)


def _kind(column: OutcomeColumn) -> str:
    return "numbers" if column.kind == "values" else column.kind


def _listed(labels: Sequence[str], last: str = "and") -> str:
    shown = [x if re.fullmatch(r"-?[\d.]+|True|False", x) else repr(x[:40]) for x in labels]
    if len(shown) > _MOST_LISTED:
        shown[_MOST_LISTED - 1 :] = [f"{len(shown) - _MOST_LISTED + 1} more"]
    return f" {last} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))

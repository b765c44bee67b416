"""Times at risk that bias a risk or a rate: given for some rows only, or part of the dose."""

from collections.abc import Iterator, Mapping

import numpy as np

from causaldose.core.answers import Response
from causaldose.core.sample import DataRecord, Sample, described_rows
from causaldose.errors import DataError
from causaldose.tables.column import Column, Mask

_KINDS = ("without an event", "with the event", "of other events")  # by `Response`'s codes
_FEWEST_UNTIMED = 5  # rows of one kind; fewer can all lack a time by chance
# A total is in proportion to the time, so the slope of their logarithms is 1, or about half that if
# treatment ends early. Their correlation must be higher where only one kind of row can tell.
_LEAST_GROWTH, _TRACKS, _TRACKS_ALONE = 0.4, 0.35, 0.7
_FEWEST_TIMED, _SPREAD = 20, 0.25  # rows, and of log times; one closing time says nothing


def check_timed(response: Response, columns: Mapping[str, Column], kept: Mask) -> None:
    """Refuse a time that only some kinds of rows have. Dropping the others would be a bias."""
    if response.censored:
        role, status = "time", response.columns["event"]
    else:
        role, status = "person_time", np.sign(response.values)
    if role not in response.columns or role not in columns:
        return
    time = response.columns[role]
    for code, kind in enumerate(_KINDS):
        own = kept & (status == code)
        others = kept & ~own & ~np.isnan(status)
        # A time of 0 in every row without an event stands for a blank.
        is_filled = code == 0 and not np.nan_to_num(time[own]).any()
        lacking = own if is_filled else own & np.isnan(time)
        are_most = lacking.sum() >= max(_FEWEST_UNTIMED, own.sum() / 2)
        if are_most and 10 * np.isnan(time[others]).sum() < others.sum():
            raise DataError(
                f"{columns[role]} gives no follow-up time for {lacking.sum():,} of the "
                f"{own.sum():,} rows {kind}, though other rows have one. Leaving them out would "
                "bias the answer. Give every row its time, up to its event or its last follow-up."
            )


def review_accrual(sample: Sample, data: DataRecord) -> Iterator[str]:
    """Warn of a dose that grows with the time followed, both with and without an event.

    A dose that protects makes events late, and one that changed over the calendar decides when
    rows are censored. Only one that accrues does both, and is near 0 in those who left soonest.
    """
    if data.censored:
        time = sample.columns["time"] - sample.columns.get("entry", 0)
        events = sample.columns["event"].clip(max=1)
    elif "person_time" in sample.columns:
        time = sample.columns["person_time"]
        events = np.rint(sample.outcome * time)
    else:
        return
    usable = described_rows(sample) & (sample.dose > 0) & (time > 0)
    groups = [rows & usable for rows in (events == 0, events > 0)]
    groups = [x for x in groups if x.sum() >= _FEWEST_TIMED and np.log(time[x]).std() > _SPREAD]
    # A row with several events may be a whole town, and no event ended its time.
    if sample.dose.min() < 0 or not groups or events.max() > 1:
        return
    correlations = []
    for rows in groups:
        logs = np.cov(np.log(time[rows]), np.log(sample.dose[rows]))
        if logs[0, 1] < _LEAST_GROWTH * logs[0, 0]:
            return
        correlations.append(logs[0, 1] / np.sqrt(logs[0, 0] * logs[1, 1]))
    if min(correlations) > (_TRACKS if len(groups) == 2 else _TRACKS_ALONE):
        yield (
            f"{sample.dose_name!r} grows with the time followed (correlation "
            f"{min(correlations):.2f}), as if it accrued during follow-up. If so, a high dose "
            "requires a long survival, and looks protective (immortal time bias). Use the dose at "
            "baseline, or start the clock at a landmark and use the dose received by then."
        )

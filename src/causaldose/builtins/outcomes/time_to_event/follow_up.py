"""The diagnostics of a time to event: who is still followed, and the risk over time."""

import numpy as np

from causaldose.builtins.outcomes.time_to_event.hazards import (
    COMPETING,
    EVENT,
    NO_EVENT,
    Augmented,
    CohortModel,
    Timeline,
)
from causaldose.plugin import DoseGrid, Exhibit, Floats, OverlapWarning, Sample, quantile_bins, warn

_MOST_GROUPS, _ROWS_A_GROUP = 5, 50
_FEW, _FEW_SHARE = 10, 0.25  # rows at the horizon, and their share of those free of events then
_SELDOM, _MOST_SELDOM = 0.05, 0.05  # a chance of being followed, and the share that may have less
_LATE_START = 0.05  # of the horizon
_SHOWN_QUANTILES = 0.1, 0.5, 0.9


def follow_up(sample: Sample, line: Timeline, found: Augmented) -> Exhibit:
    """What became of the rows, by dose. It warns if too few are followed to stand for the rest."""
    count = int(np.clip(len(sample) // _ROWS_A_GROUP, 2, _MOST_GROUPS))
    index = np.searchsorted(quantile_bins(sample.dose, count), sample.dose)
    groups = [index == k for k in np.unique(index)]
    names = [_span(sample, rows) for rows in groups]
    kinds = {
        "Rows": np.ones(len(sample), dtype=bool),
        "Entered late": sample.columns.get("entry", np.zeros(len(sample))) > 0,
        "Events": line.status == EVENT,
        "Competing": line.status == COMPETING,
        "Censored": line.censored,
        "At the horizon": (line.status == NO_EVENT) & ~line.censored,
    }
    counts = {
        heading: tuple(int(which[rows].sum()) for rows in groups)
        for heading, which in kinds.items()
        if which.any() or heading not in ("Entered late", "Competing")
    }
    for name, rows, left in zip(names, groups, counts["At the horizon"], strict=True):
        free = found.event_free[rows].sum()
        if left < _FEW <= free and left < _FEW_SHARE * free:
            warn(
                f"Short follow-up: where {sample.dose_name!r} is {name}, only {left} of "
                f"{rows.sum():,} rows are still followed at the horizon, {line.horizon:,.10g}. The "
                "curve there rests on extrapolation by the hazard model, and its band can be too "
                "confident. Choose an earlier horizon, or restrict exposure_range.",
                OverlapWarning,
            )
            break
    else:
        _review_weights(sample, line, found)
    _review_start(sample, line)
    largest = tuple(round(float(found.largest_weight[rows].max()), 1) for rows in groups)
    return Exhibit(
        name="follow-up",
        title="Follow-up by dose",
        text=(
            f"What became of the rows by the horizon, {line.horizon:,.10g}. Those who are still "
            "followed stand for those who are not, each by a weight of 1 over its chance of being "
            "followed. Few rows at the horizon, or weights above 20, call for an earlier horizon."
        ),
        columns={f"Doses of {sample.dose_name}": tuple(names), **counts, "Largest weight": largest},
    )


def risk_over_time(sample: Sample, grid: DoseGrid, cohort: CohortModel, weights: Floats) -> Exhibit:
    """The hazard model's risk if everyone had a low, a middle or a high dose."""
    line = cohort.timeline
    wanted = np.quantile(sample.dose, _SHOWN_QUANTILES, weights=weights, method="inverted_cdf")
    places = np.unique(np.abs(grid.doses[:, None] - wanted).argmin(axis=0))
    if len(places) == 1:  # nearly all have one dose
        places = np.unique([0, *places, len(grid.doses) - 1])
    risks = np.vstack([np.zeros(len(places)), cohort.risks(places, weights)])
    times = np.unique([0, *line.times, line.horizon])
    risks = risks[np.searchsorted(line.times, times, side="right")]
    doses = grid.doses[places]
    # The fewest digits that tell the doses apart.
    digits = next((d for d in range(3, 17) if len({f"{x:.{d}g}" for x in doses}) == len(doses)), 17)
    lines = {
        f"{sample.dose_name} = {_named(sample, dose, digits)}": tuple(risk.tolist())
        for dose, risk in zip(doses, risks.T, strict=True)
    }
    return Exhibit(
        name="risk-over-time",
        title="Adjusted risk over time",
        text=(
            "The risk by each time if everyone had a low, a middle or a high dose. These lines "
            "come from the hazard model alone, which tends to draw them together. The band "
            "corrects that at the horizon, so quote the band."
        ),
        columns={"Time": tuple(times.tolist()), **lines},
        y_label="Risk",
    )


def _review_weights(sample: Sample, line: Timeline, found: Augmented) -> None:
    seldom = float(np.average(found.least_chance < _SELDOM, weights=sample.weights))
    if seldom <= _MOST_SELDOM:
        return
    later = ", or start the clock later, when more have entered" if line.entered.any() else ""
    warn(
        f"Extreme censoring weights: {seldom:.0%} of the sample has a chance below {_SELDOM:.0%} "
        f"of being followed at some time up to the horizon, {line.horizon:,.10g}. For them the "
        "curve rests on extrapolation, and its band can be too confident. Choose an earlier "
        f"horizon{later}, or restrict the population to those who can be followed so long.",
        OverlapWarning,
    )


def _review_start(sample: Sample, line: Timeline) -> None:
    first = float(sample.columns["entry"].min()) if "entry" in sample.columns else 0.0
    if first > _LATE_START * line.horizon:
        warn(
            f"Nobody is followed before time {first:,g}, so the curve is that of people who were "
            "free of events until then. To say so, subtract that time, or a later one, from the "
            "times, the entries and the horizon, and give earlier entries as 0."
        )


def _named(sample: Sample, dose: float, digits: int) -> str:
    """A dose's label, or its number to so many digits, as "12000" and not "1.2e+04"."""
    labels = {level.value: level.label for level in sample.dose_levels}
    return labels.get(dose, f"{float(f'{dose:.{digits}g}'):.15g}")


def _span(sample: Sample, rows: np.ndarray) -> str:
    doses = sample.dose[rows]
    low, high = _named(sample, doses.min(), 4), _named(sample, doses.max(), 4)
    return low if low == high else f"{low} to {high}"

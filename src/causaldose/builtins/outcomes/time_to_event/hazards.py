"""The hazards of a time to event, and from them its regression and an outcome for every row.

Follow-up is put on a short list of event times, so that a table of rows by times stays small.

A hazard is a baseline that is free in every step, times a relative hazard that is free in each of
a few periods. Any learner of a binary outcome is shown the events, as ones, beside a sample of the
time at risk, as zeros, with the period as one more covariate. Its odds are then the relative
hazard. That is the case-base sampling of Hanley and Miettinen (2009), with time at risk measured by
the pooled cumulative hazard.

Let m_j be the mean of Y for a row that is free of events just after time j, and K_j its chance of
being followed at that time, were it to have no event. Then

    Y* = Q + sum over the times at risk of (what Y is now expected to be, less what was) / K_j.

The regression of Y* is Q if the events' hazards are right, or if K is. Without delayed entry it is
the transformation of Rubin and van der Laan (2007), written with the events' martingale in place of
the censoring's. `TimeToEvent` has the references.
"""

import functools
import itertools
from typing import Any, NamedTuple

import attrs
import numpy as np

from causaldose.plugin import (
    Component,
    DataError,
    Fitted,
    Floats,
    Ints,
    Regressions,
    Sample,
    Split,
    chunks,
    fit_folds,
)

NO_EVENT, EVENT, COMPETING = 0, 1, 2
# Beyond this many event times, neighbors are moved to their median. Censoring and entry keep their
# own times, so the errors on the median's two sides cancel, and the bias is of order 1 / 64^2.
_MOST_TIMES = 64

_LEAST_TO_LEARN = 10  # with fewer events, every row gets the pooled hazard
_EVENTS_A_PERIOD = 20
# Zeros for each one, unless there are more rows. They are spread evenly over the rows, so they
# lose far less than the quarter of the information that as many random controls would.
_BASE_AN_EVENT = 3
_MOST_BASE = 50_000  # or one for each event. More would add little but time.
_CHANCES = 1e-4, 0.97  # a learner may predict 0 or 1; these allow 100 times the usual hazard
# A hazard of censoring or entry that so few rows exceed is as far as those go. The rest extrapolate
# to an outlier, and if that row is followed to the end, its weight alone decides the answer.
_EXTRAPOLATED_ROWS, _EXTRAPOLATED_SHARE = 10, 0.01
_ROWS_A_TASK = 10_000

_MOST_NEW = 0.99  # if all who are followed had just come, nothing would link them to the past
_STILL_MATTERS = 0.1  # a row that is less likely to be free of events hardly needs following


@attrs.frozen(eq=False)
class Process:
    """Something that happens at most once to a row, in one of `n_steps` steps.

    A row is at risk in the steps from `first` to before `stop`. `step` is -1 if it never happens.
    """

    first: Ints
    stop: Ints
    step: Ints
    n_steps: int

    def happened(self, weights: Floats) -> Floats:
        """The total weight of the rows to which it happens, in each step."""
        return np.asarray(np.bincount(self.step + 1, weights, self.n_steps + 1)[1:], dtype=float)

    def hazard(self, weights: Floats, relative: Floats | float = 1.0) -> Floats:
        """Breslow's baseline in each step, given each row's relative hazard, shape (n,)."""
        size, at_risk = self.n_steps + 1, weights * relative
        change = np.bincount(self.first, at_risk, size) - np.bincount(self.stop, at_risk, size)
        happened = self.happened(weights)
        return np.asarray(happened / np.where(happened > 0, np.cumsum(change)[:-1], 1))


@attrs.frozen(eq=False, kw_only=True)
class Timeline:
    """Where each row's follow-up starts and ends, among the J event times up to the horizon.

    Gap j comes before time j, and gap J runs to the horizon. In a gap, entry precedes censoring.

    Attributes
    ----------
    times
        The event times, increasing, shape (J,).
    entered, left
        The gap in which each row was first followed, and that in which it was last followed.
    status
        What happened to it by the horizon. An event is at time number `left`.
    exit
        Its own time of leaving, or the horizon if that is sooner.
    """

    horizon: float
    times: Floats
    entered: Ints
    left: Ints
    status: Ints
    exit: Floats

    @classmethod
    def of(cls, sample: Sample, horizon: float) -> "Timeline":
        """An event at the horizon counts, and a row that is censored at t is at risk at t."""
        time, entry = sample.columns["time"], sample.columns.get("entry", np.zeros(len(sample)))
        status = np.where(time <= horizon, sample.columns["event"], NO_EVENT).astype(np.intp)
        times, places = _grouped(time[status != NO_EVENT])
        left = np.searchsorted(times, time, side="right")
        left[status != NO_EVENT] = places
        entered = np.where(entry > 0, np.searchsorted(times, entry, side="right"), 0)
        return cls(
            horizon=horizon,
            times=times,
            entered=np.minimum(entered, left),
            left=left,
            status=status,
            exit=np.minimum(time, horizon),
        )

    @property
    def censored(self) -> np.ndarray:
        """Whether each row was lost before the horizon."""
        return np.asarray((self.status == NO_EVENT) & (self.exit < self.horizon))

    @property
    def stop(self) -> Ints:
        """The first of the times at which each row is no longer at risk."""
        return np.where(self.status == NO_EVENT, self.left, self.left + 1)

    def events(self, status: int) -> Process:
        """The events of one kind, with a step for each time."""
        step = np.where(self.status == status, self.left, -1)
        return Process(self.entered, self.stop, step, len(self.times))

    def censoring(self) -> Process:
        """Who is lost in each gap, of those who are followed in it."""
        step = np.where(self.censored, self.left, -1)
        return Process(self.entered, self.left + 1, step, len(self.times) + 1)

    def entries(self) -> Process:
        """Who has just come, of those who are followed in each gap: a hazard in reverse time."""
        step = np.where(self.entered > 0, self.entered, -1)
        return Process(np.maximum(self.entered, 1), self.left + 1, step, len(self.times) + 1)


@attrs.frozen(eq=False)
class FittedHazard:
    """The chance of an event in step j is `baseline[j] * relative[period[j]]`.

    `relative` has shape (periods, n). `on_grid` is the same at every dose, (periods, n, G).
    """

    baseline: Floats
    period: Ints
    relative: Floats
    on_grid: Floats

    def at(self, step: int, rows: slice, doses: Ints | slice | None = None) -> Floats:
        """At the rows' own doses, shape (m,), or at these places of the grid."""
        k = self.period[step]
        relative = self.relative[k, rows] if doses is None else self.on_grid[k, rows][:, doses]
        return np.asarray(np.minimum(self.baseline[step] * relative, 1))


def fit_hazard(
    process: Process,
    learner: Component[Any],
    regressions: Regressions,
    *,
    name: str,
    periods: int,
    on_grid: bool = False,
) -> FittedHazard:
    """Cross-fit the relative hazard. The baseline depends on time alone, and uses every row."""
    sample, grid = regressions.sample, regressions.grid
    counts = process.happened(np.ones(len(sample)))
    if counts.sum() < _LEAST_TO_LEARN:
        ones = np.broadcast_to(1.0, (1, len(sample), len(grid.doses)))
        return FittedHazard(
            process.hazard(sample.weights), np.zeros(len(counts), int), ones[..., 0], ones
        )
    used = np.flatnonzero(counts)
    groups = _even_groups(counts[used], int(np.clip(counts.sum() // _EVENTS_A_PERIOD, 1, periods)))
    period = groups[np.minimum(np.searchsorted(used, np.arange(len(counts))), len(used) - 1)]
    odds = np.zeros((period[-1] + 1, len(sample), len(grid.doses) if on_grid else 1))

    def add_odds(model: Fitted, rows: Ints) -> None:
        when = np.repeat(np.arange(len(odds)), len(rows))
        covariates = np.column_stack([np.tile(sample.covariates[rows], (len(odds), 1)), when])
        if on_grid:
            chance = model.on_grid(grid.doses, covariates)
        else:
            chance = model.at(np.tile(sample.dose[rows], len(odds)), covariates)
        chance = chance.clip(*_CHANCES).reshape(len(odds), len(rows), -1)
        odds[:, rows] += chance / (1 - chance)

    for repeat, splits in enumerate(regressions.splits):
        rng = regressions.rng(f"{name} hazard {repeat}")
        table, owners = _case_base(process, period, sample, rng)
        of_table, serving = _table_splits(owners, splits)
        models = fit_folds(learner, table, of_table, rng, regressions.run)
        tasks = [
            functools.partial(add_odds, models[k], rows)
            for k, (_, held_out) in zip(serving, splits, strict=True)
            for rows in np.array_split(held_out, 1 + len(held_out) // _ROWS_A_TASK)
        ]
        regressions.run(tasks, f"Predicting the {name} hazard")
    if on_grid:
        relative = np.array([grid.at_own_dose(x) for x in odds])
    else:
        share = min(_EXTRAPOLATED_ROWS / len(sample), _EXTRAPOLATED_SHARE)
        relative = np.minimum(odds[..., 0], np.quantile(odds, 1 - share, axis=1))
    baselines = np.array([process.hazard(sample.weights, x) for x in relative])
    return FittedHazard(baselines[period, np.arange(len(period))], period, relative, odds)


def _case_base(
    process: Process, period: Ints, sample: Sample, rng: np.random.Generator
) -> tuple[Sample, Ints]:
    """The learner's table, and the row of `sample` that each of its rows comes from."""
    n, cases = len(sample), np.flatnonzero(process.step >= 0)
    clock = np.concatenate([[0], np.cumsum(process.hazard(sample.weights))])
    ends = np.cumsum(np.bincount(period))
    # Each row's time at risk by the end of each period. It is sampled at even steps.
    so_far = clock[np.clip(ends, process.first[:, None], process.stop[:, None])]
    so_far -= clock[process.first, None]
    size = min(max(n, _BASE_AN_EVENT * len(cases)), max(_MOST_BASE, len(cases)))
    so_far *= size / so_far[:, -1].sum()
    drawn = np.diff(np.floor(so_far + rng.random((n, 1))), prepend=0)
    base, periods = np.nonzero(drawn)
    owners = np.concatenate([cases, base])
    order = np.argsort(owners, kind="stable")
    owners, when = owners[order], np.concatenate([period[process.step[cases]], periods])[order]
    weights = np.concatenate([np.ones(len(cases)), drawn[base, periods]])[order]
    weights *= sample.weights[owners]
    table = Sample(
        outcome=order < len(cases),
        dose=sample.dose[owners],
        covariates=np.column_stack([sample.covariates[owners], when]),
        weights=weights / weights.mean(),
        clusters=np.unique(sample.units[owners], return_inverse=True)[1],
        family="binomial",
        outcome_name=sample.outcome_name,
        dose_name=sample.dose_name,
        covariate_names=(*sample.covariate_names, "period"),
    )
    return table, owners


def _table_splits(owners: Ints, splits: list[Split]) -> tuple[list[Split], Ints]:
    """The splits of the learner's table, and which of them serves each split of the sample.

    A fold with no row in the table may take any of the others' models.
    """
    own = [
        (np.flatnonzero(np.isin(owners, train)), np.flatnonzero(np.isin(owners, held_out)))
        for train, held_out in splits
    ]
    if not all(len(train) for train, _ in own):
        raise DataError(
            "Some folds have no follow-up to learn a hazard from, because too few clusters have "
            "any. Get follow-up from more clusters."
        )
    has_rows = [len(held_out) > 0 for _, held_out in own]
    return list(itertools.compress(own, has_rows)), np.maximum(np.cumsum(has_rows) - 1, 0)


class Augmented(NamedTuple):
    """For each row, at its own dose.

    Attributes
    ----------
    outcome
        Y*.
    weights
        1 over the chance of being free of events until its entry.
    event_free
        The chance of being so at the horizon.
    least_chance
        The least K while it may well be free of events.
    largest_weight
        The greatest 1 / K at which it was in fact followed.
    """

    outcome: Floats
    weights: Floats
    event_free: Floats
    least_chance: Floats
    largest_weight: Floats


@attrs.frozen(eq=False, kw_only=True)
class CohortModel:
    """A cohort's fitted hazards. Y is the event by the horizon, or else the time free of it."""

    timeline: Timeline
    event: FittedHazard
    competing: FittedHazard
    censoring: FittedHazard
    entry: FittedHazard
    is_risk: bool

    def regression(self) -> Floats:
        """Q at every dose of the grid, shape (n, G)."""
        _, n, size = self.event.on_grid.shape
        parts = chunks(n, 64 * size)  # which stay in the processor's cache
        return np.concatenate([self._expected(rows, slice(None))[0] for rows in parts])

    def risks(self, doses: Ints, weights: Floats) -> Floats:
        """The mean risk by each time, at these places of the grid, shape (J, len(doses))."""
        free: Floats = np.outer(weights / weights.sum(), np.ones(len(doses)))
        steps = []
        for j in range(len(self.timeline.times)):
            event, competing = self._hazards(j, slice(None), doses)
            steps.append((free * event).sum(axis=0))
            free *= 1 - event - competing
        return np.cumsum(steps, axis=0)

    def augmented(self) -> Augmented:
        """Y*, and what the diagnostics need."""
        line = self.timeline
        parts = [self._augmented_rows(rows) for rows in chunks(len(line.left), 4 * len(line.times))]
        outcome, *diagnostics = map(np.concatenate, zip(*parts, strict=True))
        if not (line.censored.any() or line.entered.any()):  # the sum is Y, but for rounding
            outcome = (line.status == EVENT).astype(float) if self.is_risk else line.exit
        return Augmented(outcome, *diagnostics)

    def _augmented_rows(self, rows: slice) -> Augmented:
        """The same for some of the rows."""
        line, n = self.timeline, len(self.timeline.left)
        entered, left, status = line.entered[rows], line.left[rows], line.status[rows]
        own, steps = np.arange(len(left)), np.arange(len(line.times) + 1)[:, None]
        # The floor of Gruber et al. (2022), "Data-adaptive selection of the propensity score
        # truncation level". Below it, the events' hazards fill in.
        floor = min(5 / (np.sqrt(n) * np.log(n)), 0.1)
        chance = self._chance_followed(rows)
        followed = (entered <= steps) & (steps < line.stop[rows])
        inverse = np.where(followed, 1 / np.maximum(chance, floor), 0)

        expected = np.array(self._expected(rows))
        happened = (status == EVENT) if self.is_risk else line.exit[rows]
        after = np.where((steps[:-1] == left) & (status != NO_EVENT), happened, expected[1:])
        surprise = (inverse[:-1] * (after - expected[:-1])).sum(axis=0)

        passes = [1 - np.add(*self._hazards(j, rows)) for j in range(len(line.times))]
        free = np.cumprod([np.ones(len(own)), *passes], axis=0)
        weights = 1 / np.maximum(free[entered, own], floor)
        least = np.where(free > _STILL_MATTERS, chance, 1).min(axis=0)
        largest = inverse.max(axis=0)
        return Augmented(expected[0] + surprise / weights, weights, free[-1], least, largest)

    def _hazards(
        self, step: int, rows: slice, doses: Ints | slice | None = None
    ) -> tuple[Floats, Floats | float]:
        """The chances of the event and of a competing one in this step, which add to at most 1."""
        event = self.event.at(step, rows, doses)
        if not self.competing.baseline.any():  # no event competes
            return event, 0.0
        return event, np.minimum(self.competing.at(step, rows, doses), 1 - event)

    def _expected(self, rows: slice, doses: slice | None = None) -> list[Floats]:
        """The mean of Y for a row that is still free of events, before each time and at the end."""
        line = self.timeline
        if_free = 0 if self.is_risk else line.horizon
        expected = [np.full_like(self.event.at(0, rows, doses), if_free)]
        for j in reversed(range(len(line.times))):
            event, competing = self._hazards(j, rows, doses)
            later, if_event = expected[-1], 1 if self.is_risk else line.times[j]
            expected.append(later + event * (if_event - later) - competing * later)
        return expected[::-1]

    def _chance_followed(self, rows: slice) -> Floats:
        """K at each time and at the horizon, shape (J + 1, m).

        In a gap, entries multiply K by 1 / (1 - the share who are new), and censoring by 1 less its
        hazard. Everyone would enter in some gap, which sets the scale. No event's hazard is used.
        """
        gaps = range(len(self.timeline.times) + 1)
        new = np.minimum([self.entry.at(j, rows) for j in gaps], _MOST_NEW)
        stays = 1 - np.array([self.censoring.at(j, rows) for j in gaps])
        chance = np.cumprod(stays / (1 - new), axis=0)
        return np.asarray(chance / (1 + (chance[:-1] * (new / (1 - new))[1:]).sum(axis=0)))


def _even_groups(counts: Floats, most: int) -> Ints:
    """Number runs of neighbors that have about equal total counts, from 0."""
    middle = (np.cumsum(counts) - counts / 2) / counts.sum()
    groups = np.minimum(np.floor(most * middle), most - 1)
    return np.unique(groups, return_inverse=True)[1]


def _grouped(event_times: Floats) -> tuple[Floats, Ints]:
    """The times to use, and each event's place among them."""
    times, places, counts = np.unique(event_times, return_inverse=True, return_counts=True)
    if len(times) <= _MOST_TIMES:
        return times, places
    groups = _even_groups(counts.astype(float), _MOST_TIMES)[places]
    sizes = np.bincount(groups)
    return np.sort(event_times)[np.cumsum(sizes) - (sizes + 1) // 2], groups

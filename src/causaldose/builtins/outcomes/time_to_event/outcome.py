"""The outcome `time-to-event`."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from causaldose.builtins.outcomes.time_to_event.columns import read_status, read_times
from causaldose.builtins.outcomes.time_to_event.follow_up import follow_up, risk_over_time
from causaldose.builtins.outcomes.time_to_event.hazards import (
    COMPETING,
    EVENT,
    NO_EVENT,
    CohortModel,
    FittedHazard,
    Process,
    Timeline,
    fit_hazard,
)
from causaldose.plugin import (
    DataError,
    Floats,
    Modelled,
    OptionError,
    OutcomeColumn,
    Regressions,
    Response,
    options,
    resolve,
)

_UNITS = ("hours", "days", "weeks", "months", "years")


def _builtin(value: Any) -> Any:
    """NumPy's numbers as Python's, which a saved fit can spell."""
    return value.item() if isinstance(value, np.generic) and value.dtype.kind in "biufU" else value


def _codes(given: Any) -> tuple[Any, ...] | None:
    if given is None:
        return None
    several = isinstance(given, list | tuple | set | np.ndarray)
    return tuple(map(_builtin, given if several else [given]))


@attrs.frozen(kw_only=True)
class TimeToEvent:
    """The risk of an event by a horizon, or the mean time free of it, from censored follow-up.

    Censoring and entry may depend on the dose and the covariates, but on nothing else that bears
    on the event.

    Attributes
    ----------
    time
        The column of each row's event or last follow-up: numbers, durations, or dates.
    event
        The column that says what happened then: 0 and 1, booleans, R's 1 and 2, or labels.
    horizon
        A number, in the units of `time`, or in days for dates and durations.
    measure
        "risk", or "restricted-mean" for the mean time free of any event, up to the horizon.
    cause
        The code or codes of the event, among several. The other events compete with it.
    censored
        The code or codes of no event, where they are not 0, "censored" or "alive".
    start
        The column at which each row's clock starts, which is subtracted from `time` and `entry`.
    entry
        The column of delayed entry. A row is at risk only after it.
    event_learner, censoring_learner : str or learner
        The outcome learners of the events' hazards, and of those of censoring and entry. By default
        both are the fit's. With "glm", hazards are proportional.
    periods
        Hazard ratios may change between this many periods, which have equally many events.

    Notes
    -----
    Each row gets the doubly robust outcome of Rubin and van der Laan (2007). With delayed entry, a
    row also stands for those like it who had an event before they could enter, as in Wang et al.
    (2024). That weight rests on the events' hazards, which are fitted by the case-base sampling of
    Hanley and Miettinen (2009).

    The hazards of the event, competing events, censoring and entry are cross-fitted. Each is a
    nonparametric baseline times a function of the dose and covariates. Beyond 64 distinct event
    times, neighboring times are grouped. The events' hazards give Q, the expected outcome given the
    dose and covariates. A row's outcome is then replaced by

        Y* = Q + sum over its times at risk of [m(t) - m(t-)] / K(t).

    Here m(t) is the expected outcome given the row's history to t, and K(t) is its chance of being
    followed at t, kept above min(0.1, 5 / (sqrt(n) log n)). Y* has conditional mean Q if either the
    events' hazards or K are right. It is in `Fit.rows`, and can lie outside 0 to 1.

    The band ignores the noise in the weights for delayed entry. If the events' model is wrong, the
    curve averages over a somewhat different population. Rows with no time at risk before the
    horizon are left out and counted. `missing="adjust"` imputes covariates, but drops rows that
    lack a time or an event.

    The whole event column decides its coding, before any `subset`:

    - Of 0 and 1, or booleans, 1 is the event. Of 1 and 2 it is 2, as in R; if both are events, give
      `censored=[]`.
    - Two labels are read by their meaning: yes and no, dead and alive, or anything and "censored".
    - For several codes that include 0, "censored" or "alive", give `cause=`, or `censored=0` to
      count any event.
    - For anything else, give `censored=`, and `cause=` if events compete.
    - Tables use names such as `cens` or `CNSR` both ways, so such a column gets a warning until you
      give `censored=`.

    The output says "within 5 years" if the time column is named `years`, and likewise for hours,
    days, weeks and months.

    References
    ----------
    Hanley and Miettinen (2009). Fitting smooth-in-time prognostic risk functions via logistic
    regression. The International Journal of Biostatistics 5(1).

    Rubin and van der Laan (2007). A doubly robust censoring unbiased transformation. The
    International Journal of Biostatistics 3(1), Article 4.

    Wang, Ying and Xu (2024). Doubly robust estimation under covariate-induced dependent left
    truncation.

    Examples
    --------
    >>> import causaldose as cd
    >>> rng = np.random.default_rng(0)
    >>> dose = rng.uniform(0, 1, 300)
    >>> death, loss = rng.exponential(8 / (1 + dose)), rng.exponential(20, 300)
    >>> table = {"dose": dose, "years": np.minimum(death, loss), "died": death < loss}
    >>> outcome = cd.TimeToEvent(time="years", event="died", horizon=5)
    >>> quick = dict(outcome_learner="glm", exposure_learner="normal", rng=0)
    >>> cd.fit(table, outcome=outcome, exposure="dose", **quick).provenance.data.measure
    'risk of {outcome} within 5 years'
    """

    time: Any = "time"
    event: Any = "event"
    horizon: float = attrs.field(converter=_builtin)
    measure: str = attrs.field(default="risk", validator=options.one_of("risk", "restricted-mean"))
    cause: tuple[Any, ...] | None = attrs.field(default=None, converter=_codes)
    censored: tuple[Any, ...] | None = attrs.field(default=None, converter=_codes)
    start: Any = None
    entry: Any = None
    event_learner: Any = None
    censoring_learner: Any = None
    periods: int = attrs.field(default=4, converter=_builtin, validator=options.count(1, 20))

    def __attrs_post_init__(self) -> None:
        options.check_number("horizon (in days, for dates)", self.horizon, 0, open_=True)
        if self.cause == ():
            raise OptionError("cause is empty. Give the event's code, or leave cause out.")
        for learner in (self.event_learner, self.censoring_learner):
            if learner is not None:
                resolve("outcome-learner", learner)

    @property
    def methods_text(self) -> tuple[str, ...]:
        """For the methods paragraph."""
        text = (
            "Censoring, if any, was handled by a doubly robust transformation (Rubin and van der "
            "Laan 2007), which assumes that it depends only on the dose and the covariates. The "
            "hazards of events and of any censoring were modeled given those, by case-base "
            "sampling (Hanley and Miettinen 2009), with "
        )
        changing = f"hazard ratios free to differ between up to {self.periods} periods."
        text += changing if self.periods > 1 else "hazard ratios constant over time."
        cited: list[str] = []
        named = {}
        for name, own in (("events", self.event_learner), ("censoring", self.censoring_learner)):
            named[name] = "the outcome learner described below"
            if own is not None:
                learner = resolve("outcome-learner", own)
                named[name] = learner.phrase
                cited += [work for part in learner.with_parts() for work in part.methods_text[1:]]
        text += f" They were fitted with {named['events']}"
        differ = named["censoring"] != named["events"]
        text += f" for events, and with {named['censoring']} for censoring." if differ else "."
        if self.entry is not None:
            text += " Rows were weighted for delayed entry, under the same assumption."
        return (
            text,
            "Rubin D, van der Laan MJ (2007). A doubly robust censoring unbiased transformation. "
            "The International Journal of Biostatistics 3(1): Article 4.",
            "Hanley JA, Miettinen OS (2009). Fitting smooth-in-time prognostic risk functions via "
            "logistic regression. The International Journal of Biostatistics 5(1).",
            *cited,
        )

    @property
    def columns(self) -> Mapping[str, Any]:
        """The event, the time, and any start and entry."""
        more = {"start": self.start, "entry": self.entry}
        given = {role: column for role, column in more.items() if column is not None}
        return {"event": self.event, "time": self.time, **given}

    def read(self, columns: Mapping[str, OutcomeColumn]) -> Response:
        """Until the model corrects it, a censored row counts as free of events."""
        status, coding = read_status(columns["event"], self.cause, self.censored)
        times = read_times(columns, self.horizon)
        time, is_risk = times["time"], self.measure == "risk"
        competes = (status[columns["event"].kept] == COMPETING).any()
        if competes and not is_risk:
            raise OptionError(
                "A restricted mean is the time free of any event, so no event can compete. Drop "
                "cause=, and give the codes of no event as censored=."
            )
        left_out = {}
        if "entry" in times:
            entry = times["entry"]
            left_out["entered at or after the horizon"] = entry >= self.horizon
            left_out["left on entering"] = (entry == time) & (entry > 0)
        unusable = np.any([np.isnan(status + time), *left_out.values()], axis=0)
        kept = columns["event"].kept & ~unusable
        happened = (status == EVENT) & (time <= self.horizon)
        of_events = time[columns["event"].kept & (status == EVENT)]
        lack_times = len(of_events) and np.isnan(of_events).all()  # which has an error of its own
        if kept.any() and not lack_times:
            self._check_horizon(columns, time[kept], status[kept], coding)
        values = happened if is_risk else np.where(happened, time, self.horizon)
        clock = f"The follow-up time is {columns['time']}"
        if "start" in columns:
            times["start"] = columns["start"].days()
            clock += f" less {columns['start']}"
        if columns["time"].kind != "values":
            clock += ", in days"
        clock += f"; a row is at risk after {columns['entry']}." if "entry" in columns else "."
        if not ((status == NO_EVENT) & (time < self.horizon))[kept].any():
            clock += " No one was censored before the horizon."
        return Response(
            values=np.where(np.isnan(status), np.nan, values),
            measure=self._measure_text(columns["time"], competes),
            noun="risk" if is_risk else "restricted mean",
            bounds=(0, 1 if is_risk else self.horizon),
            columns={"event": status, **times},
            left_out=left_out,
            notes=[coding, clock],
            censored=True,
            is_risk=is_risk,
        )

    def model(self, regressions: Regressions) -> Modelled:
        """Cross-fit the hazards, and make an outcome of them for every row."""
        sample = regressions.sample
        line = Timeline.of(sample, self.horizon)
        if not (line.status == EVENT).any():
            raise DataError(
                f"None of these {len(sample):,} rows has the event by the horizon, "
                f"{self.horizon:,.10g}. Choose a later horizon, or analyze more rows."
            )

        def hazard(name: str, process: Process, *, of_event: bool = False) -> FittedHazard:
            given = self.event_learner if of_event else self.censoring_learner
            learner = regressions.outcome_learner
            learner = learner if given is None else resolve("outcome-learner", given)
            if learner.pretrained or regressions.outcome_learner.pretrained:
                raise OptionError(
                    "A time to event has hazards to learn, so its regression cannot be given as "
                    "known. Use learners such as 'stack' or 'glm'."
                )
            return fit_hazard(
                process, learner, regressions, name=name, periods=self.periods, on_grid=of_event
            )

        cohort = CohortModel(
            timeline=line,
            event=hazard("event", line.events(EVENT), of_event=True),
            competing=hazard("competing", line.events(COMPETING), of_event=True),
            censoring=hazard("censoring", line.censoring()),
            entry=hazard("entry", line.entries()),
            is_risk=self.measure == "risk",
        )
        found = cohort.augmented()
        return Modelled(
            regression=cohort.regression(),
            outcome=found.outcome,
            weights=found.weights if line.entered.any() else None,
            exhibits=[
                follow_up(sample, line, found),
                risk_over_time(sample, regressions.grid, cohort, sample.weights * found.weights),
            ],
        )

    def example(self, signal: Floats, rng: np.random.Generator) -> Mapping[str, Any]:
        """Columns for the conformance checks, with a hazard that rises with `signal`."""
        time, lost = self.horizon * rng.exponential([np.exp(-signal / 2), np.full(len(signal), 2)])
        event, none = (self.cause or (1,))[0], (self.censored or (0,))[0]
        left = np.minimum(time, lost)
        entry = np.minimum(left, self.horizon) * rng.uniform(-1, 0.5, len(left)).clip(0)
        status = np.where(time < lost, event, none)
        return {"event": status, "time": left, "entry": entry, "start": np.zeros(len(left))}

    def _check_horizon(
        self, columns: Mapping[str, OutcomeColumn], time: Floats, status: Floats, coding: str
    ) -> None:
        unit = "days" if columns["time"].kind != "values" else f"the units of {columns['time']}"
        if not (status == EVENT).any():
            raise DataError(f"No row has the event. {coding} If not, set cause= or censored=.")
        if time.max() < self.horizon:
            raise DataError(
                f"The horizon, {self.horizon:,.10g}, is past all follow-up, which ends at "
                f"{time.max():,g}. Choose an earlier one, in {unit}. A tenth of the rows are "
                f"followed to {np.quantile(time, 0.9):,.4g}."
            )
        first = time[status == EVENT].min()
        if first > self.horizon:
            raise DataError(
                f"No row has the event by the horizon, {self.horizon:,.10g}: the first is at "
                f"{first:,g}. Choose a later one, in {unit}."
            )

    def _measure_text(self, time: OutcomeColumn, competes: bool) -> str:
        """What the curve measures, such as "risk of {outcome} within 5 years"."""
        unit = time.name.lower() if time.kind == "values" else "days"
        length = f"{self.horizon:,.10g} {unit.removesuffix('s') if self.horizon == 1 else unit}"
        span = f"within {length}" if unit in _UNITS else f"by time {self.horizon:,.10g}"
        if self.measure != "risk":
            return f"mean time free of {{outcome}} {span}"
        which = f" = {' or '.join(map(str, self.cause))}" if competes and self.cause else ""
        return f"risk of {{outcome}}{which} {span}"

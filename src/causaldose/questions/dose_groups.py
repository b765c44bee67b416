"""`Fit.by_dose`: the rows, the events, the crude mean and the curve in each group of doses."""

import itertools
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from causaldose.core.interfaces import Plan
from causaldose.core.provenance import Provenance
from causaldose.core.sample import Bools, DataRecord, Sample
from causaldose.core.targets import COMPARISONS, RATIOS, TargetName
from causaldose.errors import OptionError
from causaldose.numerics.arrays import Floats, mean
from causaldose.numerics.doses import quantile_bins
from causaldose.numerics.rounding import snapped
from causaldose.numerics.sobolev import FEW_LEVELS
from causaldose.numerics.survival import aalen_johansen
from causaldose.options import check_count, check_number
from causaldose.questions.band import terms
from causaldose.questions.band.doses import roundest
from causaldose.questions.choices import BandQuestion, dose_named
from causaldose.questions.group_means import GroupMeans
from causaldose.questions.section import Addition, AnalysisContext, Asked, BuiltInSection, Part
from causaldose.questions.state import FitState
from causaldose.questions.test import TestResult
from causaldose.render import context, design, export, markup, words
from causaldose.render.blocks import Block, TextTable
from causaldose.render.markup import Captioned

if TYPE_CHECKING:
    import pandas as pd


Groups = int | Sequence[float | str] | None

_GROUPS, _MOST_GROUPS = 5, 20
_LEEWAY = 0.3  # of a group's rows, by which a cut may move to be round
_SMALLEST = 0.4  # of the groups' even size
_LINES = "estimate", "lower", "upper"
_TREND = "the slope of the groups' adjusted values on their median doses"


@attrs.frozen(eq=False, kw_only=True)
class DoseGroups(Part):
    """The table of dose groups. With `is_corrected`, the crude means are not plain means.

    `reference` is the name of the group that the others are compared with. The `target` is None in
    the files of releases up to 0.3.0, whose limits are the band's, averaged over each group.
    """

    columns: dict[str, tuple[Any, ...]] = attrs.field(repr=False)
    level: float
    is_corrected: bool
    target: TargetName | None = None
    reference: str | None = None
    trend_pvalue: float | None = None
    provenance: Provenance = attrs.field(repr=False)

    def to_frame(self, *, per: float | None = None) -> "pd.DataFrame":
        """One row a group, with notes below it. It can also be set as a paper's table."""
        from causaldose.render.noted_frame import PaperFrame

        plain = super().to_frame(per=per).astype({"crude": float, "estimate": float})
        if self.trend_pvalue is not None:
            plain.attrs["trend_pvalue"] = self.trend_pvalue
        return PaperFrame.of(self, plain, per, [_meaning(self), *self._warnings_in_brief()])

    def _rows(self) -> export.Rows:
        return export.from_columns(self.columns)

    def _blocks(self) -> list[Block]:
        return context.around(self.provenance, _block(self), details={"band": {}, "": {}})

    def _tables(self) -> list[Captioned]:
        note = " ".join([design.footnote(self.provenance.data), *self._warnings_in_brief()])
        return markup.tables_in([_block(self)], note)

    def _warnings_in_brief(self) -> list[str]:
        return [f"Warning: {words.first_sentence(text)[0]}" for text in self.provenance.warnings]

    def _scaled(self, per: float) -> dict[str, Any]:
        lines = () if self.target in RATIOS else _LINES
        means = {
            name: tuple(None if x is None else per * x for x in column)
            for name, column in self.columns.items()
            if name in ("crude", "adjusted", *lines)
        }
        return {"columns": self.columns | means}

    def _addition(self, test: TestResult) -> Addition:
        said = "The estimate for a group of doses is the curve's mean over the doses in it."
        if self.trend_pvalue is not None:
            said += f" We tested for trend by {_TREND}."
        block = _block(self)
        brief = [part for part in (*block.parts[1:], _trend(self)) if part]
        return Addition(block, "findings", (said,), in_tables=True, brief=brief)


@attrs.frozen
class DoseGroupsSection(BuiltInSection):
    """The table of `Fit.by_dose`, with the analysis's target and reference if it has one.

    Parameters
    ----------
    groups
        About how many, or the doses at which each new group starts.
    reference
        A dose in the group that the others are compared with, in place of the analysis's.
    """

    groups: Groups = None
    reference: float | str | None = attrs.field(default=None, kw_only=True)

    methods_departure = "the dose groups' limits for rare and skewed outcomes"

    def check_data(self, asked: Asked, plan: Plan, sample: Sample, data: DataRecord) -> None:
        """Refuse cuts that leave a group empty."""
        group_starts(sample.dose, self.groups, data)
        self._compared(asked.band).on(sample, data)

    def section(self, fit: object, context: AnalysisContext) -> DoseGroups:
        """Make the table, by the band's estimator."""
        return group_doses(
            context.state, self._compared(context.asked.band), self.groups, context.seed
        )

    def _compared(self, band: BandQuestion) -> BandQuestion:
        return band if self.reference is None else band.against(self.reference)


def group_doses(fit: FitState, asked: BandQuestion, groups: Groups, seed: int) -> DoseGroups:
    """Group the rows, and estimate the curve's mean over each group's own doses."""
    given, data = fit.record.given, fit.provenance.data
    starts = group_starts(given.dose, groups, data)
    names, members = zip(*group_members(given.dose, starts, data).items(), strict=True)
    counts = {"n": np.ones(len(given), dtype=int), **_events(given, data)}
    columns: dict[str, Iterable[Any]] = {
        "group": names,
        "low": [float(given.dose[rows].min()) for rows in members],
        "high": [float(given.dose[rows].max()) for rows in members],
        **{name: [_total(x[rows], given) for rows in members] for name, x in counts.items()},
        "crude": [_crude(fit, rows) for rows in members],
    }
    reference, base, trend = asked.on(given, data).reference, None, None
    with fit.recording([asked.asked.estimator], asked.asked.objects) as record:
        inquiry = asked.asked.inquiry(fit.nuisances, fit.plan.components, seed)
        means = GroupMeans(inquiry, np.argmax(members, axis=0), asked.level)
    lines = means.limits()
    if reference is not None:
        base = int(np.searchsorted(starts, reference, "right")) - 1
        columns["adjusted"] = lines[0].tolist()
        lines, trend = means.against(base, asked.target), means.trend()
    columns |= dict(zip(_LINES, lines.tolist(), strict=True))
    # A ratio to a group with no events has limits, but no estimate.
    columns["estimate"] = [x if np.isfinite(x) else None for x in columns["estimate"]]
    cuts = starts[1:].tolist() if groups is not None and len(starts) > 1 else None
    return DoseGroups(
        columns={name: tuple(column) for name, column in columns.items()},
        level=asked.level,
        is_corrected=fit.plan.outcome is not None
        and not np.allclose(given.outcome, fit.nuisances.sample.outcome),
        target=asked.target if asked.target in COMPARISONS else "curve",
        reference=None if base is None else names[base],
        trend_pvalue=trend,
        provenance=record({"by_dose": True, "dose_groups": cuts}),
    )


def group_members(dose: Floats, starts: Floats, data: DataRecord) -> dict[str, Bools]:
    """Each group's name, and which rows are in it."""
    index = np.searchsorted(starts, dose, "right") - 1
    names = _names(starts, dose, data)  # two doses may have one label, or round alike
    return {x if names.count(x) == 1 else f"{x} ({k + 1})": index == k for k, x in enumerate(names)}


def group_starts(dose: Floats, groups: Groups, data: DataRecord) -> Floats:
    """Where each group starts. It runs up to, but not including, the start of the next."""
    levels = np.unique(dose)
    if groups is None:
        if len(levels) <= FEW_LEVELS:
            return levels
        groups = _GROUPS
    if isinstance(groups, int | Integral):
        count = check_count("The number of groups", groups, 2, _MOST_GROUPS)
        return _round_starts(np.sort(dose), count, bool(data.dose_levels))
    if np.ndim(groups) != 1 or not 0 < len(groups) <= 2 * _MOST_GROUPS:
        raise OptionError(
            "The dose groups must be a whole number of groups, or a short list of the doses at "
            f"which a new one starts, not {groups!r}."
        )
    cuts = np.unique([check_number("A cut", dose_named("dose-groups", x, data)) for x in groups])
    cuts = np.unique(np.minimum(cuts, snapped(cuts, levels)))  # a dose at a cut starts its group
    starts = np.union1d(cuts, levels[:1]) if cuts[0] >= levels[0] else cuts
    counts = np.bincount(np.searchsorted(starts, levels, "right") - 1, minlength=len(starts))
    if not counts.all():
        empty = words.quoted_dose(data, starts[counts.argmin()])
        raise OptionError(
            f"No row is in the dose group that starts at {empty}. The doses run from "
            f"{words.level_span(data.dose_levels, levels[0], levels[-1])}. Drop that cut."
        )
    return starts


def _round_starts(dose: Floats, count: int, labelled: bool) -> Floats:
    """Round cuts near the quantiles of the sorted doses. A mass point is a group of its own."""
    # `below` counts the rows up to each quantile's end. A group is `alone` if it is a mass point.
    n, below = len(dose), np.searchsorted(dose, quantile_bins(dose, count), "right")
    sizes, whole = np.diff(below, prepend=0), bool((dose == dose.round()).all())
    alone = (dose[below - sizes] == dose[below - 1]) & (sizes * count >= n)
    starts = [dose[0]]
    for k, place in enumerate(below[:-1]):
        leeway = 0 if alone[k : k + 2].any() else int(_LEEWAY * min(sizes[k : k + 2]))
        low, high = dose[place - 1 - leeway], dose[min(place + leeway, n - 1)]
        cut = roundest(low + 1 if whole else low + 1e-6 * (high - low), high)
        starts.append(dose[place] if labelled or alone[k + 1] or cut <= low else cut)
    cuts, masses = np.unique(starts), dose[below - 1][alone]
    cuts = cuts[np.diff(np.searchsorted(dose, cuts), append=n) > 0]
    # Ties can leave a small group. It joins the next, unless either is a mass point.
    sizes = np.diff(np.searchsorted(dose, cuts), append=n)
    small = sizes < _SMALLEST * n / count
    free = ~np.isin(dose[np.searchsorted(dose, cuts)], masses)
    joins = small[:-1] & free[:-1] & free[1:] & (len(cuts) > 2) & ~small[1:]
    # The last has no next. It joins the one before, if it is small beside the other free groups.
    if len(cuts) > 2 and free[-2:].all() and not joins.any():
        joins[-1] = sizes[-1] < _SMALLEST * sizes[free].mean()
    return np.asarray(cuts[np.append(True, ~joins)])


def _names(starts: Floats, dose: Floats, data: DataRecord) -> list[str]:
    """Such as "0", "1 to 9" or "2.5 to <5"."""
    whole, names = bool((dose == dose.round()).all()), []
    for start, stop in itertools.pairwise([*starts, np.inf]):
        own = dose[(start <= dose) & (dose < stop)]
        first = words.dose(data, start, 10)
        if np.ptp(own) == 0 or data.dose_levels:
            ends = dict.fromkeys([own.min(), own.max()])
            names.append(" to ".join(words.dose(data, x) for x in ends))
        elif stop == np.inf:
            names.append(f"{first} or more")
        elif whole:
            first, last = (words.dose(data, np.ceil(x), 10) for x in (start, stop - 1))
            names.append(f"{first} to {last}")
        else:
            below = f"<{words.dose(data, stop, 10)}"
            names.append(f"{first} to {below}" if names else below)
    return names


def count_cell(count: float) -> str:
    """A count in a table. A mean over imputations, or a person-time, need not be whole."""
    return f"{count:,.0f}" if count >= 100 else words.number(count)


def _total(counts: Floats, sample: Sample) -> float:
    """The mean of the imputations' totals, so that each person counts once."""
    total: float = counts.sum().item()
    whole, rest = divmod(total, sample.n_imputations)
    return total / sample.n_imputations if rest else whole


def _crude(fit: FitState, rows: Bools) -> float | None:
    """The mean outcome of these rows, or None if none has one. Only censoring is allowed for."""
    given, modelled = fit.record.given, fit.nuisances.sample
    if not modelled.seen[rows].any():
        return None
    # All rows with no event have one outcome: a risk of 0, or all the time up to the horizon.
    free = np.unique(given.outcome[given.columns["event"] == 0]) if fit.data.censored else None
    if free is not None and len(free) <= 1:
        own, base = given.take(np.flatnonzero(rows)), free[0] if len(free) else 0.0
        entry = own.columns.get("entry", np.zeros(len(own)))
        chances = aalen_johansen(own.columns["time"], own.columns["event"] > 0, entry, own.weights)
        value = base + chances @ (own.outcome - base)
    else:
        value = mean(modelled.outcome[rows], (modelled.weights * modelled.seen)[rows])
    # A plugin's pseudo-outcomes may average to more or less than the outcome can be.
    return float(np.clip(value, *given.bounds))


def _events(sample: Sample, data: DataRecord) -> dict[str, Any]:
    """Each row's events and person-time, as far as the outcome has any."""
    if "person_time" in sample.columns:
        time = np.where(sample.seen, sample.columns["person_time"], 0.0)
        events = sample.outcome * time
        whole = np.allclose(events, events.round())
        return {"events": events.round().astype(int) if whole else events, "person_time": time}
    if data.censored and not data.is_risk:  # a restricted mean, whose upper bound is the horizon
        by_horizon = sample.columns["time"] <= sample.bounds[1]
        return {"events": ((sample.columns["event"] == 1) & by_horizon).astype(int)}
    values = np.unique(sample.outcome[sample.seen])
    if data.person_time is None and len(values) == 2:
        return {"events": ((sample.outcome == values[1]) & sample.seen).astype(int)}
    return {}


def _meaning(found: DoseGroups) -> str:
    """What the columns mean."""
    data, level = found.provenance.data, words.percent(found.level)
    crude = "is not adjusted"
    if found.is_corrected:
        how = "for censoring" if data.censored else "by the outcome's model"
        crude = f"is corrected {how}, but not"
    said = [
        f"The crude value {crude} for confounding.",
        "The adjusted one is the curve's mean over the group's doses.",
    ]
    if weighted_by := design.weighted_by(data):
        said.append(f"Both are weighted by {weighted_by}, and the counts are not.")
    if data.imputation is not None:
        said.append("The counts are means over the imputations.")
    if found.target is None:
        return words.sentences(*said, f"The {level} limits are the band's, for all groups at once.")
    smooth = "assumes no smoothness" if data.needs_overlap else "rests on a spline of the dose"
    said.append(f"Each {level} confidence interval (CI) is for its own group, and {smooth}.")
    return words.sentences(*said, _trend(found), terms.marginal_note(found.target))


def _trend(found: DoseGroups) -> str:
    pvalue = found.trend_pvalue
    return "" if pvalue is None else f"Test of trend, by {_TREND}: {words.p(pvalue)}."


def _block(found: DoseGroups) -> Block:
    """What the columns mean, and the table."""
    data, columns = found.provenance.data, found.columns
    named = words.labelled(data)
    unit = terms.median_width(columns["lower"], columns["upper"])
    # Journals give ratios to two decimals, and their widths say nothing of the means' decimals.
    unit, of_means = (1.0, max(columns["adjusted"])) if found.target in RATIOS else (unit, unit)

    def rounded(name: str, unit: float) -> list[str]:
        return ["-" if x is None else words.aligned([x], unit)[0] for x in columns[name]]

    lines = zip(columns["group"], *(rounded(x, unit) for x in _LINES), strict=True)
    intervals = [
        "reference" if group == found.reference else f"{x} ({low} to {high})"
        for group, x, low, high in lines
    ]
    what = "adjusted" if found.reference is None else terms.comparison_name(str(found.target), data)
    counts = {"n": "n", "events": "events", "person_time": data.person_time}
    cells = [
        (named.exposure, columns["group"]),
        *((str(x), list(map(count_cell, columns[k]))) for k, x in counts.items() if k in columns),
        *((name, rounded(name, of_means)) for name in ("crude", "adjusted") if name in columns),
        (f"{what} ({words.percent(found.level)} CI)", intervals),
    ]
    header, body = zip(*cells, strict=True)
    table = TextTable(header, list(zip(*body, strict=True)))
    return Block(f"The {words.mean_outcome(named)}, by group of doses", [_meaning(found), table])


def events(found: DoseGroups | None) -> str:
    """A sentence with the number of events, if they were counted."""
    if found is None or "events" not in found.columns:
        return ""
    total, data = sum(found.columns["events"]), found.provenance.data
    when = " by the horizon" if data.censored else ""
    if data.imputation is not None:
        total, when = round(total, 1), f"{when}, on average over the imputations"
    return f"There {'was 1 event' if total == 1 else f'were {total:,.10g} events'}{when}."

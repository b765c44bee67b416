"""`Fit.by_dose`: the rows, the events, the crude mean and the curve in each group of doses."""

import itertools
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, get_args

import attrs
import numpy as np

from causaldose.core.inquiry import TargetName
from causaldose.core.interfaces import Plan
from causaldose.core.provenance import Provenance
from causaldose.core.sample import Bools, DataRecord, Sample
from causaldose.errors import OptionError
from causaldose.numerics.arrays import Floats, mean
from causaldose.numerics.doses import quantile_bins
from causaldose.numerics.rounding import snapped
from causaldose.numerics.sobolev import FEW_LEVELS
from causaldose.numerics.survival import aalen_johansen
from causaldose.options import check_count, check_number
from causaldose.questions.band.doses import roundest
from causaldose.questions.band.result import ask_band
from causaldose.questions.choices import BandQuestion, check_ability, dose_named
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
_POINTS = 20  # of a group's doses, at which its mean of the curve is taken


@attrs.frozen(eq=False, kw_only=True)
class DoseGroups(Part):
    """The table of dose groups. With `is_corrected`, the crude means are not plain means."""

    columns: dict[str, tuple[Any, ...]] = attrs.field(repr=False)
    level: float
    is_corrected: bool
    provenance: Provenance = attrs.field(repr=False)

    def to_frame(self, *, per: float | None = None) -> "pd.DataFrame":
        """One row a group, with notes below it. It can also be set as a paper's table."""
        from causaldose.render.noted_frame import PaperFrame

        plain = super().to_frame(per=per).astype({"crude": float})
        frame = PaperFrame(plain)
        frame.attrs = plain.attrs | {"notes": [_block(self).parts[0], *self._warnings_in_brief()]}
        frame.set_source(self, per)
        return frame

    def _rows(self) -> export.Rows:
        return export.from_columns(self.columns)

    def _blocks(self) -> list[Block]:
        return context.around(self.provenance, _block(self), details={"band": {}})

    def _tables(self) -> list[Captioned]:
        note = " ".join([design.footnote(self.provenance.data), *self._warnings_in_brief()])
        return markup.tables_in([_block(self)], note)

    def _warnings_in_brief(self) -> list[str]:
        return [f"Warning: {words.first_sentence(text)[0]}" for text in self.provenance.warnings]

    def _scaled(self, per: float) -> dict[str, Any]:
        means = {
            name: tuple(None if x is None else per * x for x in self.columns[name])
            for name in ("crude", "estimate", "lower", "upper")
        }
        return {"columns": self.columns | means}

    def _addition(self, test: TestResult) -> Addition:
        said = "The estimate for a group of doses is the curve's mean over the doses in it."
        return Addition(_block(self), "findings", (said,), in_tables=True)


@attrs.frozen
class DoseGroupsSection(BuiltInSection):
    """The table of `Fit.by_dose`, by the analysis's own band.

    Parameters
    ----------
    groups
        About how many, or the doses at which each new group starts.
    """

    groups: Groups = None

    def check_options(self, asked: Asked) -> None:
        """Refuse a band that cannot bound the curve itself."""
        check_ability(asked.band.asked.method, "target", get_args(TargetName), "curve", "curve")

    def check_data(self, asked: Asked, plan: Plan, sample: Sample, data: DataRecord) -> None:
        """Refuse cuts that leave a group empty."""
        group_starts(sample.dose, self.groups, data)

    def section(self, fit: object, context: AnalysisContext) -> DoseGroups | None:
        """Without a band there is no table, and the analysis has warned of that."""
        if context.band is None:
            return None
        return group_doses(context.state, context.asked.band, self.groups, context.seed)


def group_doses(fit: FitState, asked: BandQuestion, groups: Groups, seed: int) -> DoseGroups:
    """Group the rows, and average the band of the curve over each group's own doses."""
    given, data = fit.record.given, fit.provenance.data
    starts = group_starts(given.dose, groups, data)
    index = np.searchsorted(starts, given.dose, "right") - 1
    members = [index == k for k in range(len(starts))]
    points = [_points(given.dose[rows], given.weights[rows]) for rows in members]
    doses = np.concatenate([at for at, _ in points])
    whole = attrs.evolve(asked, target="curve", reference=None, at=doses, span=1.0)
    band = ask_band(fit, whole, seed)

    counts = {"n": np.ones(len(given), dtype=int), **_events(given, data)}
    columns: dict[str, Iterable[Any]] = {
        "group": _names(starts, given.dose, data),
        "low": [float(given.dose[rows].min()) for rows in members],
        "high": [float(given.dose[rows].max()) for rows in members],
        **{name: [_total(x[rows], given) for rows in members] for name, x in counts.items()},
        "crude": [_crude(fit, rows) for rows in members],
        **{
            line: [float(shares @ getattr(band, line)[np.isin(doses, at)]) for at, shares in points]
            for line in ("estimate", "lower", "upper")
        },
    }
    cuts = starts[1:].tolist() if groups is not None and len(starts) > 1 else None
    return DoseGroups(
        columns={name: tuple(column) for name, column in columns.items()},
        level=band.level,
        is_corrected=fit.record.given_outcome is not None and fit.plan.outcome is not None,
        provenance=attrs.evolve(band.provenance, settings={"by_dose": True, "dose_groups": cuts}),
    )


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


def _points(dose: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """A few observed doses with their shares, whose weighted mean stands for that of all."""
    levels, index = np.unique(dose, return_inverse=True)
    shares = np.bincount(index, weights) / weights.sum()
    if len(levels) <= _POINTS:
        return levels, shares
    middles = np.searchsorted(np.cumsum(shares), (np.arange(_POINTS) + 0.5) / _POINTS)
    chosen, counts = np.unique(middles, return_counts=True)
    return levels[chosen], counts / _POINTS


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


def _block(found: DoseGroups) -> Block:
    """What the columns mean, and the table."""
    data, columns, level = found.provenance.data, found.columns, words.percent(found.level)
    named = words.labelled(data)
    crude = "is not adjusted"
    if found.is_corrected:
        how = "for censoring" if data.censored else "by the outcome's model"
        crude = f"is corrected {how}, but not"
    meaning = (
        f"The crude value {crude} for confounding. "
        f"The adjusted one is the curve's mean over the group's doses, with {level} limits that "
        "hold for all groups at once."
    )
    if weighted_by := design.weighted_by(data):
        meaning += f" Both are weighted by {weighted_by}, and the counts are not."
    if data.imputation is not None:
        meaning += " The counts are means over the imputations."
    unit = float(np.median(np.subtract(columns["upper"], columns["lower"])))
    means = (words.aligned(columns[x], unit) for x in ("estimate", "lower", "upper"))
    counts = {"n": "rows", "events": "events", "person_time": data.person_time}
    cells = [
        (named.exposure, columns["group"]),
        *(
            (str(heading), [f"{x:,.0f}" if x >= 100 else words.number(x) for x in columns[name]])
            for name, heading in counts.items()
            if name in columns
        ),
        ("crude", ["" if x is None else words.aligned([x], unit)[0] for x in columns["crude"]]),
        ("adjusted", [f"{x} ({low} to {high})" for x, low, high in zip(*means, strict=True)]),
    ]
    header, body = zip(*cells, strict=True)
    table = TextTable(header, list(zip(*body, strict=True)))
    return Block(f"The {words.mean_outcome(named)}, by group of doses", [meaning, table])


def events(found: DoseGroups | None) -> str:
    """A sentence with the number of events, if they were counted."""
    if found is None or "events" not in found.columns:
        return ""
    total, data = sum(found.columns["events"]), found.provenance.data
    when = " by the horizon" if data.censored else ""
    if data.imputation is not None:
        total, when = round(total, 1), f"{when}, on average over the imputations"
    return f"There {'was 1 event' if total == 1 else f'were {total:,.10g} events'}{when}."

"""The subgroups of a covariate: which rows each has, whether it will do, and its own fit.

Each is fitted anew. That stabilizes its ratio by its own doses, and keeps one subgroup's curve from
being drawn toward another's.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import attrs
import numpy as np

from causaldose.core.component import RATIO_GRID
from causaldose.core.interfaces import Plan
from causaldose.core.provenance import Provenance
from causaldose.core.sample import DataRecord, Exclusion, Sample
from causaldose.data.cells import days_as_text, text_in_days
from causaldose.engine.nuisances import FitRecord
from causaldose.engine.refit import part_of
from causaldose.errors import (
    DataError,
    HeldWarning,
    OptionError,
    held_back,
    refusals_from,
    reissue,
    warn,
)
from causaldose.numerics.arrays import Ints
from causaldose.numerics.threads import Runner, progress_bar
from causaldose.questions.choices import columns_of, covariate_named
from causaldose.questions.diagnostics.alerts import reviewed_fit
from causaldose.render import design, words
from causaldose.render.result import Result
from causaldose.tables.text import listing, option, quote, to_number

_MOST_SUBGROUPS = 10  # as many as one plot has colors for
_LEAST_ROWS, _LEAST_UNITS, _LEAST_EVENTS = 40, 10, 5  # for five folds and a robust variance
_LEAST_SHARED = 10  # rows at doses that another subgroup gets too
_MOSTLY_SHARED = 0.7  # of its rows; two normal doses have less once they are 2 deviations apart

R = TypeVar("R", bound=Result)


@attrs.frozen(eq=False)
class Group:
    """One level of the covariate `by`, and its rows of the sample."""

    by: str
    level: str | float
    rows: Ints

    @property
    def name(self) -> str:
        """Such as "sex = F"."""
        return group_name(self.by, self.level)


def group_name(by: str, level: str | float) -> str:
    """Such as "sex = F"."""
    return f"{by} = {level}"


@attrs.frozen(eq=False, kw_only=True)
class GroupCounts:
    """What a result keeps of a subgroup's rows."""

    level: str | int | float
    n: int
    n_clusters: int | None
    n_missing_outcomes: int


@attrs.frozen(eq=False)
class FittedGroup:
    """A subgroup's fit, and what it warned of."""

    group: Group
    record: FitRecord
    warnings: tuple[HeldWarning, ...]


def groups_of(by: object, plan: Plan, sample: Sample, data: DataRecord) -> list[Group]:
    """The subgroups, if each can be fitted on its own."""
    name = covariate_named("by", by, data)
    if plan.exposure_learner.pretrained and RATIO_GRID not in plan.exposure_learner.offers():
        raise OptionError(
            f"The {plan.exposure_learner} gives the whole sample's ratio, and {option('by')} needs "
            "each subgroup's own. Give a known density, or an exposure learner."
        )
    columns = columns_of(data)[name]
    values = sample.covariates[:, columns]
    if name in data.categorical:
        codes = (values @ np.arange(1, len(columns) + 1)).astype(np.intp)
        labels = [data.encoded[j].removeprefix(f"{name}=") for j in columns]
        levels = [_level(label) for label in (_first_label(name, labels, data), *labels)]
    else:
        distinct, codes = np.unique(values[:, 0], return_inverse=True)
        levels = [int(x) if x.is_integer() else x for x in distinct.tolist()]
        if name in data.dates:
            levels = [days_as_text(x) for x in distinct.tolist()]
    differs = np.ptp(codes.reshape(sample.n_imputations, -1), axis=0).any()
    if differs or any(x.name == name for x in data.imputed):
        raise DataError(
            f"{quote(name)} is imputed, so some rows have no one subgroup. Leave out the rows that "
            f"lack it, or choose another {option('by')}."
        )
    present = np.unique(codes)
    if not 2 <= len(present) <= _MOST_SUBGROUPS:
        raise DataError(
            f"{option('by')} needs 2 to {_MOST_SUBGROUPS} subgroups, and {quote(name)} has "
            f"{words.count(len(present), 'value')}. Group its values in a column of their own, "
            "and add that to the covariates."
        )
    groups = [Group(name, levels[k], np.flatnonzero(codes == k)) for k in present]
    for group in groups:
        _check_size(group, sample)
    return groups


def check_doses(groups: list[Group], sample: Sample) -> None:
    """Refuse to compare a subgroup that shares almost no doses with the others."""
    for group, shared in zip(groups, _has_shared_dose(groups, sample), strict=True):
        if shared.sum() < _LEAST_SHARED * sample.n_imputations:
            raise DataError(
                f"{_its_doses(group, sample)}, which the other subgroups hardly get, so its "
                "curve cannot be compared with theirs. Merge it with another, or leave its rows "
                "out."
            )


def fit_groups(
    groups: list[Group], sample: Sample, data: DataRecord, plan: Plan, seed: int, run: Runner
) -> tuple[FittedGroup, ...]:
    """Fit the plan to each subgroup."""
    fitted = []
    with progress_bar("Fitting each subgroup", len(groups), show=run.progress) as advance:
        for group in groups:
            with within(group) as said:
                own = part_of(sample, group.rows)
                record = reviewed_fit(own, data, plan, seed, Runner(run.workers))
            fitted.append(FittedGroup(group, record, tuple(said)))
            advance()
    return tuple(fitted)


@contextmanager
def within(group: Group) -> Iterator[list[HeldWarning]]:
    """Name the subgroup in an error. Warnings are held back, and put in the list with its name."""
    place = f"In the subgroup {quote(group.name)}:"
    with refusals_from(place), held_back(place) as said:
        yield said


def warn_of(fitted: tuple[FittedGroup, ...], sample: Sample) -> None:
    """Repeat the fits' warnings, and tell of a subgroup that largely gets other doses."""
    for one, shared in zip(
        fitted, _has_shared_dose([x.group for x in fitted], sample), strict=True
    ):
        reissue(one.warnings, "subgroups")
        if shared.mean() < _MOSTLY_SHARED:
            warn(
                f"{_its_doses(one.group, sample)}, and only {shared.mean():.0%} of its rows "
                "have doses that other subgroups get too. The curves can be compared only there."
            )


def counts_in(group: Group, sample: Sample, data: DataRecord) -> dict[str, Any]:
    """The fields of a subgroup's `GroupCounts`, from its own sample."""
    return {
        "level": group.level,
        "n": len(sample) // sample.n_imputations,
        "n_clusters": None if data.cluster is None else int(sample.units.max()) + 1,
        "n_missing_outcomes": int((~sample.seen).sum()) // sample.n_imputations,
    }


class ByLevel(Mapping[Any, R]):
    """A result that maps each level of the covariate `by` to that subgroup's own result."""

    __slots__ = ()
    __hash__ = object.__hash__
    __eq__ = object.__eq__

    by: str
    provenance: Provenance

    def _results(self) -> Sequence[tuple[GroupCounts, R]]:
        raise NotImplementedError

    def __getitem__(self, level: Any) -> R:
        """The level may be text. A date may be of any type, or days."""
        days = text_in_days(str(level))
        for group, result in self._results():
            own = text_in_days(str(group.level))
            is_that_date = own is not None and own in (days, level)
            if is_that_date or level == group.level or str(level) == str(group.level):
                return attrs.evolve(result, provenance=self._provenance_of(group))  # type: ignore[misc]
        raise KeyError(f"{level!r} is none of the levels, {listing(map(str, self))}.")

    def __iter__(self) -> Iterator[Any]:
        return (group.level for group, _ in self._results())

    def __len__(self) -> int:
        return len(self._results())

    def _provenance_of(self, group: GroupCounts) -> Provenance:
        """The whole result's, with the subgroup's own account of the rows."""
        whole = self.provenance.data
        others = Exclusion(n_rows=whole.n - group.n, reason=f"another {quote(self.by)}")
        own = attrs.evolve(
            whole,
            n=group.n,
            n_clusters=group.n_clusters,
            n_missing_outcomes=group.n_missing_outcomes,
            exclusions=(*whole.exclusions, others),
            codings=(*whole.codings, *design.of_a_subgroup(whole)),
        )
        return attrs.evolve(self.provenance, data=own)


def _first_label(name: str, others: list[str], data: DataRecord) -> str:
    """The first category has no column. A fit that did not record its label is given one."""
    if data.first_levels:
        return data.first_levels[data.categorical.index(name)]
    return f"not {others[0]}" if len(others) == 1 else "other"


def _level(label: str) -> str | float:
    """A category that is a plain number is looked up as one."""
    number = to_number(label)
    if number is None or label not in (f"{number:g}", str(number)):
        return label
    return int(number) if number.is_integer() else number


def _check_size(group: Group, sample: Sample) -> None:
    """Refuse a subgroup with too few rows, clusters, events or doses."""
    rows = group.rows[: len(group.rows) // sample.n_imputations]
    rows = rows[sample.seen[rows]]
    outcome, units = sample.outcome[rows], len(np.unique(sample.units[rows]))
    # The rows that differ from the lowest outcome, or from the highest, if those are fewer.
    rare = min(
        np.sum(outcome > outcome.min(initial=np.inf)),
        np.sum(outcome < outcome.max(initial=-np.inf)),
    )
    if len(rows) < _LEAST_ROWS:
        problem = f"has {words.count(len(rows), 'row')} with an outcome, and needs {_LEAST_ROWS}"
    elif units < _LEAST_UNITS:
        problem = f"has {words.count(units, 'cluster')}, and needs {_LEAST_UNITS}"
    elif rare < _LEAST_EVENTS:
        which = f"all but {words.count(int(rare), 'row')}" if rare else "every row"
        problem = f"has the same outcome in {which}"
    elif not np.ptp(sample.dose[rows]):
        problem = "has only one dose"
    else:
        return
    raise DataError(
        f"The subgroup {quote(group.name)} has too little data for a curve of its own: it "
        f"{problem}. Merge it with another, or leave its rows out."
    )


def _has_shared_dose(groups: list[Group], sample: Sample) -> list[np.ndarray]:
    """For each subgroup's rows, whether their dose is within some other subgroup's range."""
    doses = [sample.dose[group.rows] for group in groups]
    return [
        np.any([(x.min() <= own) & (own <= x.max()) for x in doses if x is not own], axis=0)
        for own in doses
    ]


def _its_doses(group: Group, sample: Sample) -> str:
    """The opening of a sentence on a subgroup's doses."""
    dose = sample.dose[group.rows]
    span = words.level_span(sample.dose_levels, dose.min(), dose.max(), quote)
    return f"The subgroup {quote(group.name)} has doses from {span}"

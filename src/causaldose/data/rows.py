"""Which rows of the user's table are analyzed, with which fixed effects and clusters."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.core.component import Component
from causaldose.core.sample import Exclusion
from causaldose.data.cells import (
    Levels,
    Values,
    codes_of,
    gaps,
    to_covariate,
    to_levels,
    to_numbers,
)
from causaldose.data.factors import Factor, factors_among, to_cluster_on
from causaldose.data.outcome import Reading, read_outcome
from causaldose.data.reviews.columns import review_group_labels
from causaldose.data.reviews.rows import review_dropped, review_unpooled
from causaldose.data.reviews.times import check_timed
from causaldose.data.roles import Selection
from causaldose.data.survey import Sampling, read_subset
from causaldose.errors import DataError, OptionError
from causaldose.numerics.arrays import Floats, Ints
from causaldose.numerics.rounding import snapped
from causaldose.tables.column import Column, Mask
from causaldose.tables.text import listing, option, quote

_LARGEST = 1e150  # the square of a larger number overflows

_MOST_ROWS = 5_000_000  # a fit holds several arrays of 30 numbers a row, 1.2 GB each at this size


def parse_range(exposure_range: Any) -> tuple[float, float]:
    """Return the inclusive bounds, with an open end as an infinity."""
    if exposure_range is None:
        return -np.inf, np.inf
    problem = OptionError(
        f"{option('exposure_range')} must be two numbers, low then high, and either may be left "
        f"open with None. Got {exposure_range!r}."
    )
    if isinstance(exposure_range, str):
        raise problem
    try:
        low, high = exposure_range
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise problem from None
    if not low < high:
        raise problem
    return low, high


def range_ends(exposure_range: Any) -> tuple[float | None, ...]:
    """Return the bounds as results record them, with an open end as None."""
    return tuple(end if np.isfinite(end) else None for end in parse_range(exposure_range))


class RowFilter:
    """The rows kept so far. A row is counted under the first reason that leaves it out."""

    def __init__(self, rows: Mask) -> None:
        self.kept = rows
        self.exclusions: list[Exclusion] = []

    def leave_out(self, rows: Mask, reason: str, missing: str | None = None) -> None:
        """Leave out those of `rows` that are still kept."""
        if n_rows := int(np.count_nonzero(rows & self.kept)):
            self.exclusions.append(Exclusion(n_rows=n_rows, reason=reason, missing=missing))
            self.kept &= ~rows

    def keep(self, column: Column, marks: Floats) -> None:
        """Leave out the rows that a subset marks with 0."""
        self.leave_out(marks == 0, f"{column} false")
        if not self.kept.any():
            raise DataError(f"The subset {column} is true in no row. Mark the rows to analyze.")

    def restrict(self, column: Column, low: float, high: float) -> Mask:
        """Leave out the doses outside the range, and return their rows."""
        dose = snapped(column.values, [low, high])
        for rows, side, end in ((dose < low, "below", low), (dose > high, "above", high)):
            shown = quote(column.labels[end]) if end in column.labels else f"{end:.12g}"
            self.leave_out(rows, f"{column} {side} {shown}")
        return (dose < low) | (dose > high)

    def weigh(self, column: Column, weights: Floats) -> None:
        """Leave out zero weights and refuse negative ones."""
        negative = (weights < 0) & self.kept
        if negative.any():
            raise DataError(
                f"The weights {column} are negative in {column.places(negative)}. "
                "Sampling weights must be positive, or zero to leave a row out."
            )
        self.leave_out(weights == 0, f"zero weight in {column}")

    def require_values(
        self,
        columns: Sequence[tuple[Column, Values]],
        drop: bool,
        spared: Sequence[Column],
        adjustable: str,
    ) -> None:
        """Drop or refuse missing values, but in `spared` columns, and refuse infinite ones.

        `adjustable` says what a row may lack and still be kept, for the advice.
        """
        absent = [(column, gaps(values) & self.kept) for column, values in columns]
        absent = [(column, rows) for column, rows in absent if rows.any()]
        for column, rows in absent:
            if rows.all() or (column in spared and rows[self.kept].all()):
                raise DataError(f"{column} is missing in every row. Use another column.")
        if absent and not drop:
            raise _missing_error(absent, adjustable)
        for column, rows in absent:
            if column not in spared:
                self.leave_out(rows, f"missing {column}", missing=column.name)
        for column, values in columns:
            numbers = codes_of(values)
            rows = (np.abs(numbers) >= _LARGEST) & self.kept
            if rows.any():
                raise DataError(
                    f"{column} is infinite or too large to compute with ({numbers[rows][0]:g}) in "
                    f"{column.places(rows)}. Correct the value, or make it missing and use "
                    f"{option('missing', 'drop')}."
                )

    def account(self) -> str:
        """A clause on the rows left out, for an error that they may have caused."""
        parts = [f"{item.n_rows:,} with {item.reason}" for item in self.exclusions]
        return f" after leaving out {', '.join(parts)}" if parts else ""


@attrs.frozen(eq=False, kw_only=True)
class ChosenRows:
    """The columns as numbers and codes, for every row given, and the rows to keep.

    Attributes
    ----------
    covariates
        Those that did not become fixed effects, each with its values.
    weights
        The sampling weights times the outcome's own, such as person-time.
    places
        Where each row is in each imputation, as in `Copies`.
    dropped
        The rows that were left out for missing values.
    notes
        The warnings so far.
    """

    given: Selection
    reading: Reading
    covariates: dict[Column, Values]
    weights: Floats
    sampling: Sampling
    factors: list[Factor]
    places: Ints
    row_filter: RowFilter
    dropped: Mask
    notes: list[str]

    @property
    def predictors(self) -> dict[Column, Values]:
        """What the models see beside the dose: the covariates, and then any other exposures."""
        return self.covariates | {x: x.values for x in self.given.fellows}

    @property
    def columns(self) -> dict[str, Floats]:
        """The outcome's further numbers, and an estimand's own."""
        own = {role: x.values for role, x in self.given.estimand_columns.items()}
        return {**self.reading.response.columns, **own}


def choose_rows(
    given: Selection,
    outcome: Component[Any],
    bounds: tuple[float, float],
    missing: str,
    find_factors: bool,
) -> ChosenRows:
    """Decide on the rows, the fixed effects and the clusters, by the first of any imputations."""
    exposure = to_numbers(given.exposure, "exposure")
    weighted = None if given.weights is None else to_numbers(given.weights, "weights")
    dose, n_input = exposure.values, len(exposure.values)
    fellows = tuple(to_numbers(x, "exposure") for x in given.fellows)
    own = {role: to_numbers(x, role) for role, x in given.estimand_columns.items()}
    covariates = {column: to_covariate(column) for column in given.covariates}
    copies = given.copies()

    # The rows that the user's options leave out, and then those that the outcome does.
    row_filter = RowFilter(np.isin(np.arange(n_input), copies.places[0]))
    marks: list[tuple[Column, Values]] = []
    if counts := given.frequency_weights:
        marks.append((counts, counts.values))
        row_filter.kept &= counts.values != 0  # an empty cell is no one, so no one is left out
    sampling = Sampling.of(given, row_filter.kept.copy())
    if given.subset:
        inside = read_subset(given.subset)
        marks.append((given.subset, inside))
        row_filter.keep(given.subset, inside)
    outside = row_filter.restrict(exposure, *bounds)
    weights: Floats = np.broadcast_to(1.0, n_input)
    if weighted:
        weights = weighted.values
        row_filter.weigh(weighted, weights)
    reading = read_outcome(outcome, given.outcome_columns, row_filter.kept)
    response = reading.response
    check_timed(response, given.outcome_columns, row_filter.kept)
    for reason, rows in response.left_out.items():
        row_filter.leave_out(rows, reason)

    # Imputations may differ in what was measured, but not in the design.
    factors = [Factor(column, to_levels(column)) for column in given.fixed_effects]
    measured = [(reading.main, response.values), (exposure, dose), *covariates.items()]
    measured += [(x, x.values) for x in (*fellows, *own.values())]
    weighting: list[tuple[Column, Values]] = [(weighted, weights)] if weighted else []
    groupings = [(x.column, x.levels) for x in (*sampling.columns, *factors)]
    design = [*weighting, *groupings, *reading.further, *marks]
    copies.check(measured, design)
    copies.require_alike(
        exposure,
        outside,
        f"is within {option('exposure_range')} in some imputations only. Restrict the rows "
        "before imputing.",
    )

    # Missing values, which the `spared` columns may have.
    spared = []
    if missing == "adjust" and not reading.modelled:
        spared.append(reading.main)
    if missing == "adjust" and given.imputation is None:
        spared.extend(covariates)
    eligible = row_filter.kept.copy()
    adjustable = "covariates" if reading.modelled else "the outcome or covariates"
    row_filter.require_values(measured + design, missing != "raise", spared, adjustable)
    dropped = eligible & ~row_filter.kept

    # The clusters among the rows that are left, and the covariates that must be fixed effects.
    adjusted_for = {x.name for x in (*given.fixed_effects, *covariates)}
    sampling = sampling.settled(row_filter.kept, adjusted_for)
    if find_factors:
        automatic = factors_among(covariates, sampling.groups, row_filter.kept)
        copies.check([], [(factor.column, factor.levels) for factor in automatic])
        factors += automatic
        taken = {x for factor in automatic for x in (factor.column, *factor.indicators)}
        covariates = {x: values for x, values in covariates.items() if x not in taken}
    if factors and spared:
        _refuse_gaps(measured, factors[0], row_filter.kept)

    advice = f"{option('missing', 'adjust')} keeps rows that lack only {adjustable}."
    if factors or spared:
        advice = f"Consider imputing them yourself, for {option('imputation')}."
    compared = [*measured, *weighting, *(x for x in reading.further if x[0] is not reading.main)]
    labelled = [given.cluster, given.second_cluster, given.strata, *(x.column for x in factors)]
    notes = [
        *review_dropped(compared, dropped, row_filter.kept, sampling.groups, advice),
        *review_unpooled(given.unpooled),
        *review_group_labels([*filter(None, labelled), *reading.labelled], row_filter.kept),
    ]

    _leave_out_singletons(factors, row_filter)
    kept = row_filter.kept
    if not sampling.ways:
        numbers = [x for x in covariates.values() if not isinstance(x, Levels)]
        if unit := to_cluster_on(factors, kept, [dose, response.values, *numbers]):
            sampling = attrs.evolve(sampling, ways=(unit,)).settled(kept, {unit.column.name})
    if response.weights is not None:
        if not ((response.weights > 0) & np.isfinite(response.weights))[kept].all():
            raise outcome.broke(
                "returned weights that are not positive. Put such rows in left_out."
            )
        with np.errstate(invalid="ignore"):  # in rows that are left out
            weights = weights * response.weights
    return ChosenRows(
        given=attrs.evolve(
            given,
            outcome=reading.main,
            exposure=exposure,
            weights=weighted,
            fellows=fellows,
            estimand_columns=own,
        ),
        reading=reading,
        covariates=covariates,
        weights=weights,
        sampling=sampling,
        factors=factors,
        places=copies.places,
        row_filter=row_filter,
        dropped=dropped,
        notes=notes,
    )


def expanded(given: Selection) -> tuple[Selection, Ints | None]:
    """Each row as often as its frequency weight says, and where each came from in the table.

    Weighting would not do: a fold would then hold out all the events of a cell, and train on all
    its other rows. A row whose count is 0 or missing stays once, for `choose_rows`.
    """
    if given.frequency_weights is None:
        return given, None
    import pandas as pd

    column = to_numbers(given.frequency_weights, "frequency weights")
    counts = snapped(column.values, np.rint(column.values))
    column = attrs.evolve(column, values=counts)
    bad = (counts < 0) | (counts > np.floor(counts))
    if bad.any():
        raise DataError(
            f"The frequency weights {column} must be whole numbers from 0, but are "
            f"{counts[bad][0]:.12g} in {column.places(bad)}. Give sampling weights as "
            f"{option('weights')}."
        )
    copies = given.copies()
    copies.check([], [(column, counts)])
    times = np.fmax(counts[copies.places[0]], 1)
    total = times.sum() * len(copies.places)
    if total > _MOST_ROWS:
        raise DataError(
            f"The frequency weights {column} stand for {total:,.0f} rows, and the limit is "
            f"{_MOST_ROWS:,}. If they count a population that the rows were sampled from, give "
            f"them as {option('weights')}. Otherwise analyze a random sample, by drawing a "
            "binomial share of each count."
        )
    origin = np.repeat(np.arange(len(times)), times.astype(np.intp))
    rows = copies.places[:, origin].ravel()
    # With this index, a message still points to the row of the user's table.
    index = pd.Index(rows) if column.index is None else column.index.take(rows)
    whole = attrs.evolve(given, frequency_weights=column, ids=None)  # the copies are now in order
    return whole.map(lambda x: attrs.evolve(x, values=x.values[rows], index=index)), origin


def _missing_error(absent: list[tuple[Column, Mask]], adjustable: str) -> DataError:
    (column, rows), *others = absent
    others = [(other, where) for other, where in others if other.name != column.name]
    counts = ", ".join(f"{other} ({int(where.sum()):,})" for other, where in others[:10])
    also = f"Values are also missing in {counts}. " if others else ""
    total = int(np.logical_or.reduce([where for _, where in absent]).sum())
    incomplete = "incomplete row" if total == 1 else f"{total:,} incomplete rows"
    return DataError(
        f"{column} is missing in {column.places(rows)}. {also}Fill them in, or use "
        f"{option('missing', 'drop')} to leave out the {incomplete}. "
        f"{option('missing', 'adjust')} keeps those that lack only {adjustable}."
    )


def _refuse_gaps(columns: Sequence[tuple[Column, Values]], factor: Factor, kept: Mask) -> None:
    """Refuse to adjust for missing values: the models that do so ignore the fixed effects."""
    if names := [x.name for x, values in columns if gaps(values)[kept].any()]:
        why = f", and {factor.column} is one because {factor.reason}" if factor.reason else ""
        raise OptionError(
            f"{option('missing', 'adjust')} does not work with fixed effects{why}. Values of "
            f"{listing(names)} are missing. Use {option('missing', 'drop')}, which is valid if "
            "only the levels, the dose and the covariates decide which are. Or impute with a "
            f"model that knows the levels, for {option('imputation')}."
        )


def _leave_out_singletons(factors: Sequence[Factor], row_filter: RowFilter) -> None:
    """A level's only row is fitted exactly and says nothing. Its removal can isolate others."""
    rows = row_filter.kept.copy()
    alone = [np.zeros(len(rows), dtype=bool) for _ in factors]
    n_before = len(rows) + 1
    while rows.sum() < n_before:
        n_before = rows.sum()
        for factor, found in zip(factors, alone, strict=True):
            found |= rows & (factor.sizes(rows)[factor.levels.codes] == 1)
            rows &= ~found
    for factor, found in zip(factors, alone, strict=True):
        row_filter.leave_out(found, f"no other row in its level of {factor.column}")

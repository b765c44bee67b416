"""From the user's table or arrays to a checked sample, with its rows sorted and encoded."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.core.answers import Response
from causaldose.core.sample import Absorbed, DataRecord, Imputed, Sample
from causaldose.data import cells
from causaldose.data.case_control import review_cases, with_prevalence
from causaldose.data.cells import Event, Levels, Values, at_rows, gaps
from causaldose.data.factors import Factor, one_hot
from causaldose.data.impute import count_imputations, impute
from causaldose.data.index import RowLabels, cluster_labels
from causaldose.data.outcome import as_outcome, has_own_model, roles_of
from causaldose.data.reviews.columns import review_codes, review_covariate
from causaldose.data.reviews.groups import review_groups
from causaldose.data.reviews.restated import review_restated
from causaldose.data.reviews.rows import advice_on_counts, review_counts
from causaldose.data.reviews.times import review_accrual
from causaldose.data.roles import EXPOSURES, Roles, select
from causaldose.data.rows import ChosenRows, choose_rows, expanded, parse_range
from causaldose.errors import DataError, OptionError, warn
from causaldose.limits import MAX_COLUMNS, MAX_GRID_CELLS, MIN_ROWS
from causaldose.numerics.arrays import Floats, Ints
from causaldose.numerics.threads import Runner
from causaldose.options import check_number
from causaldose.tables.column import FILE_WARNINGS, Column
from causaldose.tables.text import option

_MOST_NAMED = 4  # exposures; a title or a sentence only counts more


@attrs.frozen(eq=False)
class Prepared:
    """The data of an analysis, checked and encoded.

    Attributes
    ----------
    sample
        The rows kept, sorted by dose, covariates, outcome, weight and cluster label. It shares
        no memory with the input. Imputations follow each other, all in the order of the first.
    record
        The columns used, the rows left out, and the warnings issued here or by `read_table`.
    labels, clusters
        The user's own labels of the rows and of the clusters, where there are any.
    """

    sample: Sample
    record: DataRecord
    labels: RowLabels | None
    clusters: tuple[str, ...]


def prepare(
    data: Any,
    roles: Roles,
    *,
    exposure_range: tuple[float | None, float | None] | None = None,
    missing: str = "raise",
    prevalence: float | None = None,
    estimand_roles: Mapping[str, Any] | None = None,
    find_factors: bool = True,
    seed: int = 0,
    run: Runner | None = None,
    check: Callable[[Sample, DataRecord], None] | None = None,
) -> Prepared:
    """Check and encode the data of an analysis.

    Parameters
    ----------
    data
        A pandas or polars frame or a mapping of columns; None when the roles hold the values.
    exposure_range, missing, prevalence
        As in `causaldose.fit`.
    estimand_roles
        An estimand's own columns.
    find_factors
        Whether a covariate that learners could not adjust for becomes a fixed effect.
    seed, run
        For the imputations.
    check
        Refuses what it must before the imputations take their time. It sees 0 in their place.

    Raises
    ------
    DataError
        If the data cannot be analyzed as given.
    OptionError
        If `missing`, `exposure_range` or `prevalence` is invalid.
    """
    if missing not in ("raise", "drop", "adjust"):
        raise OptionError(
            f"{option('missing')} must be 'raise', 'drop' or 'adjust', not {missing!r}."
        )
    bounds = parse_range(exposure_range)
    if prevalence is not None:
        prevalence = check_number("prevalence", prevalence, 0, 1, open_=True)
    outcome = as_outcome(roles.outcome, roles.person_time, data)
    selected = select(data, roles, roles_of(outcome), estimand_roles or {})
    given, origin = expanded(selected)
    find_factors = find_factors and not has_own_model(outcome) and not estimand_roles
    table = choose_rows(given, outcome, bounds, missing, find_factors)
    _check_variation(table)
    # The package finds these in `Sample.columns` by name, and would take them for the outcome's.
    taken = {"entry", "person_time", *table.reading.response.columns}
    if shared := sorted(taken & given.estimand_columns.keys()):
        raise OptionError(f"The role {shared[0]!r} is an outcome's. Give the estimand's another.")
    if prevalence is not None:
        table = with_prevalence(table, prevalence)
    sample, record = _assemble(table)
    if prevalence is None:
        record = attrs.evolve(record, warnings=(*record.warnings, *review_cases(sample, record)))
    for note in record.warnings:
        warn(note)
    record = attrs.evolve(
        record,
        prevalence=prevalence,
        n_table_rows=None if origin is None else int(origin[-1]) + 1,
        warnings=(*getattr(data, "attrs", {}).get(FILE_WARNINGS, ()), *record.warnings),
    )
    if EXPOSURES in (estimand_roles or {}):
        record = _of_exposures(record, tuple(x.name for x in (given.exposure, *given.fellows)))
    if check is not None:
        check(sample, record)
    if record.imputed:
        sample = _with_imputations(sample, table, seed, run or Runner())
    if origin is not None:
        sample = attrs.evolve(sample, rows=origin[sample.rows])
    labels = RowLabels.of(selected, sample.rows)
    return Prepared(sample, record, labels, cluster_labels(selected, sample, record.cluster))


def _of_exposures(record: DataRecord, names: tuple[str, ...]) -> DataRecord:
    """The record for an estimand that named these exposures."""
    if len(names) == 1:
        return attrs.evolve(record, exposures=names)
    phrase = f"{', '.join(names[:-1])} and {names[-1]}"
    if len(names) > _MOST_NAMED:
        phrase = f"the {len(names)} exposures"
    return attrs.evolve(record, exposures=names, exposure=phrase, exposure_label=None)


def _assemble(table: ChosenRows) -> tuple[Sample, DataRecord]:
    """Check, sort and encode the rows that are kept, with a copy for each imputation."""
    given, places, kept = table.given, table.places, table.row_filter.kept
    response, dose = table.reading.response, given.exposure.values
    numeric = [x for x, values in table.predictors.items() if not isinstance(values, Levels)]
    numeric += given.estimand_columns.values()
    numeric = [given.exposure, *numeric, *filter(None, [given.weights]), *table.reading.numeric]
    with_outcome = [given.outcome, *numeric] if cells.is_numeric(given.outcome) else numeric
    notes = [*table.notes, *review_codes(with_outcome, kept)]
    effects = tuple(factor.described(kept, dose) for factor in table.factors)
    notes.extend(_review_covariates(table))

    analyzed = np.zeros(len(kept), dtype=bool)  # the rows kept, in every imputation
    analyzed[places] = kept[places[0]]
    seen = ~np.isnan(response.values)
    outcome, event = response.values.copy(), Event()
    if response.measure is None:
        outcome[analyzed & seen], event = cells.find_event(given.outcome, outcome[analyzed & seen])
    rows = _sorted_rows(table, outcome)
    copies = places[:, rows]
    first = copies[0]
    notes.extend(table.sampling.review(first, table.row_filter.account()))

    # Until `prepare` draws them, the package's own imputations are copies of the incomplete rows.
    absent = {column: gaps(values) & kept for column, values in table.covariates.items()}
    imputed = [Imputed(name=k.name, n_rows=int(x.sum())) for k, x in absent.items() if x.any()]
    if imputed:
        copies = np.tile(first, (count_imputations([x[kept] for x in absent.values()]), 1))
    count, stacked = len(copies), copies.ravel()
    used = {
        k: x.among(analyzed) if isinstance(x, Levels) else x for k, x in table.covariates.items()
    }
    predictors = table.predictors | used
    names = _encoded_names(predictors, len(stacked))
    width = len(names) - len(given.fellows)
    _check_imputable(imputed, len(rows))
    matrix = _encode(list(predictors.values()), stacked)

    outcome, weights, observed = outcome[stacked], table.weights[stacked], seen[stacked]
    outcome[~observed] = np.nanmin(outcome)
    levels = [cells.by_first_appearance(x.levels.codes[stacked]) for x in table.factors]
    sample = Sample(
        outcome=outcome,
        dose=dose[stacked],
        covariates=np.nan_to_num(matrix) if imputed else matrix,
        weights=weights / weights.mean(),
        **table.sampling.arrays(first, count),
        fixed_effects=np.column_stack(levels) if levels else None,
        observed=None if observed.all() else observed,
        imputations=None if count == 1 else np.repeat(np.arange(count), len(rows)),
        rows=np.tile(rows, count),
        family=response.family,
        columns={name: values[stacked] for name, values in table.columns.items()},
        exposure_columns=tuple(range(width, len(names))),
        mean_range=response.bounds,
        modelled=table.reading.modelled,
        outcome_name=given.outcome.name,
        dose_name=given.exposure.name,
        covariate_names=names,
        dose_levels=cells.observed_levels(given.exposure, dose[stacked]),
        absorbed=tuple(_absorbed(given.listed, used, stacked)),
    )
    plain = event.label is None and response.measure is None
    record = DataRecord(
        outcome=given.outcome.name,
        exposure=given.exposure.name,
        **given.names() | table.sampling.described(first),
        outcome_label=given.outcome.title,
        exposure_label=given.exposure.title,
        covariates=tuple(column.name for column in used),
        categorical=tuple(x.name for x, values in used.items() if isinstance(values, Levels)),
        dates=tuple(column.name for column in used if cells.holds_dates(column)),
        encoded=names[:width],
        estimand_columns=tuple((role, x.name) for role, x in given.estimand_columns.items()),
        covariate_widths=_encoded_widths(list(used.values())),
        first_levels=tuple(x.labels[0] for x in used.values() if isinstance(x, Levels)),
        event=event.label,
        non_event=event.other,
        outcome_values=event.values,
        dose_levels=sample.dose_levels,
        outcome_levels=cells.observed_levels(given.outcome, sample.outcome) if plain else (),
        codings=(*cells.codings(with_outcome if plain else numeric, kept), *response.notes),
        measure=response.measure,
        noun=response.noun,
        censored=bool(response.censored),
        is_risk=_is_risk(response, sample.outcome, event),
        n_input=len(rows) + sum(x.n_rows for x in table.row_filter.exclusions),
        n=len(rows),
        exclusions=tuple(table.row_filter.exclusions),
        warnings=(),
        fixed_effects=effects,
        n_imputations=None if count == 1 else count,
        imputed=tuple(imputed),
        n_missing_outcomes=int(np.count_nonzero(~seen[first])),
    )
    notes.extend(review_accrual(sample, record))
    notes.extend(_review_dependence(table, sample, record, first))
    return sample, attrs.evolve(record, warnings=tuple(notes))


def _sorted_rows(table: ChosenRows, outcome: Floats) -> Ints:
    """The numbers of the rows kept, in an order that depends on their values alone."""
    places = table.places
    rows = np.flatnonzero(table.row_filter.kept[places[0]])
    factors = filter(None, [*table.sampling.ways, *table.factors, table.sampling.strata])
    keys = [*table.predictors.values(), outcome, table.weights, *(x.levels for x in factors)]
    keys += table.columns.values()
    ties = (cells.codes_of(key)[copy[rows]] for copy in places for key in keys)
    return rows[_canonical_order(table.given.exposure.values[places[0, rows]], ties)]


def _is_risk(response: Response, values: Floats, event: Event) -> bool:
    """Whether the outcome's mean is a chance."""
    if response.is_risk is not None:
        return bool(response.is_risk)
    if response.measure is None:
        return event.is_coded
    low, high = response.bounds or (values.min(), values.max())
    return bool(response.family != "poisson" and low >= 0 and high <= 1)


def _with_imputations(sample: Sample, table: ChosenRows, seed: int, run: Runner) -> Sample:
    """The sample with its missing covariates drawn anew in each copy."""
    one = slice(len(sample) // sample.n_imputations)
    rows, columns = sample.rows[one], {name: x[one] for name, x in sample.columns.items()}
    completed = impute(
        [at_rows(values, rows) for values in table.predictors.values()],
        dose=sample.dose[one],
        outcome=np.where(sample.seen[one], sample.outcome[one], np.nan),
        weights=table.weights[rows],
        time=columns.pop("person_time", None),
        further=list(columns.values()),
        clusters=None if table.sampling.groups is None else sample.units[one],
        seed=seed,
        run=run,
    )
    return attrs.evolve(sample, covariates=_encode(completed, np.arange(len(sample))))


def _check_variation(table: ChosenRows) -> None:
    """Refuse too few rows, and a dose or an outcome that is constant."""
    given, kept, account = table.given, table.row_filter.kept, table.row_filter.account()
    outcome = table.reading.response.values[kept]
    outcome = outcome[~np.isnan(outcome)]
    if len(outcome) < MIN_ROWS:
        raise DataError(
            f"Too few rows: {given.outcome} and {given.exposure} have {len(outcome)}{account}, "
            f"and at least {MIN_ROWS} are needed. Give more data"
            f"{' or leave out less' if account else ''}."
            f"{advice_on_counts(given.weights, table.weights[kept])}"
        )
    for role, column, values in (
        *(("exposure", x, x.values[kept]) for x in (given.exposure, *given.fellows)),
        ("outcome", given.outcome, outcome),
    ):
        low, high = values.min(), values.max()
        if high - low <= 4 * np.spacing(abs(high)):  # 0.1 + 0.2 and 0.3 are one value
            raise DataError(
                f"The {role} {column} is constant ({low:g} in every row){account}. "
                f"Use a column that varies{', or leave out fewer rows' if account else ''}."
            )
    for one, other in itertools.combinations([given.exposure, *given.fellows], 2):
        if np.array_equal(one.values[kept], other.values[kept]):
            raise DataError(f"The exposure {other} equals {one} in every row. List one of them.")


def _review_covariates(table: ChosenRows) -> Iterator[str]:
    """Review each one, and whether it restates the outcome or the exposure."""
    kept = table.row_filter.kept
    automatic = {x.column: x.levels for x in table.factors if x.reason}
    listed = table.covariates | automatic
    exposures = table.given.exposure, *table.given.fellows
    yield from review_restated(listed, table.reading, exposures, kept)
    for column, values in table.covariates.items():
        yield from review_covariate(column, at_rows(values, kept & ~gaps(values)))


def _check_imputable(imputed: list[Imputed], n_rows: int) -> None:
    for covariate in imputed:
        if n_rows - covariate.n_rows < MIN_ROWS:
            raise DataError(
                f"The covariate {covariate.name!r} has only {n_rows - covariate.n_rows} values, "
                f"and imputing the rest needs {MIN_ROWS}. Remove it from the covariates."
            )


def _review_dependence(
    table: ChosenRows, sample: Sample, record: DataRecord, rows: Ints
) -> Iterator[str]:
    """Warn of rows that stand for several, and of rows that stand for less than one each."""
    given = table.given
    if given.weights and not given.frequency_weights:
        yield from review_counts(given.weights, given.weights.values[rows], sample)
    groupings = [*table.factors, *one_hot(table.covariates, table.row_filter.kept)]
    groupings += [Factor(k, x) for k, x in table.covariates.items() if isinstance(x, Levels)]
    complete = [x for x in groupings if not gaps(x.levels)[rows].any()]
    codes = {x.column.name: x.levels.codes[rows] for x in complete}
    yield from review_groups(sample, record, codes)


def _encoded_names(covariates: Mapping[Column, Values], n_rows: int) -> tuple[str, ...]:
    """Name the matrix's columns, and refuse a matrix past the limits."""
    widths = _encoded_widths(list(covariates.values()))
    limit = min(MAX_COLUMNS, MAX_GRID_CELLS // n_rows)
    if sum(widths) > limit:
        raise DataError(
            f"The covariates make {sum(widths):,} columns, and the limit for {n_rows:,} rows is "
            f"{limit:,}. Use fewer covariates or merge rare levels; "
            f"{list(covariates)[np.argmax(widths)]} makes {max(widths)}."
        )
    return tuple(name for column, values in covariates.items() for name in _names(column, values))


def _names(column: Column, values: Values) -> tuple[str, ...]:
    """The names of one covariate's columns."""
    if isinstance(values, Levels):
        return tuple(f"{column.name}={values.labels[code]}" for code in _indicated(values))
    return (column.name,)


def _absorbed(
    listed: Sequence[Column], used: Mapping[Column, Values], rows: Ints
) -> Iterator[Absorbed]:
    """The listed covariates that have no columns in the matrix, at `rows`."""
    place = 0
    for column in listed:
        if column in used:
            place += len(_names(column, used[column]))
            continue
        try:
            values = at_rows(cells.to_covariate(column), rows)
        except DataError:  # a fixed effect's labels may mix numbers and text
            values = cells.to_levels(column).take(rows)
        codes = values.codes - _indicated(values).start if isinstance(values, Levels) else values
        yield Absorbed(
            place=place,
            names=_names(column, values),
            values=codes.astype(float),
            is_categorical=isinstance(values, Levels),
        )


def _encoded_widths(covariates: Sequence[Values]) -> tuple[int, ...]:
    """How many of the matrix's columns each covariate has."""
    return tuple(len(_indicated(x)) if isinstance(x, Levels) else 1 for x in covariates)


def _encode(covariates: Sequence[Values], rows: Ints) -> Floats:
    """The covariate matrix of `rows`: numbers as given, categories as indicators."""
    widths = _encoded_widths(covariates)
    matrix = np.empty((len(rows), sum(widths)))
    for values, start in zip(covariates, itertools.accumulate([0, *widths]), strict=False):
        if isinstance(values, Levels):
            codes = np.array(_indicated(values))
            matrix[:, start : start + len(codes)] = values.codes[rows, None] == codes
        else:
            matrix[:, start] = values[rows]
    return matrix


def _indicated(levels: Levels) -> range:
    """The levels that get a column: all but the first, unless it is the only one."""
    return range(1, len(levels.labels)) if len(levels.labels) > 1 else range(1)


def _canonical_order(dose: Floats, tiebreakers: Iterable[Floats | Ints]) -> Ints:
    """Sort by dose, then by each tiebreaker in turn, touching only the rows still tied."""
    order = np.argsort(dose)
    slots = np.arange(len(order))
    ranked = dose[order]
    starts = np.concatenate([[True], ranked[1:] != ranked[:-1]])  # of runs of tied rows
    # Position comes last, so that identical rows keep their order.
    for key in itertools.chain(tiebreakers, [slots]):
        tied = ~(starts & np.append(starts[1:], True))
        if not tied.any():
            break
        slots, starts = slots[tied], starts[tied]
        rows = order[slots]
        distinct, rank = np.unique(key[rows], return_inverse=True)
        combined = np.cumsum(starts) * len(distinct) + rank
        within = np.argsort(combined)
        order[slots] = rows[within]
        starts[1:] = np.diff(combined[within]) != 0
    return order

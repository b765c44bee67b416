"""The weights and the strata of a case-control sample, from the outcome's prevalence.

References
----------
van der Laan (2008), "Estimation based on case-control designs with known prevalence probability".
"""

import re
from collections.abc import Iterator

import attrs
import numpy as np

from causaldose.core.sample import DataRecord, Sample
from causaldose.data.cells import Levels, find_event
from causaldose.data.factors import Factor
from causaldose.data.rows import ChosenRows
from causaldose.errors import DataError, OptionError
from causaldose.numerics.arrays import Floats, Ints
from causaldose.tables.column import Mask
from causaldose.tables.text import option, quote

# Groups count as matched if chance would seldom make their shares of cases so alike. Fewer groups
# than these tie by chance too often.
_BY_CHANCE, _FEWEST_GROUPS = 1e-4, 5
_CONTROL = re.compile(r"(?i)(?<![a-z])(?:controls?|ctrl)(?![a-z])")
_CASE_NAME = re.compile(
    r"(?i)(?<![a-z])(?:(?:is)?case(?:control|status)?|caco|cc)(?![a-z\d]|.fatal)"
)
_LEAST_CASES = 0.09  # studies seldom draw over ten controls a case, and cohorts have "cases" too


def review_cases(sample: Sample, data: DataRecord) -> Iterator[str]:
    """Warn of an unweighted outcome whose labels or name tell of cases and controls."""
    if data.event is None or data.weights is not None:
        return
    share = np.mean(sample.outcome[sample.seen] == sample.outcome.max())
    is_named = _CASE_NAME.search(f"{data.outcome} {data.outcome_label}") and share > _LEAST_CASES
    if is_named or _CONTROL.search(f"{data.event} {data.non_event}"):
        yield (
            f"{quote(data.outcome)} seems to mark cases and controls. If the study chose how many "
            "of each, then risks and their differences and ratios are not the population's. Give "
            f"its share of cases as {option('prevalence')}, or if controls were matched, sampling "
            f"{option('weights')}. In a whole cohort, rename the outcome and its labels."
        )


def with_prevalence(table: ChosenRows, prevalence: float) -> ChosenRows:
    """Weight the cases to this share of the population, and the controls to the rest.

    The population is that of the whole table, so a subset or a range of doses is a domain of it.
    The rows kept stand in for those of their kind that were dropped for missing values.
    """
    sampling, kept, dropped = table.sampling, table.row_filter.kept, table.dropped
    is_case = _cases(table)
    _refuse_matching(table, is_case)

    def totals(rows: Mask) -> Floats:
        return np.bincount(is_case[rows], np.nan_to_num(table.weights[rows]), 2).astype(float)

    known = np.isfinite(table.reading.response.values)
    shares = np.array([1 - prevalence, prevalence]) / totals(sampling.drawn & known)
    shares *= 1 + totals(dropped & known) / totals(kept)
    if not sampling.columns:  # each kind was sampled in a fixed number
        kinds = Factor(table.given.outcome, Levels(is_case, ("controls", "cases")))
        sampling = attrs.evolve(sampling, strata=kinds, drawn=sampling.drawn & ~dropped)
    return attrs.evolve(table, weights=table.weights * shares[is_case], sampling=sampling)


def _cases(table: ChosenRows) -> Ints:
    """1 for a case and 0 for any other row. Refuse an outcome that does not tell which each is."""
    column, response = table.given.outcome, table.reading.response
    values, drawn = response.values, table.sampling.drawn
    known = drawn & ~np.isnan(values)
    coded, event = find_event(column, values[known])
    if response.measure is not None or not event.is_coded:
        raise OptionError(
            f"{option('prevalence')} needs an outcome that only marks cases and controls, as 1 and "
            f"0 or by two labels, and {column} is not one. For any other outcome, give the inverse "
            f"of each row's chance of being sampled as {option('weights')}."
        )
    for source, usable in ((column, known), (table.given.weights, table.weights >= 0)):
        if source and (unknown := drawn & ~usable & ~table.dropped).any():
            raise DataError(
                f"{option('prevalence')} counts the cases and the controls in the whole table, but "
                f"{source} has no usable value in {source.places(unknown)}. Remove those rows."
            )
    problem = f"differs between imputations, so {option('prevalence')} cannot count the cases."
    table.given.copies().require_alike(column, values, problem)
    return np.where(values == values[known][coded.argmax()], 1, 0)


def _refuse_matching(table: ChosenRows, is_case: Ints) -> None:
    """Matched controls resemble the cases, so no prevalence makes them stand for the population."""
    from scipy.special import chdtr

    advice = (
        "Matched controls are not a random sample of those without the outcome. Use conditional "
        "logistic regression, or give the inverse of each row's chance of being sampled as "
        f"{option('weights')}, with the matching variables as covariates and no sets."
    )
    if table.factors:
        raise OptionError(
            f"{option('prevalence')} does not work with fixed effects, such as those of "
            f"{table.factors[0].column}. If its levels are a few large groups, make it a "
            f"categorical covariate. Or are they matched sets? {advice}"
        )
    if table.given.weights is not None:  # they may undo the matching
        return
    kept = table.row_filter.kept
    share = is_case[kept].mean()
    for groups in table.sampling.columns:
        codes = np.unique(groups.levels.codes[kept], return_inverse=True)[1]
        sizes, cases = np.bincount(codes), np.bincount(codes, is_case[kept])
        pearson = np.sum((cases - share * sizes) ** 2 / (share * (1 - share) * sizes))
        if len(sizes) >= _FEWEST_GROUPS and chdtr(len(sizes) - 1, pearson) < _BY_CHANCE:
            raise DataError(
                f"The groups of {groups.column} look like matched sets: their shares of cases are "
                f"more alike than chance allows, so {option('prevalence')} does not apply. {advice}"
            )

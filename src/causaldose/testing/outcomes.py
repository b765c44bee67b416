"""Checks of outcomes. An outcome's optional `example(signal, rng)` supplies their columns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from causaldose.api.fit import Fit, state_of
from causaldose.core.sample import Bools
from causaldose.data.outcome import read_outcome, roles_of
from causaldose.data.roles import Roles, select
from causaldose.plugin import Component, DataError, Floats, Response, Sample, center, mean
from causaldose.testing import common, samples
from causaldose.testing.common import MARGIN, only_if, require

if TYPE_CHECKING:
    import pandas as pd

_ROWS = 400


def runs_in_an_analysis(outcome: Component[Any]) -> None:
    """It gives a test, a band and an estimate that can be shown."""
    _read(outcome, _table(outcome))
    fit = _fit(outcome, samples.confounded(_ROWS))
    fit.test(n_resamples=99).summary()
    fit.band(n_resamples=99, at=[-1.0, 1.0]).summary()
    fit.estimate("causaldose:slope").summary()


def is_repeatable(outcome: Component[Any]) -> None:
    """The same columns give the same numbers."""
    table = _table(outcome)
    first, again = (_numbers(_read(outcome, table)) for _ in range(2))
    require(
        np.array_equal(first, again, equal_nan=True),
        "Two readings of the same columns differ.",
        "Use no randomness in read, and keep no state between calls.",
    )


def ignores_the_order_of_the_rows(outcome: Component[Any]) -> None:
    """Each row gets the same numbers, and the outcome the same words, in any order of the rows."""
    table = _table(outcome)
    first = _read(outcome, table)
    for order in (np.arange(_ROWS)[::-1], np.random.default_rng(0).permutation(_ROWS)):
        other = _read(outcome, table.iloc[order])
        require(
            _alike(_numbers(first)[order], _numbers(other)).all()
            and (first.measure, first.bounds) == (other.measure, other.bounds),
            "Its answer changes when the rows are shuffled.",
            "Do not sort, break ties by position, or take a reference from the first row.",
        )


def keeps_missing_cells_missing(outcome: Component[Any]) -> None:
    """A row with a missing cell comes back as NaN or is left out, unless the cell is not needed."""
    table, blank = _table(outcome), np.arange(_ROWS) % 5 == 0
    whole = _numbers(_read(outcome, table))
    for name in table:
        with common.given(f"missing cells in {name!r}"):
            found = _read(outcome, table.assign(**{name: table[name].mask(blank)}))
            guessed = blank & _usable(found) & ~_alike(whole, _numbers(found))
            require(
                not guessed.any(),
                f"It made up numbers for {guessed.sum()} of those {blank.sum()} rows.",
                "A comparison with NaN is False. Restore it: np.where(np.isnan(x), np.nan, ...).",
            )


def bounds_and_family_are_true(outcome: Component[Any]) -> None:
    """Means of its values lie within its `bounds`, and the values suit its `family`."""
    signal = _signal(samples.confounded(_ROWS))
    found = _read(outcome, _table(outcome, signal))
    usable = _usable(found)
    values = found.values[usable]
    weights = np.ones(len(values)) if found.weights is None else found.weights[usable]
    suits = {"binomial": np.isin(values, (0, 1)), "poisson": values >= 0}
    require(
        np.all(suits.get(found.family, True)),
        f"Its values run from {values.min():.3g} to {values.max():.3g}, with the family "
        f"{found.family!r}.",
        'Use "binomial" only for 0 and 1, and "poisson" only where none is negative.',
    )
    low, high = found.bounds or (-np.inf, np.inf)
    for rows in np.array_split(np.argsort(signal[usable]), 4):
        average = float(mean(values[rows], weights[rows]))
        slack = MARGIN * values[rows].std() / np.sqrt(len(rows)) + 1e-9 * abs(average)
        require(
            low - slack <= average <= high + slack,
            f"A quarter of the rows has the mean {average:.3g}, outside {low:g} to {high:g}.",
            "Bands are cut at the bounds, so give only those that no mean can pass.",
        )


def says_what_it_measures(outcome: Component[Any]) -> None:
    """It has a `measure` unless it gives a column's own numbers, and its words can be shown."""
    found = _read(outcome, _table(outcome))
    require(
        not isinstance(found.notes, str) and all(isinstance(x, str) for x in found.notes),
        f"Its notes are {found.notes!r}.",
        "Give a list of sentences.",
    )
    measure = (found.measure or "").replace("{outcome}", "")
    common.require_filled(
        " ".join([measure, found.noun or "", *found.notes]),
        "Only the measure's {outcome} is filled in. Use an f-string for anything else.",
    )


def model_is_cross_fitted(outcome: Component[Any]) -> None:
    """A row's regression comes from models that never saw its outcome."""
    only_if(hasattr(outcome.value, "model"), "It has no model.")
    # With a covariate for every four rows, even least squares learns its rows' noise.
    noise = np.random.default_rng(1).standard_normal((_ROWS, _ROWS // 4))
    sample = attrs.evolve(samples.confounded(_ROWS), covariates=noise)
    (store,) = state_of(_fit(outcome, sample, np.zeros(_ROWS))).stores()
    score = _association(store.regression(store.sample.dose), store.given.outcome, store.sample)
    require(
        score < MARGIN,
        f"It predicts outcomes that are pure noise, at {score:.1f} standard errors above chance.",
        "Use regressions.regress, or fit once for each pair of regressions.splits.",
    )


def model_fits_its_outcome(outcome: Component[Any]) -> None:
    """The model's residuals have a mean of 0, and no trend in the dose."""
    only_if(hasattr(outcome.value, "model"), "It has no model.")
    (store,) = state_of(_fit(outcome, samples.confounded(1_000))).stores()
    sample = store.sample
    residual = sample.outcome - store.regression(sample.dose)
    scores = {
        "mean": _z_score(residual, sample),
        "trend": _association(residual, sample.dose, sample),
    }
    for name, score in scores.items():
        require(
            abs(score) < MARGIN,
            f"Their {name} is {score:.1f} standard errors from 0.",
            "Give the regression of Modelled.outcome, or else of the values, in the same units and "
            "at each of regressions.grid.doses.",
        )


def runs_under_every_design(outcome: Component[Any]) -> None:
    """It works under each design, or is refused by the design's name."""
    common.under_designs(
        lambda sample: _fit(outcome, sample).test(n_resamples=99),
        samples.designs(samples.confounded(_ROWS)),
        by_name=True,
    )


def _signal(sample: Sample) -> Floats:
    """About standard normal, and linear in the dose and a confounder. Imputations share it."""
    first = sample.dependence.copies[0]
    return np.asarray(0.7 * (sample.dose - 0.5 * sample.covariates[:, 0])[first])


def _table(outcome: Component[Any], signal: Floats | None = None) -> "pd.DataFrame":
    """The example's columns under their names. By default: counts, then positive numbers."""
    import pandas as pd

    if signal is None:
        signal = _signal(samples.confounded(_ROWS))
    names, rng, n = roles_of(outcome), np.random.default_rng(2), len(signal)
    require(
        all(isinstance(name, str) for name in names.values()),
        "It was given values for a column.",
        "The checks bring their own data, so give it the columns' names.",
    )
    if hasattr(outcome.value, "example"):
        columns = outcome.call(outcome.value.example, signal.copy(), rng)
    else:
        columns = {role: rng.uniform(1, 10, n) for role in names}
        columns[next(iter(names))] = 1.0 + rng.poisson(np.maximum(5 + 1.5 * signal, 0))
    require(
        isinstance(columns, Mapping) and all(np.shape(columns.get(x, ())) == (n,) for x in names),
        f"example(signal, rng) did not return {n} values for each of {list(names)}.",
        "Return a dict by role, with one value for each entry of signal.",
    )
    return pd.DataFrame({name: columns[role] for role, name in names.items()})


def _read(outcome: Component[Any], table: "pd.DataFrame") -> Response:
    n = len(table)
    table = table.reset_index(drop=True)
    roles = Roles(outcome=outcome, exposure=np.arange(float(n)))
    given = select(table, roles, roles_of(outcome), {})
    try:
        return read_outcome(outcome, given.outcome_columns, np.ones(n, dtype=bool)).response
    except DataError as error:
        if not hasattr(outcome.value, "example"):
            error.add_note("Given stand-in columns, since it has no example(signal, rng)")
        raise


def _fit(outcome: Component[Any], sample: Sample, signal: Floats | None = None) -> Fit:
    table = _table(outcome, _signal(sample) if signal is None else signal)
    stacked = table.iloc[sample.rows].reset_index(drop=True)
    return common.quick_fit(sample, data=stacked, outcome=outcome, missing="drop")


def _numbers(found: Response) -> Floats:
    """All that a response says of each row, shape (n, any)."""
    weights = np.ones(len(found.values)) if found.weights is None else found.weights
    return np.column_stack([found.values, weights, *found.columns.values(), _usable(found)])


def _usable(found: Response) -> Bools:
    gaps = [np.isnan(x) for x in (found.values, *found.columns.values())]
    return np.asarray(~np.any([*gaps, *found.left_out.values()], axis=0))


def _alike(first: Floats, second: Floats) -> Bools:
    return np.asarray(np.isclose(first, second, equal_nan=True).all(axis=1))


def _association(first: Floats, second: Floats, sample: Sample) -> float:
    """Their covariance, in standard errors."""
    return _z_score(center(first, sample.weights) * center(second, sample.weights), sample)


def _z_score(values: Floats, sample: Sample) -> float:
    """The weighted mean, in the standard errors that it would have if its expectation were 0."""
    terms = sample.weights * values
    return float(terms.sum() / (np.linalg.norm(terms) or 1))


CHECKS = common.checks_in(__name__)

"""Calling a user's rule on the rows and columns as the user gave them.

A sample's rows are sorted, and may be repeated or belong to one subgroup. Its columns lack those
that became fixed effects, or that a benchmark left out. The rule sees none of that.
"""

import contextlib
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from causaldose.plugin import Floats, Ints, OptionError, Sample

Rule = Callable[[Floats, Floats], ArrayLike]

_MOST_NAMED = 20
_MOST_CELLS = 100_000_000  # 800 MB


def by_function(function: Rule, sample: Sample) -> Floats:
    """The new dose of each row of one complete data set."""
    whole, places = sample.whole or (sample, np.arange(len(sample)))
    rows = np.arange(len(whole))
    if whole.imputations is not None:
        rows = np.flatnonzero(whole.imputations == whole.imputations[places[0]])
    _, firsts, owners = np.unique(whole.rows[rows], return_index=True, return_inverse=True)
    shown, moved = rows[firsts], np.full(len(whole), np.nan)
    if len(shown) < len(rows):
        # With frequency weights a rule gets every person, so that a median is theirs. One that
        # reads the table's own column cannot take so many, and gets each row once.
        people = rows[np.argsort(owners, kind="stable")]
        with contextlib.suppress(OptionError):
            moved[people] = _called(function, whole, people)
            return moved[places]
    # One pass does it, unless the copies that a frequency weight made were imputed differently.
    while len(rows):
        shown[owners] = rows
        answers = _called(function, whole, shown)
        alike = (whole.covariates[rows] == whole.covariates[shown[owners]]).all(axis=1)
        moved[rows[alike]] = answers[owners[alike]]
        rows, owners = rows[~alike], owners[~alike]
    return moved[places]


def _called(function: Rule, sample: Sample, rows: Ints) -> Floats:
    """The function's answer for these rows, checked."""
    covariates, names = _as_listed(sample, rows)
    advice = (
        f"It must take the doses and the covariates' array, whose columns are "
        f"{names[:_MOST_NAMED]}, and return one finite dose for each row. It gets the "
        f"{len(rows):,} rows of fit.rows(), so take any column of your own at those rows."
    )
    try:
        found = function(sample.dose[rows], covariates)
        moved = np.broadcast_to(np.asarray(found, dtype=float), rows.shape)
    except Exception as error:
        raise OptionError(f"The shift's function failed: {error}. {advice}") from error
    if not np.isfinite(moved).all():
        raise OptionError(f"The shift's function returned NaN or infinity. {advice}")
    return moved


def _as_listed(sample: Sample, rows: Ints) -> tuple[Floats, list[str]]:
    """The covariates of these rows and their names, with the absorbed ones back in their places."""
    covariates, names = sample.covariates[rows], list(sample.covariate_names)
    for one in reversed(sample.absorbed):
        if len(rows) * len(one.names) > _MOST_CELLS:
            raise OptionError(
                f"A shift's function would get {len(one.names):,} indicators such as "
                f"{one.names[0]!r}, which are too many to hold. Give that column only as "
                "fixed_effects=, and not among the covariates."
            )
        columns = one.values[rows, None]
        if one.is_categorical:
            columns = columns == np.arange(len(one.names))
        covariates = np.hstack([covariates[:, : one.place], columns, covariates[:, one.place :]])
        names[one.place : one.place] = one.names
    return covariates, names

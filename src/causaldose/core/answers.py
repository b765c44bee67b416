"""What estimands and outcomes return."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.core.sample import Bools, Family, Sample
from causaldose.numerics.arrays import Floats


@attrs.frozen(eq=False, kw_only=True)
class Quantities:
    """An estimand's answer, for K numbers. With one number, the last axis may be left out.

    Each interval is the estimate plus or minus a multiple of its standard error, so report any
    other interval or test in `details` and `notes`. Several numbers are drawn as a forest plot, or
    as a curve if they have `at`. The user gets floats for one number without `at`, and otherwise
    arrays.

    Attributes
    ----------
    estimate
        Shape (K,).
    influence
        Each row's influence values, shape (n, K): the estimate's error is their weighted mean. The
        engine centers them, and applies the weights, clusters, strata and imputations. So do not
        multiply them by the weights, or divide them by n.
    description
        What is estimated, as a phrase such as "the change in the {mean} if {dose} were doubled".
        "{mean}" becomes the outcome's own words, such as "mean weight", and "{dose}" its name.
    units
        What the numbers measure, for a plot's axis, such as "change in the {mean} per unit".
    assumptions
        All that a causal reading assumes: for each short name, such as "Exclusion", a sentence or
        two. They take the place of the usual ones, such as no unmeasured confounding, so list
        consistency and no interference too. The design's own, such as values missing at random, are
        added. If there are none, the result states the usual ones; or, for an estimand with
        `columns`, that it stated none.
    names
        A label for each number. By default its place in `at`, or else its number.
    at, axis
        If the numbers lie along a curve: the place of each, and the axis's label.
    allowance
        A standard deviation for bias that the influence values do not count, shape (K,). Its
        square is added to the variance.
    freedom
        The degrees of freedom of the t distribution. By default those of the clusters.
    weights, residuals
        For sensitivity bounds: alpha, shape (n, K), and the outcome's residuals, shape (n,). To
        first order the estimate depends on the outcomes through the mean of their product. Leave
        out any part that confounding cannot bias. `Fit.sensitivity` needs both, and one number.
    mapped_weights
        m(alpha), shape (n, K), where m is the estimand's linear map. It makes the bounds less
        sensitive to errors in alpha.
    sample
        The sample that the arrays belong to, if it has fewer rows or other weights than that of
        the regressions.
    notes
        Sentences for the summary. These, `units`, `assumptions` and `axis` take the same two
        placeholders. With imputations, results show the first one's notes.
    amounts
        Numbers in the outcome's units, which a note quotes as "{name}". `per` rescales them.
    details
        Anything to report, as JSON-ready values. With imputations, results show the first one's.
    """

    estimate: Floats
    influence: Floats
    description: str = ""
    units: str = ""
    assumptions: Mapping[str, str] = attrs.field(factory=dict)
    names: Sequence[str] = ()
    at: Sequence[float] = ()
    axis: str = ""
    allowance: Floats | float = 0.0
    freedom: Floats | float = np.inf
    weights: Floats | None = None
    residuals: Floats | None = None
    mapped_weights: Floats | None = None
    sample: Sample | None = None
    notes: Sequence[str] = ()
    amounts: Mapping[str, float] = attrs.field(factory=dict)
    details: Mapping[str, Any] = attrs.field(factory=dict)


class FilledNote(str):
    """A note with its numbers written in, which keeps them so that `per` can rescale them.

    Attributes
    ----------
    wording, amounts
        The note with a "{name}" in place of each number, and the numbers, as in `Quantities`.
    """

    wording: str
    amounts: Mapping[str, float]


@attrs.frozen(eq=False, kw_only=True)
class Response:
    """An outcome as numbers. Each array has one entry for every row of the user's table.

    Attributes
    ----------
    values
        Y, whose mean the curve is, and NaN where it is missing. An outcome with a `model` gives a
        rough version here, such as whether the event was seen, to balance the folds by.
    measure
        What the curve measures, such as "risk of {outcome} by day 365". "{outcome}" becomes the
        name of the first column. Leave it out only if `values` are that column's own numbers.
    noun
        The same in a word or two, such as "risk".
    family
        As in `Sample`. Two values are always shown to the learners as "binomial".
    weights
        What multiplies the sampling weights, such as person-time.
    bounds
        The least and the greatest value that a mean of Y can take; either may be infinite. By
        default they are the two values of a binary outcome, or 0 and infinity if none is negative.
    columns
        More numbers by name, which `Sample.columns` carries to the outcome's `model`. A row with a
        NaN in one is incomplete. Use a column's role as its name, so that messages can name it.
    left_out
        Rows that cannot be analyzed, by a reason such as "no time at risk".
    notes
        Sentences for the summary's account of the data, such as how the event was coded.
    censored
        Whether Y comes from a censored time to an event. `columns` then has "time", and "event",
        which is 1 for the event of interest, 0 for censoring and 2 for a competing event.
    is_risk
        Whether the mean of Y is a chance, so that it can be shown per 1,000. By default it is one
        if there is a `measure`, Y is no rate, and `bounds`, or else `values`, lie within 0 and 1.

    Examples
    --------
    >>> import numpy as np
    >>> pressure = np.array([128.0, 152.0, np.nan])
    >>> response = Response(
    ...     values=np.where(np.isnan(pressure), np.nan, pressure >= 140),
    ...     measure="risk that {outcome} is 140 or more",
    ...     noun="risk",
    ...     is_risk=True,
    ... )
    >>> response.values.tolist()
    [0.0, 1.0, nan]
    """

    values: Floats
    measure: str | None = None
    noun: str | None = None
    family: Family = "gaussian"
    weights: Floats | None = None
    bounds: tuple[float, float] | None = None
    columns: Mapping[str, Floats] = attrs.field(factory=dict)
    left_out: Mapping[str, Bools] = attrs.field(factory=dict)
    notes: Sequence[str] = ()
    censored: bool = False
    is_risk: bool | None = None


@attrs.frozen(kw_only=True)
class Exhibit:
    """A small table that an outcome adds to the diagnostics and the report.

    Attributes
    ----------
    name
        The `kind` by which `Diagnostics.to_frame` and `Diagnostics.plot` find it.
    title, text
        Its heading, and what to make of it.
    columns
        Finite numbers or text, by heading.
    y_label
        If it is given, the other columns are drawn as lines against the first, on this axis.

    Examples
    --------
    >>> exhibit = Exhibit(
    ...     name="visits",
    ...     title="Visits kept",
    ...     text="Few visits in the last year call for an earlier horizon.",
    ...     columns={"Year": (1, 2, 3), "Visits": (410, 362, 95)},
    ... )
    >>> list(exhibit.columns)
    ['Year', 'Visits']
    """

    name: str
    title: str
    text: str
    columns: dict[str, tuple[float | str, ...]]
    y_label: str | None = None


@attrs.frozen(eq=False, kw_only=True)
class Modelled:
    """An outcome's cross-fitted model, for the n rows of a sample and the G doses of its grid.

    Attributes
    ----------
    regression
        Q(a, w), the mean of Y, shape (n, G).
    outcome
        What replaces `sample.outcome`: any values whose regression is Q, shape (n,).
    weights
        What multiplies `sample.weights`, if the rows must stand for another population.
    chance
        Where `sample.observed` is set: the chance that the outcome is seen, shape (n, G). A row's
        residual then counts by 1 over its chance, or else not at all.
    exhibits
        Tables and plots for the diagnostics.
    details
        Anything to report, as JSON-ready values.

    Examples
    --------
    The simplest `model` of an outcome regresses its values as they are.

    >>> def model(self, regressions):
    ...     outcome = regressions.sample.outcome
    ...     return Modelled(regression=regressions.regress(outcome, dose="grid", name="outcome"))
    """

    regression: Floats
    outcome: Floats | None = None
    weights: Floats | None = None
    chance: Floats | None = None
    exhibits: Sequence[Exhibit] = ()
    details: Mapping[str, Any] = attrs.field(factory=dict)

"""The checked arrays that an analysis starts from, and the record of where they came from."""

from collections.abc import Callable, Mapping
from typing import Literal

import attrs
import numpy as np
from attrs.converters import optional
from numpy.typing import ArrayLike, NDArray

from causaldose.core.dependence import Dependence
from causaldose.numerics.arrays import Floats, Ints, frozen_floats, frozen_ints

Family = Literal["gaussian", "binomial", "poisson"]
Bools = NDArray[np.bool_]
_HAS_DESIGN: dict[str, Callable[["Sample"], object]] = {
    "weights": lambda sample: np.ptp(sample.weights) > 0,
    "clusters": lambda sample: sample.units.max() + 1 < len(sample) // sample.n_imputations,
    "strata": lambda sample: sample.strata is not None,
    "imputations": lambda sample: sample.imputations is not None,
    "fixed effects": lambda sample: sample.fixed_effects is not None,
    "missing outcomes": lambda sample: not sample.seen.all(),
    "person-time": lambda sample: sample.family == "poisson",
    "two-way clusters": lambda sample: sample.second_clusters is not None,
    "modelled outcomes": lambda sample: sample.modelled,
}
DESIGNS = tuple(_HAS_DESIGN)


def _frozen_bools(values: ArrayLike) -> Bools:
    array = np.array(values, dtype=bool)
    array.flags.writeable = False
    return array


def _frozen_columns(columns: Mapping[str, ArrayLike]) -> Mapping[str, Floats]:
    return {name: frozen_floats(values) for name, values in columns.items()}


@attrs.frozen(kw_only=True)
class Level:
    """An observed value, as the number that was analyzed and the label that is shown."""

    value: float
    label: str


@attrs.frozen(eq=False, kw_only=True)
class Absorbed:
    """A covariate that the user listed, and that a fixed effect took the place of.

    Attributes
    ----------
    place
        How many columns of `Sample.covariates` come before it.
    names
        Those of the columns that it would have had.
    values
        Each row's number, shape (n,). For categories, which of those columns is 1, or -1 for none.
    """

    place: int
    names: tuple[str, ...]
    values: Floats
    is_categorical: bool


@attrs.frozen(eq=False, kw_only=True)
class Sample:
    """Finite, read-only arrays with one entry a row, in the user's units.

    The rows are not in the user's order. Take every mean with `weights`. For a variance, give
    centered influence values to `dependence.covariance`, and to `dependence.freedom` for its
    degrees of freedom. Both allow for weights, clusters, strata and imputations, so a component
    seldom needs to ask which design it has. Use `units` for folds but not for variances, because
    units are not independent under two-way clustering.

    Attributes
    ----------
    outcome
        Y, shape (n,).
    dose
        A, shape (n,).
    covariates
        W, shape (n, q), with categories as indicator columns. q may be 0.
    weights
        Positive sampling weights with mean 1, shape (n,).
    clusters
        Each row's cluster, numbered from 0, or None for independent rows.
    fixed_effects
        Each row's level of each of F factors, shape (n, F), or None. They are not among the
        covariates: the package removes their effects itself.
    observed
        Whether each row's outcome was seen, or None if all were. The others have a filler for an
        outcome and a ratio of 0, and must give no residual to anything.
    imputations
        Each row's imputed data set, numbered from 0, or None. The sets are stacked, and the
        copies of a row share their cluster, so `clusters` is never None then.
    strata
        Each row's stratum of a survey, numbered from 0, or None. Units are nested in strata.
    rows
        Each row's position in the user's table. The package sorts rows, so that their order
        cannot change a result. The copies of an imputed row have one position.
    family
        What a learner should model: "gaussian" for any real outcome, "binomial" for one of
        0 and 1, "poisson" for a nonnegative one on the log scale.
    outcome_name, dose_name, covariate_names
        The columns' names, such as "age" or "race=2". Covariates that have none, or not one
        each, are "w0", "w1" and so on.
    columns
        The outcome's further numbers by name, such as a time of follow-up, and an estimand's own
        columns by role, such as an instrument. Each has shape (n,).
    exposure_columns
        For an estimand of several exposures: which columns of `covariates` hold the second, the
        third and so on. The first is `dose`.
    mean_range
        The outcome's own `bounds`, if it declares any.
    modelled
        Whether the outcome has a model of its own, which turns it into a pseudo-outcome.
    second_clusters
        Each row's cluster in a second grouping that crosses `clusters`, or None.
    stratum_sizes
        Where the rows are a domain of a survey: how many units each row's stratum has in the whole
        design, shape (n,). Otherwise None.
    auxiliary
        Whether `outcome` holds other values, such as the dose, that the outcome learner is lent to
        predict. What the user told the learner about the outcome does not apply then.
    dose_levels
        The observed doses, each with its `value` and its `label`, where they have labels.
    absorbed, whole
        What a user's rule must see besides: the covariates that became fixed effects; and, for a
        refit to some rows or columns, the fit's own sample with these rows' places in it.

    Examples
    --------
    >>> sample = Sample(
    ...     outcome=[0, 1, 1, 0],
    ...     dose=[1.0, 2.0, 3.0, 4.0],
    ...     covariates=np.empty((4, 0)),
    ...     clusters=[0, 0, 1, 1],
    ... )
    >>> sample.bounds, sorted(sample.designs)
    ((0.0, 1.0), ['clusters'])
    >>> sample.take(np.array([2, 3])).units.tolist()
    [0, 0]
    """

    outcome: Floats = attrs.field(converter=frozen_floats)
    dose: Floats = attrs.field(converter=frozen_floats)
    covariates: Floats = attrs.field(converter=frozen_floats)
    weights: Floats = attrs.field(converter=frozen_floats)
    clusters: Ints | None = attrs.field(default=None, converter=optional(frozen_ints))
    fixed_effects: Ints | None = attrs.field(default=None, converter=optional(frozen_ints))
    observed: Bools | None = attrs.field(default=None, converter=optional(_frozen_bools))
    imputations: Ints | None = attrs.field(default=None, converter=optional(frozen_ints))
    strata: Ints | None = attrs.field(default=None, converter=optional(frozen_ints))
    rows: Ints = attrs.field(converter=frozen_ints)
    family: Family = "gaussian"
    outcome_name: str = "outcome"
    dose_name: str = "dose"
    covariate_names: tuple[str, ...] = ()
    columns: Mapping[str, Floats] = attrs.field(factory=dict, converter=_frozen_columns)
    mean_range: tuple[float, float] | None = None
    modelled: bool = False
    second_clusters: Ints | None = attrs.field(default=None, converter=optional(frozen_ints))
    stratum_sizes: Ints | None = attrs.field(default=None, converter=optional(frozen_ints))
    auxiliary: bool = False
    dose_levels: tuple[Level, ...] = ()
    exposure_columns: tuple[int, ...] = ()
    absorbed: tuple[Absorbed, ...] = attrs.field(default=(), repr=False)
    whole: "tuple[Sample, Ints] | None" = attrs.field(
        default=None, repr=False, metadata={"saved": False}
    )

    @weights.default
    def _equal_weights(self) -> Floats:
        return np.ones(len(self.outcome))

    @rows.default
    def _rows_in_order(self) -> Ints:
        return np.arange(len(self.outcome))

    def __attrs_post_init__(self) -> None:
        # `attrs.evolve(sample, covariates=...)` may change their number, and leave stale names.
        width = self.covariates.shape[1] if self.covariates.ndim == 2 else 0
        if len(self.covariate_names) != width:
            object.__setattr__(self, "covariate_names", tuple(f"w{j}" for j in range(width)))

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def dependence(self) -> Dependence:
        """The weights, clusters, strata and imputations, as the rule for variances."""
        return Dependence(
            weights=self.weights,
            clusters=self.clusters,
            strata=self.strata,
            imputations=self.imputations,
            second_clusters=self.second_clusters,
            stratum_sizes=self.stratum_sizes,
        )

    @property
    def units(self) -> Ints:
        """Each row's unit, numbered from 0: its cluster, or else the row itself.

        With two-way clusters it is the one of which there are more. Take variances from `by_unit`.
        """
        return self.dependence.units

    @property
    def seen(self) -> Bools:
        """Whether each row has an outcome, shape (n,)."""
        return np.ones(len(self), dtype=bool) if self.observed is None else self.observed

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value that a mean of the outcome can take."""
        if self.mean_range is not None:
            return self.mean_range
        low, high = float(self.outcome.min()), float(self.outcome.max())
        if ((self.outcome == low) | (self.outcome == high)).all():
            return low, high
        return (0.0, np.inf) if low >= 0 else (-np.inf, np.inf)

    @property
    def designs(self) -> frozenset[str]:
        """The designs that the sample has, of those that a component can refuse.

        They are "weights", "clusters", "strata", "imputations", "fixed effects",
        "missing outcomes", "person-time", "two-way clusters" and "modelled outcomes".
        """
        return frozenset(name for name, has in _HAS_DESIGN.items() if has(self))

    @property
    def precision(self) -> Floats:
        """How precise each outcome is, shape (n,): a rate's person-time weight, and otherwise 1.

        Rates are averaged with these weights, because a rate from a short follow-up is very noisy.
        """
        return self.weights if self.family == "poisson" else np.ones(len(self))

    @property
    def n_imputations(self) -> int:
        """How many copies of each row there are."""
        return 1 if self.imputations is None else int(self.imputations.max()) + 1

    def take(self, index: Ints) -> "Sample":
        """Return the rows at `index`, with weights rescaled and clusters renumbered."""
        weights = self.weights[index]

        def renumbered(labels: Ints | None) -> Ints | None:
            return None if labels is None else np.unique(labels[index], return_inverse=True)[1]

        return attrs.evolve(
            self,
            outcome=self.outcome[index],
            dose=self.dose[index],
            covariates=self.covariates[index],
            weights=weights / weights.mean(),
            clusters=renumbered(self.clusters),
            fixed_effects=None if self.fixed_effects is None else self.fixed_effects[index],
            observed=None if self.observed is None else self.observed[index],
            imputations=renumbered(self.imputations),
            strata=renumbered(self.strata),
            second_clusters=renumbered(self.second_clusters),
            stratum_sizes=None if self.stratum_sizes is None else self.stratum_sizes[index],
            rows=self.rows[index],
            columns={name: values[index] for name, values in self.columns.items()},
            absorbed=tuple(attrs.evolve(x, values=x.values[index]) for x in self.absorbed),
            whole=self.whole and (self.whole[0], self.whole[1][index]),
        )


def for_refit(sample: Sample) -> Sample:
    """The sample, which now remembers itself as the `whole` when rows or columns are taken away."""
    return attrs.evolve(sample, whole=sample.whole or (sample, np.arange(len(sample))))


def described_rows(sample: Sample) -> Bools:
    """The rows that diagnostics describe: those with an outcome, in the first imputation."""
    return sample.seen & (np.arange(len(sample)) < len(sample) // sample.n_imputations)


@attrs.frozen(kw_only=True)
class Exclusion:
    """Rows left out of the analysis for one reason.

    Attributes
    ----------
    n_rows
        How many. A row is counted under the first reason that applies.
    reason
        Why, as a phrase such as "missing 'age'".
    missing
        The name of the column whose missing values left them out, or None for any other reason.
    """

    n_rows: int
    reason: str
    missing: str | None = None


@attrs.frozen(kw_only=True)
class FixedEffect:
    """A column each of whose levels has an intercept of its own.

    Attributes
    ----------
    name, n_levels
        The column, and its levels among the rows analyzed.
    n_constant_dose
        Rows in levels whose dose never varies. They say nothing of the dose's effect.
    reason
        Why a covariate was treated so, or None if the user asked.
    indicators
        The covariates that spell it, if it came as one column a level.
    """

    name: str
    n_levels: int
    n_constant_dose: int
    reason: str | None
    indicators: tuple[str, ...] = ()


@attrs.frozen(kw_only=True)
class Imputed:
    """A covariate, and in how many of the rows analyzed it was missing."""

    name: str
    n_rows: int


@attrs.frozen(kw_only=True)
class DataRecord:
    """What the analysis took from the user's table.

    Attributes
    ----------
    outcome, exposure, weights, cluster
        Column names; the last two are None when not used.
    outcome_label, exposure_label
        The variable labels that the file gave those columns, or None.
    covariates
        The covariates' column names, as in the table.
    categorical
        Those among them that were treated as categories.
    encoded
        The name of each column of `Sample.covariates`, such as "age" or "race=2".
    event, non_event
        For an outcome with two values, the label or number of each; else None.
    outcome_values
        Those values, where they are plain numbers other than 0 and 1 and so keep their units.
    dose_levels, outcome_levels
        The observed doses, and the values of an outcome with more than two, where they have labels.
    codings
        A sentence for each column whose labels or dates were used as numbers.
    n_input, n
        Rows given and rows analyzed.
    n_clusters
        Clusters among the rows analyzed, or None.
    exclusions
        The rows left out, by reason.
    warnings
        What the user was warned of about the data.
    fixed_effects
        The factors whose effects were removed. They are not among `covariates`.
    person_time
        The column of time at risk, or None. With it the outcome is a rate.
    strata, n_strata
        The column of a survey's strata and their number, or None.
    imputation, n_imputations
        The column that numbers the user's imputations, or None; and how many were pooled, or None.
        Every count of rows is that of one imputation.
    imputed
        The covariates that the package imputed.
    first_levels
        For each of `categorical`, the label that has no column of its own.
    n_missing_outcomes
        Rows analyzed that have no outcome, and for which the others are weighted.
    additive
        Whether the user assumed that the dose has the same effect on everyone.
    dates
        The covariates that were dates, and are days since 1970 began.
    measure, noun
        The outcome's own words for its mean, as in `Response`, or None for a plain outcome.
    second_cluster, n_second_clusters
        With two-way clusters, the other column and its clusters; else None.
    subset
        The column that marks the domain analyzed, or None.
    frequency_weights, n_table_rows
        The column that says how many rows each of the table's stands for, and how many the table
        has; or None. Every other count of rows is then that of the expanded table.
    censored
        Whether the outcome is a censored time to an event, as in `Response`.
    is_risk
        Whether the outcome's mean is a chance, so that it can be shown per 1,000.
    covariate_widths
        How many columns of `Sample.covariates` each of `covariates` has, in order.
    prevalence
        For a case-control sample, the share of cases in the population; else None.
    exposures
        The exposures, if an estimand named them. `exposure` is then a phrase for them all.
    estimand_columns
        By role, the names of an estimand's other columns.
    has_curve
        False for a result of `causaldose.estimate`, which fits none.
    """

    outcome: str
    exposure: str
    covariates: tuple[str, ...]
    categorical: tuple[str, ...]
    encoded: tuple[str, ...]
    weights: str | None
    cluster: str | None
    outcome_label: str | None = None
    exposure_label: str | None = None
    event: str | None = None
    non_event: str | None = None
    outcome_values: tuple[float, ...] = ()
    dose_levels: tuple[Level, ...] = ()
    outcome_levels: tuple[Level, ...] = ()
    codings: tuple[str, ...] = ()
    n_input: int
    n: int
    n_clusters: int | None
    exclusions: tuple[Exclusion, ...]
    warnings: tuple[str, ...]
    fixed_effects: tuple[FixedEffect, ...] = ()
    person_time: str | None = None
    strata: str | None = None
    n_strata: int | None = None
    imputation: str | None = None
    n_imputations: int | None = None
    imputed: tuple[Imputed, ...] = ()
    n_missing_outcomes: int = 0
    first_levels: tuple[str, ...] = ()
    dates: tuple[str, ...] = ()
    measure: str | None = None
    noun: str | None = None
    second_cluster: str | None = None
    n_second_clusters: int | None = None
    subset: str | None = None
    frequency_weights: str | None = None
    n_table_rows: int | None = None
    additive: bool = False
    censored: bool = False
    is_risk: bool = False
    covariate_widths: tuple[int, ...] = ()
    prevalence: float | None = None
    exposures: tuple[str, ...] = ()
    estimand_columns: tuple[tuple[str, str], ...] = ()
    has_curve: bool = True

    @property
    def needs_overlap(self) -> bool:
        """Whether the curve rests on a density ratio, and not on one curve for everyone."""
        return not (self.additive or self.fixed_effects)


def by_unit(influence: Floats, sample: Sample) -> Floats:
    """The same as `sample.dependence.by_unit(influence)`.

    Examples
    --------
    >>> sample = Sample(outcome=[1, 2], dose=[0, 1], covariates=[[0], [1]])
    >>> by_unit(sample.outcome[:, None] - 1.5, sample).tolist()
    [[-0.5], [0.5]]
    """
    return sample.dependence.by_unit(influence)

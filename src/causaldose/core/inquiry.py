"""What a test or a band is given, and what it returns."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol

import attrs
import numpy as np
from attrs.converters import optional
from numpy.typing import ArrayLike

from causaldose.core import targets
from causaldose.core.component import Component, plain_details
from causaldose.core.hooks import PROJECT
from causaldose.core.hypothesis import Design, Null, design_of
from causaldose.core.interfaces import Bootstrap, Estimator, FunctionClass
from causaldose.core.members import Functions, check_suprema, quadratic_space
from causaldose.core.nuisances import Nuisances, Scores
from causaldose.core.sample import Sample, by_unit
from causaldose.core.targets import TargetName as TargetName
from causaldose.errors import OptionError
from causaldose.limits import MAX_BAND_DOSES, MAX_GRID_CELLS
from causaldose.numerics.arrays import Floats, Ints, frozen_floats
from causaldose.numerics.doses import DoseScale
from causaldose.numerics.least_squares import whitening
from causaldose.numerics.rounding import snapped
from causaldose.numerics.seeds import stream
from causaldose.numerics.sobolev import FEW_LEVELS
from causaldose.options import check_number

Roughness = float | Literal["auto", "plug-in"]

_DEFAULT_DOSES = 100
_OBSERVED = "the observed range {}. The data say nothing there; choose doses within it."
_SPANNED = "the span {}, where the band holds. Choose doses within it, or a larger span."


@attrs.frozen(eq=False, kw_only=True)
class Target:
    """What a band must bound.

    Attributes
    ----------
    name
        "curve"; "centered", the curve less its weighted mean over the observed doses; "contrast",
        "ratio", "odds-ratio" or "hazard-ratio", against the dose `reference`; or "slope".
    doses
        Where to report it, shape (m,).
    reference, level, roughness
        As the user gave them to `Fit.band`.
    low, high
        The doses between which the band must hold at once. They are the observed range, unless
        the user gave `span`.
    """

    name: TargetName
    doses: Floats = attrs.field(converter=frozen_floats)
    reference: float | None
    level: float
    roughness: Roughness
    low: float
    high: float

    @property
    def is_ratio(self) -> bool:
        """Whether it is a ratio of means, of odds or of cumulative hazards."""
        return self.name in targets.RATIOS

    def link(self, mean: Floats) -> Floats:
        """The mean on the scale where the target, or a ratio's logarithm, is a difference."""
        return targets.link(self.name, mean)

    def link_slope(self, mean: Floats) -> Floats:
        """The derivative of `link`, for the delta method."""
        return targets.link_slope(self.name, mean)


def checked_target(
    name: TargetName,
    at: ArrayLike | None,
    reference: float | None,
    observed: Floats,
    *,
    every_dose: bool = False,
    level: float = 0.95,
    roughness: Roughness = "auto",
    span: float = 1.0,
) -> Target:
    """Check the user's doses against the observed doses, or choose the default ones."""
    levels = np.unique(observed)
    if reference is not None:
        reference = float(snapped(check_number("reference", reference), levels))
        _checked_doses("reference", reference, observed.min(), observed.max(), _OBSERVED)
    low = float(np.quantile(observed, (1 - span) / 2, method="lower"))
    high = float(np.quantile(observed, (1 + span) / 2, method="higher"))
    if at is not None:
        doses = _checked_doses("at", at, low, high, _OBSERVED if span == 1 else _SPANNED)
        doses = snapped(doses, levels) if len(levels) <= FEW_LEVELS else doses
    else:
        many = len(levels) > FEW_LEVELS and not every_dose
        doses = levels[(low <= levels) & (levels <= high)]
        if many and low < high:
            doses = DoseScale.evening(doses).evenly_spaced(_DEFAULT_DOSES)
    return Target(
        name=name,
        doses=doses,
        reference=reference,
        level=level,
        roughness=roughness,
        low=low,
        high=high,
    )


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Inquiry:
    """A fit, and the user's choices for one test or band. Use those that `uses` declares.

    Attributes
    ----------
    nuisances
        The fitted regression and ratio, with the sample.
    function_class, estimator, bootstrap, n_resamples
        The user's, or else the recipe's.
    seed
        The seed from which `rng` and the methods below derive.
    given
        The sample before an outcome's own model replaced its values and weights, as that of a
        time to event does. It is None if the inquiry did not come from a fit.

    Examples
    --------
    A one-sided test of whether the curve rises with the dose:

    >>> import causaldose as cd
    >>> class Rising:
    ...     def test(self, inquiry, null):
    ...         dose = inquiry.design().residualize(inquiry.nuisances.sample.dose)
    ...         scores = inquiry.scores(dose[:, None])
    ...         draws, score = inquiry.resample(scores.influence), scores.estimate[0]
    ...         pvalue = (1 + np.sum(draws >= score)) / (1 + len(draws))
    ...         return Decision(statistic=score, pvalue=pvalue)
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> learners = {"outcome_learner": "glm", "exposure_learner": "normal"}
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0, **learners)
    >>> fit.test(method=Rising()).pvalue < 0.01
    True
    """

    nuisances: Nuisances
    function_class: Component[FunctionClass]
    estimator: Component[Estimator]
    bootstrap: Component[Bootstrap]
    n_resamples: int
    seed: int
    given: Sample | None = None
    _conditional: Callable[[Floats, Sequence[slice]], Scores] | None = None
    _revise_conditional: Callable[[Scores], Scores] | None = None  # such as by dropping rows
    _estimands: Callable[[object], Scores] | None = None
    _subgroups: Callable[[], Sequence["Subgroup"]] | None = None

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        """The only source of randomness that the test or band may use."""
        return stream(self.seed, "method")

    def design(self, null: Null = "flat") -> Design:
        """The observed doses under a null, as a function class sees them."""
        if null in ("no-effect", "parallel"):  # like "flat", they leave only the height free
            null = "flat"
        return design_of(self.nuisances.sample, self.nuisances.pseudo_outcome, null, self.seed)

    def scores(self, functions: Functions | Floats) -> Scores:
        """The estimator's mean(theta(A) h(A)), with influence values, for each centered h.

        Give a class's functions, or a matrix with a column for each h, shape (n, D). The influence
        values treat the doses as fixed.
        """
        if not isinstance(functions, Functions):
            design = self.design()
            root = whitening(design.covariance(functions), rtol=1e-12).T
            functions = Functions.of(
                [quadratic_space(functions, root)], self.function_class, design
            )
        return estimate(self.estimator, self.nuisances, functions)

    def conditional_scores(self, functions: Functions | Floats) -> Scores:
        """Like `scores`, but from comparing rows with like covariates, with no density ratio.

        They regress Y - E[Y | W] on each h(A) - E[h(A) | W], which finds theta in the model
        Y = theta(A) + g(W). A function that the covariates predict better than the dose itself
        counts for less. Where the dose has no effect they estimate 0. Unlike those of `scores`,
        their influence values already count the sampling of the doses, so resample them as they
        are. A fit's first call regresses the outcome and the dose on the covariates.
        """
        if self._conditional is None:
            raise OptionError("Conditional scores need the learners of a fit.")
        if isinstance(functions, Functions):
            blocks = {member.columns.start: member.columns for member in functions.members}
            found = self._conditional(functions.basis, list(blocks.values()))
        else:
            found = self._conditional(functions, [slice(None)])
        return found if self._revise_conditional is None else self._revise_conditional(found)

    def estimate(self, estimand: object) -> Scores:
        """An estimand's numbers, with influence values to resample as they are.

        This is how a test or band uses the fit's `Regressions`: give a name, or any object with
        an `estimate(regressions)` method.
        """
        if self._estimands is None:
            raise OptionError("Estimands need the learners of a fit.")
        return self._estimands(estimand)

    def subgroups(self) -> Sequence["Subgroup"]:
        """The levels of the user's `by`. A fit's first call fits each on its own."""
        if self._subgroups is None:
            raise OptionError("There are subgroups only under the null 'parallel'.")
        return self._subgroups()

    def resample(self, influence: Floats) -> Floats:
        """The bootstrap's draws of the error of D means, shape (M, D).

        `influence` is centered, with a row for each row of the sample. Weights, clusters, strata
        and imputations are applied here. Draws are joint only within one call, so pass all columns
        at once.
        """
        sample = self.nuisances.sample
        return resample(self.bootstrap, influence, sample, self.n_resamples, self.seed)


@attrs.frozen(eq=False, kw_only=True)
class Subgroup:
    """One level of a covariate.

    Attributes
    ----------
    name
        Such as "sex = F".
    rows
        Its rows of the whole sample, in the order of its own.
    inquiry
        The same choices, for a fit to those rows alone. Clusters may span subgroups, so resample
        with the whole sample's inquiry.
    """

    name: str
    rows: Ints
    inquiry: Inquiry


@attrs.frozen(eq=False, kw_only=True)
class Decision:
    """A test's answer.

    Attributes
    ----------
    statistic, pvalue
        Larger statistics speak against the null.
    null_distribution
        The draws that gave the p-value. Leave it out if a formula did.
    member
        The most significant part of a test that has several.
    details
        Anything to report, as JSON-ready values.

    Examples
    --------
    >>> Decision(statistic=2.5, pvalue=0.012, details={"degree": 3}).pvalue
    0.012
    """

    statistic: float
    pvalue: float
    null_distribution: Floats = attrs.field(default=(), converter=frozen_floats, repr=False)
    member: str | None = None
    details: dict[str, Any] = attrs.field(factory=dict)


@attrs.frozen(eq=False, kw_only=True)
class Envelope:
    """A band's answer, with one value for each of the target's doses.

    Attributes
    ----------
    estimate, lower, upper
        The estimate, and limits that hold at all doses at once. Limits may be infinite.
    pointwise_lower, pointwise_upper
        Limits that hold at each dose on its own, if the band has any.
    assumption
        What it assumes of the curve, as a clause such as "the curve is convex". Summaries and
        plots state it.
    roughness
        The bound on the curve's roughness that it assumes, if any.
    details
        Anything to report, as JSON-ready values.

    Examples
    --------
    >>> curve = np.array([1.0, 2.0])
    >>> Envelope(estimate=curve, lower=curve - 0.5, upper=curve + 0.5).upper
    array([1.5, 2.5])
    """

    estimate: Floats = attrs.field(converter=frozen_floats, repr=False)
    lower: Floats = attrs.field(converter=frozen_floats, repr=False)
    upper: Floats = attrs.field(converter=frozen_floats, repr=False)
    pointwise_lower: Floats | None = attrs.field(
        default=None, converter=optional(frozen_floats), repr=False
    )
    pointwise_upper: Floats | None = attrs.field(
        default=None, converter=optional(frozen_floats), repr=False
    )
    assumption: str = ""
    roughness: float | None = None
    details: dict[str, Any] = attrs.field(factory=dict)


class TestMethod(Protocol):
    """A test of a null curve.

    Two optional sets say what it can do, and a user who asks for anything else gets an error.
    `nulls` holds any of "flat", "linear", "given", "no-effect" and "parallel", and by default only
    "flat". `uses` names the options that change its answer, of "function_class", "estimator",
    "bootstrap" and "n_resamples", and by default none.

    A given null arrives as a function of the dose. Test its shape, and ignore its height. For
    "no-effect" use `inquiry.conditional_scores`, and for "parallel" `inquiry.subgroups`. Summaries
    describe the test with the first paragraph of its class's docstring.

    To apply the built-in test to another curve, build a pseudo-outcome whose regression on some
    variable is that curve, and call `supremum_test`.

    Examples
    --------
    The covariance of the dose with the curve less the null. Two steps serve only the given null:
    `expected` is the score under it, and `doses_part` is the error from sampling the doses.

    >>> from causaldose.plugin import center, mean
    >>> from causaldose.testing import check_component
    >>> class Trend:
    ...     nulls = frozenset({"flat", "given"})
    ...     uses = frozenset({"estimator", "bootstrap", "n_resamples"})
    ...
    ...     def test(self, inquiry, null):
    ...         design, nuisances = inquiry.design(null), inquiry.nuisances
    ...         basis = design.residualize(design.dose[:, None])
    ...         scores = inquiry.scores(basis)
    ...         expected = mean(basis * design.null_curve[:, None], design.weights)
    ...         departure = design.residualize(nuisances.pseudo_outcome - design.null_curve)
    ...         doses_part = basis * (departure - nuisances.correction)[:, None]
    ...         influence = scores.influence + center(doses_part, design.weights)
    ...         statistic = abs(scores.estimate - expected)[0]
    ...         draws = np.abs(inquiry.resample(influence)[:, 0])
    ...         pvalue = (1 + np.sum(draws >= statistic)) / (1 + len(draws))
    ...         return Decision(statistic=statistic, pvalue=pvalue, null_distribution=draws)
    >>> check_component("test", Trend())["holds_its_size"]
    'passed'
    """

    def test(self, inquiry: Inquiry, null: Null) -> Decision:
        """Test the null, heeding the sample's weights and clusters."""


class BandMethod(Protocol):
    """A simultaneous confidence band.

    `targets` holds the names of those that it can bound, as in `Target`, and by default only
    "curve". `fit.band()`, `fit.analyze()` and studies ask for "centered" by default, so the users
    of a band without it must always give a target. `uses` is as for a `TestMethod`, and may also
    hold "roughness" and "span".

    - With probability `target.level`, the band must hold at every dose from `target.low` to
      `target.high`.
    - `target.doses` only say where to report it. Tune and calibrate on a grid of your own, so that
      they cannot change the band.
    - The estimate must be finite, and lie between the limits.
    - If `largest` holds M draws of the largest error, the critical value is
      `critical_values(largest[None], target.level)[0]`.
    """

    def band(self, inquiry: Inquiry, target: Target) -> Envelope:
        """Bound the target, heeding the sample's weights and clusters."""


def estimate(estimator: Component[Estimator], nuisances: Nuisances, functions: Functions) -> Scores:
    """Run an estimator and check its answer."""
    scores = estimator.call(estimator.value.scores, nuisances, functions)
    if not isinstance(scores, Scores):
        raise estimator.broke("must return Scores(estimate=..., influence=...).")
    estimates = estimator.checked(scores.estimate, functions.basis.shape[1:], "estimates")
    check_suprema(functions, estimates)
    influence = estimator.checked(scores.influence, functions.basis.shape, "influence values")
    if estimator.distribution != PROJECT:  # it may keep the array, and the caller may change it
        influence = influence.copy()
    details = plain_details(estimator, scores.details)
    return Scores(estimate=estimates, influence=influence, details=details)


def resample(
    bootstrap: Component[Bootstrap], influence: Floats, sample: Sample, n_resamples: int, seed: int
) -> Floats:
    """Draws of the scores' error, shape (M, D)."""
    shape = (n_resamples, influence.shape[1])
    if shape[0] * shape[1] > MAX_GRID_CELLS:
        raise OptionError(
            f"{shape[0]:,} resamples of {shape[1]:,} scores is past the limit of "
            f"{MAX_GRID_CELLS:,} values. Lower n_resamples, or use a smaller function class."
        )
    rng, units = stream(seed, "bootstrap"), by_unit(influence, sample)
    found = bootstrap.call(bootstrap.value.draw, units, n_resamples, rng)
    return sample.dependence.with_tails(bootstrap.checked(found, shape, "draws"), units, rng)


def _checked_doses(option: str, doses: ArrayLike, low: float, high: float, advice: str) -> Floats:
    """Return `doses` as a vector, if all lie from `low` to `high`."""
    try:
        values = np.array(doses, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise OptionError(f"{option} must be a dose or a list of doses, not {doses!r}.") from None
    if values.ndim != 1 or not 1 <= len(values) <= MAX_BAND_DOSES:
        raise OptionError(f"{option} must be a flat list of 1 to {MAX_BAND_DOSES:,} doses.")
    values = snapped(values, [low, high])
    outside = ~((values >= low) & (values <= high))
    if outside.any():
        raise OptionError(
            f"{option} has the dose {values[outside][0]:.10g}, outside "
            + advice.format(f"{low:.10g} to {high:.10g}")
        )
    return values

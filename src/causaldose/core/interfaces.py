"""The protocols of most kinds of component. `causaldose.plugin` has the rules for every kind."""

from collections.abc import Sequence
from typing import Any, Literal, Protocol

import attrs
import numpy as np

from causaldose.core.component import Component
from causaldose.core.hypothesis import Design
from causaldose.core.members import Combination, Functions, FunctionSpace
from causaldose.core.nuisances import Nuisances, Scores
from causaldose.core.sample import Sample
from causaldose.numerics.arrays import Floats, Ints

Split = tuple[Ints, Ints]


class OutcomeModel(Protocol):
    """A fitted regression of the outcome on the dose and the covariates.

    It may add `predict_grid(doses, covariates)`, shape (m, G), as a faster way to predict every
    row at each of G doses, and `library`, a sequence of `LibraryScore` for the diagnostics.
    """

    def predict(self, dose: Floats, covariates: Floats) -> Floats:
        """E[Y | dose, covariates] for m doses and an m x q array, shape (m,)."""


class OutcomeLearner(Protocol):
    """Fits an `OutcomeModel`.

    Other components borrow the learner for their own regressions, so the dose may be constant. In a
    small fold, so may the outcome. A learner of either nuisance has these options:

    - To share work between folds, add `fit_folds(sample, splits, rng, run)`, which returns a model
      for each split. `run(tasks, label)` calls a list of functions, in parallel where allowed.
    - To be fitted once on all rows, in the user's units, set `pretrained = True`. The adjustments
      still run, unless it also declares "is known".
    - To use another learner inside it, call `resolve("outcome-learner", spec)`, and then
      `Fitted.of(component, sample, rng)`, whose predictions are checked.
    """

    def fit(self, sample: Sample, rng: np.random.Generator) -> OutcomeModel:
        """Return a new model, heeding `sample.weights` and `sample.family`. Leave `self` alone."""


class ExposureModel(Protocol):
    """A fitted conditional distribution of the dose.

    It may add `density_grid(doses, covariates)`, shape (m, G), and `library`. A model whose
    learner does not offer `RATIO_GRID` has `ratio(sample)`, one ratio a row, instead of `density`.
    """

    def density(self, dose: Floats, covariates: Floats) -> Floats:
        """g(dose | covariates), shape (m,).

        Only g(a) / g(a | w) is used, so any base measure will do if it is the same for all
        covariates and folds: length, counts, or the dose's own marginal distribution. A model of
        bins can return P(bin | w) / P(bin), which suits continuous, discrete and mixed doses alike.
        """


class ExposureLearner(Protocol):
    """Fits an `ExposureModel`. It has the same options as an `OutcomeLearner`.

    If it can only give the density ratio at each row's own dose, set `offers = frozenset()`, and
    give its model `ratio(sample)` in place of `density`. It then cannot serve `tmle` or a stack,
    and the fit checks the ratio's scale as it does that of a `causaldose.KnownRatio`.
    """

    def fit(self, sample: Sample, rng: np.random.Generator) -> ExposureModel:
        """Return a new model, heeding `sample.weights` and ignoring `sample.outcome`."""


class Adjustment(Protocol):
    """A step that mends the nuisances after cross-fitting, such as a cap on the ratio.

    It returns the nuisances with a new `outcome_grid` or `ratio`. To report a value, pass
    `details={**nuisances.details, "name": value}`. An outcome with two values is seen as 0 and 1.

    - If you change `ratio`, change `ratio_grid` in the same way. Keep a missing outcome's ratio at
      0.
    - Do not change a nuisance that is listed in `nuisances.known`, except to cap a ratio.
    - Any change to a correct nuisance must fade as n grows.

    The user's list runs in order, and replaces the default `["truncate", "soft-cap",
    "second-order"]`. A new step belongs just before `second-order`. Before `truncate`, a ratio may
    be infinite. After `second-order`, a change makes that step's variance out of date, and the fit
    warns.
    """

    def adjust(self, nuisances: Nuisances, rng: np.random.Generator) -> Nuisances:
        """Return `attrs.evolve(nuisances, ...)`, or raise `CannotAdjust` with the reason."""


class FunctionClass(Protocol):
    """The class H of functions of the dose over which the statistic is a supremum.

    It is given as a `FunctionSpace`: a basis, which is centered for you but not scaled, and a
    maximizer. The statistic is Psi(score) = `score @ maximizer(score)`. If the coefficients lie in
    a box, the maximizer is `sign(score)`. If they lie in a ball, it is `score / norm(score)`.

    - The class must be bounded. It may depend on the design, but not on the score.
    - Psi must never be negative, so include 0 or each member's negative. A one-sided class gives a
      one-sided test, and its band also uses the class's mirror image.
    - The maximizer must return finite values for any score, including all zeros.
    - Tied doses can make a column constant and the covariance singular. Drop such columns before
      scaling, and use a pseudo-inverse.
    - A band is bounded only if some member is correlated with the dose. The band's candidate curves
      do not come from the class, so even step functions give a band for the slope.

    You may tune the class on `design.pseudo_outcome`, but the p-value will not allow for that. To
    keep it valid, return all the candidates as a `Combination`. Their smallest p-value is then
    calibrated as one test.

    The optional fields of `FunctionSpace` make tests faster and bands exact. `quadratic_space` and
    `roughness_space` fill them in. To choose the latter's `kappa`, look at `spectrum.roughness`,
    which lists the penalties of uncorrelated functions of unit variance, from smooth to rough.

    Examples
    --------
    Step functions with small jumps:

    >>> from causaldose.plugin import Spectrum, roughness_space
    >>> from causaldose.testing import check_component
    >>> class SmoothSteps:
    ...     def prepare(self, design):
    ...         basis = np.eye(10)[np.minimum(10 * design.unit_dose("quantile"), 9).astype(int)]
    ...         jumps = np.diff(np.eye(10), axis=0)
    ...         spectrum = Spectrum.of(design.covariance(basis), penalty=jumps.T @ jumps)
    ...         return roughness_space(basis, spectrum, kappa=5.0)
    >>> check_component("function-class", SmoothSteps())["constraints_agree"]
    'passed'
    """

    def prepare(self, design: Design) -> FunctionSpace | Combination:
        """Return the class on the observed doses."""


class Estimator(Protocol):
    """Turns nuisances and a basis into scores.

    A score is a weighted mean over the observed doses, so treat the doses as fixed. The influence
    values hold only the parts that are due to the residuals and the covariates, and have a weighted
    mean of 0. To target the class, as TML does, call the `maximizer` of each of
    `functions.members`.
    """

    def scores(self, nuisances: Nuisances, functions: Functions) -> Scores:
        """Estimate mean(theta(A) h(A)) for each column h of `functions.basis`."""


class Bootstrap(Protocol):
    """Turns influence values into draws of the scores' error."""

    def draw(self, influence: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
        """Return shape (n_draws, D), with mean 0 and covariance influence' influence / n^2.

        `influence` has shape (n, D), with one centered and weighted row for each independent unit.
        The covariance may be singular.
        """


class FoldScheme(Protocol):
    """Decides which rows train the models that fill in which."""

    def split(
        self, sample: Sample, rng: np.random.Generator
    ) -> Sequence[Split | tuple[Ints, Ints, Ints]]:
        """Return pairs of row indexes, (train, predict). Each row is predicted exactly once.

        No pair trains on a row or cluster that it predicts, unless there is only one pair. To train
        the two learners on different rows, return (outcome's train, exposure's train, predict).
        """


class Scenario(Protocol):
    """A way to draw data whose curve is known. All but `draw` and `curve` is optional.

    - `outcome_mean(dose, covariates)` and `density(dose, covariates)` are the true nuisances. The
      conformance checks need the first to verify `curve` against the data.
    - `oracle_curve(dose)` is the curve on which to tune an oracle when the true one is flat.
    - `effect_varies = True` says that the effect depends on the covariates, so that the nulls
      "no-effect" and "parallel" are false. False says that it is the same for everyone, so that
      `curve` gives an estimand's true value. Without it, `outcome_mean` decides.
    - `true_value(estimand)` returns an estimand's true numbers, or None if it does not know them.
      `estimand.label` is the name with its arguments, and `estimand.value` the object.
    - `fit_options` is a dict of options for `fit`, such as a learner that is wrong on purpose. If
      it names an `outcome`, put that outcome's columns in `Sample.columns`.

    An estimand with columns of its own needs `true_value`. Put an instrument in `Sample.columns`
    under its name. Put further exposures last among the covariates, and give `dose_name` and
    `covariate_names`. `curve` is then that of the sample's dose.
    """

    def draw(self, n: int, rng: np.random.Generator) -> Sample:
        """Draw n rows, or n in each of its `imputations`."""

    def curve(self, dose: Floats) -> Floats:
        """theta_0, the mean outcome if everyone got each dose."""


@attrs.frozen
class LibraryScore:
    """How one learner of an ensemble did.

    Attributes
    ----------
    name
        The learner.
    loss
        Out of fold: mean squared error for the outcome; for the exposure, log loss less that of
        ignoring the covariates.
    weight
        Its weight in the ensemble.

    Examples
    --------
    >>> LibraryScore("glm", loss=1.2, weight=0.7).weight
    0.7
    """

    name: str
    loss: float
    weight: float


@attrs.frozen(kw_only=True)
class Plan:
    """How to fit the nuisances. `outcome` is None unless the outcome has a model of its own."""

    outcome_learner: Component[OutcomeLearner]
    exposure_learner: Component[ExposureLearner]
    folds: Component[FoldScheme]
    repeats: int | Literal["auto"]
    grid: int | Literal["exact"]
    adjustments: tuple[Component[Adjustment], ...]
    outcome: Component[Any] | None = None
    additive: bool = False

    @property
    def components(self) -> tuple[Component[Any], ...]:
        """The learners, the scheme, the adjustments and the outcome."""
        own = () if self.outcome is None else (self.outcome,)
        return self.outcome_learner, self.exposure_learner, self.folds, *self.adjustments, *own

    @property
    def mends_residuals(self) -> bool:
        """Whether an adjustment asks for the second-order step on partialled residuals too."""
        return any(getattr(x.value, "mends_residuals", False) for x in self.adjustments)

    @property
    def has_pretrained(self) -> bool:
        """Whether a learner comes fitted, as a function of the user's own doses and indicators."""
        return self.outcome_learner.pretrained or self.exposure_learner.pretrained

"""The protocol of each kind of component.

Any component may also have `needs` and `offers`, two sets of phrases. A fit, test or band is
refused, before any computing, if one component needs what none of the others offers. It may
also have `refuses`, a set of the designs that it cannot work with, as in `Sample.designs`.
"""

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

    Other components use it as a general regression too, and then may pass a constant dose.

    It may set `pretrained = True`, to be fitted once on all rows, in the user's units. It may add
    `fit_folds(sample, splits, rng, run)`, which returns one model a split, to share work between
    folds; `run(tasks, label)` calls a list of functions, in parallel where the user allows it.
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
        covariates and folds: length, counts, or the dose's own marginal distribution.
        """


class ExposureLearner(Protocol):
    """Fits an `ExposureModel`. `pretrained` and `fit_folds` are as for `OutcomeLearner`."""

    def fit(self, sample: Sample, rng: np.random.Generator) -> ExposureModel:
        """Return a new model, heeding `sample.weights` and ignoring `sample.outcome`."""


class Adjustment(Protocol):
    """A step that mends the nuisances after cross-fitting, such as a cap on the ratio.

    Steps run in the user's order. They see an outcome with two values as 0 and 1, and before any
    truncation a ratio may be infinite.
    """

    def adjust(self, nuisances: Nuisances, rng: np.random.Generator) -> Nuisances:
        """Return `attrs.evolve(nuisances, ...)`, or raise `CannotAdjust` with the reason."""


class FunctionClass(Protocol):
    """The class H of functions of the dose over which the statistic is a supremum."""

    def prepare(self, design: Design) -> FunctionSpace | Combination:
        """Return the class on the observed doses."""


class Estimator(Protocol):
    """Turns nuisances and a basis into scores."""

    def scores(self, nuisances: Nuisances, functions: Functions) -> Scores:
        """Estimate mean(theta(A) h(A)) for each column h of `functions.basis`."""


class Bootstrap(Protocol):
    """Turns influence values into draws of the scores' error."""

    def draw(self, influence: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
        """Return shape (n_draws, D), with mean 0 and covariance influence' influence / n^2.

        `influence` has shape (n, D), with one centered row for each independent unit.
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
    """A way to draw data whose curve is known.

    It may add `oracle_curve(dose)`, the curve to tune an oracle by when its own is flat;
    `outcome_mean(dose, covariates)` and `density(dose, covariates)`, the true nuisances;
    `effect_varies`, whether the dose's effect differs between people; `true_value(estimand)`, an
    estimand's numbers or None; and `fit_options`, a dict of options for `fit`, such as a learner
    that is wrong on purpose, or an `outcome` that finds its columns in `Sample.columns`.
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

"""A sample's cross-fitted regressions, each fitted when it is first asked for.

Estimands and outcomes are given `Regressions`, whose names are public. It is a view of a `Store`,
which fits and keeps the regressions, and which the engine uses and extends for other designs.
"""

import functools
import hashlib
from collections.abc import Callable, Mapping
from typing import Any, Literal, Protocol, TypeVar, cast

import attrs
import numpy as np

from causaldose.core.answers import Exhibit, Modelled, Quantities, Response
from causaldose.core.component import RATIO_GRID, Component, plain_details
from causaldose.core.interfaces import LibraryScore, OutcomeLearner, Plan, Split
from causaldose.core.registry import resolve
from causaldose.core.sample import Family, Sample
from causaldose.data.outcome import OutcomeColumn
from causaldose.engine import crossfit, linear_maps
from causaldose.engine.linear_maps import ColumnFunction, ColumnMap, LinearMap
from causaldose.engine.partialling import Partialled, between_rows
from causaldose.errors import OptionError, warn
from causaldose.numerics.arrays import Floats, frozen_floats
from causaldose.numerics.doses import DoseGrid
from causaldose.numerics.seeds import stream
from causaldose.numerics.threads import Runner
from causaldose.options import check_choice

T = TypeVar("T")
S = TypeVar("S", bound="Store")


@attrs.frozen(eq=False, repr=False)
class Regressions:
    """The regressions of one complete data set, over the fit's folds and with its learners.

    Every prediction for a row comes from models that did not train on it, averaged over the
    repeats, and none has been through the adjustments.

    References
    ----------
    Chernozhukov et al. (2018), "Double/debiased machine learning for treatment and structural
    parameters", for cross-fitting.

    Examples
    --------
    An estimand for the mean outcome if everyone got the median dose:

    >>> import causaldose as cd
    >>> class AtMedian:
    ...     def estimate(self, regressions):
    ...         median = np.median(regressions.sample.dose)
    ...         return regressions.debiased(lambda q: q(median))
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> learners = {"outcome_learner": "glm", "exposure_learner": "normal"}
    >>> fit = cd.fit(outcome=5 + a + w + noise, exposure=a, covariates=w, rng=0, **learners)
    >>> round(fit.estimate(AtMedian()).estimate)
    5
    """

    _store: "Store"

    @property
    def sample(self) -> Sample:
        """The data. For an estimand every row has an outcome, and its regression is Q.

        So a missing or censored outcome is replaced by a pseudo-outcome, and needs no care.
        """
        return self._store.sample

    @property
    def grid(self) -> DoseGrid:
        """The G doses at which every row is predicted."""
        return self._store.grid

    @property
    def splits(self) -> list[list[Split]]:
        """For each repeat, the pairs (train, predict), for a model that `regress` cannot fit."""
        return self._store.splits.outcome

    @property
    def outcome_learner(self) -> Component[OutcomeLearner]:
        """The fit's outcome learner."""
        return self._store.plan.outcome_learner

    @property
    def run(self) -> Runner:
        """Calls a list of functions, on as many threads as the user allows."""
        return self._store.run

    def rng(self, name: str) -> np.random.Generator:
        """A stream of random numbers that only the fit's seed and `name` decide."""
        return stream(self._store.seed, name)

    def regression(self, dose: Floats) -> Floats:
        """Q(dose, W) for each row, given one dose a row, shape (n,), or K of them, shape (n, K)."""
        return self._store.regression(dose)

    def predictor(self) -> ColumnFunction:
        """Q as a function q(dose, covariates), which predicts each row at changed columns.

        It takes the shapes of `sample.dose` and `sample.covariates`, with the rows in their order
        and each column within its observed range, and returns shape (n,).
        """
        return self._store.predictor()

    def dose_density(self) -> Floats:
        """The dose's conditional distribution, as each row's chance of each grid dose, (n, G)."""
        return self._store.dose_density()

    def regress(
        self,
        values: Floats,
        *,
        dose: Literal["ignored", "own", "grid"] = "ignored",
        covariates: Floats | None = None,
        family: Family = "gaussian",
        name: str = "values",
    ) -> Floats:
        """The mean of any values given the covariates, by the outcome learner.

        Parameters
        ----------
        values
            Shape (n,). Rows with a NaN are predicted, but not trained on.
        dose
            "own" regresses on the dose too, and predicts each row at its own. "grid" predicts each
            at every dose of the grid, shape (n, G).
        covariates
            In place of the sample's, shape (n, q).
        family
            As in `Sample`. Two values are always taken as "binomial".
        name
            It seeds the learner, and its last word names the values in messages. If that word is
            "dose", the models train on the exposure learner's rows of each split.
        """
        check_choice("dose", dose, ("ignored", "own", "grid"))
        sample, values = self.sample, np.asarray(values, dtype=float)
        if values.shape != sample.dose.shape or np.isinf(values).any() or np.isnan(values).all():
            raise OptionError(
                f"regress takes a number or NaN for each of the {len(sample):,} rows, shape (n,)."
            )
        shown = attrs.evolve(
            sample,
            outcome=values,
            dose=np.zeros(len(sample)) if dose == "ignored" else sample.dose,
            covariates=sample.covariates if covariates is None else covariates,
            family=family,
            observed=None,
        )
        digest = hashlib.sha256(values.tobytes())
        if covariates is not None:
            digest.update(shown.covariates.tobytes())
        key = name, dose, family, digest.digest()
        predictions, note = self._store.keep(key, lambda: self._store.predict(shown, dose, name))
        if note:
            warn(note)
        return predictions

    def debiased(
        self,
        linear_map: LinearMap | ColumnMap,
        *,
        basis: tuple[ColumnFunction, Floats] | None = None,
        **fields: Any,
    ) -> Quantities:
        """Estimate the mean of a linear map of the regression, and find its weights.

        Parameters
        ----------
        linear_map
            Takes a function q, used as `regression` is, and returns m(q) for each row: shape (n,),
            or (n, K) for K numbers. An example is `lambda q: q(dose + 1) - q(dose)`. It is called
            with many other functions than the regression, and may ask only for observed doses and
            those between them. Within each row it may add values of q, and multiply them by
            numbers that do not depend on q. Those numbers are treated as fixed, so if you
            estimated one, such as a group's share of the rows, add its influence values yourself.
        basis
            For a map that changes covariates too, whose q is then used as `predictor()` is. It is
            a pair: a function b(dose, covariates) of any m rows, shape (m, p), whose columns the
            weights balance; and each column's ridge, in rows, shape (p,). A ridge of 0.001 balances
            a column exactly, and 100 suits one that may matter. Overlap is then yours to judge,
            from the answer's `weights` and `allowance`. Fixed effects are refused.
        **fields
            Passed to `Quantities`, such as `description`.
        """
        if basis is None:
            return attrs.evolve(self._store.debiased(cast(LinearMap, linear_map)), **fields)
        of_columns, q = cast(ColumnMap, linear_map), self.predictor()
        found = linear_maps.debiased_at_columns(of_columns, self.sample, q, *basis)
        return attrs.evolve(found, **fields)

    def partialled(self) -> Partialled:
        """The outcome and the dose, less what the covariates and any fixed effects predict."""
        return self._store.partialled()

    def on(self, sample: Sample) -> "Regressions":
        """The regressions of other rows or columns, with the same learners and their own folds."""
        return Regressions(self._store.on(sample))


class Estimand(Protocol):
    """One or more numbers that answer a question about the dose.

    It sees one complete data set at a time, so it is called once for each imputation and subgroup.
    It returns estimates with influence values. Designs, intervals and output are the engine's work.

    **Linear maps.** If it is the mean of something linear in Q, give that map to
    `regressions.debiased`, which corrects the learner's bias, finds the influence values, prepares
    sensitivity bounds and warns of poor overlap.

    **Designs.** An estimand that uses more than the outcome's means, such as its quantiles, squares
    or thresholds, must refuse "missing outcomes", "modelled outcomes" and "person-time". There it
    receives a pseudo-outcome or a rate, and only the means are right. With fixed effects only
    `debiased` and `partialled` work, and both remove the effects. The other fitting methods refuse
    that design, but an estimand that only reads `sample` must refuse it itself.

    **Columns of its own.** `columns` is an optional dict from roles of your choice to columns'
    names, such as `{"instrument": "distance"}`. `causaldose.estimate` reads them, and each arrives
    in `sample.columns[role]`. A fit has not read them, so `Fit.estimate` refuses such an estimand.

    - A column must hold numbers or booleans. A row that lacks it is refused, or left out under
      `missing="drop"` and `"adjust"`.
    - It cannot also be the outcome, the exposure or a column of the design. It may be a covariate,
      or constant, so raise a `DataError` if that makes no sense.
    - Regressions ignore it unless you pass `covariates=`, but the models of missing values and of
      censoring see it. So the pseudo-outcome's mean is right given these columns too.
    - The roles "entry" and "person_time" are reserved, as are the outcome's own, such as "time".
    - No covariate becomes a fixed effect unless the user asks.
    - The role "exposures" takes a list of names, in place of the user's `exposure`. The first is
      `sample.dose`, and the others are the columns `sample.exposure_columns` of the covariates, so
      every regression adjusts for them. "{dose}" names them all. One that is constant, repeated,
      not numeric, or also a covariate or the outcome is refused.

    **The conformance checks** use roughly standard normal doses, two normal covariates and outcomes
    near 10, with quadratic least squares and a normal dose as learners. Each column of its own is
    the dose plus standard normal noise. Give the estimand arguments that suit those data. Or add
    `example(n, rng)`, which returns a `Sample` of n independent rows that has your columns' names
    among its `dose_name`, `covariate_names` and `columns`. A ratio passes the checks even without
    its denominator's influence values, so test its standard error yourself.

    Examples
    --------
    A ratio of two means, by the delta method. `evolve` keeps the residuals and degrees of freedom.

    >>> from causaldose.plugin import mean
    >>> from causaldose.testing import check_component
    >>> class RelativeChange:
    ...     def estimate(self, regressions):
    ...         sample = regressions.sample
    ...         moved = np.minimum(sample.dose + 0.5, sample.dose.max())
    ...         change = regressions.debiased(lambda q: q(moved) - q(sample.dose))
    ...         usual = mean(sample.outcome, sample.weights)
    ...         ratio = change.estimate / usual
    ...         return attrs.evolve(
    ...             change,
    ...             estimate=ratio,
    ...             influence=(change.influence - ratio * sample.outcome[:, None]) / usual,
    ...             allowance=change.allowance / abs(usual),
    ...             weights=change.weights / usual,
    ...             description="the relative change in the {mean} if {dose} rose by 0.5",
    ...         )
    >>> check_component("estimand", RelativeChange())["influence_describes_the_error"]
    'passed'
    """

    def estimate(self, regressions: Regressions) -> Quantities:
        """Return `regressions.debiased(...)` of a linear map, or `Quantities` of your own."""


class Outcome(Protocol):
    """A kind of outcome: its columns, their meaning, and the words for its mean.

    It turns one or more of the user's columns into Y. Tests, bands and estimands then work as
    usual, and the user's `missing=` handles any NaN. A rate sets `family="poisson"` in its
    `Response`, and gives its person-time as `weights`. Users name a registered outcome with
    parentheses, as in `outcome="responder(after='week8', before='week0')"`, because a bare word
    means a column.

    If Y cannot be computed from its own row, as with censoring, give a rough version as `values`,
    and add `model(regressions)`, which returns `Modelled`. Fit with `regressions.regress`, or once
    for each pair in `regressions.splits`. The rows have been reordered by then, so pass what you
    need through `Response.columns`, and read it from `sample.columns`. Such an outcome is refused
    with fixed effects, and `missing="adjust"` leaves out the rows that lack one of its columns.

    Only the conformance checks call the optional `example(signal, rng)`. It returns a column for
    each role, such that Y depends on noise and on the roughly standard normal `signal`. Without it,
    they put counts in the first column and numbers from 1 to 10 in the others.
    """

    @property
    def columns(self) -> Mapping[str, Any]:
        """By role, each column's name or values. The first one names the outcome."""

    def read(self, columns: Mapping[str, OutcomeColumn]) -> Response:
        """Turn the columns into numbers, or raise a `DataError` with the cause and the fix."""


def kept(method: Callable[[S], T]) -> Callable[[S], T]:
    """Make a store's method compute its result once, for the store and all its copies."""
    return functools.wraps(method)(lambda store: store.keep(method.__name__, lambda: method(store)))


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Store:
    """Fits and keeps the regressions of one complete data set.

    Methods that `Regressions` has too are described there.

    Attributes
    ----------
    given
        The sample before the outcome's model.
    as_given
        Whether `sample` is that one too, as it is for the outcome's own methods.
    cache
        What has been fitted. Copies that differ only in `run` share it.
    """

    given: Sample
    plan: Plan
    seed: int
    run: Runner
    as_given: bool = False
    cache: dict[object, Any] = attrs.field(factory=dict)

    def keep(self, key: object, make: Callable[[], T]) -> T:
        """What is kept under this key, which `make` computes the first time."""
        if key not in self.cache:
            self.cache[key] = make()
        return cast(T, self.cache[key])

    def has_modelled_dose(self) -> bool:
        """Whether the exposure learner has been fitted, alone or on the way to a spline."""
        return "ratios" in self.cache or "spline" in self.cache

    def has_partialled(self) -> bool:
        """Whether the covariates have been partialled out, alone or on the way to a spline."""
        return "partialled" in self.cache or "spline" in self.cache

    @property
    def sample(self) -> Sample:
        if self.as_given or (self.plan.outcome is None and self.given.seen.all()):
            return self.given
        return self._with_pseudo_outcomes()

    @property
    def grid(self) -> DoseGrid:
        return self.keep("grid", lambda: crossfit.make_grid(self.given, self.plan.grid))

    @property
    def splits(self) -> crossfit.Splits:
        return self.keep("splits", lambda: crossfit.Splits.of(self.given, self.plan, self.seed))

    def regression(self, dose: Floats) -> Floats:
        cells = DoseGrid.through(self.grid.doses, np.asarray(dose, dtype=float).T)
        return cells.at_own_dose(self.model().regression).T

    def predictor(self) -> ColumnFunction:
        if self.plan.additive:
            raise OptionError(
                "The additive curve models the effect of the dose alone, so it cannot predict at "
                "changed covariates. Use the fit that it came from."
            )
        fitted, given = self._outcome_models(), self.given

        def q(dose: Floats, covariates: Floats) -> Floats:
            changed = attrs.evolve(given, dose=dose, covariates=covariates)
            _check_within(changed.dose, given.dose, "doses")
            _check_within(changed.covariates, given.covariates, "covariates")
            return fitted.predict(changed, None, self.run)[0]

        return q

    def dose_density(self) -> Floats:
        ratio = self.ratios().on_grid
        if ratio is None:
            raise OptionError(
                f"The dose's density needs {RATIO_GRID}, which the {self.plan.exposure_learner} "
                "does not offer. Use another exposure learner."
            )
        chances = self.marginal() / np.maximum(ratio, 1e-300)
        return np.asarray(chances / np.maximum(chances.sum(axis=1, keepdims=True), 1e-300))

    def debiased(self, linear_map: LinearMap) -> Quantities:
        return linear_maps.debiased(linear_map, self.sample, self.regression, *self._dose_moments())

    def partialled(self) -> Partialled:
        cases = self if self.given.seen.all() else attrs.evolve(self._seen_rows(), run=self.run)
        outcome, dose = cases.expected_outcome(), cases.expected_dose()
        mend = self.plan.mends_residuals
        return self.keep("partialled", lambda: between_rows(cases.sample, outcome, dose, mend=mend))

    def on(self, sample: Sample) -> "Store":
        repeats = len(self.splits.outcome)
        plan = attrs.evolve(self.plan, repeats=repeats, outcome=None, additive=False)
        return Store(given=sample, plan=plan, seed=self.seed, run=self.run, as_given=True)

    @kept
    def model(self) -> Modelled:
        """The outcome's model, checked."""
        found = self._outcome.call(self._outcome.value.model, self._for_outcome())
        return _checked_model(self._outcome, found, (len(self.given), len(self.grid.doses)))

    def modelled_sample(self) -> Sample:
        """The sample with the model's outcome and weights."""
        sample, model = self.given, self.model()
        if model.outcome is not None:
            sample = attrs.evolve(sample, outcome=model.outcome)
        if model.weights is not None:
            weights = sample.weights * model.weights
            sample = attrs.evolve(sample, weights=weights / weights.mean())
        return sample

    def outcome_library(self) -> tuple[LibraryScore, ...]:
        """How the members of the ensemble in the outcome's model did."""
        return tuple(self._outcome_cache().get("library", ()))

    @kept
    def ratios(self) -> crossfit.Ratios:
        """The density ratio, before any adjustment."""
        learner, sample = self.plan.exposure_learner, self.modelled_sample()
        return crossfit.density_ratio(
            learner, self.splits.exposure, sample, self.grid, self.seed, self.run
        )

    def marginal(self) -> Floats:
        """The dose's marginal distribution, as the chance of each grid dose, shape (G,)."""
        return self.grid.collect(np.ones((len(self.given), 1)), self.sample.weights)[:, 0]

    def expected_outcome(self) -> Floats:
        """E[Y | W]."""
        outcome, family = self.sample.outcome, self.sample.family
        return Regressions(self).regress(outcome, family=family, name="residuals outcome")

    def expected_dose(self) -> Floats:
        """E[A | W]. The dose is counted from its least value, for learners with a log link."""
        dose, least = self.sample.dose, float(self.sample.dose.min())
        return Regressions(self).regress(dose - least, name="residuals dose") + least

    def predict(self, shown: Sample, dose: str, name: str) -> tuple[Floats, str]:
        """Regress the outcome of `shown`. Also return a note if another learner had to stand in."""
        role, learner = name.rpartition(" ")[2], self.plan.outcome_learner
        splits = self.splits.exposure if role == "dose" else self.splits.outcome
        grid = self.grid if dose == "grid" else None
        shown = attrs.evolve(shown, auxiliary=role != "outcome")

        def by(learner: Component[Any]) -> Floats:
            streams = [stream(self.seed, *name.split(), k) for k in range(len(splits))]
            found, library = crossfit.predict(learner, splits, shown, grid, streams, self.run)
            if name == "outcome":
                self.cache["library"] = library
            return frozen_floats(found)

        why = "it was given as known"
        if not learner.pretrained or (name == "outcome" and dose != "ignored"):
            try:
                return by(learner), ""
            except OptionError as error:  # a classifier of the outcome cannot predict the dose
                if role == "outcome":
                    raise
                why = str(error).split(". ")[0]
        return by(resolve("outcome-learner", "causaldose:stack")), (
            f"The default stack regressed the {role} on the covariates, as the {learner} cannot: "
            f"{why}."
        )

    @property
    def _outcome(self) -> Component[Any]:
        return self.plan.outcome or resolve("outcome", "causaldose:plain")

    @kept
    def _outcome_cache(self) -> dict[object, Any]:
        return {"splits": self.splits, "grid": self.grid}

    def _for_outcome(self) -> Regressions:
        """What the outcome's own methods get: the sample as given, on the same folds and grid."""
        plan, cache = attrs.evolve(self.plan, outcome=None), self._outcome_cache()
        return Regressions(attrs.evolve(self, plan=plan, as_given=True, cache=cache))

    @kept
    def _with_pseudo_outcomes(self) -> Sample:
        """The sample with Q + (Y - Q) seen / P(seen) for the outcome, if some are missing."""
        sample, model = self.modelled_sample(), self.model()
        if model.chance is None:
            return sample
        fitted, chance = map(self.grid.at_own_dose, (model.regression, model.chance))
        outcome = fitted + np.where(sample.seen, 1 / chance, 0) * (sample.outcome - fitted)
        return attrs.evolve(sample, outcome=outcome, observed=None, mean_range=sample.bounds)

    @kept
    def _outcome_models(self) -> crossfit.Predictor:
        """The regression of the outcomes that were seen, or of what their own model made them."""
        plain = self.as_given or self.plan.outcome is None
        sample, splits = self.given if plain else self.modelled_sample(), self.splits.outcome
        outcome = np.where(sample.seen, sample.outcome, np.nan)
        shown = attrs.evolve(sample, outcome=outcome, observed=None)
        streams = [stream(self.seed, "outcome", k) for k in range(len(splits))]
        lazy = crossfit.Predictor.of(self.plan.outcome_learner, splits, shown, streams, self.run)
        return attrs.evolve(lazy, repeats=list(lazy.repeats))

    @kept
    def _seen_rows(self) -> "Store":
        """The store of the rows with an outcome, weighted to stand for all."""
        weights = self.given.weights * self._outcome.value.case_weights(self._for_outcome())
        whole = attrs.evolve(self.given, weights=weights, observed=None)
        return self.on(whole.take(np.flatnonzero(self.given.seen)))

    @kept
    def _dose_moments(self) -> tuple[Floats, Floats]:
        """Each row's expected dose, and its standard deviation up to a common factor."""
        if self.ratios().on_grid is None:
            return self.expected_dose(), np.ones(len(self.given))
        chances, doses = self.dose_density(), self.grid.doses - self.given.dose.mean()
        expected = chances @ doses
        deviation = np.sqrt(np.maximum(chances @ doses**2 - expected**2, 0))
        return expected + self.given.dose.mean(), deviation


def _check_within(changed: Floats, own: Floats, what: str) -> None:
    low, high = own.min(axis=0), own.max(axis=0)
    slack = 1e-9 * (high - low)
    if changed.shape != own.shape or not np.all(abs(changed - changed.clip(low, high)) <= slack):
        raise OptionError(
            f"q takes {what} of shape {own.shape}, each within its column's observed range, as "
            "the data say nothing beyond it. Clip them to that range."
        )


def _checked_model(outcome: Component[Any], found: object, shape: tuple[int, int]) -> Modelled:
    """What an outcome's `model` returned, for n rows and G doses."""
    if not isinstance(found, Modelled):
        raise outcome.broke("must return Modelled(regression=...) from model().")
    shapes = {"regression": shape, "chance": shape, "outcome": shape[:1], "weights": shape[:1]}
    arrays: dict[str, Any] = {
        name: outcome.checked(getattr(found, name), own, f"values of {name}")
        for name, own in shapes.items()
        if name == "regression" or getattr(found, name) is not None
    }
    for name in ("chance", "weights"):
        if name in arrays and arrays[name].min() <= 0:
            raise outcome.broke(f"returned {name} of 0 or less. Keep every value positive.")
    return attrs.evolve(
        found,
        **arrays,
        exhibits=[_checked_exhibit(outcome, exhibit) for exhibit in found.exhibits],
        details=plain_details(outcome, found.details),
    )


def _checked_exhibit(outcome: Component[Any], exhibit: object) -> Exhibit:
    if not isinstance(exhibit, Exhibit) or len({*map(len, exhibit.columns.values())}) != 1:
        raise outcome.broke("must return each exhibit as an Exhibit with columns of one length.")
    columns = plain_details(outcome, exhibit.columns)
    return attrs.evolve(exhibit, columns={name: tuple(x) for name, x in columns.items()})

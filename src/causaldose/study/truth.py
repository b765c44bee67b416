"""What is true in a scenario: whether a null holds, what a band must cover, an estimand's value.

Unless the scenario gives an estimand's value, the estimand is put to a large population whose
outcomes are their true means. That is right only for an estimand that depends on nothing else,
which is tested.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.api.scenario_data import named_columns, supplies, table_of
from causaldose.core.answers import Quantities
from causaldose.core.component import Component
from causaldose.core.interfaces import Scenario
from causaldose.core.sample import Bools, Sample
from causaldose.core.targets import OF_RISKS, compared
from causaldose.data.roles import EXPOSURES, estimand_roles
from causaldose.data.rows import parse_range
from causaldose.engine.estimates import Pooled, run_estimand
from causaldose.engine.linear_maps import CheckedMap, LinearMap
from causaldose.engine.refit import part_of, stores_of
from causaldose.engine.regressions import Store
from causaldose.errors import CausalDoseError, DataError, OptionError
from causaldose.numerics.arrays import Floats, center, mean, spread
from causaldose.numerics.threads import Runner
from causaldose.questions.recipes import make_plan
from causaldose.study.spec import Method, Options
from causaldose.tables.text import listing

_ROUNDING = 1e-9  # relative
_STEP = 1e-6  # of the dose range, for the slope

_LEARNED_ROWS = 20_000  # without noise in the outcomes, learners need few
_TRACE = 1e-3  # of the outcome's spread: learners refuse an outcome that is constant
_MARGIN = 5.0  # standard errors, so that chance alone never refuses a study
# These will do to compare two outcomes, as they err alike for both.
_LINEAR: Options = {"outcome_learner": "causaldose:glm", "exposure_learner": "causaldose:normal"}
_ADVICE = "Give the scenario a method true_value(estimand) that returns it."

Mean = Callable[[Floats, Floats], Floats]


def draw(scenario: Component[Scenario], n: int, rng: np.random.Generator) -> Sample:
    """Draw n rows, holding the scenario to its contract."""
    sample: object = scenario.call(scenario.value.draw, n, rng)
    if not isinstance(sample, Sample):
        raise scenario.broke(f"drew a {type(sample).__name__}, not a causaldose.plugin.Sample.")
    n *= sample.n_imputations
    scenario.checked(sample.outcome, (n,), "outcomes")
    scenario.checked(sample.dose, (n,), "doses")
    scenario.checked(sample.weights, (n,), "weights")
    present = np.where(np.isnan(sample.covariates), 0, sample.covariates)  # NaN is a missing value
    scenario.checked(present, (n, None), "covariates")
    return sample


def analyzed(dose: Floats, fit: Options) -> Bools:
    """Which rows a fit with these options keeps."""
    low, high = parse_range(fit.get("exposure_range"))
    return (dose >= low) & (dose <= high)


def curve(scenario: Component[Scenario], dose: Floats) -> Floats:
    """theta_0 at each dose."""
    values = scenario.call(scenario.value.curve, dose.copy())
    return scenario.checked(values, dose.shape, "values of the curve")


def null_holds(scenario: Component[Scenario], null: Any, dose: Floats, pilot: Sample) -> bool:
    """Whether the curve has the null's shape on these doses, and the effect is alike if it must."""
    if null in ("no-effect", "parallel") and _effect_varies(scenario, pilot):
        return False
    if null == "parallel":
        return True
    departure = values = curve(scenario, dose)
    if callable(null):
        try:
            departure = values - np.broadcast_to(null(dose.copy()), dose.shape)
        except Exception as error:
            raise OptionError(
                f"The null curve failed: {error}. It must take an array of doses and return one "
                "number for each."
            ) from error
    elif null == "linear":
        departure = values - np.polynomial.Polynomial.fit(dose, values, 1)(dose)
    return bool(np.ptp(departure) <= _ROUNDING * np.abs(values).max())


def _effect_varies(scenario: Component[Any], pilot: Sample) -> bool:
    """Whether the dose's effect depends on the covariates, as the scenario says or shows."""
    declared = getattr(scenario.value, "effect_varies", None)
    if declared is not None or not hasattr(scenario.value, "outcome_mean"):
        return bool(declared)
    doses = np.quantile(pilot.dose, np.linspace(0, 1, 5), method="nearest")
    means = np.array(
        [
            scenario.call(scenario.value.outcome_mean, np.full(len(pilot), x), pilot.covariates)
            for x in doses
        ]
    )
    return bool(np.ptp(means - means[0], axis=1).max() > _ROUNDING * np.abs(means).max())


def target_values(
    scenario: Component[Scenario], band: Options, at: Floats, dose: Floats, weights: Floats
) -> Floats:
    """The true value of a band's target at `at`, given the observed doses and their weights."""
    if band["target"] == "slope":
        # One-sided at the ends, since the curve need not exist beyond the doses.
        step = _STEP * np.ptp(dose)
        left, right = np.maximum(at - step, dose.min()), np.minimum(at + step, dose.max())
        return np.asarray((curve(scenario, right) - curve(scenario, left)) / (right - left))
    values = curve(scenario, at)
    if band["target"] == "centered":
        return values - float(np.average(curve(scenario, dose), weights=weights))
    if band["target"] == "curve":
        return values
    base = float(curve(scenario, np.array([float(band["reference"])]))[0])
    if band["target"] == "contrast":
        return values - base
    if base <= 0 or values.min() < 0:
        raise OptionError(
            "A ratio needs a true curve that is positive at the reference and nowhere negative. "
            "Use the target 'contrast', or another scenario."
        )
    if band["target"] in OF_RISKS and max(base, values.max()) >= 1:
        raise OptionError(
            f"The target {band['target']!r} needs a true curve that is a risk below 1. Use the "
            "target 'ratio', or a scenario with a binary outcome."
        )
    return compared(band["target"], values, np.array(base))


def true_values(
    scenario: Component[Any], arm: Method, pilot: Sample, draws: Callable[[], Sequence[Sample]]
) -> dict[str, Any]:
    """The numbers of the arm's estimand: their `truth`, its standard `error`, and its `source`."""
    assert arm.estimate is not None
    estimand, by = arm.estimate["estimand"], arm.estimate.get("by")
    if EXPOSURES in estimand_roles(estimand) and not supplies(pilot, estimand):
        raise OptionError(
            f"The {estimand} needs the columns {listing(named_columns(estimand))}, and the "
            f"scenario's sample has {listing(table_of(pilot))}. Give them the same names."
        )
    whole = by is None and arm.fit.get("exposure_range") is None
    if whole and hasattr(scenario.value, "true_value"):
        given = scenario.call(scenario.value.true_value, estimand)
        if given is not None:
            values = scenario.checked(np.atleast_1d(given), (None,), "true values").tolist()
            return {"truth": values, "error": [0.0] * len(values), "source": "true_value"}
    if supplies(pilot, estimand):
        advice = _ADVICE if whole else "Drop by and exposure_range."
        raise OptionError(
            f"The {estimand} has columns of its own, so only the scenario can give its true value, "
            f"and only for the whole population. {advice}"
        )
    true_mean, everyone = _true_mean(scenario), _population(draws())
    gaps = np.isnan(everyone.covariates)
    filled = np.where(gaps, np.nanmean(everyone.covariates, axis=0), everyone.covariates)
    everyone = attrs.evolve(everyone, covariates=filled)
    has_mean = hasattr(scenario.value, "outcome_mean")
    source = "outcome_mean" if has_mean else "curve"
    # The curve says nothing of the covariates' own part in the outcome, so it must not matter.
    unknown = np.zeros(len(everyone)) if has_mean else _of_covariates(everyone)
    everyone = attrs.evolve(everyone, columns={"unknown": unknown})
    kept = analyzed(everyone.dose, arm.fit)
    parts = [part_of(everyone, np.flatnonzero(kept & x)) for x in _subgroups(everyone, by)]
    with warnings.catch_warnings(action="ignore"):
        try:
            found = [_noiseless(estimand, part, true_mean, learn=False) for part in parts]
        except _NeedsLearners:
            parts = [part_of(x, np.arange(min(len(x), _LEARNED_ROWS))) for x in parts]
            found = [_noiseless(estimand, part, true_mean, learn=True) for part in parts]
            source += " and the default learners"
    source += f", on {sum(map(len, parts)):,} rows"
    if gaps.any():
        source += ", with missing covariates at their means"
    return {
        "truth": np.concatenate([x.scores.estimate for x in found]).tolist(),
        "error": np.concatenate([x.sampling_error for x in found]).tolist(),
        "source": source,
    }


class _NeedsLearners(CausalDoseError):
    """The estimand asked for a regression that the scenario does not give."""


@attrs.frozen(eq=False, kw_only=True, repr=False)
class _KnownStore(Store):
    """A store whose Q is the true one, plus `offset` for each row. It fits nothing."""

    _mean: Mean
    _offset: Floats

    def regression(self, dose: Floats) -> Floats:
        columns = np.reshape(dose, (len(self.given), -1)).T
        found = [self._mean(x, self.given.covariates) + self._offset for x in columns]
        return np.column_stack(found).reshape(np.shape(dose))

    def debiased(self, linear_map: LinearMap) -> Quantities:
        values = CheckedMap.of(linear_map, self.given)(lambda dose: self.regression(dose.T).T)
        return Quantities(
            estimate=mean(values, self.given.weights),
            influence=values,
            weights=np.zeros(values.shape),
            mapped_weights=np.zeros(values.shape),
            residuals=np.zeros(len(values)),
        )

    def keep(self, key: object, make: Callable[[], Any]) -> Any:
        if key != "grid":  # all else that a store keeps is fitted
            raise _NeedsLearners
        return make()

    def on(self, sample: Sample) -> Store:
        raise _NeedsLearners


def _true_mean(scenario: Component[Any]) -> Mean:
    """Q(dose, W): the scenario's own, or else its curve if the effect is the same for everyone."""

    def outcome_mean(dose: Floats, covariates: Floats) -> Floats:
        values = scenario.call(scenario.value.outcome_mean, dose.copy(), covariates)
        return scenario.checked(values, dose.shape, "values of outcome_mean")

    if hasattr(scenario.value, "outcome_mean"):
        return outcome_mean
    declared = getattr(scenario.value, "effect_varies", None)
    if declared is not None and not declared:
        return lambda dose, _: curve(scenario, dose)
    raise OptionError(
        "The estimand's true value is unknown. Give the scenario outcome_mean(dose, covariates) "
        "or true_value(estimand); or, if the dose has the same effect on everyone, set "
        "effect_varies = False."
    )


def _population(draws: Sequence[Sample]) -> Sample:
    """The draws as one sample, with clusters and levels of their own and one copy of each row."""
    draws = [x.take(x.dependence.copies[0]) for x in draws]
    return Sample(
        outcome=np.concatenate([x.outcome for x in draws]),
        dose=np.concatenate([x.dose for x in draws]),
        covariates=np.concatenate([x.covariates for x in draws]),
        weights=np.concatenate([x.weights for x in draws]),
        clusters=_renumbered([x.clusters for x in draws]),
        fixed_effects=_renumbered([x.fixed_effects for x in draws]),
    )


def _renumbered(labels: list[Any]) -> Any:
    """The draws' labels end to end, those of each numbered on from the last. None stays None."""
    if labels[0] is None:
        return None
    counts = np.array([x.max(axis=0) + 1 for x in labels])
    starts = np.cumsum(counts, axis=0) - counts
    return np.concatenate([x + start for x, start in zip(labels, starts, strict=True)])


def _subgroups(sample: Sample, by: object) -> list[Bools]:
    """Which rows are at each level of the covariate `by`, or else all rows as one group."""
    if by is None:
        return [np.full(len(sample), True)]
    if by not in sample.covariate_names:
        raise OptionError(f"by must name a covariate, such as 'w0', not {by!r}.")
    column = sample.covariates[:, sample.covariate_names.index(by)]
    levels = np.unique(column)
    if len(levels) > len(sample) / 1_000:
        raise OptionError(f"by must name a covariate with a few levels, and {by!r} has many.")
    return [column == level for level in levels]


def _of_covariates(sample: Sample) -> Floats:
    """A bent function of all the covariates, with a mean of 0 and a spread of about 1."""
    scores = center(sample.covariates, sample.weights)
    scores /= np.maximum(spread(scores, sample.weights), 1e-300)
    slopes = np.linspace(1, 0.5, scores.shape[1])
    total = (scores + np.abs(scores) / 2) @ slopes / np.sqrt(max(len(slopes), 1))
    return center(total, sample.weights)


def _noiseless(estimand: Component[Any], sample: Sample, true_mean: Mean, *, learn: bool) -> Pooled:
    """The answer for noiseless outcomes, if neither noise nor what is unknown of Q changes it.

    The estimand gets the true regression, or with `learn` regressions that are fitted.
    """
    size, unknown = float(sample.outcome.std()) or 1.0, sample.columns["unknown"]
    # It is skewed, so that it moves a median too.
    noise = size * (np.random.default_rng(0).exponential(size=len(sample)) - 1)
    means, none = true_mean(sample.dose, sample.covariates), np.zeros(len(sample))

    def stores(shown: Sample, offset: Floats, learners: Options) -> Sequence[Store]:
        if learn:
            return stores_of(shown, make_plan(**learners, folds=2, repeats=1), 0, Runner())
        given: Options = {"given": shown, "plan": make_plan(), "seed": 0, "run": Runner()}
        return [_KnownStore(**given, mean=true_mean, offset=offset)]

    def answer(offset: Floats, error: Floats, learners: Options) -> Pooled:
        shown = attrs.evolve(sample, outcome=means + offset + error, columns={})
        try:
            return run_estimand(estimand, stores(shown, offset, learners), shown, Runner())
        except DataError as refusal:
            raise OptionError(
                f"The estimand refused outcomes without noise: {refusal} So its true value is "
                f"unknown. {_ADVICE}"
            ) from None

    trace = _TRACE * noise if learn else none
    plain, other = answer(none, trace, _LINEAR), answer(size * unknown, noise, _LINEAR)
    change = np.abs(plain.scores.estimate - other.scores.estimate)
    rounding = _ROUNDING * (size + np.abs(plain.scores.estimate))
    if (change > _MARGIN * np.hypot(plain.sampling_error, other.sampling_error) + rounding).any():
        part = ", or on the covariates' own part in it" if unknown.any() else ""
        raise OptionError(
            f"The {estimand} depends on the outcome's noise{part}, so its true value is unknown. "
            + _ADVICE
        )
    return answer(none, trace, {}) if learn else plain

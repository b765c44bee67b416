"""The sensitivity of an estimand or a contrast, and the refits that benchmark it."""

import functools
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, Literal

import attrs
import numpy as np

from causaldose.builtins.bands.smoothness import TOO_FEW_LEVELS
from causaldose.builtins.bands.spline.band import spline_contrast
from causaldose.core.answers import Modelled
from causaldose.core.component import Component
from causaldose.core.interfaces import Plan
from causaldose.core.nuisances import Nuisances, Scores
from causaldose.core.sample import DataRecord, Sample, for_refit
from causaldose.engine.estimates import BiasTerms, Pooled, run_estimand
from causaldose.engine.nuisances import FitRecord
from causaldose.engine.refit import refit, stores_of
from causaldose.engine.regressions import Regressions
from causaldose.errors import OptionError, recorded_warnings, warn
from causaldose.numerics.arrays import Floats, center, cross_moment, mean
from causaldose.numerics.rounding import snapped
from causaldose.numerics.threads import Runner
from causaldose.options import check_number
from causaldose.questions import choices
from causaldose.questions.band import terms
from causaldose.questions.estimate import SLOPE, as_estimand, naming
from causaldose.questions.section import AnalysisContext, Asked, BuiltInSection
from causaldose.questions.sensitivity.e_values import EValue, e_values
from causaldose.questions.sensitivity.result import Benchmark, Bias, Sensitivity, robustness
from causaldose.questions.state import FitState
from causaldose.render.export import fields_of
from causaldose.tables.text import option

# Unasked, benchmarks refit at most this many times, and this many rows in all: some ten seconds.
_MOST_BENCHMARKS, _MOST_ROWS = 10, 40_000
# The part of two fits' squared distance that is credited to the covariate. The rest is left to the
# learners' own noise, which with all of it gave idle covariates shares of 5% in 300 rows.
_CREDITED = 2 / 3

# Refits a plan to a sample that lacks a covariate. It returns that fit's estimate, and the
# covariate's `_shares`.
_Comparison = Callable[[Sample, Plan], tuple[float, Floats]]


@attrs.frozen
class SensitivitySection(BuiltInSection):
    """How strong an unmeasured confounder must be to explain the effect away.

    The effect is the analysis's first estimand, or else the average slope. A band for a ratio adds
    the E-values of the contrast, or else of the doses that the analysis quotes.

    Parameters
    ----------
    contrast, benchmarks
        As for `Fit.sensitivity`.
    """

    contrast: Sequence[float | str] | None = None
    benchmarks: Sequence[str] | None = None

    methods_departure = "the estimates of the sensitivity bounds"

    @property
    def declares(self) -> set[str]:
        """Without a contrast, the slope is at hand."""
        return {"examines the slope"} if self.contrast is None else set()

    def check_data(self, asked: Asked, plan: Plan, sample: Sample, data: DataRecord) -> None:
        """Refuse doses and covariates that the data lack."""
        self._question(asked).on(plan, sample, data)

    def section(self, fit: object, context: AnalysisContext) -> Sensitivity:
        """Bound the effect at the analysis's level."""
        return ask_sensitivity(context.state, self._question(context.asked), context.level, context)

    def _question(self, asked: Asked) -> "SensitivityQuestion":
        estimand = asked.estimands[0] if asked.estimands and self.contrast is None else None
        return SensitivityQuestion(estimand, self.contrast, self.benchmarks)


@attrs.frozen
class SensitivityQuestion:
    """The options of `Fit.sensitivity`."""

    estimand: object
    contrast: Any
    benchmarks: Any

    def on(
        self, plan: Plan, sample: Sample, data: DataRecord
    ) -> tuple[tuple[float, float] | None, list[str]]:
        """The contrast's doses, or None for an estimand, and the covariates to benchmark."""
        doses, named = _doses(self.contrast, sample, data), self.benchmarks
        if doses is not None and self.estimand is not None:
            raise OptionError(f"Give {option('contrast')} or {option('estimand')}, not both.")
        known = plan.has_pretrained and (doses is not None or self.estimand is not None)
        if named is None:
            count = 0 if known else min(_MOST_BENCHMARKS, _MOST_ROWS // len(sample))
            return doses, _strongest(sample, data, count)
        named = choices.as_list(named)
        if known and named:
            raise OptionError(
                f"{option('benchmarks')} refits without a covariate, which a known nuisance does "
                "not allow. Drop it, or fit with learners."
            )
        return doses, list(
            dict.fromkeys(choices.covariate_named("benchmarks", x, data) for x in named)
        )


def ask_sensitivity(
    fit: FitState,
    question: SensitivityQuestion,
    level: float,
    within: AnalysisContext | None = None,
) -> Sensitivity:
    """Bound the estimand or the contrast, and refit without each benchmark."""
    from scipy.special import stdtrit

    doses, names = question.on(fit.plan, fit.record.given, fit.data)
    named = question.estimand is not None
    estimand, objects = as_estimand(question.estimand if named else SLOPE)
    settings: dict[str, Any] = {"sensitivity": True, "level": level, "contrast": None}
    target: Literal["slope", "contrast", "estimand"] = "estimand" if named else "slope"
    description = None
    with fit.recording([estimand] if named else [], objects) as record:
        if doses is None:
            with naming(estimand) if named else nullcontext():
                pooled = _boundable(estimand, fit.pooled(estimand))
            found = pooled.bias_terms()
            compare = functools.partial(_compare_estimand, fit, estimand, pooled)
            if named:
                description = pooled.parts[0].description or f"the {estimand.label}"
        else:
            found, kernel = _contrast(fit, doses)
            compare = functools.partial(_compare_contrast, fit, doses, kernel)
            target = "contrast"
            settings |= {"contrast": list(doses), "contrast_method": "spline"}
        benchmarks = _benchmarks(fit, names, compare, asked=question.benchmarks is not None)
        ratios = _e_values(fit, doses, level, within)
    bias = Bias(
        estimate=found.estimate,
        std_error=float(np.sqrt(found.covariance[0, 0])),
        scale=found.scale,
        scale_error=float(np.sqrt(found.covariance[1, 1])),
        covariance=float(found.covariance[0, 1]),
        critical_value=float(stdtrit(found.freedom, level)),
    )
    value, for_interval = robustness(bias)
    return Sensitivity(
        **fields_of(bias),
        target=target,
        description=description,
        contrast=doses,
        level=level,
        robustness_value=value,
        robustness_value_interval=for_interval,
        benchmarks=tuple(sorted(benchmarks, key=lambda x: -x.outcome_share * x.dose_share)),
        e_values=ratios,
        provenance=record(settings | {"benchmarks": [x.covariate for x in benchmarks]}),
    )


def _e_values(
    fit: FitState, doses: tuple[float, float] | None, level: float, within: AnalysisContext | None
) -> tuple[EValue, ...]:
    """By the analysis's band if that is of a ratio, and else by the default spline."""
    if within is not None and within.band is not None and terms.is_ratio(band := within.band):
        quoted = band.dose if band.round_doses is None else band.round_doses["dose"]
        reference, *others = doses or (band.reference, *quoted)
        return e_values(fit, within.asked.band, reference, others, within.seed)
    if doses is None or not (fit.data.is_risk or fit.data.person_time):
        return ()
    spline = choices.Choices("causaldose:spline", roughness="auto")
    asked = choices.BandQuestion.checked(fit.recipe, spline, level, "curve")
    return e_values(fit, asked, doses[0], doses[1:], fit.seed if within is None else within.seed)


def _benchmarks(
    fit: FitState, names: list[str], compare: _Comparison, *, asked: bool
) -> list[Benchmark]:
    """What each covariate adds, over what the whole fit leaves, as a further confounder would."""
    if not names:
        return []
    try:
        plan = attrs.evolve(fit.learners(), repeats=fit.record.repeats)
    except OptionError as error:  # a reloaded fit may lack its learners
        if asked:
            raise
        warn(f"There are no benchmarks. {error}")
        return []
    sample = fit.record.given
    if plan.outcome is not None:
        own = fit.nuisances.sample
        sample = attrs.evolve(sample, weights=own.weights, columns={"held": own.outcome})
        plan = attrs.evolve(plan, outcome=attrs.evolve(plan.outcome, value=_HeldOutcome()))

    def without(name: str) -> Benchmark:
        estimate, shares = compare(_without(sample, choices.columns_of(fit.data)[name]), plan)
        return Benchmark(
            covariate=name,
            outcome_share=float(shares[0]),
            dose_share=float(shares[1]),
            estimate_without=estimate,
        )

    tasks = [functools.partial(without, name) for name in names]
    # What a fit warns of when a confounder is taken from it is no news of the user's fit.
    with warnings.catch_warnings(action="ignore"), recorded_warnings():
        return fit.runner(tasks, "Refitting without each covariate")


def _shares(long: Floats, short: Floats, distance: Floats) -> Floats:
    """The outcome's share and the dose's, from sigma^2 and nu^2 with and without a covariate.

    Without it, the regression and the weights are the means of those with it. So each gain equals
    the mean squared `distance` between the two fits' residuals, or weights. The learners' noise
    can take a gain to 0, but only adds to a distance, which therefore sets a floor.
    """
    gains = np.array([short[0] - long[0], long[1] - short[1]])
    shares: Floats = np.maximum(gains, _CREDITED * distance) / [long[0], short[1]]
    return shares.clip(max=1)


def _compare_estimand(
    fit: FitState, estimand: Component[Any], pooled: Pooled, short: Sample, plan: Plan
) -> tuple[float, Floats]:
    """The `_Comparison` for the slope, or for an estimand that the user named."""
    shorter = run_estimand(estimand, stores_of(short, plan, fit.seed, Runner()), short, Runner())
    found, other = pooled.bias_terms(), shorter.bias_terms()
    squares, without = (np.array([x.noise, x.weights]) for x in (found, other))
    return other.estimate, _shares(squares, without, _distance(pooled, shorter))


def _compare_contrast(
    fit: FitState, doses: tuple[float, float], kernel: Floats, short: Sample, plan: Plan
) -> tuple[float, Floats]:
    """The `_Comparison` for a contrast. One spline serves both fits, so only the models differ."""
    again = refit(short, plan, fit.seed)
    (one, squares), (other, without) = (learned_terms(x, kernel) for x in (fit.record, again))
    shares = _shares(squares, without, mean((one - other) ** 2, fit.nuisances.sample.weights))
    return _contrast(fit.refitted(again), doses)[0].estimate, shares


class _HeldOutcome:
    """Regresses the fit's own pseudo-outcome. A new one would have other noise to explain."""

    def model(self, regressions: Regressions) -> Modelled:
        held = regressions.sample.columns["held"]
        regression = regressions.regress(held, dose="grid", name="outcome")
        return Modelled(regression=regression, outcome=held)


def _boundable(estimand: Component[Any], pooled: Pooled) -> Pooled:
    """The answer, if it is one number with weights on the outcome."""
    if len(pooled.allowance) > 1:
        raise OptionError(
            f"Sensitivity is for one number, and the {estimand} gives {len(pooled.allowance)}. Ask "
            "for one of them."
        )
    weights = pooled.parts[0].weights
    if weights is None or not weights.any():
        raise OptionError(
            f"The {estimand} gives no weights on the outcome, which sensitivity bounds need. "
            "Choose another estimand."
        )
    return pooled


def _distance(one: Pooled, other: Pooled) -> Floats:
    """The mean squared difference between two answers' residuals, and between their weights."""
    squares = []
    for first, second in zip(one.parts, other.parts, strict=True):
        assert first.sample is not None
        residuals = np.asarray(first.residuals) - np.asarray(second.residuals)
        weights = np.asarray(first.weights) - np.asarray(second.weights)
        both = np.column_stack([first.sample.precision * residuals**2, weights**2])
        squares.append(mean(both, first.sample.weights))
    return np.asarray(np.mean(squares, axis=0))


def _doses(pair: Any, sample: Sample, data: DataRecord) -> tuple[float, float] | None:
    """A contrast's reference and its other dose, checked."""
    if pair is None:
        return None
    refused = sample.designs & {"fixed effects", "missing outcomes"}
    if data.additive:
        refused |= {"the additive curve"}
    if refused:
        raise OptionError(
            f"The sensitivity of a contrast is not available with {min(refused)}. Drop "
            f"{option('contrast')}, for that of the average slope."
        )
    pair = choices.as_list(pair)
    if len(pair) != 2:
        raise OptionError(
            f"{option('contrast')} takes two doses: the reference, and the one to compare with it."
        )
    doses = [
        check_number("Each dose of contrast", choices.dose_named("contrast", x, data)) for x in pair
    ]
    doses = snapped(doses, sample.dose).tolist()
    low, high = float(sample.dose.min()), float(sample.dose.max())
    if doses[0] == doses[1] or min(doses) < low or max(doses) > high:
        raise OptionError(
            f"{option('contrast')} takes two different doses from {low:.10g} to {high:.10g}, the "
            f"observed range, not {doses[0]:.10g} and {doses[1]:.10g}."
        )
    levels = np.unique(sample.dose)
    if len(levels) <= TOO_FEW_LEVELS and not np.isin(doses, levels).all():
        raise OptionError(
            f"With {len(levels)} distinct doses the data say nothing of those between. Give "
            f"{option('contrast')} two of {', '.join(f'{x:.10g}' for x in levels)}."
        )
    return doses[0], doses[1]


def _strongest(sample: Sample, data: DataRecord, count: int) -> list[str]:
    """The covariates whose loss would most bias a linear regression, at worst."""
    columns = choices.columns_of(data)
    if not count or count >= len(columns):
        return list(columns)[:count]
    table = center(
        np.column_stack([sample.covariates, sample.dose, sample.outcome]), sample.weights
    )
    table /= np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), 1)
    moments: Floats = cross_moment(table, table, sample.weights) + 1e-8 * np.eye(table.shape[1])

    def gains(size: int) -> Floats:
        """Each column's squared partial correlation with the last of the first `size`."""
        precision = np.linalg.inv(moments[:size, :size])
        return np.asarray(precision[-1] ** 2 / np.diag(precision) / precision[-1, -1])

    dose, outcome = gains(len(moments) - 1), gains(len(moments))
    strength = {name: dose[own].sum() * outcome[own].sum() for name, own in columns.items()}
    return sorted(strength, key=lambda name: -strength[name])[:count]


def _without(sample: Sample, columns: list[int]) -> Sample:
    names = tuple(x for j, x in enumerate(sample.covariate_names) if j not in columns)
    covariates = np.delete(sample.covariates, columns, axis=1)
    return attrs.evolve(for_refit(sample), covariates=covariates, covariate_names=names)


def _contrast(fit: FitState, doses: tuple[float, float]) -> tuple[BiasTerms, Floats]:
    """The curve at the second dose less that at the first, and the spline's weight on each row."""
    nuisances, sample = fit.nuisances, fit.nuisances.sample
    asked = choices.Tools.for_scores(fit.recipe, choices.Choices())
    spline = spline_contrast(asked.inquiry(nuisances, fit.plan.components, fit.seed), doses)
    parts = _terms(nuisances, nuisances.regression, spline.kernel) ** 2
    scores = Scores(
        estimate=np.append(spline.estimate, mean(parts, sample.weights)),
        influence=np.column_stack([spline.influence, center(parts, sample.weights)]),
    )
    found = BiasTerms.of(scores, sample, sample.dependence.effective_freedom(sample.weights**2))
    # As in the band, the error allows for sparse doses and for what smoothing may have missed.
    covariance = found.covariance.copy()
    covariance[0, 0] = spline.error**2
    return attrs.evolve(found, covariance=covariance), spline.kernel


def _terms(nuisances: Nuisances, regression: Floats, kernel: Floats) -> Floats:
    """Each row's residual, at a precision of 1, and its weight alpha, shape (n, 2)."""
    sample, ratio = nuisances.sample, nuisances.ratio
    alpha = ratio / mean(ratio, sample.weights) * kernel
    return np.column_stack([np.sqrt(sample.precision) * (sample.outcome - regression), alpha])


def learned_terms(record: FitRecord, kernel: Floats) -> tuple[Floats, Floats]:
    """`_terms` and their mean squares, steady enough to compare between two fits.

    The residuals are the learner's own: adjustments add more noise than most covariates explain.
    One unlikely dose can hold most of the sum of squared ratios. A squared ratio's mean at a dose
    is the plain ratio's mean over everyone's covariates, which takes its place.
    """
    assert record.raw_regression is not None
    nuisances, weights = record.nuisances, record.nuisances.sample.weights
    terms = _terms(nuisances, record.raw_regression, kernel)
    squares = terms**2
    if nuisances.ratio_grid is not None and np.isfinite(nuisances.ratio_grid).all():
        usual = nuisances.grid.interpolate(mean(nuisances.ratio_grid, weights)[None])[0]
        squares[:, 1] = usual * kernel**2
    return terms, mean(squares, weights)

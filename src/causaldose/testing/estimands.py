"""Checks of estimands. None needs the estimand's true value."""

import contextlib
import itertools
from typing import Any

import attrs
import numpy as np

from causaldose.api.scenario_data import named_columns, supplies, table_of
from causaldose.data.roles import EXPOSURES, estimand_roles
from causaldose.engine.estimates import Pooled, run_estimand
from causaldose.engine.refit import stores_of
from causaldose.errors import DataError, OptionError
from causaldose.numerics.arrays import Floats, center, mean
from causaldose.plugin import Component, Runner, Sample
from causaldose.questions.recipes import make_plan
from causaldose.testing import common, samples
from causaldose.testing.common import MARGIN, NotApplicable, only_if, require

_LARGE = 4_000
_REDRAWS = 20
# The share of the error's size that influence values may leave unexplained. Right ones leave the
# learners' second-order error: about 0.2 for a shift, and up to 0.4 for the mean at one dose.
_UNEXPLAINED = 0.5
_SIZE_RATIO = 1.25
_SHRINKAGE = 0.25  # it moves a plug-in estimate by over 5 standard errors


def runs_in_an_analysis(estimand: Component[Any]) -> None:
    """It gives a result that can be shown, and takes a binary outcome or says why it cannot."""
    sample = _example(estimand)
    result = common.quick_estimate(sample, estimand)
    result.summary()
    result.to_frame()
    result.methods()
    binary = attrs.evolve(sample, outcome=sample.outcome > sample.outcome.mean())
    with common.given("a binary outcome"), contextlib.suppress(DataError, OptionError):
        common.quick_estimate(binary, estimand)


def is_repeatable(estimand: Component[Any]) -> None:
    """The same fit gives the same answer."""
    remedy = 'Take all randomness from regressions.rng("a name"), and keep no state between calls.'
    common.require_same_scores(lambda: _answer(estimand, _example(estimand)).scores, remedy)


def leaves_its_input_alone(estimand: Component[Any]) -> None:
    """One fit serves many questions, so an estimand changes none of its data."""
    sample = _example(estimand)
    with common.unchanged(*common.arrays_of(sample)):
        _answer(estimand, sample)


def says_what_it_estimates(estimand: Component[Any]) -> None:
    """It has a description, and its words have no placeholder but {mean}, {dose} and amounts."""
    (found,) = _answer(estimand, _example(estimand)).parts
    require(
        found.description,
        "It has no description.",
        'Give one, such as "the change in the {mean} if {dose} were doubled".',
    )
    words = " ".join([found.description, found.units, found.axis, *found.notes])
    words += " ".join(found.assumptions.values())
    for name in ("mean", "dose", *found.amounts):
        words = words.replace(f"{{{name}}}", "")
    common.require_filled(words, "Use an f-string for it, or give it in a note's amounts.")


def influence_describes_the_error(estimand: Component[Any]) -> None:
    """When half of the rows are drawn anew, the estimate moves as their influence values say."""
    half = _LARGE // 2
    pool, own = _example(estimand, half * (_REDRAWS + 1)), slice(half, None)
    answers = [
        _answer(estimand, pool.take(np.append(np.arange(half), k * half + np.arange(half))))
        for k in range(1, _REDRAWS + 1)
    ]
    # Centered, the new half's mean influence value is half of its difference from the other's.
    found = np.array([x.scores.estimate for x in answers])
    foretold = np.array([mean(x.scores.influence[own], x.sample.weights[own]) for x in answers])
    found, foretold = found - found.mean(axis=0), foretold - foretold.mean(axis=0)
    real, claimed, left = (np.linalg.norm(x, axis=0) for x in (found, foretold, found - foretold))
    for k in np.flatnonzero(np.maximum(real, claimed) > _rounding(answers[0])).tolist():
        size, share = np.array([claimed[k], left[k]]) / max(real[k], 1e-9 * claimed[k])
        require(
            1 / _SIZE_RATIO < size < _SIZE_RATIO and share < _UNEXPLAINED,
            f"For number {k + 1}, over {_REDRAWS} samples, the influence values foretell errors "
            f"{size:.2f} times the real size, and miss them by {share:.2f} of it. From "
            f"{1 / _SIZE_RATIO:.2f} to {_SIZE_RATIO:.2f}, and up to {_UNEXPLAINED}, would pass.",
            "Give each row's own influence value, not divided by n, with a part for each thing "
            "that is estimated: the residuals, the mean over the covariates, and any denominator.",
        )


def corrects_the_learners_bias(estimand: Component[Any]) -> None:
    """Learners shrink their predictions, and to first order that does not move the estimate."""
    sample = _example(estimand, _LARGE)
    low, high = (_answer(estimand, sample, 1 + x) for x in (-_SHRINKAGE, _SHRINKAGE))
    moved = _distance(low, high) / 2  # second-order changes are alike in both, and cancel
    require(
        moved < MARGIN / 2,
        f"Shrinking the outcome learner by {_SHRINKAGE:.0%} moves it {moved:.1f} standard errors.",
        "Use regressions.debiased, or add the mean of the residuals' term to the plug-in estimate.",
    )


def heeds_weights(estimand: Component[Any]) -> None:
    """Rows of almost no weight change neither the estimate nor its standard error."""
    only_if("weights" not in getattr(estimand.value, "refuses", ()), "It refuses weights.")
    sample = _example(estimand, _LARGE // 2)
    n, high = len(sample), np.argsort(sample.dose)[len(sample) // 2 :].repeat(2)
    both = sample.take(np.append(np.arange(n), high))
    weights = both.weights * np.repeat([1, 1e-6], n)
    # The added rows have high doses only, and outcomes that fall with the dose.
    outcome = np.append(sample.outcome, np.sort(sample.outcome)[::-1])
    both = attrs.evolve(
        both, outcome=outcome, weights=weights / weights.mean(), rows=np.arange(2 * n)
    )
    alone, diluted = _answer(estimand, sample), _answer(estimand, both)
    moved = _distance(alone, diluted)
    require(
        moved < MARGIN / 2,
        f"Adding such rows moves the estimate {moved:.1f} standard errors.",
        'Take every mean with sample.weights, or declare refuses = {"weights"}.',
    )
    ratios = (diluted.sampling_error + _rounding(alone)) / (alone.sampling_error + _rounding(alone))
    worst = ratios[np.abs(np.log(ratios)).argmax()]
    require(
        2 / 3 < worst < 3 / 2,
        f"Adding such rows multiplies the standard error by {worst:.2f}.",
        "Do not multiply the influence values by the weights: the engine does.",
    )


def heeds_fixed_effects(estimand: Component[Any]) -> None:
    """A constant for each level of a fixed effect does not move the estimate, unless it refuses."""
    sample, rng = _example(estimand, 1_000), np.random.default_rng(0)
    noisy = sample.dose + sample.dose.std() * rng.standard_normal(len(sample))
    level = noisy.argsort().argsort() * 50 // len(sample)
    panel = attrs.evolve(sample, fixed_effects=level[:, None], clusters=level)
    shifts = 4 * sample.outcome.std() * center(level / level.std(), sample.weights)
    with common.unless_refused():
        plain = _answer(estimand, panel)
    moved = _distance(plain, _answer(estimand, attrs.evolve(panel, outcome=panel.outcome + shifts)))
    require(
        moved < MARGIN / 2,
        f"Such constants move it {moved:.1f} standard errors.",
        "Use regressions.debiased or regressions.partialled, which remove them, or declare "
        'refuses = {"fixed effects"}.',
    )


def sensitivity_weights_agree(estimand: Component[Any]) -> None:
    """`weights` times `residuals`, where given, is the residuals' part of the influence values."""
    (found,) = _answer(estimand, _example(estimand, _LARGE)).parts
    if found.weights is None or found.residuals is None:
        raise NotApplicable("It gives no weights, and so has no sensitivity bounds.")
    part = found.weights * found.residuals[:, None]
    used = part.std(axis=0) > 0
    part, influence = part[:, used] - part[:, used].mean(axis=0), found.influence[:, used]
    for slope in np.sum(part * influence, axis=0) / np.sum(part**2, axis=0):
        require(
            1 / _SIZE_RATIO < slope < _SIZE_RATIO,
            f"The influence values hold {slope:.2f} times that product.",
            "If you rescale or combine estimates, do the same to their weights.",
        )


def runs_under_every_design(estimand: Component[Any]) -> None:
    """It works under each design, or is refused by the design's name."""
    common.under_designs(
        lambda sample: common.quick_estimate(sample, estimand, missing="adjust"),
        common.every_design(_example(estimand)),
        by_name=True,
    )


@attrs.frozen
class _Quadratic:
    """Least squares on all terms to degree two, with predictions scaled about their mean."""

    scale: float = 1.0
    level: float = 0.0
    slopes: Any = None

    def fit(self, sample: Sample, rng: np.random.Generator) -> "_Quadratic":
        root, level = np.sqrt(sample.weights), float(mean(sample.outcome, sample.weights))
        terms = _terms(sample.dose, sample.covariates) * root[:, None]
        slopes = np.linalg.lstsq(terms, (sample.outcome - level) * root)[0]
        return attrs.evolve(self, level=level, slopes=slopes)

    def predict(self, dose: Floats, covariates: Floats) -> Floats:
        return np.asarray(self.level + self.scale * _terms(dose, covariates) @ self.slopes)


def _terms(dose: Floats, covariates: Floats) -> Floats:
    pairs = itertools.combinations_with_replacement([np.ones(len(dose)), dose, *covariates.T], 2)
    return np.column_stack([x * y for x, y in pairs])


def _example(estimand: Component[Any], n: int = 400) -> Sample:
    """The estimand's own data, or else data whose effect varies with the second covariate."""
    if not hasattr(estimand.value, "example"):
        sample = samples.confounded(n)
        varying = 0.7 * sample.dose * sample.covariates[:, 1]
        sample = attrs.evolve(sample, outcome=np.abs(sample.outcome + varying))
        # Any columns of its own go with the dose, as an instrument or a fellow exposure does.
        names, rng = named_columns(estimand), np.random.default_rng(1)
        if EXPOSURES in estimand_roles(estimand) and names:
            sample = attrs.evolve(sample, dose_name=names[0])
        lacking = [name for name in names if name not in table_of(sample)]
        noise = rng.standard_normal((n, len(lacking))).T
        return attrs.evolve(sample, columns=dict(zip(lacking, sample.dose + noise, strict=True)))
    own: Sample = estimand.call(estimand.value.example, n, np.random.default_rng(0))
    require(
        isinstance(own, Sample) and len(own) == n,
        f"example({n}, rng) did not return a Sample of {n} rows.",
        "Return Sample(outcome=..., dose=..., covariates=...).",
    )
    return own


def _as_read(sample: Sample, estimand: Component[Any]) -> Sample:
    """The sample as `estimate` would hand it over, but with the rows in their order."""
    if not supplies(sample, estimand):
        return sample
    table, roles = table_of(sample), estimand_roles(estimand)
    first, *fellows = exposures = roles.pop(EXPOSURES, [sample.dose_name])
    others = [x for x in (sample.dose_name, *sample.covariate_names) if x not in exposures]
    names = (*others, *fellows)
    return attrs.evolve(
        sample,
        dose=table[first],
        dose_name=first,
        covariates=np.reshape([table[x] for x in names], (len(names), len(sample))).T,
        covariate_names=names,
        exposure_columns=tuple(range(len(others), len(names))),
        columns={role: table[name] for role, name in roles.items()},
    )


def _answer(estimand: Component[Any], sample: Sample, scale: float = 1.0) -> Pooled:
    sample = _as_read(sample, estimand)
    plan = make_plan(
        outcome_learner=_Quadratic(scale),
        exposure_learner="causaldose:normal",
        folds=3,
        repeats=1,
        grid=20,
        adjustments=[],
    )
    return run_estimand(estimand, stores_of(sample, plan, 0, Runner()), sample, Runner())


def _rounding(found: Pooled) -> float:
    """What a number that is exact, such as the effect of no shift, may be off by."""
    return 1e-9 * float(np.abs(found.scores.estimate).max() + found.sampling_error.max()) + 1e-300


def _distance(first: Pooled, second: Pooled) -> float:
    """The greatest difference of their estimates, in the first one's standard errors."""
    difference = np.abs(first.scores.estimate - second.scores.estimate)
    return float((difference / (first.sampling_error + _rounding(first))).max())


CHECKS = common.checks_in(__name__)

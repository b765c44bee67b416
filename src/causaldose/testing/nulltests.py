"""Checks of tests. They find gross faults; a study measures size and power."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.api.fit import Fit
from causaldose.engine.estimates import conditional_scores, run_estimand
from causaldose.engine.refit import stores_of
from causaldose.numerics.arrays import Floats, Ints, mean
from causaldose.plugin import Component, Inquiry, Null, Runner, Scores, Subgroup, resolve
from causaldose.questions.choices import nulls_of
from causaldose.questions.recipes import make_plan
from causaldose.questions.test import TestResult, run_test
from causaldose.testing import common, methods
from causaldose.testing.common import only_if
from causaldose.testing.samples import draw_nuisances, nuisances_for

Curve = Callable[[Floats], Floats]

# Each null as a test is given it, and a curve of which it is true.
_NULLS: dict[str, tuple[Null, Curve]] = {
    "flat": ("flat", methods.flat),
    "linear": ("linear", lambda dose: 20 + 3 * dose),
    "given": (methods.curved, methods.curved),
    "no-effect": ("no-effect", methods.flat),
    "parallel": ("parallel", methods.curved),
}
_LEVEL = 0.05
_SOUND_SIZE, _FAULTY_SIZE = 0.1, 0.25
_SOUND_MISSES, _FAULTY_MISSES = 0.2, 0.6


def holds_its_size(test: Component[Any]) -> None:
    """It seldom rejects a true null, for each null in `nulls`."""
    for name in _nulls(test):
        _require_size(
            test,
            name,
            "Test the null that it is given, on nuisances.pseudo_outcome or inquiry.scores (for "
            "'no-effect', inquiry.conditional_scores), and calibrate the statistic with influence "
            "values that count all of its sampling error.",
        )


def has_power(test: Component[Any]) -> None:
    """It rejects a curve that rises and bends far from the null, for each null in `nulls`."""
    for name in _nulls(test):
        _require_power(test, name)


def heeds_weights(test: Component[Any]) -> None:
    """Rows of almost no weight have almost no say, unless it refuses weights."""
    with common.unless_refused():
        _require_size(test, _nulls(test)[0], methods.USE_WEIGHTS, n=600, design="weighted")


def heeds_clusters(test: Component[Any]) -> None:
    """It holds its size when a cluster's rows are alike, unless it refuses clusters."""
    with common.unless_refused():
        _require_size(test, _nulls(test)[0], methods.USE_CLUSTERS, n=600, design="clustered")


def _nulls(test: Component[Any]) -> list[str]:
    return [name for name in _NULLS if name in nulls_of(test)]


def _rejects(
    test: Component[Any], null: Null, curve: Curve, seed: int, steeper: float = 0, **data: Any
) -> bool:
    """Whether it rejects on one sample. `steeper` is the effect's slope in the covariate."""
    nuisances = draw_nuisances(curve, seed, **data)
    if null in ("no-effect", "parallel"):
        # The drawn effect varies with the covariate, which these nulls do not allow.
        sample = nuisances.sample
        uneven = (1 - steeper) * sample.dose * sample.covariates[:, 0]
        nuisances = nuisances_for(attrs.evolve(sample, outcome=sample.outcome - uneven))
    return run_test(test, _completed(methods.inquire(nuisances, seed)), null).pvalue <= _LEVEL


def _completed(inquiry: Inquiry) -> Inquiry:
    """The inquiry with linear conditional scores, and the covariate's two signs as subgroups."""
    sample = inquiry.nuisances.sample
    plan = make_plan(outcome_learner="causaldose:glm", folds=2, repeats=1, adjustments=[])
    stores = stores_of(sample, plan, inquiry.seed, Runner())

    def conditional(basis: Floats, blocks: Sequence[slice]) -> Scores:
        return conditional_scores(stores, sample, Runner(), basis, blocks)

    def estimate(estimand: object) -> Scores:
        return run_estimand(resolve("estimand", estimand), stores, sample, Runner()).scores

    def subgroup(name: str, rows: Ints) -> Subgroup:
        own = nuisances_for(sample.take(rows))
        assert own.ratio_grid is not None
        usual = mean(1 / own.ratio_grid, own.sample.weights)  # its doses' density over everyone's
        own = attrs.evolve(
            own, ratio=own.ratio * own.grid.interpolate(usual), ratio_grid=own.ratio_grid * usual
        )
        return Subgroup(name=name, rows=rows, inquiry=attrs.evolve(inquiry, nuisances=own))

    def subgroups() -> list[Subgroup]:
        high = sample.covariates[:, 0] > 0
        return [subgroup("low", np.flatnonzero(~high)), subgroup("high", np.flatnonzero(high))]

    return attrs.evolve(inquiry, conditional=conditional, estimands=estimate, subgroups=subgroups)


def _require_size(test: Component[Any], name: str, remedy: str, **data: Any) -> None:
    methods.require_rare(
        lambda seed: _rejects(test, *_NULLS[name], seed, **data),
        _SOUND_SIZE,
        _FAULTY_SIZE,
        f"it rejects the true null {name!r} at level {_LEVEL}",
        remedy,
    )


def _require_power(test: Component[Any], name: str) -> None:
    null, curve = _NULLS[name]
    steeper = 3 if name == "parallel" else 0
    methods.require_rare(
        lambda seed: not _rejects(test, null, lambda a: curve(a) + 2 * (1 + a) ** 2, seed, steeper),
        _SOUND_MISSES,
        _FAULTY_MISSES,
        f"it misses a departure of over 8 standard errors from the null {name!r}",
        "Give small p-values to large statistics, and draw the null distribution about 0.",
    )


def _answer(test: Component[Any], inquiry: Inquiry) -> list[Any]:
    name = _nulls(test)[0]
    null = methods.flat if name == "given" else _NULLS[name][0]  # the inquiry's curve is flat
    found = run_test(test, _completed(inquiry), null)
    return [found.statistic, found.pvalue, found.null_distribution]


def _ask(test: Component[Any], fit: Fit) -> TestResult:
    null, _ = _NULLS[_nulls(test)[0]]
    only_if(null != "parallel", "It only compares subgroups.")
    return fit.test(method=test, null=null)


CHECKS = [
    *methods.answer_checks(_answer),
    *common.checks_in(__name__),
    *methods.analysis_checks(_ask),
]

"""The built-in components' registration, through the same hooks as any plugin's."""

from collections.abc import Callable
from typing import Any

from causaldose.builtins import bootstraps, folds, tests
from causaldose.builtins.adjustments import balance, second_order, soft_cap, truncate
from causaldose.builtins.bands.inversion.band import Inversion
from causaldose.builtins.bands.monotone import MonotoneBand
from causaldose.builtins.bands.regression.band import RegressionBand
from causaldose.builtins.bands.spline.band import SplineBand
from causaldose.builtins.classes import adaptive, combine, indicator, monotone, sobolev
from causaldose.builtins.estimands import shift, slope
from causaldose.builtins.estimators import onestep, tmle
from causaldose.builtins.learners import stacks
from causaldose.builtins.learners.exposure import hazard, kernel, location, randomized, series
from causaldose.builtins.learners.outcome import additive, boosting, hal
from causaldose.builtins.outcomes import plain, rate
from causaldose.builtins.outcomes.time_to_event.outcome import TimeToEvent
from causaldose.builtins.scenarios import censored, designs, effects, incomplete, paper, stress
from causaldose.plugin import hookimpl

Factories = dict[str, Callable[..., Any]]


@hookimpl
def causaldose_outcome_learners() -> Factories:
    return {
        "stack": stacks.OutcomeStack,
        "glm": additive.Glm,
        "spline": additive.Spline,
        "lightgbm": boosting.LightGbm,
        "hal": hal.Hal,
    }


@hookimpl
def causaldose_exposure_learners() -> Factories:
    return {
        "stack": stacks.ExposureStack,
        "normal": location.normal,
        "location-scale": location.LocationScale,
        "series": series.Series,
        "hazard": hazard.Hazard,
        "kernel": kernel.Kernel,
        "randomized": randomized.Randomized,
    }


@hookimpl
def causaldose_function_classes() -> Factories:
    return {
        "adaptive": adaptive.Adaptive,
        "sobolev": sobolev.Sobolev,
        "indicator": indicator.Indicator,
        "monotone": monotone.Monotone,
        "combine": combine.Combine,
    }


@hookimpl
def causaldose_estimators() -> Factories:
    return {"one-step": onestep.OneStep, "tmle": tmle.Tmle, "plug-in": onestep.PlugIn}


@hookimpl
def causaldose_bootstraps() -> Factories:
    return {
        "gaussian": bootstraps.Gaussian,
        "rademacher": bootstraps.Rademacher,
        "mammen": bootstraps.Mammen,
    }


@hookimpl
def causaldose_folds() -> Factories:
    return {"kfold": folds.KFold, "double": folds.DoubleFolds, "none": folds.NoFolds}


@hookimpl
def causaldose_adjustments() -> Factories:
    return {
        "truncate": truncate.Truncate,
        "balance": balance.Balance,
        "repair": balance.Repair,
        "second-order": second_order.SecondOrder,
        "soft-cap": soft_cap.SoftCap,
    }


@hookimpl
def causaldose_tests() -> Factories:
    return {"supremum": tests.Supremum}


@hookimpl
def causaldose_bands() -> Factories:
    return {
        "inversion": Inversion,
        "monotone": MonotoneBand,
        "regression": RegressionBand,
        "spline": SplineBand,
    }


@hookimpl
def causaldose_estimands() -> Factories:
    return {"slope": slope.Slope, "shift": shift.Shift}


@hookimpl
def causaldose_outcomes() -> Factories:
    return {"plain": plain.Plain, "rate": rate.Rate, "time-to-event": TimeToEvent}


@hookimpl
def causaldose_scenarios() -> Factories:
    return {
        "setting-1": paper.setting_1,
        "setting-2": paper.setting_2,
        "paper": paper.Paper,
        "nonlinear": stress.Nonlinear,
        "interactions": stress.Interactions,
        "binary-skewed": stress.BinarySkewed,
        "zero-mass": stress.ZeroMass,
        "heavy-tails": stress.HeavyTails,
        "many-covariates": stress.ManyCovariates,
        "changing-spread": stress.ChangingSpread,
        "changing-modes": stress.ChangingModes,
        "wrong-outcome": stress.WrongOutcome,
        "wrong-exposure": stress.WrongExposure,
        "long-tail": stress.LongTail,
        "weak-confounders": stress.WeakConfounders,
        "out-of-reach": stress.OutOfReach,
        "weak-positivity": stress.WeakPositivity,
        "three-way": stress.ThreeWay,
        "uneven-clusters": designs.UnevenClusters,
        "sampled-clusters": designs.SampledClusters,
        "clustered": designs.Clustered,
        "informative-sampling": designs.InformativeSampling,
        "missing-outcomes": incomplete.MissingOutcomes,
        "missing-covariates": incomplete.MissingCovariates,
        "missing-survey": incomplete.MissingSurvey,
        "rates": incomplete.Rates,
        "first-event": incomplete.FirstEvent,
        "censored": censored.Censored,
        "stratified": incomplete.Stratified,
        "predictable-dose": effects.PredictableDose,
        "hidden-confounder": effects.HiddenConfounder,
        "subgroups": effects.Subgroups,
        "panel": designs.Panel,
        "clinic-distance": designs.ClinicDistance,
    }


@hookimpl
def causaldose_adapt(kind: str, value: object) -> object | None:
    """A scikit-learn regressor models the dose's mean, and a classifier its hazard."""
    if kind not in ("outcome-learner", "exposure-learner") or not _is_estimator(value):
        return None
    from sklearn.base import is_classifier

    from causaldose.builtins.learners.outcome.scikit import Scikit

    if kind == "outcome-learner":
        return Scikit(value)
    return hazard.Hazard(value) if is_classifier(value) else location.LocationScale(value)


def _is_estimator(value: object) -> bool:
    """Whether `value` follows scikit-learn's estimator interface."""
    # A stack with the default final estimator hides `predict` until it is fitted.
    predicts = hasattr(value, "predict") or hasattr(type(value), "predict")
    return predicts and hasattr(value, "get_params") and hasattr(value, "fit")

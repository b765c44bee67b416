"""Nonparametric inference on the causal dose-response curve of a continuous exposure."""

import importlib
from typing import TYPE_CHECKING, Any

from causaldose.api.analysis import Analysis
from causaldose.api.entry import fit
from causaldose.api.estimate import estimate
from causaldose.api.fit import Fit
from causaldose.api.loading import load_fit, load_result
from causaldose.builtins.classes.sobolev import oracle_kappa
from causaldose.builtins.learners.known import KnownDensity, KnownOutcome, KnownRatio
from causaldose.builtins.outcomes.time_to_event.outcome import TimeToEvent
from causaldose.core.registry import REGISTRY as _REGISTRY
from causaldose.core.registry import register
from causaldose.errors import (
    CausalDoseError,
    CausalDoseWarning,
    DataError,
    EmptyBandError,
    OptionError,
    OverlapWarning,
    PluginError,
)
from causaldose.questions.band.result import Band
from causaldose.questions.calibration import Calibration
from causaldose.questions.diagnostics.result import Diagnostics
from causaldose.questions.dose_answers import DoseEstimate
from causaldose.questions.effect_size import EffectSize
from causaldose.questions.estimate import AverageSlope, Estimate, SubgroupEstimates
from causaldose.questions.section import SectionResult
from causaldose.questions.sensitivity.result import Sensitivity
from causaldose.questions.subgroups import SubgroupBands
from causaldose.questions.test import TestResult

if TYPE_CHECKING:
    from causaldose.hal.estimator import HighlyAdaptiveLasso
    from causaldose.tables.read import read_table

__all__ = [
    "Analysis",
    "AverageSlope",
    "Band",
    "Calibration",
    "CausalDoseError",
    "CausalDoseWarning",
    "DataError",
    "Diagnostics",
    "DoseEstimate",
    "EffectSize",
    "EmptyBandError",
    "Estimate",
    "Fit",
    "HighlyAdaptiveLasso",
    "KnownDensity",
    "KnownOutcome",
    "KnownRatio",
    "OptionError",
    "OverlapWarning",
    "PluginError",
    "SectionResult",
    "Sensitivity",
    "SubgroupBands",
    "SubgroupEstimates",
    "TestResult",
    "TimeToEvent",
    "estimate",
    "fit",
    "load_fit",
    "load_result",
    "oracle_kappa",
    "read_table",
    "register",
]

_REGISTRY.builtin_modules = ("causaldose.builtins.hooks", "causaldose.questions.hooks")

# These bring in heavy libraries, so they load on first use.
_LAZY = {
    "HighlyAdaptiveLasso": "causaldose.hal.estimator",
    "read_table": "causaldose.tables.read",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)

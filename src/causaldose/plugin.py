"""Everything that a plugin may import. The built-in components use nothing else."""

from causaldose import options
from causaldose.core.answers import Exhibit, Modelled, Quantities, Response
from causaldose.core.component import RATIO_GRID, Component
from causaldose.core.dependence import Dependence
from causaldose.core.hooks import hookimpl
from causaldose.core.hypothesis import Design, Null
from causaldose.core.inquiry import (
    BandMethod,
    Decision,
    Envelope,
    Inquiry,
    Subgroup,
    Target,
    TestMethod,
)
from causaldose.core.interfaces import (
    Adjustment,
    Bootstrap,
    Estimator,
    ExposureLearner,
    ExposureModel,
    FoldScheme,
    FunctionClass,
    LibraryScore,
    OutcomeLearner,
    OutcomeModel,
    Scenario,
    Split,
)
from causaldose.core.members import (
    Combination,
    Functions,
    FunctionSpace,
    Member,
    quadratic_space,
    spaces_of,
)
from causaldose.core.models import Fitted, fit_folds
from causaldose.core.nuisances import Nuisances, Scores
from causaldose.core.registry import resolve
from causaldose.core.sample import Sample, by_unit
from causaldose.core.section import Contents, Picture, Section, SectionContext, Table
from causaldose.data.outcome import OutcomeColumn
from causaldose.engine.partialling import Partialled
from causaldose.engine.regressions import Estimand, Outcome, Regressions
from causaldose.engine.roughness import roughness_space
from causaldose.engine.smoother import Smoother, covariate_smoother
from causaldose.engine.supremum import critical_values, supremum_test
from causaldose.errors import (
    CannotAdjust,
    CausalDoseError,
    DataError,
    EmptyBandError,
    OptionError,
    OverlapWarning,
    PluginError,
    suggest,
    warn,
)
from causaldose.numerics.arrays import Floats, Ints, center, chunks, cross_moment, mean, spread
from causaldose.numerics.doses import DoseGrid, DoseScale, mid_ranks, quantile_bins
from causaldose.numerics.least_squares import whitening
from causaldose.numerics.rounding import snapped
from causaldose.numerics.sobolev import Curves, SobolevBasis
from causaldose.numerics.spectrum import Spectrum, cross_validated_fit, diagonalize
from causaldose.numerics.threads import Runner

__all__ = [
    "RATIO_GRID",
    "Adjustment",
    "BandMethod",
    "Bootstrap",
    "CannotAdjust",
    "CausalDoseError",
    "Combination",
    "Component",
    "Contents",
    "Curves",
    "DataError",
    "Decision",
    "Dependence",
    "Design",
    "DoseGrid",
    "DoseScale",
    "EmptyBandError",
    "Envelope",
    "Estimand",
    "Estimator",
    "Exhibit",
    "ExposureLearner",
    "ExposureModel",
    "Fitted",
    "Floats",
    "FoldScheme",
    "FunctionClass",
    "FunctionSpace",
    "Functions",
    "Inquiry",
    "Ints",
    "LibraryScore",
    "Member",
    "Modelled",
    "Nuisances",
    "Null",
    "OptionError",
    "Outcome",
    "OutcomeColumn",
    "OutcomeLearner",
    "OutcomeModel",
    "OverlapWarning",
    "Partialled",
    "Picture",
    "PluginError",
    "Quantities",
    "Regressions",
    "Response",
    "Runner",
    "Sample",
    "Scenario",
    "Scores",
    "Section",
    "SectionContext",
    "Smoother",
    "SobolevBasis",
    "Spectrum",
    "Split",
    "Subgroup",
    "Table",
    "Target",
    "TestMethod",
    "by_unit",
    "center",
    "chunks",
    "covariate_smoother",
    "critical_values",
    "cross_moment",
    "cross_validated_fit",
    "diagonalize",
    "fit_folds",
    "hookimpl",
    "mean",
    "mid_ranks",
    "options",
    "quadratic_space",
    "quantile_bins",
    "resolve",
    "roughness_space",
    "snapped",
    "spaces_of",
    "spread",
    "suggest",
    "supremum_test",
    "warn",
    "whitening",
]

"""Everything that a plugin may import. The built-in components use nothing else.

A component is any object with the methods of its kind's protocol, such as `TestMethod`. It needs
no base class. Each protocol states its own contract, and what follows holds for every kind.

Y is the outcome, A the dose and W the covariates. Q(a, w) is the regression of Y on A and W,
theta(a) the curve, and g the dose's density. Shapes count n rows, G grid doses, D basis functions
and M bootstrap draws. `Floats` and `Ints` are NumPy arrays.

## Rules

- Take all randomness from the `rng` that you are given.
- Do not change an input. `attrs.evolve` makes a changed copy.
- Keep no state between calls. One object serves every fold, on several threads at once, and is
  pickled for worker processes.
- Raise `OptionError` for a bad argument and `DataError` for unusable data. The module `options`
  has validators for arguments. Any other exception, a NaN or a wrong shape becomes a `PluginError`.
- Take means and variances in the way that `Sample` describes.

## What a component can work with

If it cannot handle a design, say so in a class attribute: `refuses = frozenset({"clusters"})`. A
user who combines the two gets an `OptionError`. The designs are "weights", "clusters", "two-way
clusters", "strata", "imputations", "fixed effects", "missing outcomes", "modelled outcomes" (such
as censored ones) and "person-time". Person-time enters as weights, so refusing weights also
refuses rates.

One component can depend on another through `needs` and `offers`, two sets of phrases. A call is
refused if a component needs a phrase that no chosen component offers. The only built-in phrase is
`RATIO_GRID`, which guarantees `Nuisances.ratio_grid`.

## Words for the methods paragraph

The paragraph calls a component by its name, and claims nothing for it, unless it has these
attributes or properties. Results save them in their provenance.

- `methods_text` is a string, or a tuple of a string and its references, such as
  `("a rank test (Roe 2001)", "Roe A (2001). A rank test.")`. A phrase is fitted into a sentence,
  as in "We tested ... with a rank test", and text that ends in a full stop stands alone. "{dose}"
  becomes the dose's name, and "{mean}" words such as "mean weight".
- `methods_guarantee` is a sentence on what is proved and where. Its references go in
  `methods_text`.
- `methods_departure` is a phrase, such as "the choice of the bandwidth", for the list of steps
  that are calibrated only by simulation.

Reports never guess from a component's name. `Component.declares` lists the traits that change
what they say, as in `declares = frozenset({"in outcome units"})`.

## Names and loading

A plugin is a module in the entry-point group `causaldose`. It has a function for each kind that it
supplies, which is marked `@hookimpl` and returns `{name: factory}`. These hooks are
`causaldose_tests`, `causaldose_bands`, `causaldose_function_classes`, `causaldose_estimators`,
`causaldose_bootstraps`, `causaldose_estimands`, `causaldose_sections`, `causaldose_outcomes`,
`causaldose_outcome_learners`, `causaldose_exposure_learners`, `causaldose_folds`,
`causaldose_adjustments` and `causaldose_scenarios`. One more, `causaldose_adapt(kind, value)`,
lets users pass another library's object. It returns a wrapper, or None.

A name starts with a letter, and may contain letters, digits, "-", "_" and ".". When a user writes
`"name(1, key='text')"`, the factory is called with those arguments. They must be literals, and are
never evaluated. If two plugins share a name, users write `"distribution:name"`. No plugin can
change a default, and `causaldose.register` refuses a name that a package already uses.

The first lookup imports every installed plugin. So import heavy libraries inside methods, and do
not call `resolve` or `causaldose.register` at import. A plugin is skipped with a warning if it
fails to import, misspells a hook, or sets `CAUSALDOSE_INTERFACE` to anything but 1. To load fewer
plugins, set the environment variable `CAUSALDOSE_PLUGINS` to a comma-separated list of
distributions or entry points, or to "none".
"""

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

"""Named sets of defaults, and the checked plan for a fit that they and the user's options make."""

import enum
from collections.abc import Mapping
from numbers import Number
from typing import Literal, TypeVar

import attrs

from causaldose.core.component import Component, check_pairing
from causaldose.core.inquiry import Roughness
from causaldose.core.interfaces import Adjustment, FoldScheme, Plan
from causaldose.core.registry import resolve
from causaldose.core.sample import Sample
from causaldose.errors import OptionError
from causaldose.limits import MAX_REPEATS
from causaldose.options import check_choice, check_count, check_number

T = TypeVar("T")
MaxRatio = float | Literal["auto"] | None

# What max_ratio="auto" stands for.
_ADJUSTMENTS = ("causaldose:truncate", "causaldose:soft-cap", "causaldose:second-order")

# Up to so many units get so many folds. K folds take the time of K - 1 fits to all the rows, and
# beyond these counts more folds neither narrow the band nor change the test's size.
_FOLDS = ((200, 5), (20_000, 3), (float("inf"), 2))
# The grids then set the peak memory. The residuals make up for what a coarser one misses.
_MANY_ROWS, _COARSE_GRID = 500_000, 16

Word = TypeVar("Word", Literal["auto"], Literal["exact"])


class FromRecipe(enum.Enum):
    """The default of an option for which None is a value of its own."""

    VALUE = enum.auto()

    def __repr__(self) -> str:
        return "<the recipe's>"


@attrs.frozen(kw_only=True)
class Recipe:
    """Names carry the prefix "causaldose:", so that no installed plugin can change a default."""

    outcome_learner: str = "causaldose:stack"
    exposure_learner: str = "causaldose:location-scale('causaldose:spline')"
    folds: int = 5
    repeats: int | Literal["auto"] = "auto"
    grid: int | Literal["exact"] = 30
    max_ratio: MaxRatio = "auto"
    test: str = "causaldose:supremum"
    band: str = "causaldose:spline"
    function_class: str = "causaldose:adaptive"
    estimator: str = "causaldose:one-step"
    bootstrap: str = "causaldose:gaussian"
    n_resamples: int = 9_999
    roughness: Roughness | None = "auto"  # None: the user must state it
    tmle: str = "tmle"  # what a bare estimator="tmle" stands for
    pairs_tests: bool = True  # whether an analysis tests both the flat null and the linear one
    inversion: str = "causaldose:inversion"  # the band that a function class asks for


_STATED_INVERSION = "causaldose:inversion(scale='raw')"
RECIPES = {
    "default": Recipe(),
    "minimal": Recipe(
        repeats=1,
        grid=100,
        max_ratio=None,
        # One full wave over the doses has a kappa of (2 pi)^4, or 1,559. This just admits it.
        function_class="causaldose:sobolev(kappa=1600)",
        band=_STATED_INVERSION,
        inversion=_STATED_INVERSION,
        roughness=None,
        pairs_tests=False,  # no theorem covers the linear null
        tmle="causaldose:tmle(path='paper')",
    ),
    "paper": Recipe(
        outcome_learner="causaldose:hal",
        exposure_learner="causaldose:kernel",
        folds=1,
        repeats=1,
        grid=100,
        max_ratio=None,
        function_class="causaldose:sobolev(kappa='cv', n_basis=20, polynomial=1)",
        band="causaldose:inversion",
        roughness="plug-in",
        tmle="causaldose:tmle(path='paper')",
    ),
}


def recipe_named(name: str) -> Recipe:
    """Look a recipe up, or list the valid names."""
    check_choice("recipe", name, list(RECIPES))
    return RECIPES[name]


def given(value: T | None, default: T) -> T:
    """The value if one was given, and else the default."""
    return default if value is None else value


def make_plan(
    recipe: str = "default",
    *,
    outcome_learner: object = None,
    exposure_learner: object = None,
    folds: object = None,
    repeats: object = None,
    grid: object = None,
    max_ratio: object = FromRecipe.VALUE,
    adjustments: object = None,
) -> Plan:
    """Resolve and check the options, as `causaldose.fit` describes them."""
    defaults = recipe_named(recipe)
    plan = Plan(
        outcome_learner=resolve(
            "outcome-learner", given(outcome_learner, defaults.outcome_learner)
        ),
        exposure_learner=resolve(
            "exposure-learner", given(exposure_learner, defaults.exposure_learner)
        ),
        folds=_scheme(given(folds, defaults.folds)),
        repeats=_count_or("auto", "repeats", given(repeats, defaults.repeats), 1, MAX_REPEATS),
        grid=_count_or("exact", "grid", given(grid, defaults.grid), 2, None),
        adjustments=_adjustments(adjustments, chosen_max_ratio(recipe, max_ratio, adjustments)),
    )
    check_pairing(plan.components)
    return plan


def sized_to(sample: Sample, plan: Plan, options: Mapping[str, object]) -> Plan:
    """The default recipe's folds and grid for a large sample, unless the `options` set them."""
    units = sample.units.max() + 1
    if options.get("folds") is None:
        plan = attrs.evolve(plan, folds=_scheme(next(k for most, k in _FOLDS if units <= most)))
    if options.get("grid") is None and len(sample) > _MANY_ROWS:
        plan = attrs.evolve(plan, grid=_COARSE_GRID)
    return plan


def chosen_max_ratio(recipe: str, max_ratio: object, adjustments: object) -> MaxRatio:
    """`max_ratio` checked, or the recipe's. It is a short way to choose the adjustments."""
    if max_ratio is FromRecipe.VALUE:
        return recipe_named(recipe).max_ratio
    if adjustments is not None:
        raise OptionError(
            "Give max_ratio or adjustments, not both. Among adjustments, write 'truncate(20)'."
        )
    if max_ratio is None:
        return None
    if isinstance(max_ratio, str) and max_ratio == "auto":
        return "auto"
    return check_number("max_ratio, if not 'auto' or None,", max_ratio, 1)


def _scheme(folds: object) -> Component[FoldScheme]:
    """The scheme that was named, or the one that a number of folds stands for."""
    if hasattr(folds, "get_n_splits"):
        raise OptionError(
            "A scikit-learn splitter would not see the rows in your table's order. Give a number "
            "of folds, with cluster= to keep groups whole, or a scheme that uses `sample.rows`."
        )
    if not isinstance(folds, Number):
        return resolve("folds", folds)
    count = check_count("folds", folds)
    return resolve("folds", f"causaldose:kfold({count})" if count > 1 else "causaldose:none")


def _count_or(word: Word, name: str, value: object, low: int, high: int | None) -> int | Word:
    if isinstance(value, str) and value == word:
        return word
    return check_count(f"{name}, if not {word!r},", value, low, high)


def _adjustments(named: object, max_ratio: MaxRatio) -> tuple[Component[Adjustment], ...]:
    if named is None and max_ratio == "auto":
        named = _ADJUSTMENTS
    elif named is None:
        named = [] if max_ratio is None else [f"causaldose:truncate({max_ratio})"]
    if not isinstance(named, list | tuple):
        raise OptionError(f"adjustments must be a list, such as ['truncate'] or [], not {named!r}.")
    return tuple(resolve("adjustment", spec) for spec in named)

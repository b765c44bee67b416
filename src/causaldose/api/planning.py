"""From a recipe and the user's options to a checked plan for fitting the nuisances."""

from numbers import Number
from typing import Literal, TypeVar

from causaldose.api.recipes import FromRecipe, given, recipe_named
from causaldose.core.component import Component, check_pairing
from causaldose.core.interfaces import FoldScheme
from causaldose.core.limits import MAX_REPEATS
from causaldose.core.options import check_count, check_number
from causaldose.core.registry import resolve
from causaldose.inference.crossfit import Plan
from causaldose.inference.ratio import MaxRatio

Word = TypeVar("Word", Literal["auto"], Literal["exact"])


def make_plan(
    recipe: str = "default",
    *,
    outcome_learner: object = None,
    exposure_learner: object = None,
    folds: object = None,
    repeats: object = None,
    grid: object = None,
    max_ratio: object = FromRecipe.VALUE,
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
        max_ratio=_max_ratio(defaults.max_ratio if max_ratio is FromRecipe.VALUE else max_ratio),
    )
    check_pairing(plan.components)
    return plan


def _scheme(folds: object) -> Component[FoldScheme]:
    if not isinstance(folds, Number):
        return resolve("folds", folds)
    count = check_count("folds", folds)
    return resolve("folds", f"causaldose:kfold({count})" if count > 1 else "causaldose:none")


def _count_or(word: Word, name: str, value: object, low: int, high: int | None) -> int | Word:
    if isinstance(value, str) and value == word:
        return word
    return check_count(f"{name}, if not {word!r},", value, low, high)


def _max_ratio(max_ratio: object) -> MaxRatio:
    if max_ratio is None:
        return None
    if isinstance(max_ratio, str) and max_ratio == "auto":
        return "auto"
    return check_number("max_ratio, if not 'auto' or None,", max_ratio, 1)

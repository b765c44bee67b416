"""From a recipe and the user's options to a checked test or band.

Nothing here needs data, so the command line and studies refuse a bad option before they fit.
"""

from typing import Any, get_args

import attrs

from causaldose.api.recipes import Recipe, given
from causaldose.core.errors import OptionError
from causaldose.core.limits import MAX_RESAMPLES
from causaldose.core.options import check_choice, check_count, check_number
from causaldose.core.registry import resolve
from causaldose.data.text import option
from causaldose.inference.band.engine import Roughness
from causaldose.inference.band.targets import Target, TargetName
from causaldose.inference.scoring import Method

METHOD_OPTIONS = ("function_class", "estimator", "bootstrap", "n_resamples")


def make_method(
    recipe: Recipe,
    *,
    function_class: object = None,
    estimator: object = None,
    bootstrap: object = None,
    n_resamples: object = None,
    seed: int = 0,
) -> Method:
    """Resolve and check the options that tests and bands share, as `Fit.test` describes them."""
    draws = given(n_resamples, recipe.n_resamples)
    return Method(
        function_class=resolve("function-class", given(function_class, recipe.function_class)),
        estimator=resolve("estimator", given(estimator, recipe.estimator)),
        bootstrap=resolve("bootstrap", given(bootstrap, recipe.bootstrap)),
        n_resamples=check_count("n_resamples", draws, 1, MAX_RESAMPLES),
        seed=seed,
    )


def check_level(level: object) -> float:
    """Return a valid confidence level."""
    return check_number("level", level, 0, 1, open_=True)


@attrs.frozen(kw_only=True)
class BandOptions:
    """A band's own options, as `Fit.band` describes them. `Target.checked` checks the doses."""

    level: float
    target: TargetName
    roughness: Roughness

    @classmethod
    def checked(
        cls, recipe: Recipe, *, level: object, target: Any, reference: object, roughness: Any
    ) -> "BandOptions":
        """Fill in the recipe's defaults, and refuse what no data could make right."""
        check_choice("target", target, get_args(TargetName))
        contrast, dose = option("target", "contrast"), option("reference")
        if target == "contrast" and reference is None:
            raise OptionError(f"{contrast} needs {dose}, the dose to compare with.")
        if target != "contrast" and reference is not None:
            raise OptionError(f"{dose} is only for {contrast}. Set that, or drop it.")
        roughness = given(roughness, recipe.roughness)
        if isinstance(roughness, str):
            check_choice("roughness, if not a number,", roughness, ("auto", "plug-in"))
        else:
            roughness = check_number("roughness", roughness, 0)
        return cls(level=check_level(level), target=target, roughness=roughness)

    def settings(self, wanted: Target, at: object) -> dict[str, Any]:
        """What a result records of them. `at` stays None where the doses are the default ones."""
        return {
            "level": self.level,
            "at": None if at is None else wanted.doses.tolist(),
            "target": self.target,
            "reference": wanted.reference,
            "roughness": self.roughness,
        }

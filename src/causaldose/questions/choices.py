"""From a recipe and the user's options to a checked test or band.

Nothing here needs a fit, so the command line and studies refuse a bad option before they fit.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal, get_args

import attrs
import numpy as np

from causaldose.core.component import Component, check_designs, check_pairing
from causaldose.core.hypothesis import NULLS
from causaldose.core.inquiry import Inquiry, Roughness, Target, TargetName, checked_target
from causaldose.core.nuisances import Nuisances
from causaldose.core.provenance import objects_among
from causaldose.core.registry import resolve
from causaldose.core.sample import DataRecord, Sample
from causaldose.core.targets import COMPARISONS, OF_RISKS
from causaldose.engine.supremum import critical_values
from causaldose.errors import OptionError, suggest
from causaldose.limits import MAX_BAND_DOSES, MAX_RESAMPLES
from causaldose.numerics.arrays import quantile
from causaldose.options import check_choice, check_count, check_number
from causaldose.questions.recipes import Recipe, given
from causaldose.tables.text import listing, matches, option, quote, to_number

# The options that a test or band may declare in `uses`.
SHARED = ("function_class", "estimator", "bootstrap", "n_resamples")
USABLE = (*SHARED, "roughness", "span")
_SCORES_USE = frozenset({"estimator", "bootstrap", "n_resamples"})


@attrs.frozen
class Choices:
    """A method and its parts, as the user gave them. None stands for the recipe's.

    `objects` names those that were given as Python objects, which no text can stand for.
    """

    method: Any = None
    function_class: Any = None
    estimator: Any = None
    bootstrap: Any = None
    n_resamples: Any = None
    roughness: Any = None
    span: Any = None
    objects: tuple[str, ...] = attrs.field(kw_only=True)

    @objects.default
    def _given_as_objects(self) -> tuple[str, ...]:
        names = "method", "function_class", "estimator", "bootstrap"
        return tuple(objects_among(**{name: getattr(self, name) for name in names}))

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> "Choices":
        """The choices among the keyword arguments of `Fit.test` or `Fit.band`."""
        return cls(options.get("method"), *(options.get(name) for name in USABLE))

    def only(self, method: Component[Any], uses: Collection[str]) -> "Choices":
        """For this method, without the options that it does not use."""
        unused: dict[str, Any] = {name: None for name in USABLE if name not in uses}
        return attrs.evolve(self, method=method, **unused)


@attrs.frozen(kw_only=True)
class Tools:
    """The function class, the estimator and the bootstrap. `uses` names the options that matter."""

    uses: frozenset[str]
    function_class: Component[Any]
    estimator: Component[Any]
    bootstrap: Component[Any]
    n_resamples: int
    objects: tuple[str, ...]

    @staticmethod
    def for_scores(recipe: Recipe, choices: Choices) -> "Tools":
        """For what needs only scores and their draws, and no method: an effect size, a contrast."""
        scoring = attrs.evolve(choices, function_class=None)
        return Tools(uses=_SCORES_USE, objects=choices.objects, **_resolved(recipe, scoring))

    @property
    def used(self) -> dict[str, Any]:
        """The shared options that matter, with defaults filled in."""
        return {name: getattr(self, name) for name in SHARED if name in self.uses}

    @property
    def components(self) -> list[Component[Any]]:
        """The components that will run."""
        return [x for x in self.used.values() if isinstance(x, Component)]

    def check(self, fitted: Iterable[Component[Any]], sample: Sample) -> None:
        """Refuse any that cannot work with the `fitted` components, or the sample's design."""
        check_pairing([*fitted, *self.components])
        check_designs(self.components, sample)

    def inquiry(self, nuisances: Nuisances, fitted: Iterable[Component[Any]], seed: int) -> Inquiry:
        """The tools, together with the nuisances of the `fitted` components."""
        self.check(fitted, nuisances.sample)
        return Inquiry(nuisances=nuisances, seed=seed, **{x: getattr(self, x) for x in SHARED})


@attrs.frozen(kw_only=True)
class Procedure(Tools):
    """The method of a test or a band, with its tools."""

    method: Component[Any]

    @classmethod
    def of(
        cls, kind: Literal["test", "band"], recipe: Recipe, choices: Choices, null: object = None
    ) -> "Procedure":
        """Fill in the recipe's defaults, and refuse an option that the method does not use."""
        method = choose_method(kind, recipe, choices)
        uses = options_used(method, null)
        for name in USABLE:
            if getattr(choices, name) is None or name in uses:
                continue
            if name == "estimator" and null == "no-effect":
                raise OptionError(
                    f"{option('null', 'no-effect')} estimates no curve, so it does not use "
                    f"{option(name)}. Drop that."
                )
            raise OptionError(
                f"The {method} does not use {option(name)}. Drop that, or choose another method."
            )
        objects = ("null", *choices.objects) if callable(null) else choices.objects
        return cls(method=method, uses=uses, objects=objects, **_resolved(recipe, choices))

    @property
    def components(self) -> list[Component[Any]]:
        """The method, and the components that it uses."""
        return [self.method, *super().components]


@attrs.frozen(kw_only=True)
class TestQuestion:
    """A test's options, as `Fit.test` describes them."""

    __test__ = False  # not a pytest case

    asked: Procedure
    null: Any
    by: Any = None

    @classmethod
    def checked(cls, recipe: Recipe, choices: Choices, null: Any, by: Any = None) -> "TestQuestion":
        """Fill in the recipe's defaults, and refuse what no data could make right."""
        check_null(null)
        compares = null == "parallel"
        if compares and by is None:
            raise OptionError(
                f"{option('null', 'parallel')} needs {option('by')}, the covariate whose subgroups "
                "to compare."
            )
        if by is not None and not compares:
            raise OptionError(
                f"In a test, {option('by')} is only for {option('null', 'parallel')}. Set that, or "
                "drop it."
            )
        question = cls(asked=Procedure.of("test", recipe, choices, null), null=null, by=by)
        method = question.asked.method
        _check_ability(method, "null", nulls_of(method), question.null_name)
        return question

    @property
    def null_name(self) -> str:
        """What results call the null."""
        return "given" if callable(self.null) else str(self.null)

    def check_data(self, sample: Sample) -> None:
        """Refuse a test that no fit to this sample could serve."""
        if self.null_name == "linear" and len(np.unique(sample.dose)) < 3:
            raise OptionError(
                "With two distinct doses every curve is a straight line, so "
                f"{option('null', 'linear')} cannot be rejected. Test 'flat'."
            )


@attrs.frozen(kw_only=True)
class BandQuestion:
    """A band's options, as `Fit.band` describes them."""

    asked: Procedure
    level: float
    target: TargetName
    at: Any
    reference: Any
    roughness: Roughness
    span: float

    @classmethod
    def checked(
        cls,
        recipe: Recipe,
        choices: Choices,
        level: float,
        target: TargetName,
        at: Any = None,
        reference: Any = None,
    ) -> "BandQuestion":
        """Fill in the recipe's defaults, and refuse what no data could make right."""
        check_choice("target", target, get_args(TargetName))
        compares = target in COMPARISONS
        if compares and reference is None:
            raise OptionError(
                f"{option('target', target)} needs {option('reference')}, the dose to compare with."
            )
        if not compares and reference is not None:
            raise OptionError(
                f"{option('reference')} is only for {option('target', 'contrast')} or a ratio. "
                "Set that, or drop it."
            )
        level = check_level(level)
        asked = Procedure.of("band", recipe, choices)
        default = recipe.roughness if "roughness" in asked.uses else "auto"
        roughness = _checked_roughness(given(choices.roughness, default))
        _check_ability(asked.method, "target", targets_of(asked.method), target)
        if "n_resamples" in asked.uses:  # too few for the level, as the band itself would find
            critical_values(np.zeros((1, asked.n_resamples)), level)
        return cls(
            asked=asked,
            level=level,
            target=target,
            at=at,
            reference=reference,
            roughness=roughness,
            span=check_number("span", given(choices.span, 1.0), 0.1, 1),
        )

    def on(self, sample: Sample, data: DataRecord) -> Target:
        """Check the user's doses, which may be labels, against the observed ones."""
        at = self.at
        if isinstance(at, str) or not isinstance(at, Iterable):
            at = dose_named("at", at, data)
        elif getattr(at, "ndim", 1) == 1:
            at = [dose_named("at", each, data) for each in at]
        if self.target in OF_RISKS and not (data.is_risk and sample.bounds == (0, 1)):
            raise OptionError(
                f"{option('target', self.target)} compares two risks, so it needs an outcome of 0 "
                f"and 1, or the risk of an event by a horizon, and {quote(sample.outcome_name)} is "
                "neither. Use 'ratio', which for a rate is the rate ratio, or 'contrast'."
            )
        if self.target == "ratio" and sample.bounds[0] < 0:
            raise OptionError(
                f"{option('target', 'ratio')} is for risks, rates and other outcomes that cannot "
                f"be negative, and {quote(sample.outcome_name)} can. Use 'contrast'."
            )
        return checked_target(
            self.target,
            at,
            reference_named(self.reference, sample, data),
            sample.dose,
            every_dose=0 < len(data.dose_levels) <= MAX_BAND_DOSES,
            level=self.level,
            roughness=self.roughness,
            span=self.span,
        )

    def against(self, reference: Any) -> "BandQuestion":
        """The comparison with another dose: by this question's ratio, or else by the difference."""
        target = self.target if self.target in COMPARISONS else "contrast"
        return attrs.evolve(self, target=target, reference=reference)

    def anchored(self, sample: Sample, data: DataRecord) -> "BandQuestion":
        """With its reference as a number, so that a subgroup does not take a median of its own."""
        return attrs.evolve(self, reference=reference_named(self.reference, sample, data))

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `Fit.band` for another target by the same method, at any dose."""
        options = {"level": self.level, "method": self.asked.method} | self.asked.used
        return options | ({"roughness": self.roughness} if "roughness" in self.asked.uses else {})

    def settings(self, target: Target) -> dict[str, Any]:
        """What a result records. `at` stays None where the doses are the default ones."""
        return {
            "level": self.level,
            "at": None if self.at is None else target.doses.tolist(),
            "target": self.target,
            "reference": target.reference,
            **{x: getattr(self, x) for x in ("roughness", "span") if x in self.asked.uses},
        }


def choose_method(
    kind: Literal["test", "band"], recipe: Recipe, choices: Choices
) -> Component[Any]:
    """The method asked for, or the default. A class or the paper's roughness means an inversion."""
    is_papers = isinstance(choices.roughness, str) and choices.roughness == "plug-in"
    if kind == "band" and (is_papers or choices.function_class is not None):
        return resolve(kind, given(choices.method, recipe.inversion))
    return resolve(kind, given(choices.method, getattr(recipe, kind)))


def _declared(
    method: Component[Any], name: str, valid: Iterable[str], default: Iterable[str]
) -> frozenset[str]:
    """One of the sets in which a test or band says what it can do."""
    found = getattr(method.value, name, tuple(default))
    valid = tuple(valid)
    if not isinstance(found, set | frozenset | tuple | list) or any(x not in valid for x in found):
        raise method.broke(f"has {name} = {found!r}. It must be a set of some of {valid}.")
    if default and not found:
        raise method.broke(f"has no {name}. Declare some of {valid}.")
    return frozenset(found)


def nulls_of(test: Component[Any]) -> frozenset[str]:
    """The nulls that a test can take, where "given" is any function of the dose."""
    return _declared(test, "nulls", (*NULLS, "given"), ["flat"])


def targets_of(band: Component[Any]) -> frozenset[str]:
    """The targets that a band can take."""
    return _declared(band, "targets", get_args(TargetName), ["curve"])


def options_used(method: Component[Any], null: object = None) -> frozenset[str]:
    """The options that a method uses. An estimator is of the curve, which "no-effect" is not."""
    uses = _declared(method, "uses", USABLE, ())
    return uses - {"estimator"} if null == "no-effect" else uses


def check_null(null: object) -> None:
    """Refuse a null that is neither a function nor a known name."""
    if not callable(null):
        check_choice("null, if not a function of the dose,", null, NULLS)


def check_level(level: object) -> float:
    """Return a valid confidence level."""
    return check_number("level", level, 0, 1, open_=True)


def _checked_roughness(roughness: Any) -> Any:
    if roughness is None:
        raise OptionError(
            f"This recipe's band needs a stated bound on bending: give {option('roughness')} to "
            "band or analyze. It bounds the integral of the curve's squared second derivative, "
            "with the dose scaled to [0, 1]. A bow of height h across all doses has 64 h^2, and a "
            "bump over a quarter of them has 12,500 h^2. 'auto' estimates it, with no guarantee."
        )
    if isinstance(roughness, str):
        check_choice("roughness, if not a number,", roughness, ("auto", "plug-in"))
        return roughness
    return check_number("roughness", roughness, 0)


def _check_ability(method: Component[Any], noun: str, able: frozenset[str], wanted: str) -> None:
    """Refuse a null or a target that is not among those that the method declares."""
    if wanted not in able:
        choices = ("a function of the dose" if x == "given" else repr(x) for x in sorted(able))
        raise OptionError(
            f"The {method} cannot take the {noun} {wanted!r}. Set {option(noun)} to "
            f"{' or '.join(choices)}, or choose another method."
        )


def dose_named(name: str, value: Any, data: DataRecord) -> Any:
    """The dose that a label stands for. Text that is no label may spell a number."""
    if not isinstance(value, str) and not hasattr(value, "closed"):  # pd.cut's labels are intervals
        return value
    text, labels = str(value), [level.label for level in data.dose_levels]
    found = matches(text, labels)
    if len(found) == 1:
        return data.dose_levels[found[0]].value
    number = to_number(text.strip())
    if not found and number is not None:
        return number
    problem = f"is the label of {len(found)}" if found else "is not one"
    levels = ""
    if labels and not found:
        levels = f", or one of the levels in the data: {listing(labels)}"
    raise OptionError(
        f"--{name} takes doses of {quote(data.exposure)}, as does {name}=, but {quote(text)} "
        f"{problem}. Give a number{levels}."
    )


def reference_named(value: Any, sample: Sample, data: DataRecord) -> Any:
    """As `dose_named`. Unless it is a label, "median" is the weighted median, an observed dose."""
    labels = [level.label for level in data.dose_levels]
    if isinstance(value, str) and value == "median" and not matches(value, labels):
        return float(quantile(sample.dose, 0.5, sample.weights))
    return dose_named("reference", value, data)


def as_list(value: Any) -> list[Any]:
    """The items of an option that takes one or several."""
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)


def columns_of(data: DataRecord) -> dict[str, list[int]]:
    """Each covariate's columns, which follow one another in the covariates' order."""
    ends = np.cumsum(data.covariate_widths, dtype=int).tolist()
    spans = zip(data.covariates, data.covariate_widths, ends, strict=True)
    return {name: list(range(end - width, end)) for name, width, end in spans}


def covariate_named(argument: str, name: object, data: DataRecord) -> str:
    """The covariate that an option names."""
    if not isinstance(name, str):
        raise OptionError(
            f"{option(argument)} takes a covariate's name, not {type(name).__name__}."
        )
    found = matches(name, data.covariates)
    if len(found) == 1:
        return data.covariates[found[0]]
    if any(name == factor.name for factor in data.fixed_effects):
        raise OptionError(
            f"{option(argument)} takes a covariate, and {quote(name)} is a fixed effect. Choose "
            "another column."
        )
    unusable = name in (data.outcome, data.exposure, *data.encoded)
    advice = "Name one of them." if unusable else "Add it to them, and fit again."
    known = f"They are {listing(data.covariates)}." if data.covariates else "There are none."
    raise OptionError(
        f"{option(argument)} must be among the covariates, and {quote(name)} is not. {known}"
        f"{suggest(name, data.covariates)} {advice}"
    )


def _resolved(recipe: Recipe, choices: Choices) -> dict[str, Any]:
    """The shared options, checked, with the recipe's for those that were not given."""
    chosen = {name: given(getattr(choices, name), getattr(recipe, name)) for name in SHARED}
    if isinstance(chosen["estimator"], str) and chosen["estimator"] == "tmle":
        chosen["estimator"] = recipe.tmle
    return {
        "function_class": resolve("function-class", chosen["function_class"]),
        "estimator": resolve("estimator", chosen["estimator"]),
        "bootstrap": resolve("bootstrap", chosen["bootstrap"]),
        "n_resamples": check_count("n_resamples", chosen["n_resamples"], 1, MAX_RESAMPLES),
    }

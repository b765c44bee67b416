"""From a study's names and options to components, checked for every scenario and method."""

import copy
import inspect
from contextlib import suppress
from numbers import Number
from typing import Any

import attrs

from causaldose.api.entry import fit
from causaldose.builtins.learners.known import KnownDensity, KnownOutcome
from causaldose.core.component import Component, check_pairing
from causaldose.core.hypothesis import NULLS
from causaldose.core.interfaces import Scenario
from causaldose.core.registry import REGISTRY, parse
from causaldose.data.rows import range_ends
from causaldose.errors import OptionError
from causaldose.options import check_choice
from causaldose.questions.choices import SHARED, BandQuestion, Choices, TestQuestion, check_level
from causaldose.questions.recipes import RECIPES, Recipe, given, make_plan
from causaldose.study.factors import agree
from causaldose.study.identity import identify
from causaldose.study.misspecified import Misspecified
from causaldose.study.spec import Method, Options, Setting, Study, options_of, within

_ADJUSTING = {"max_ratio", "adjustments"}  # two spellings of one choice
_TRUE_NUISANCES = {
    "outcome_mean": ("outcome_learner", KnownOutcome),
    "density": ("exposure_learner", KnownDensity),
}


@attrs.frozen(eq=False, kw_only=True)
class Case:
    """One scenario and its arms, which are the methods as resolved for it.

    `seed_key` is all that seeds know of the scenario.
    """

    scenario: Component[Scenario]
    seed_key: str
    arms: tuple[Method, ...]


@attrs.frozen(eq=False)
class Schedule:
    """A study that is ready to run."""

    study: Study
    cases: dict[str, Case]

    @classmethod
    def of(cls, study: Study) -> "Schedule":
        """Resolve every name, and refuse what cannot work."""
        return cls(study, {label: _case(label, study) for label in study.scenarios})

    def distributions(self) -> dict[str, str | None]:
        """The version of each distribution that supplies a component."""
        used = [REGISTRY.resolve("folds", "causaldose:none")]  # it supplies the engines in any case
        for case in self.cases.values():
            used.append(case.scenario)
            used += [x for arm in case.arms for x in _components(*arm.calls.values())]
        parts = (part for component in used for part in component.with_parts())
        return {part.distribution: part.version for part in parts if part.distribution}


def _case(label: str, study: Study) -> Case:
    setting = study.scenarios[label]
    with within(f"Scenario {label!r}"):
        scenario = REGISTRY.resolve("scenario", _copied(setting.scenario))
        own = getattr(scenario.value, "fit_options", {})
        own = options_of(fit, own, "its fit_options", "outcome")
    arms = []
    for method in study.methods:
        if agree(method.levels, setting.levels):
            with within(f"Method {method.label!r} on scenario {label!r}"):
                arms.append(_resolved(method, scenario, own, study.level))
    return Case(scenario=scenario, seed_key=_seed_key(setting), arms=tuple(arms))


def _seed_key(setting: Setting) -> str:
    """It leaves out the levels of factors, which therefore share their random numbers."""
    if not isinstance(setting.template, str):
        return type(setting.template).__name__
    if setting.levels:
        return "".join(setting.template.split())
    request = parse(setting.template)
    return identify([request.name, request.args, request.kwargs])


def _resolved(method: Method, scenario: Component[Any], own: Options, level: float) -> Method:
    """The method with every option that it has on this scenario, whose fit options are `own`."""
    if method.fit.keys() & _ADJUSTING:
        own = {name: value for name, value in own.items() if name not in _ADJUSTING}
    asked = own | method.fit
    # Objects may differ in ways that cannot be seen, so only the very same one shares a fit.
    objects = {
        (name, place): id(item)
        for name, value in asked.items()
        for place, item in enumerate(value if isinstance(value, list | tuple) else [value])
        if not isinstance(item, str | Number | None)
    }
    for name in (*method.true_nuisances, *method.nuisances):
        option, known = _TRUE_NUISANCES[name]
        if name in method.true_nuisances and name in method.nuisances:
            raise OptionError(f"It has {name} in both true_nuisances and nuisances. Drop one.")
        if option in method.fit:
            raise OptionError(f"It has both {option} and the true {name}. Drop one.")
        truth = getattr(scenario.value, name, None)
        if not callable(truth):
            raise OptionError(
                f"The scenario has no {name}(), so that nuisance is unknown. Drop it from "
                "the method, or run the scenario in another study."
            )
        rate = method.nuisances.get(name)
        asked[option] = known(truth) if rate is None else Misspecified(truth, rate)
    fitting = _fit_options(asked)
    recipe = RECIPES[fitting["recipe"]]
    test = None if method.test is None else _test_options(method.test, recipe, scenario)
    band = None if method.band is None else _band_options(method.band, recipe, scenario, level)
    estimate = None if method.estimate is None else _estimate_options(method.estimate, level)
    for options in (test, band, estimate):
        if options is not None:
            check_pairing(_components(fitting, options))
    key = identify([fitting, objects, method.ignore])
    return attrs.evolve(method, fit=fitting, fit_key=key, test=test, band=band, estimate=estimate)


def _fit_options(asked: Options) -> Options:
    """The options of `fit`, with the recipe's defaults, and components in place of names."""
    options = {"recipe": "default"} | asked
    if options.get("max_ratio") == "none":  # TOML has no None
        options["max_ratio"] = None
    planned = [name for name in inspect.signature(make_plan).parameters if name != "recipe"]
    chosen = {name: _copied(options.pop(name)) for name in planned if name in options}
    plan = make_plan(options["recipe"], **chosen)
    options |= {name: getattr(plan, name) for name in planned if hasattr(plan, name)}
    for name in {"folds", "grid"} - asked.keys():  # the defaults depend on the rows
        del options[name]
    if (ends := asked.get("exposure_range")) is not None:
        options["exposure_range"] = range_ends(ends)
    return options


def _test_options(asked: Options, recipe: Recipe, scenario: Component[Any]) -> Options:
    options = _with_oracle(asked, recipe, scenario)
    null = options.setdefault("null", "flat")
    if not callable(null):
        check_choice("null", null, (*NULLS, "true-curve"))
    if null == "true-curve":
        options["null"] = scenario.value.curve
    test = TestQuestion.checked(recipe, Choices.among(options), options["null"], options.get("by"))
    return options | test.asked.used | {"method": test.asked.method}


def _band_options(
    asked: Options, recipe: Recipe, scenario: Component[Any], level: float
) -> Options:
    options: Options = {"level": level, "target": "centered"}
    options |= _with_oracle(asked, recipe, scenario)
    if options.get("by") is not None:
        raise OptionError("A scenario has one curve, so a band cannot take by. A test can.")
    band = BandQuestion.checked(
        recipe,
        Choices.among(options),
        options["level"],
        options["target"],
        options.get("at"),
        options.get("reference"),
    )
    options |= {
        name: getattr(band, name) for name in ("roughness", "span") if name in band.asked.uses
    }
    return options | band.asked.used | {"method": band.asked.method}


def _estimate_options(asked: Options, level: float) -> Options:
    estimand = REGISTRY.resolve("estimand", _copied(asked["estimand"]))
    return asked | {"estimand": estimand, "level": check_level(asked.get("level", level))}


def _with_oracle(asked: Options, recipe: Recipe, scenario: Component[Any]) -> Options:
    """A copy of the options, with the true curve given to the class if `oracle` asks for that."""
    options = {key: _copied(x) if key in (*SHARED, "method") else x for key, x in asked.items()}
    if (argument := options.pop("oracle", None)) is not None:
        if not isinstance(argument, str):
            raise OptionError(
                f"oracle must name an argument of the function class, such as 'kappa', not "
                f"{argument!r}."
            )
        curve = getattr(scenario.value, "oracle_curve", scenario.value.curve)
        name = given(options.get("function_class"), recipe.function_class)
        options["function_class"] = REGISTRY.resolve("function-class", name, **{argument: curve})
    return options


def _copied(spec: object) -> Any:
    """Running must leave the caller's objects alone, or a second run would see another design."""
    with suppress(TypeError):  # it holds something like an open file
        return copy.deepcopy(spec)
    return spec


def _components(*calls: Options) -> list[Component[Any]]:
    """The components among these calls' options."""
    values = [x for options in calls for x in (*options.values(), *options.get("adjustments", ()))]
    return [value for value in values if isinstance(value, Component)]

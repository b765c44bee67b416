"""`Fit.analyze`: checking what was asked for, and answering each part."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.api.analysis import Analysis, keyed
from causaldose.core.component import Component, check_designs, check_pairing
from causaldose.core.interfaces import Plan
from causaldose.core.provenance import Provenance, merged, objects_among
from causaldose.core.registry import REGISTRY
from causaldose.core.sample import DataRecord, Sample
from causaldose.errors import EmptyBandError, OptionError, held_back, reissue, warn
from causaldose.numerics.seeds import stream
from causaldose.questions import choices, estimate
from causaldose.questions.additive import additive_band
from causaldose.questions.band.result import Band, ask_band
from causaldose.questions.calibration import CalibrationSection
from causaldose.questions.choices import BandQuestion, Choices, TestQuestion, Tools
from causaldose.questions.diagnostics.result import diagnostics_of
from causaldose.questions.dose_groups import DoseGroupsSection
from causaldose.questions.effect_size import ask_effect_size
from causaldose.questions.estimate import Estimate
from causaldose.questions.recipes import Recipe
from causaldose.questions.section import (
    AnalysisContext,
    Asked,
    BuiltInSection,
    Part,
    run_section,
)
from causaldose.questions.sensitivity.refits import SensitivitySection
from causaldose.questions.state import FitState
from causaldose.questions.subgroups import bands_by, check_bands
from causaldose.questions.test import TestResult, ask_test, check_test
from causaldose.tables.text import option


@attrs.frozen(kw_only=True)
class AnalysisOptions:
    """The options of `Fit.analyze`, as they were given."""

    null: Any
    level: float
    at: Any
    target: Any
    reference: Any
    choices: Choices
    band_method: object
    by: object
    average_slope: bool
    estimands: object
    additive: bool
    regression: bool
    sections: object
    by_dose: bool
    dose_groups: Any
    sensitivity: bool
    contrast: Any
    benchmarks: Any
    calibrate: bool
    n_replicates: Any

    def switched_on(self) -> list[Component[Any]]:
        """The built-in sections that the switches stand for, with their options."""
        sections: list[object] = []
        if _is_on("by_dose", self.by_dose, dose_groups=self.dose_groups):
            sections.append(DoseGroupsSection(self.dose_groups))
        if _is_on(
            "sensitivity", self.sensitivity, contrast=self.contrast, benchmarks=self.benchmarks
        ):
            sections.append(SensitivitySection(self.contrast, self.benchmarks))
        if _is_on("calibrate", self.calibrate, n_replicates=self.n_replicates):
            sections.append(CalibrationSection(self.n_replicates))
        return [Component("section", x, type(x).__name__) for x in sections]


@attrs.frozen(kw_only=True)
class AnalysisRequest(Asked):
    """The options of `Fit.analyze`, checked. `listed` has the sections given as `sections=`."""

    options: AnalysisOptions
    effect: Tools
    regression: BandQuestion | None
    sections: tuple[Component[Any], ...]
    listed: tuple[Component[Any], ...]
    objects: tuple[str, ...]

    @classmethod
    def checked(cls, recipe: Recipe, options: AnalysisOptions) -> "AnalysisRequest":
        """Refuse what no data could make right."""
        test, band, effect = _questions(recipe, options)
        _is_on("average_slope", options.average_slope)
        _is_on("additive", options.additive)
        _is_on("regression", options.regression)
        specs = [REGISTRY.spelled("section", x) for x in _as_tuple(options.sections)]
        listed = tuple(REGISTRY.resolve("section", spec) for spec in specs)
        request = cls(
            options=options,
            test=test,
            band=band,
            effect=effect,
            regression=_regression_beside(band, recipe) if options.regression else None,
            estimands=_as_tuple(options.estimands),
            sections=(*options.switched_on(), *listed),
            listed=listed,
            objects=() if all(isinstance(x, str) for x in specs) else ("sections",),
        )
        for spec in request.estimands:
            estimate.as_estimand(spec)
        _refuse_repeats(request.sections)
        for section in request.sections:
            if isinstance(section.value, BuiltInSection):
                section.value.check_options(request)
        return request

    @property
    def has_slope(self) -> bool:
        """Whether the average slope was asked for, or comes free with what was."""
        if self.options.average_slope or self.test.null_name == "no-effect":
            return True
        is_examined = any("examines the slope" in x.declares for x in self.sections)
        return is_examined and not self.estimands

    def check(self, plan: Plan, sample: Sample, data: DataRecord) -> None:
        """Refuse what no fit of this plan to this sample could serve."""
        for tools in (self.test.asked, self.band.asked, self.effect):
            tools.check(plan.components, sample)
        for component in (
            *(estimate.as_estimand(spec)[0] for spec in self.estimands),
            *self.sections,
        ):
            check_pairing([*plan.components, component])
            check_designs([component], sample)
        check_test(self.test, plan, sample, data)
        self.band.on(sample, data)
        if self.regression is not None:
            self.regression.asked.check(plan.components, sample)
        for section in self.sections:
            if isinstance(section.value, BuiltInSection):
                section.value.check_data(self, plan, sample, data)
        if self.options.by is not None:
            check_bands(self.options.by, self.band, plan, sample, data)


def run_analysis(state: FitState, request: AnalysisRequest, seed: int, fit: object) -> Analysis:
    """Answer every part of the request. `fit` is the `Fit` that sections are given."""
    by, level = request.options.by, request.band.level
    request.check(state.plan, state.record.given, state.data)
    test = ask_test(state, request.test, seed)
    pvalues, record = _both_pvalues(state, request.test, test, seed)
    test, band, no_band = attrs.evolve(test, provenance=record), None, None
    try:
        band = ask_band(state, request.band, seed)
    except EmptyBandError as error:
        no_band = str(error)
        warn(f"There is no band. {no_band}")
    parts: dict[str, Any] = {
        "test": test,
        "band": band,
        "effect_size": ask_effect_size(state, request.effect, level, seed),
        "diagnostics": diagnostics_of(state.record, state.plan, test.provenance, test.pvalue_error),
    }
    if request.has_slope:
        parts["average_slope"] = estimate.ask_slope(state, level)
    estimates = [
        estimate.ask_estimate(state, spec, level, each)
        for spec in request.estimands
        for each in ([None] if by is None else [None, by])
    ]
    if by is not None:
        parts["subgroups"] = bands_by(state, request.band, by, seed)
    if request.options.additive and state.data.needs_overlap:
        parts["additive"] = additive_band(state, request.band, seed)
    if request.options.contrast is not None:
        parts["contrast"] = _contrast(state, request, seed)
    if request.regression is not None:
        found = ask_band(state, request.regression, seed)
        # The analysis's own band keeps its settings, and its place among the components.
        record = attrs.evolve(found.provenance, settings={"regression": True})
        parts["regression"] = attrs.evolve(found, provenance=record)

    sections = {}
    told = merged([x.provenance for x in (*parts.values(), *estimates) if x is not None]).warnings
    for section in request.sections:
        context = AnalysisContext(
            level=level,
            test=test,
            band=band,
            band_options={**request.band.options, "rng": seed},
            rng=stream(seed, "section"),
            state=state,
            asked=request,
            seed=seed,
        )
        part = run_section(section, fit, context, told)
        if part is not None:
            sections[section] = part
    analysis = _joined(state, request, parts, estimates, sections, no_band)
    return attrs.evolve(analysis, pvalues=pvalues)


def _both_pvalues(
    state: FitState, question: TestQuestion, test: TestResult, seed: int
) -> tuple[dict[str, float] | None, Provenance]:
    """The p-values for any effect and for nonlinearity, and the test's record with any warning."""
    pair = {"flat", "linear"}
    able = choices.nulls_of(question.asked.method)
    can_bend = len(np.unique(state.record.given.dose)) > 2
    if not (state.recipe.pairs_tests and test.null in pair and pair <= able and can_bend):
        return None, test.provenance
    (null,) = pair - {test.null}
    with state.recording() as record:
        with held_back(f"For the test of the {null} null:", test.provenance.warnings) as said:
            other = ask_test(state, attrs.evolve(question, null=null), seed)
        reissue(said, "analysis")
    return {test.null: test.pvalue, null: other.pvalue}, merged([test.provenance, record({})])


def _contrast(state: FitState, request: AnalysisRequest, seed: int) -> Band | None:
    """The band at the two doses of `contrast`, if the band's method can compare doses."""
    reference, dose = request.options.contrast
    question = attrs.evolve(request.band.against(reference), at=[dose], span=1.0)
    if question.target not in choices.targets_of(question.asked.method):
        return None
    try:
        found = ask_band(state, question, seed)
    except EmptyBandError:  # as for the analysis's own band, which says so
        return None
    return attrs.evolve(found, provenance=attrs.evolve(found.provenance, settings={}))


def _joined(
    state: FitState,
    request: AnalysisRequest,
    parts: dict[str, Any],
    estimates: list[Estimate],
    sections: dict[Component[Any], Part],
    no_band: str | None,
) -> Analysis:
    """The results under one provenance, whose settings repeat the whole analysis."""
    band = request.band
    settings = band.settings(band.on(state.record.given, state.data))
    if estimates:
        settings["estimands"] = [estimate.as_estimand(spec)[0].label for spec in request.estimands]
    if request.listed:
        settings["sections"] = [section.label for section in request.listed]
    records = [part.provenance for part in parts.values() if part is not None]
    for section, part in sections.items():
        # A listed section's label holds its options, so it needs no shorthand's settings.
        own = {} if section in request.listed else part.provenance.settings
        records.append(attrs.evolve(part.provenance, settings=own))
    records += [x.provenance for x in estimates]
    records.append(attrs.evolve(records[0], settings=settings, objects=request.objects))
    whole = merged(records)

    def shared(part: Any) -> Any:
        return None if part is None else attrs.evolve(part, provenance=whole)

    return Analysis(
        **{name: shared(part) for name, part in parts.items()},
        estimates=tuple(map(shared, estimates)),
        sections=keyed([(section.label, shared(part)) for section, part in sections.items()]),
        no_band=no_band,
        provenance=whole,
    )


def _questions(
    recipe: Recipe, options: AnalysisOptions
) -> tuple[TestQuestion, BandQuestion, Tools]:
    """The test, the band and the effect's size, each with the choices that it uses."""
    given, null = options.choices, options.null
    choices.check_null(null)
    objects = (*given.objects, *objects_among(band_method=options.band_method))
    given = attrs.evolve(given, objects=objects)
    test = choices.choose_method("test", recipe, given)
    band = choices.choose_method("band", recipe, attrs.evolve(given, method=options.band_method))
    test_uses, band_uses = choices.options_used(test, null), choices.options_used(band)
    # A choice that nothing uses goes to a part that refuses it. The effect's size uses the rest.
    if "function_class" not in band_uses:
        test_uses |= {"function_class"}
    for_band = given.only(band, band_uses | {"roughness", "span"})
    by = options.by if null == "parallel" else None
    return (
        TestQuestion.checked(recipe, given.only(test, test_uses), null, by),
        BandQuestion.checked(
            recipe, for_band, options.level, options.target, options.at, options.reference
        ),
        Tools.for_scores(recipe, given),
    )


def _regression_beside(band: BandQuestion, recipe: Recipe) -> BandQuestion:
    """The conventional model, for the same target at the same doses."""
    choices = Choices("causaldose:regression", span=band.span if band.span < 1 else None)
    return BandQuestion.checked(recipe, choices, band.level, band.target, band.at, band.reference)


def _refuse_repeats(sections: Sequence[Component[Any]]) -> None:
    """Refuse a built-in section, or another's label, that comes twice: each has one result."""
    seen = set()
    for section in sections:
        key = type(section.value) if isinstance(section.value, BuiltInSection) else section.label
        if key in seen:
            raise OptionError(
                f"The {section} is asked for twice. Drop one, or if they are objects that differ, "
                "give their class a repr that shows how."
            )
        seen.add(key)


def _as_tuple(given: object) -> tuple[object, ...]:
    if given is None:
        return ()
    return tuple(given) if isinstance(given, list | tuple) else (given,)


def _is_on(name: str, value: object, **its_options: object) -> bool:
    """A switch's value. Its options are refused if it is off."""
    if not isinstance(value, bool):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    for other, given in its_options.items():
        if given is not None and not value:
            raise OptionError(f"{option(other)} is only for {option(name)}. Set that, or drop it.")
    return value

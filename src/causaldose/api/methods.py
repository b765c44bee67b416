"""An analysis's methods paragraph, from what it recorded of itself."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from causaldose.api import outline
from causaldose.core.hooks import Kind
from causaldose.core.provenance import Description, declares
from causaldose.core.section import Place
from causaldose.questions import dose_groups, estimate, regression
from causaldose.questions.band import terms
from causaldose.render import paragraph as pieces
from causaldose.render import words
from causaldose.render.paragraph import Paragraph

if TYPE_CHECKING:
    from causaldose.api.analysis import Analysis
    from causaldose.questions.band.result import Band

_HUDSON = (
    "Hudson A, Geng EH, Odeny TA, Bukusi EA, Petersen ML, van der Laan MJ (2024). An approach to "
    "nonparametric inference on the causal dose-response function. Journal of Causal Inference. "
    "doi:10.1515/jci-2024-0001."
)
_KENNEDY = (
    "Kennedy EH, Ma Z, McHugh MD, Small DS (2017). Non-parametric methods for doubly robust "
    "estimation of continuous treatment effects. Journal of the Royal Statistical Society, "
    "Series B 79(4):1229-1245."
)
_NULLS = {
    "flat": "the curve is flat",
    "linear": "the curve is a straight line",
    "given": "the curve has a given shape",
    "no-effect": "the dose has no effect at any value of the covariates",
    "parallel": "the curves are parallel across levels of {by}",
}
_TARGETS = {
    "curve": "the curve",
    "centered": "the curve less its average",
    "slope": "the curve's slope",
    "contrast": "the curve's difference from its value",
    "ratio": "the curve's ratio to its value",
    "odds-ratio": "the marginal odds ratio against the curve's value",
    "hazard-ratio": "the marginal ratio of cumulative hazards against the curve's value",
}
_ROUGHNESS_RULES = {"auto": "estimated from the data", "given": "given as {:g}"}


def parts(analysis: Analysis) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites in alphabetical order."""
    paragraph = Paragraph(analysis.provenance, references=[_HUDSON])
    pieces.opening(
        paragraph,
        "how the {mean} would change if {dose} (the dose) were set to each value throughout the "
        "population: the causal dose-response curve (Hudson et al. 2024)",
        dose_groups.events(analysis.dose_groups),
    )
    _models(paragraph, analysis)
    null = _NULLS[analysis.test.null].format(by=analysis.provenance.settings.get("by"))
    if analysis.pvalues:
        null = f"{_NULLS['flat']}, and that it is a straight line,"
    tested = f"We tested the null hypothesis that {null} with {_method(paragraph, 'test')}"
    paragraph.add(f"{tested}: {outline.pvalues(analysis) or words.p(analysis.test.pvalue)}.")
    if analysis.band is None:
        paragraph.add("No confidence band could be formed, because the confidence set was empty.")
    else:
        _band(paragraph, analysis.band)
    _estimator_and_bootstrap(paragraph)
    if analysis.regression is not None:
        phrase = paragraph.mention(paragraph.components("band")[-1])
        model = regression.model_sentence(analysis.regression)
        paragraph.add(f"For comparison we fitted {phrase}.", model)
    _further_analyses(paragraph, analysis)
    _departures(paragraph, analysis)
    return pieces.closing(paragraph)


def _models(paragraph: Paragraph, analysis: Analysis) -> None:
    data, ratio = paragraph.provenance.data, analysis.diagnostics.ratio
    # Without covariates, or for a randomized dose, the density ratio is 1 but for rounding.
    has_ratio = not math.isclose(ratio.min, ratio.max)
    has_dose_model = has_ratio or bool(data.covariates)
    pieces.models(paragraph, analysis.diagnostics.learners, has_dose_model=has_dose_model)
    if data.needs_overlap and has_ratio:
        _density_ratio(paragraph, analysis)


def _density_ratio(paragraph: Paragraph, analysis: Analysis) -> None:
    settings = paragraph.provenance.settings
    if any("weights residuals" in x.declares for x in paragraph.components("estimator")):
        paragraph.references.append(_KENNEDY)
        paragraph.add(
            "Each residual was multiplied by a density ratio: the marginal density of its "
            "dose over the conditional one (Kennedy et al. 2017)."
        )
    skipped = settings.get("adjustments_skipped", {})
    applied = [x for x in paragraph.components("adjustment") if x.label not in skipped]
    cap, share = analysis.diagnostics.cap, analysis.diagnostics.share_truncated
    if not share:
        applied = [x for x in applied if "only caps the ratio" not in x.declares]
    if applied:
        steps = words.listed([paragraph.mention(x) for x in applied])
        # Release 0.1.0 did not record which of them it had to skip.
        hedge = "" if "adjustments" in settings else ", wherever they could apply"
        paragraph.add(f"We then used {steps}{hedge}.")
    if cap is not None and share:
        reached = f"{words.number(100 * share, 2)}%"
        paragraph.add(
            f"The density ratios were capped at {words.number(cap)}, which {reached} exceeded."
        )


def _method(paragraph: Paragraph, step: Kind) -> str:
    """The phrase for the method of the "test" or the "band", with any function class."""
    classes = ""
    for part in paragraph.components("function-class", step):
        rung = "one rung of " if step == "band" and "is a ladder" in part.declares else ""
        classes += f" over {rung}{paragraph.mention(part)}"
    return "".join(paragraph.mention(x) for x in paragraph.components(step)[:1]) + classes


def _band(paragraph: Paragraph, band: Band) -> None:
    target = _TARGETS[band.target]
    if band.reference is not None:
        target += f" at a dose of {words.quoted_dose(band.provenance.data, band.reference)}"
    if central := terms.central_doses(band):
        target += f" over {central}"
    opening = f"A {words.percent(band.level)} simultaneous confidence band for {target}"
    if terms.is_unsmoothed(band):
        paragraph.add(
            f"{opening} was obtained by estimating the mean at each of the "
            f"{len(band.details['separate_doses'])} doses separately, without smoothing."
        )
        paragraph.keep_claims(*paragraph.components("band")[:1])
    else:
        paragraph.add(f"{opening} was obtained by {_method(paragraph, 'band')}.")
        if band.roughness_rule is not None:
            rule = _ROUGHNESS_RULES.get(band.roughness_rule, "set by an unproved plug-in rule")
            rule = rule.format(band.roughness)
            paragraph.add(f"The band assumes a bound on the curve's roughness, which was {rule}.")
            if band.roughness_rule == "auto":
                paragraph.departures.append("the choice of the bound on roughness from the data")
            if terms.reports_shape(band) and band.details.get("scale", {}).get("bend"):
                paragraph.add("It was measured on a dose scale that is logarithmic in the tail.")
                paragraph.departures.append("the choice of the dose's scale from the data")
        if band.target == "curve" and any(x.guarantees for x in paragraph.components("band")):
            paragraph.departures.append("the band's allowance for the curve's overall mean")
        if jumps := terms.jump_doses(band):
            paragraph.add(f"It lets the curve jump at a dose of {jumps}, which is very common.")
    paragraph.add(terms.marginal_note(band.target))
    if found := terms.found_jumps(band):
        paragraph.add(f"The estimate has {words.count(len(found), 'jump')} found in the data.")


def _estimator_and_bootstrap(paragraph: Paragraph) -> None:
    used = {step: _used_by(paragraph, step) for step in ("test", "band")}
    if used["test"] and used["test"] == used["band"]:
        paragraph.add(f"The test and the band used {used['test']}.")
    elif any(x.step for x in paragraph.provenance.descriptions):
        paragraph.add(*(f"The {x} used {used[x]}." for x in ("test", "band") if used[x]))
    else:  # an earlier release did not record which step used what
        classes = [paragraph.mention(x) for x in paragraph.components("function-class")]
        paragraph.add(f"The analysis used {', '.join([*classes, _used_by(paragraph, '')])}.")


def _used_by(paragraph: Paragraph, step: str) -> str:
    """The phrase for a step's estimator and bootstrap, or nothing if it used neither."""
    estimators = paragraph.components("estimator", step)
    if not paragraph.provenance.data.needs_overlap:
        # A regression's curve passes through the one-step estimator, but is not doubly robust.
        estimators = [x for x in estimators if "only adds a correction" not in x.declares]
    phrases = [paragraph.mention(x) for x in estimators]
    n_draws = paragraph.provenance.settings.get("n_resamples", 0)
    for part in paragraph.components("bootstrap", step)[:1]:
        phrases.append(f"{n_draws:,} draws of {paragraph.mention(part)}")
    return " and ".join(phrases)


def _further_analyses(paragraph: Paragraph, analysis: Analysis) -> None:
    if analysis.subgroups is not None:
        by = analysis.subgroups.by
        paragraph.add(f"The curve was also fitted separately at each level of {by}.")
    _sections(paragraph, analysis, "findings")
    if analysis.additive is not None:
        paragraph.add(
            "A second band assumed that the dose has the same effect on everyone, which needs no "
            "overlap, and that assumption was tested."
        )
    asked = [words.filled(x.description, paragraph.named) for x in analysis.estimates]
    slope = []
    if analysis.average_slope is not None:
        asked.insert(0, "the average slope")
        slope.append(Description.of(estimate.as_estimand(estimate.SLOPE)[0]))
    if asked:
        paragraph.add(f"We also estimated {'; and '.join(dict.fromkeys(asked))}.")
    pieces.estimands(paragraph, *slope)
    _sections(paragraph, analysis, "checks")


def _departures(paragraph: Paragraph, analysis: Analysis) -> None:
    """Note what no theorem covers in the analysis's own questions."""
    paragraph.keep_claims(*paragraph.components("section"))
    is_papers = declares(paragraph.provenance, "test", "compares like rows")
    if is_papers and analysis.test.null not in ("flat", "given"):
        paragraph.departures.append("the test of this null hypothesis")
    elif is_papers and analysis.pvalues:
        paragraph.departures.append("the test of nonlinearity")
    if analysis.additive is not None:
        paragraph.departures.append(pieces.ONE_CURVE)


def _sections(paragraph: Paragraph, analysis: Analysis, place: Place) -> None:
    for addition in outline.additions(analysis, place):
        sentence, *references = addition.methods_text
        paragraph.references += references
        paragraph.add(sentence)

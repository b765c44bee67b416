"""The methods paragraph of a paper, from what an analysis recorded of itself."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import attrs

from causaldose.api import outline
from causaldose.core.component import is_sentence
from causaldose.core.hooks import KINDS, PROJECT, Kind
from causaldose.core.provenance import Description, Provenance, declares, described
from causaldose.core.section import Place
from causaldose.questions import dose_groups, estimate
from causaldose.questions.band import terms
from causaldose.render import design, words
from causaldose.render.kinds import OPENING, REFERENCES, SOFTWARE
from causaldose.render.safe import for_terminal
from causaldose.tables.text import plural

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
_BALANCING = (
    "Chernozhukov V, Newey WK, Singh R (2022). Automatic debiased machine learning of causal and "
    "structural effects. Econometrica 90(3):967-1027.",
    "Hirshberg DA, Wager S (2021). Augmented minimax linear estimation. The Annals of Statistics "
    "49(6):3206-3227.",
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
_OUTCOME = "The outcome was defined by {}."
_FEW_CLUSTERS = 10  # below this there may be fewer folds than were asked for


def text(analysis: Analysis) -> str:
    """The paragraph, a blank line, and the references under a heading, one a line."""
    paragraph, references = parts(analysis)
    return "\n".join([paragraph, "", REFERENCES, *references])


def parts(analysis: Analysis) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites in alphabetical order."""
    paragraph, wording = _Paragraph(analysis.provenance), design.wording(analysis.provenance.data)
    _question(paragraph)
    paragraph.add(*wording.paper_rows, dose_groups.events(analysis.dose_groups), *wording.paper)
    paragraph.references += wording.references
    _models(paragraph, analysis)
    null = _NULLS[analysis.test.null].format(by=analysis.provenance.settings.get("by"))
    paragraph.add(f"We tested the null hypothesis that {null} with {_method(paragraph, 'test')}.")
    if analysis.band is None:
        paragraph.add("No confidence band could be formed, because the confidence set was empty.")
    else:
        _band(paragraph, analysis.band)
    _estimator_and_bootstrap(paragraph)
    _further_analyses(paragraph, analysis)
    _guarantees(paragraph, analysis)
    assumed = [wording.confounding, "consistency", "no interference", *wording.paper_assumes]
    paragraph.add(f"A causal reading assumes {words.listed(assumed)}.")
    _software(paragraph)
    cited = sorted(set(map(for_terminal, paragraph.references)), key=str.casefold)
    return for_terminal(" ".join(dict.fromkeys(paragraph.sentences))), cited


def of_outcome(provenance: Provenance) -> list[str]:
    """What the outcome says of itself, such as what it assumes of censoring."""
    paragraph = _Paragraph(provenance)
    paragraph.add_each("outcome", _OUTCOME)
    return paragraph.sentences


@attrs.define
class _Paragraph:
    """The sentences so far, and the references and claims of the components that they mention."""

    provenance: Provenance
    sentences: list[str] = attrs.Factory(list)
    references: list[str] = attrs.Factory(lambda: [_HUDSON])
    guarantees: list[str] = attrs.Factory(list)
    departures: list[str] = attrs.Factory(list)
    _waiting: list[str] = attrs.Factory(list)

    def components(self, kind: Kind, step: str | None = None) -> list[Description]:
        """The components of a kind that ran, or those of them that served one step."""
        return [x for x in described(self.provenance, kind) if step is None or x.step == step]

    def mention(self, part: Description) -> str:
        """A component's phrase, or else its name. Its own sentences wait for the next `add`."""
        self.references += part.references
        self.keep_claims(part)
        phrase = words.filled(part.text or "", self.provenance.data)
        if is_sentence(phrase):
            self._waiting.append(phrase)
            phrase = ""
        self._waiting += part.notes
        noun = KINDS[part.kind].noun if part.kind in KINDS else part.kind
        return phrase or f"the {noun} {part.label!r}"

    def keep_claims(self, *parts: Description) -> None:
        """Note what is proved of these components, and what is not."""
        for part in parts:
            self.guarantees += part.guarantees
            self.departures += part.departures

    def add(self, *sentences: str) -> None:
        """Add those sentences that are not empty, and then those of the components in them."""
        self.sentences += filter(None, [*sentences, *self._waiting])
        self._waiting = []

    def add_each(self, kind: Kind, frame: str, *others: Description) -> None:
        """Add a sentence for each component of a kind: its own, or `frame` around its phrase."""
        for part in (*self.components(kind), *others):
            phrase = self.mention(part)
            # An empty text asks not to be mentioned.
            needs_frame = part.text is None or (part.text and not is_sentence(part.text))
            self.add(frame.format(phrase) if needs_frame else "")


def _question(paragraph: _Paragraph) -> None:
    data = paragraph.provenance.data
    named = words.labelled(data)
    paragraph.add(
        f"{OPENING}{words.mean_outcome(named)} would change if {named.exposure} (the dose) were "
        "set to each value for everyone: the causal dose-response curve (Hudson et al. 2024)."
    )
    paragraph.add(words.event(data), *data.codings)
    paragraph.add_each("outcome", _OUTCOME)


def _models(paragraph: _Paragraph, analysis: Analysis) -> None:
    settings, data = paragraph.provenance.settings, paragraph.provenance.data
    if data.fixed_effects and not data.covariates:  # the learners had nothing to learn from
        return
    role = "learner was" if data.censored else "was modeled by"  # it may fit no hazard
    paragraph.add_each("outcome-learner", f"The outcome {role} {{}}.")
    tried = [x for x in analysis.diagnostics.learners if x.role == "outcome"]
    for part in paragraph.components("outcome-learner"):
        if "adds log links" in part.declares and {x.learner for x in tried[1:]} - {*part.parts}:
            paragraph.add("Its regressions were also tried with a log link.")
    # Without covariates, a learned density ratio is 1 but for rounding.
    ratio = analysis.diagnostics.ratio
    has_ratio = bool(data.covariates) or not math.isclose(ratio.min, ratio.max)
    if has_ratio:
        given = " given the covariates" if data.covariates else ""
        paragraph.add_each("exposure-learner", f"The dose was modeled{given} by {{}}.")
    repeats = settings.get("repeats", 1)
    again = "" if repeats == 1 else f", averaged over {repeats} random splits"
    paragraph.add_each("folds", f"Predictions came from {{}}{again}.")
    if data.n_clusters is not None and data.n_clusters < _FEW_CLUSTERS:
        paragraph.add("No fold split a cluster, so there were no more folds than clusters.")
    if data.needs_overlap and has_ratio:
        _density_ratio(paragraph, analysis)


def _density_ratio(paragraph: _Paragraph, analysis: Analysis) -> None:
    settings = paragraph.provenance.settings
    if any("weights residuals" in x.declares for x in paragraph.components("estimator")):
        paragraph.references.append(_KENNEDY)
        paragraph.add(
            "Each row's residual was multiplied by a density ratio: the marginal density of its "
            "dose over the conditional one (Kennedy et al. 2017)."
        )
    skipped = settings.get("adjustments_skipped", {})
    applied = [x for x in paragraph.components("adjustment") if x.label not in skipped]
    if applied:
        steps = words.listed([paragraph.mention(x) for x in applied])
        # Release 0.1.0 did not record which of them it had to skip.
        hedge = "" if "adjustments" in settings else ", wherever they could apply"
        paragraph.add(f"We then used {steps}{hedge}.")
    cap, share = analysis.diagnostics.cap, analysis.diagnostics.share_truncated
    if cap is not None:
        reached = f"{words.number(100 * share, 2)}%" if share else "none"
        paragraph.add(
            f"The density ratios were capped at {words.number(cap)}, which {reached} exceeded."
        )


def _method(paragraph: _Paragraph, step: Kind) -> str:
    """The phrase for the method of the "test" or the "band", with any function class."""
    classes = ""
    for part in paragraph.components("function-class", step):
        rung = "one rung of " if step == "band" and "is a ladder" in part.declares else ""
        classes += f" over {rung}{paragraph.mention(part)}"
    return "".join(paragraph.mention(x) for x in paragraph.components(step)) + classes


def _band(paragraph: _Paragraph, band: Band) -> None:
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
        paragraph.keep_claims(*paragraph.components("band"))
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
            paragraph.add(f"It lets the curve jump at a dose of {jumps}, which many rows share.")
    if found := terms.found_jumps(band):
        paragraph.add(f"The estimate has {words.count(len(found), 'jump')} found in the data.")


def _estimator_and_bootstrap(paragraph: _Paragraph) -> None:
    used = {step: _used_by(paragraph, step) for step in ("test", "band")}
    if used["test"] and used["test"] == used["band"]:
        paragraph.add(f"The test and the band used {used['test']}.")
    elif any(x.step for x in paragraph.provenance.descriptions):
        paragraph.add(*(f"The {x} used {used[x]}." for x in ("test", "band") if used[x]))
    else:  # an earlier release did not record which step used what
        classes = [paragraph.mention(x) for x in paragraph.components("function-class")]
        paragraph.add(f"The analysis used {', '.join([*classes, _used_by(paragraph, '')])}.")


def _used_by(paragraph: _Paragraph, step: str) -> str:
    """The phrase for a step's estimator and bootstrap, or nothing if it used neither."""
    estimators = paragraph.components("estimator", step)
    if not paragraph.provenance.data.needs_overlap:
        # A regression's curve passes through the one-step estimator, but is not doubly robust.
        estimators = [x for x in estimators if "only adds a correction" not in x.declares]
    phrases = [paragraph.mention(x) for x in estimators]
    n_draws = paragraph.provenance.settings.get("n_resamples", 0)
    for part in paragraph.components("bootstrap", step):
        phrases.append(f"{n_draws:,} draws of {paragraph.mention(part)}")
    return " and ".join(phrases)


def _further_analyses(paragraph: _Paragraph, analysis: Analysis) -> None:
    if analysis.subgroups is not None:
        by = analysis.subgroups.by
        paragraph.add(f"The curve was also fitted separately at each level of {by}.")
    _sections(paragraph, analysis, "findings")
    if analysis.additive is not None:
        paragraph.add(
            "A second band assumed that the dose has the same effect on everyone, which needs no "
            "overlap, and that assumption was tested."
        )
    asked = [words.filled(x.description, analysis.provenance.data) for x in analysis.estimates]
    slope = []
    if analysis.average_slope is not None:
        asked.insert(0, "the average slope")
        slope.append(Description.of(estimate.as_estimand(estimate.SLOPE)[0]))
    if asked:
        paragraph.add(f"We also estimated {'; and '.join(dict.fromkeys(asked))}.")
    paragraph.add_each("estimand", "That used {}.", *slope)
    if any("is a linear map" in x.declares for x in paragraph.components("estimand")):
        _linear_maps(paragraph)
    _sections(paragraph, analysis, "checks")


def _linear_maps(paragraph: _Paragraph) -> None:
    """How `Regressions.debiased` works in this design."""
    if paragraph.provenance.data.needs_overlap:
        paragraph.references += _BALANCING
        paragraph.add(
            "The effects of changing the dose were estimated from the outcome's model, and "
            "corrected by fitted balancing weights, which need no density (Hirshberg and Wager "
            "2021; Chernozhukov et al. 2022)."
        )
    else:
        paragraph.add("The effects of changing the dose were read from a spline of the dose.")
    paragraph.departures.append("the intervals for the effects of changing the dose")


def _guarantees(paragraph: _Paragraph, analysis: Analysis) -> None:
    """What is proved of the components that were mentioned, and what is only simulated."""
    data, departures = paragraph.provenance.data, paragraph.departures
    if not any(x.guarantees or x.departures for x in paragraph.provenance.descriptions):
        return  # as in the results of earlier releases
    paragraph.keep_claims(*paragraph.components("section"))
    is_papers = declares(paragraph.provenance, "test", "compares like rows")
    if is_papers and analysis.test.null not in ("flat", "given"):
        departures.append("the test of this null hypothesis")
    designs = {
        "weights": data.weights or data.prevalence or data.person_time,
        "clusters": data.cluster,
        "strata": data.strata,
        "missing values": data.n_imputations or data.n_missing_outcomes,
        "censoring": data.censored,
    }
    departures += [f"the handling of {name}" for name, is_used in designs.items() if is_used]
    if analysis.additive is not None or not data.needs_overlap:
        departures.append("the estimate of one curve for everyone")
    paragraph.add(*paragraph.guarantees)
    if departures:
        paragraph.add(
            "The following are the software's own departures from published theory, and are "
            f"calibrated only by simulation: {words.listed(list(dict.fromkeys(departures)))}."
        )


def _sections(paragraph: _Paragraph, analysis: Analysis, place: Place) -> None:
    for addition in outline.additions(analysis, place):
        sentence, *references = addition.methods_text
        paragraph.references += references
        paragraph.add(sentence)


def _software(paragraph: _Paragraph) -> None:
    provenance, settings = paragraph.provenance, paragraph.provenance.settings
    version = provenance.versions.get(PROJECT)
    others = {name: x for name, x in provenance.distributions.items() if name != PROJECT}
    packages = words.packages({PROJECT: version, **others})
    distinct = dict.fromkeys([settings.get("seed"), settings.get("resampling_seed")])
    seeds = [str(seed) for seed in distinct if seed is not None]
    paragraph.add(
        f"{plural(SOFTWARE, len(packages))} {words.listed(packages)}, with "
        f"{plural('seed', len(seeds))} {words.listed(seeds)}."
    )
    if "analyzed_by" in settings:
        paragraph.add(words.two_versions(version, settings["analyzed_by"]))

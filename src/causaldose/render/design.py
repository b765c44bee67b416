"""An analysis's design, and what it assumes, in words.

Each feature of a design, such as its weights or its clusters, has one function here. It gives the
feature's short form, its form for the summary and its form for a paper, with the assumptions that
the feature brings. A new column role needs such a function, and a place in `wording`.
"""

from collections.abc import Mapping

import attrs

from causaldose.core.sample import DataRecord
from causaldose.render import words
from causaldose.tables.text import option

_MOST_NAMES = 15
_MANY_LOST = 0.1  # the share of incomplete rows from which the alternative is worth a sentence

_RUBIN = "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley."
_TWO_WAY = (
    "Cameron AC, Gelbach JB, Miller DL (2011). Robust inference with multiway clustering. Journal "
    "of Business & Economic Statistics 29(2):238-249."
)
_ASSUMPTIONS = {
    "No unmeasured confounding": (
        "The covariates include every common cause of the dose and the outcome, and none of them "
        "is an effect of the dose. The data cannot check this."
    ),
    "Positivity": (
        "Every dose in the range is possible whatever the covariates. The overlap and balance "
        "diagnostics bear on this."
    ),
    "Consistency and no interference": (
        "A dose means the same thing however it came about, and one unit's dose does not change "
        "another's outcome."
    ),
    "Adequate models and sampling": (
        "The outcome and exposure models are both close to the truth, the rows (or clusters) are "
        "independent, and leaving out any rows did not select on the outcome."
    ),
}
_OF_AN_ESTIMAND = {
    "Positivity": "Among rows with like covariates, the dose varies enough for this comparison.",
}


@attrs.define
class Wording:
    """All that is said of a design, by where it is printed. Each feature adds its part."""

    # Below every plot and table: sentences on the rows, and then any on the curve.
    row_notes: list[str] = attrs.Factory(list)
    curve_notes: list[str] = attrs.Factory(list)
    # With the answer: what follows "Adjusted for", and further sentences.
    adjusted_for: list[str] = attrs.Factory(list)
    short: list[str] = attrs.Factory(list)
    # In a question's summary and the report: paragraphs, and each assumption, by its name.
    summary: list[str] = attrs.Factory(list)
    assumptions: dict[str, str] = attrs.Factory(_ASSUMPTIONS.copy)
    # In a paper: sentences on the rows and on the analysis, and the works that they cite.
    paper_rows: list[str] = attrs.Factory(list)
    paper: list[str] = attrs.Factory(list)
    references: list[str] = attrs.Factory(list)
    # What a paper's causal reading assumes, besides consistency and no interference.
    confounding: str = "no unmeasured confounding"
    paper_assumes: list[str] = attrs.Factory(list)


def wording(data: DataRecord) -> Wording:
    """The design in all its forms. The features are told in this order."""
    text = Wording()
    _codings(data, text)
    _estimand_columns(data, text)
    _covariates(data, text)
    _fixed_effects(data, text)
    _additive_curve(data, text)
    _weights(data, text)
    _prevalence(data, text)
    _frequency_weights(data, text)
    _clusters_and_strata(data, text)
    _subset(data, text)
    _measure(data, text)
    _rows_left_out(data, text)
    _missing_outcomes(data, text)
    _imputations(data, text)
    _selection(data, text)
    return text


def rows_note(data: DataRecord) -> str:
    """The rows that were used, how missing values were made up for, and any additivity."""
    text = wording(data)
    return words.sentences(*text.row_notes, *text.curve_notes)


def footnote(data: DataRecord) -> str:
    """What goes below every plot and table: the event, and the rows."""
    return words.sentences(words.event(data), rows_note(data))


def in_short(data: DataRecord) -> str:
    """The rows, and what was adjusted for, to go with the answer."""
    text = wording(data)
    adjusted_for = " and ".join(text.adjusted_for) or "nothing"
    return words.sentences(footnote(data), f"Adjusted for {adjusted_for}.", *text.short)


def of_an_estimand(data: DataRecord, own: Mapping[str, str] | None) -> dict[str, str]:
    """By name, what an estimate assumes, given the estimand's `own` assumptions."""
    usual = wording(data).assumptions
    if own is None and (data.estimand_columns or data.exposures):
        own = {"Not stated": "The estimand does not say what it assumes. See its documentation."}
    if own is None:
        return usual | (_OF_AN_ESTIMAND if data.needs_overlap else {})
    of_design = {name: x for name, x in usual.items() if name not in _ASSUMPTIONS}
    return {name: words.filled(x, data) for name, x in own.items()} | of_design


def of_a_subgroup(whole: DataRecord) -> list[str]:
    """What a subgroup's account of its rows must say of the counts that are not its own."""
    shared = {
        "the fixed effects' levels and rows": whole.fixed_effects,
        "the strata": whole.strata,
        f"the clusters of {whole.second_cluster}": whole.second_cluster,
        "the imputed values": whole.imputed,
    }
    names = words.listed([name for name, is_there in shared.items() if is_there])
    return [f"The counts of {names} are for all subgroups together."] if names else []


def weighted_by(data: DataRecord) -> str:
    """What the rows' sampling weights come from, or nothing if they have none."""
    prevalence = None if data.prevalence is None else "the prevalence"
    return " and ".join(filter(None, [data.weights, prevalence]))


def _codings(data: DataRecord, text: Wording) -> None:
    labels = (data.outcome, data.outcome_label), (data.exposure, data.exposure_label)
    text.summary += [f"{name} is labelled {label!r}." for name, label in labels if label]
    text.summary += data.codings


def _estimand_columns(data: DataRecord, text: Wording) -> None:
    said = [f"The {role.replace('_', ' ')} was {name}." for role, name in data.estimand_columns]
    if len(data.exposures) > 1:
        said.insert(0, f"The exposures were {words.listed(data.exposures)}.")
    text.summary += said
    text.paper += said


def _covariates(data: DataRecord, text: Wording) -> None:
    if data.covariates:
        text.adjusted_for.append(words.count(len(data.covariates), "covariate"))
        rest = len(data.covariates) - _MOST_NAMES
        more = f" and {rest:,} more" if rest > 0 else ""
        text.summary.append(f"Adjusted for {', '.join(data.covariates[:_MOST_NAMES])}{more}.")
        marked = [f"{x} (categorical)" if x in data.categorical else x for x in data.covariates]
        text.paper.append(f"We adjusted for {words.listed(marked)}.")
        if data.needs_overlap and data.has_curve:
            text.paper_assumes.append("positivity (every dose is possible whatever the covariates)")
    elif not data.fixed_effects:
        so = ", so causal only if the dose was randomized" if data.has_curve else ""
        text.summary.append(f"Not adjusted for any covariate{so}.")
        text.paper.append("We did not adjust for any covariates.")
        text.confounding = "no confounding"


def _fixed_effects(data: DataRecord, text: Wording) -> None:
    if not data.fixed_effects:
        return
    names = " and ".join(effect.name for effect in data.fixed_effects)
    text.adjusted_for.append(f"the fixed effects of {names}")

    factors = [f"{effect.name} ({effect.n_levels:,} levels)" for effect in data.fixed_effects]
    for factor, effect in zip(factors, data.fixed_effects, strict=True):
        why = f", because {effect.reason}" if effect.reason else ""
        text.summary.append(f"Fixed effects for {factor}{why}.")
        if effect.n_constant_dose:
            text.summary.append(
                f"{effect.n_constant_dose:,} rows are in levels of {effect.name} whose dose never "
                "varies, and say nothing of its effect."
            )
    answer = "curve" if data.has_curve else "estimate"
    text.summary.append(
        f"The {answer} comes from changes of the dose within levels. This assumes that each level "
        "shifts the outcome by a constant, and that one row's outcome does not affect another's "
        "dose. Where the effect differs between levels, those whose dose varies most count most."
    )
    text.assumptions["No unmeasured confounding"] = (
        "The covariates include every common cause of the dose and the outcome that the fixed "
        "effects do not absorb, and none of them is an effect of the dose. The data cannot check "
        "this."
    )
    text.assumptions["Positivity"] = (
        "The dose varies within levels. No level needs to get every dose, because one curve is "
        "assumed to serve them all."
    )

    text.confounding = "no unmeasured confounding beyond what the fixed effects absorb"
    text.paper_assumes.append("no feedback from outcomes to later doses")
    if not data.has_curve:
        text.paper.append(f"We removed fixed effects for {words.listed(factors)}.")
        return
    text.paper.append(
        f"With fixed effects for {words.listed(factors)}, the curve came from changes of the dose "
        "within levels, by a spline regression. Unless that left too little variation, it "
        "controlled for a flexible function of the expected dose, so that levels with low "
        "and high doses could follow different paths."
    )
    if data.covariates:
        text.paper.append(
            "It also controlled for the covariates, and for any further confounding that the "
            "models below found in the changes within levels."
        )
    text.paper_assumes.append("one curve for all levels")


def _additive_curve(data: DataRecord, text: Wording) -> None:
    if not data.additive:
        return
    text.curve_notes.append(
        f"Assumes that {data.exposure} has the same effect on everyone (additive)."
    )
    text.assumptions["Positivity"] = (
        "The dose varies among rows with like covariates. No one needs to get every dose, because "
        "the dose is assumed to have the same effect on everyone."
    )
    controls = " with the models below as controls" if data.covariates else ""
    text.paper.append(
        "The curve was taken to be additive, and came from a spline of the dose in a partially "
        f"linear model{controls}."
    )
    text.paper_assumes.append("the same effect of the dose on everyone")


def _weights(data: DataRecord, text: Wording) -> None:
    if data.weights is not None:
        text.short.append(f"Weighted by {data.weights}.")
        text.summary.append(f"Weighted by {data.weights}.")
        text.paper.append(f"Each {words.unit(data)} was weighted by the variable {data.weights}.")


def _prevalence(data: DataRecord, text: Wording) -> None:
    if data.prevalence is None:
        return
    weighted = f"weighted to a prevalence of {100 * data.prevalence:.6g}%"
    text.row_notes.append(f"Cases and controls {weighted}.")
    assumed = (
        "The prevalence is known, and the cases and the controls are each a random sample of their "
        "kind, without matching. Risks and their differences depend on the prevalence. Their "
        "ratios hardly do, if the outcome is rare."
    )
    text.summary.append(f"Cases and controls were {weighted}. {assumed}")
    text.assumptions["Case-control sampling"] = assumed
    text.paper.append(f"Cases and controls were {weighted}, which was taken as known.")
    if data.strata is None and data.cluster is None:
        text.paper.append("Variances treated them as two independent samples of fixed sizes.")
    text.paper_assumes.append("cases and controls that are each a random sample of their kind")


def _frequency_weights(data: DataRecord, text: Wording) -> None:
    if data.frequency_weights is not None:
        each = f"Each of the table's {data.n_table_rows:,} rows"
        times = f"as many times as {data.frequency_weights} says"
        text.summary.append(f"{each} counts {times}.")
        text.paper_rows.append(f"{each} was counted {times}.")


def _clusters_and_strata(data: DataRecord, text: Wording) -> None:
    """A paper has one sentence for all that the variances allow for."""
    allowed = []
    if data.cluster is not None:
        first = f"by {data.cluster} ({data.n_clusters:,} clusters)"
        if data.second_cluster is None:
            text.short.append(f"Clustered by {data.cluster}.")
            text.summary.append(f"Clustered {first}.")
            allowed.append(f"clustering {first}")
        else:
            both = f"{first} and by {data.second_cluster}"
            n_second = f"{data.n_second_clusters:,} clusters"
            text.short.append(f"Clustered by {data.cluster} and {data.second_cluster}.")
            text.summary.append(f"Clustered {both} ({n_second}).")
            allowed.append(f"two-way clustering {both} ({n_second}; Cameron et al. 2011)")
            text.references.append(_TWO_WAY)
    if data.strata is not None:
        text.short.append(f"Stratified by {data.strata}.")
        text.summary.append(f"Stratified by {data.strata} ({data.n_strata:,} strata).")
        allowed.append(f"stratification by {data.strata} ({data.n_strata:,} strata)")
    if allowed:
        text.paper.append(f"Variances allowed for {words.listed(allowed)}.")
    elif data.weights is not None and data.prevalence is None:
        # A reader would take a survey's design as allowed for.
        independent = f"independent {words.unit(data)}s"
        text.paper.append(f"Variances assumed {independent}, with no clusters or strata.")


def _subset(data: DataRecord, text: Wording) -> None:
    if data.subset is not None:
        whole = "" if data.strata is None else ", with the variance of the whole design"
        text.summary.append(f"The results describe the rows where {data.subset} is true{whole}.")
        whole = "" if data.strata is None else ", with variances from the whole design"
        text.paper.append(f"The results describe the domain in which {data.subset} is true{whole}.")


def _measure(data: DataRecord, text: Wording) -> None:
    if data.measure is not None:
        start = "The curve is" if data.has_curve else "The estimate concerns"
        text.summary.append(f"{start} the {words.mean_outcome(data)}.")


def _rows_left_out(data: DataRecord, text: Wording) -> None:
    units = f"{words.unit(data)}s"
    if not data.exclusions:
        text.row_notes.append(f"{data.n:,} {units} analyzed; none left out.")
        text.paper_rows.append(f"All {data.n:,} {units} were analyzed.")
        return
    used, left_out = f"{data.n:,} of {data.n_input:,} {units}", f"{data.n_input - data.n:,}"
    reasons = words.reasons_left_out(data)
    text.row_notes.append(f"{used} analyzed; {left_out} left out ({reasons}).")
    text.paper_rows.append(f"We analyzed {used}, and left out {left_out} ({reasons}).")

    # An outcome with words of its own may have a model too, and then only covariates are kept.
    if data.measure is None or data.person_time is not None:
        adjustable, lacking = {data.outcome, *data.covariates}, "the outcome or covariates"
    else:
        adjustable, lacking = set(data.covariates), "covariates"
    lost = sum(x.n_rows for x in data.exclusions if x.missing in adjustable)
    if lost >= _MANY_LOST * (data.n + lost) and not (data.fixed_effects or data.imputation):
        text.summary.append(
            f"Leaving out {lost / (data.n + lost):.0%} of the rows can bias the answer. "
            f"{option('missing', 'adjust')} keeps those that lack only {lacking}."
        )


def _missing_outcomes(data: DataRecord, text: Wording) -> None:
    if data.n_missing_outcomes:
        rows = words.count(data.n_missing_outcomes, words.unit(data))
        text.row_notes.append(f"Weighted to make up for {rows} with {data.outcome} missing.")
        text.paper.append(
            f"The outcome was missing in {rows}, and the others were weighted by the inverse of "
            "their estimated chance of being observed."
        )


def _imputations(data: DataRecord, text: Wording) -> None:
    if data.imputed:
        names = ", ".join(f"{x.name} ({x.n_rows:,})" for x in data.imputed[:_MOST_NAMES])
        if len(data.imputed) > _MOST_NAMES:
            names += " and others"
        text.summary.append(f"Missing values of {names} were imputed {data.n_imputations} times.")
    if data.imputation is not None:
        text.summary.append(f"The imputations were given, and are numbered by {data.imputation}.")
    if data.n_imputations:
        text.row_notes.append(f"Pooled over {words.count(data.n_imputations, 'imputation')}.")
        imputed = words.listed([f"{x.name} ({x.n_rows:,} missing)" for x in data.imputed])
        made = f"imputations of {imputed} by chained equations" if imputed else "given imputations"
        text.paper.append(
            f"Rubin's rules (Rubin 1987) pooled the results over {data.n_imputations:,} {made}."
        )
        text.references.append(_RUBIN)


def _selection(data: DataRecord, text: Wording) -> None:
    """What is assumed of the values that are missing, and of the rows that were left out."""
    if data.n_missing_outcomes or data.n_imputations:
        text.summary.append(
            "Values are assumed missing at random: only what was observed decides which."
        )
        text.paper_assumes.append("values missing at random")
    if data.exclusions:
        text.paper_assumes.append("no selection bias from the exclusions")

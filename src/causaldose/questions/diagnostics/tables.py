"""The diagnostics as blocks of sentences and tables."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import attrs

from causaldose.core.answers import Exhibit
from causaldose.questions.diagnostics.findings import CovariateBalance
from causaldose.render import design, words
from causaldose.render.blocks import Block, TextTable

if TYPE_CHECKING:
    from causaldose.questions.diagnostics.result import Diagnostics


BALANCED = 0.1  # the usual rule of thumb for a correlation
DOSE_BY_OUTCOME = Block("The dose by outcome", ["A description of the data, not of the effect."])

_MOST_COVARIATES = 20
_MOST_ROWS = 12  # of a plotted table, in text; the frame has them all


def least_balanced(diagnostics: Diagnostics) -> list[CovariateBalance]:
    """The covariates worth showing, from the most correlated with the dose."""
    ordered = sorted(diagnostics.balance, key=lambda b: -max(abs(b.before), abs(b.after)))
    return ordered[:_MOST_COVARIATES]


def in_brief(diagnostics: Diagnostics) -> Block:
    """The figures that a summary of the whole analysis has room for."""
    parts = [_effective_size(diagnostics), _worst_balance(diagnostics)]
    return Block("Overlap and balance", [*parts, *_rows_described(diagnostics)])


def n_described(diagnostics: Diagnostics) -> int:
    """The rows that the diagnostics are about, which are those with an outcome."""
    return sum(part.n for part in diagnostics.along_dose)


def balancing_step(diagnostics: Diagnostics) -> str:
    """What the balance is measured before and after."""
    return "weighting" if diagnostics.provenance.data.needs_overlap else "adjustment"


def of_overlap(diagnostics: Diagnostics) -> Block:
    """The ratio's distribution, and the effective sample size overall and along the dose."""
    data = diagnostics.provenance.data
    if not data.needs_overlap:
        return Block("Overlap", [_effective_size(diagnostics)])
    ratios = [words.number(value) for value in attrs.astuple(diagnostics.ratio)]
    bins = [
        [
            words.level_span(data.dose_levels, b.low, b.high),
            f"{b.n:,}",
            f"{b.effective_n:,.0f}",
            words.number(b.ratio.max),
            "" if b.extrapolation is None else f"{b.extrapolation:.0%}",
        ]
        for b in diagnostics.along_dose
    ]
    overall = (
        f"{_effective_size(diagnostics)} The ratio is above 1 where a dose is unusual for "
        f"that {words.unit(data)}'s covariates."
    )
    far = (
        "For people who are ten times less likely than others to get a dose, the curve there is "
        "extrapolation."
    )
    quantiles = ["", "min", "5%", "25%", "median", "75%", "95%", "max"]
    header = [data.exposure, "n", "effective", "max ratio", "extrapolated"]
    return Block(
        "Overlap",
        [
            f"{overall} {far}",
            TextTable(quantiles, [["ratio", *ratios]], caption="The density ratio", note=overall),
            TextTable(header, bins, caption="Overlap along the dose", note=far),
            *_rows_described(diagnostics),
        ],
    )


def of_balance(diagnostics: Diagnostics) -> Block:
    """Each covariate's correlation with the dose, before and after weighting."""
    parts: list[str | TextTable] = [_worst_balance(diagnostics)]
    if shown := least_balanced(diagnostics):
        rows = [[b.covariate, f"{b.before:z.3f}", f"{b.after:z.3f}"] for b in shown]
        parts.append(TextTable(["covariate", "before", "after"], rows))
    if len(shown) < len(diagnostics.balance):
        parts.append(f"These are the {len(shown)} most correlated of {len(diagnostics.balance):,}.")
    return Block("Balance", parts)


def of_learners(diagnostics: Diagnostics) -> Block:
    """Each learner's loss, and its weight in a stack."""
    rows = []
    for item in diagnostics.learners:
        measured = "in-sample" if item.in_sample else "out-of-fold"
        loss = words.number(item.loss, 4) if item.role == "outcome" else f"{item.loss:z.4f}"
        if item.weight is None:
            rows.append([item.role, item.learner, measured, loss, ""])
        else:  # a member of the stack in the row above
            rows.append(["", f"- {item.learner}", measured, loss, f"{item.weight:.2f}"])
    meaning = (
        "The outcome's loss is the mean squared error; a constant would score "
        f"{words.number(diagnostics.outcome_variance, 4)}. The exposure's is the log loss less "
        "that of ignoring the covariates. Lower is better."
    )
    if any(item.in_sample for item in diagnostics.learners):
        meaning += " Without cross-fitting, in-sample losses flatter the learners."
    if diagnostics.provenance.data.fixed_effects:
        meaning += (
            " The first row scores the whole regression, with its fixed effects. The others score "
            "the learners on changes within levels, and are not comparable with it."
        )
    header = ["model", "learner", "measured", "loss", "weight"]
    return Block("Learners", [meaning, TextTable(header, rows, labels=3)])


def of_resampling(diagnostics: Diagnostics) -> Block:
    """The p-value's Monte Carlo error."""
    if not diagnostics.pvalue_error:
        return Block("Resampling", ["The p-value has no Monte Carlo error."])
    text = (
        f"The p-value's Monte Carlo error is {words.probability(diagnostics.pvalue_error, 2)}. "
        "More resamples lower it. The split into folds also moves the p-value; more repeats lower "
        "that."
    )
    return Block("Resampling", [text])


def exhibit_block(exhibit: Exhibit) -> Block:
    """An outcome's own diagnostic: its text and its table, which is cut short if it is plotted."""
    rows = [
        [x if isinstance(x, str) else words.number(x) for x in row]
        for row in zip(*exhibit.columns.values(), strict=True)
    ]
    folded = ""
    if exhibit.y_label and rows:
        step = math.ceil(len(rows) / _MOST_ROWS)
        rows, folded = rows[(len(rows) - 1) % step :: step], "The numbers"  # ending with the last
    table = TextTable(list(exhibit.columns), rows, folded=folded)
    return Block(exhibit.title, [exhibit.text, table])


def _effective_size(diagnostics: Diagnostics) -> str:
    data = diagnostics.provenance.data
    if not data.needs_overlap:
        how = "With fixed effects the" if data.fixed_effects else "The additive"
        return f"{how} curve comes from a regression, and needs no density ratio."
    also = " and the sampling weights" if design.weighted_by(data) else ""
    if diagnostics.cap is None:
        truncation = "The ratio was not truncated."
    elif not diagnostics.share_truncated:
        truncation = f"No ratio reached the cap of {words.number(diagnostics.cap)}."
    else:
        share = words.number(100 * diagnostics.share_truncated, 2)
        truncation = f"The cap of {words.number(diagnostics.cap)} truncated {share}% of the ratios."
    if "soft_cap" in diagnostics.provenance.settings.get("adjustment_details", {}):
        truncation += " The soft cap then shrank the large ones."
    effective, n = diagnostics.effective_n, n_described(diagnostics)
    return (
        f"Weighted by the density ratio{also}, the effective sample size is {effective:,.0f} of "
        f"{n:,} {words.unit(data)}s ({effective / n:.0%}). {truncation}"
    )


def _worst_balance(diagnostics: Diagnostics) -> str:
    if not diagnostics.balance:
        return "There are no covariates to balance."
    before = max(diagnostics.balance, key=lambda b: abs(b.before))
    after = max(diagnostics.balance, key=lambda b: abs(b.after))
    if round(abs(after.after), 2) > BALANCED:
        reading = f"Above {BALANCED}, the curve leans on the outcome model and any adjustments."
    else:
        reading = f"Up to {BALANCED} is commonly taken as balanced."
    return (
        f"The largest correlation of a covariate with the dose is {abs(before.before):.2f} before "
        f"{balancing_step(diagnostics)} ({before.covariate}) and {abs(after.after):.2f} after "
        f"({after.covariate}). {reading}"
    )


def _rows_described(diagnostics: Diagnostics) -> list[str]:
    data = diagnostics.provenance.data
    which = [f"{words.unit(data)}s with an outcome"] if data.n_missing_outcomes else []
    if data.n_imputations:
        which.append("first imputation")
    return [f"These figures describe the {' in the '.join(which)}."] if which else []

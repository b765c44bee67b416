"""The conventional regression beside an analysis's own band: one table, and whether they agree."""

import numpy as np

from causaldose.builtins.bands.regression.band import MODEL_NAMES
from causaldose.questions.band import doses, findings, terms
from causaldose.questions.band.result import Band
from causaldose.render import words
from causaldose.render.blocks import Block, TextTable


def block(regression: Band, band: Band | None) -> Block:
    """What the table holds, whether the curves agree, and the model's own tests."""
    level = words.percent(regression.level)
    opening = words.sentences(
        f"Each {level} band holds at every dose at once, but the regression's only if its model is "
        "right.",
        model_sentence(regression),
    )
    names = {"effect_pvalue": "any effect", "nonlinearity_pvalue": "nonlinearity"}
    pvalues = {name: regression.details[key] for key, name in names.items()}
    tests = [f"{words.p(p)} for {name}" for name, p in pvalues.items() if p is not None]
    if tests:
        opening += f" Its own Wald tests give {words.listed(tests)}."
    verdict = "" if band is None else agreement(regression, band)
    parts: list[str | TextTable] = [opening, table(regression, band), verdict]
    title = f"The {terms.target_phrase(regression)}, beside a conventional regression"
    return Block(title, [x for x in parts if x])


def model_sentence(regression: Band) -> str:
    """Which model was fitted."""
    knots, data = regression.details["knots"], regression.provenance.data
    places = words.aligned(knots, knots[-1] - knots[0])
    if data.dose_levels:
        places = [words.quoted_dose(data, x) for x in knots]
    form = f"whose spline has knots at {words.listed(places)}"
    if len(knots) == len(data.dose_levels):
        form = "with a term for each level of the dose"
    model = MODEL_NAMES[regression.details["model"]]
    return (
        f"The regression is a {model} model, {form}. Its numbers "
        "are its predictions averaged over the sample, with any weights, and not its coefficients."
    )


def agreement(regression: Band, band: Band) -> str:
    """Whether the regression's curve stays inside the band, and where it does not."""
    own, band = doses.at_whole_doses(regression), doses.at_whole_doses(band)
    rounding = 1e-9 * np.abs(own.estimate).max()
    sides = {"above": own.estimate - band.upper, "below": band.lower - own.estimate}
    exits = [
        f"{side} it where {band.provenance.data.exposure} is "
        + findings.stretches(band, excess > rounding)
        for side, excess in sides.items()
        if (excess > rounding).any()
    ]
    if not exits:
        return "The conventional regression's curve stays inside the band."
    return f"The conventional regression's curve leaves the band: it is {', and '.join(exits)}."


def table(regression: Band, band: Band | None) -> TextTable:
    """The band's rows, each with the regression's numbers beside its own."""
    if band is None:
        return findings.excerpt(regression)
    unit, level = terms.usual_width(band), words.percent(band.level)
    band, regression = doses.at_round_doses(band), doses.at_round_doses(regression)
    rows = findings.shown_rows(band)
    rows = rows[np.isin(band.dose[rows], regression.dose)]
    data = band.provenance.data
    own = np.array([np.flatnonzero(regression.dose == x)[0] for x in band.dose[rows]])

    def cells(at: np.ndarray, *lines: np.ndarray) -> list[str]:
        numbers = (words.aligned(line[at].tolist(), unit) for line in lines)
        return [" to ".join(ends) for ends in zip(*numbers, strict=True)]

    columns = {
        "estimate": cells(rows, band.estimate),
        f"{level} band": cells(rows, band.lower, band.upper),
    }
    if band.pointwise_lower is not None and band.pointwise_upper is not None:
        columns["pointwise"] = cells(rows, band.pointwise_lower, band.pointwise_upper)
    columns["regression"] = cells(own, regression.estimate)
    columns[f"its {level} band"] = cells(own, regression.lower, regression.upper)
    body = list(zip(terms.dose_cells(band, rows), *columns.values(), strict=True))
    return TextTable([data.exposure, *columns], body, labels=1 if data.dose_levels else 0)

"""One estimand's methods paragraph and report."""

from collections.abc import Mapping, Sequence

import attrs

from causaldose.core.provenance import Provenance, declares
from causaldose.render import design, paragraph, words
from causaldose.render.blocks import Block, Draw
from causaldose.render.markup import inline_plot
from causaldose.render.report import report

_USUAL = ("positivity", "consistency", "no interference")


def of_estimand(provenance: Provenance, estimand: str) -> Provenance:
    """What bears on the estimand with this label. A fit's provenance tells of the curve too."""
    is_partialled = declares(provenance, "estimand", "compares like rows", estimand)
    unused = {"test", "band", "function-class", "estimator", "bootstrap", "section"}
    unused |= {"exposure-learner"} if is_partialled else set()
    descriptions = tuple(
        x
        for x in provenance.descriptions
        if x.kind not in unused and (x.kind != "estimand" or x.label == estimand)
    )
    data = attrs.evolve(provenance.data, has_curve=False)
    return attrs.evolve(provenance, data=data, descriptions=descriptions)


def methods(
    provenance: Provenance, estimated: str, assumptions: Mapping[str, str] | None
) -> tuple[str, list[str]]:
    """The paragraph and its references, given the estimand's own words."""
    text, wording = paragraph.Paragraph(provenance), design.wording(provenance.data)
    paragraph.opening(text, estimated)
    paragraph.models(text, (), has_dose_model=bool(text.components("exposure-learner")))
    paragraph.estimands(text)
    if declares(provenance, "estimand", "compares like rows"):
        mending = provenance.settings.get("adjustments_of_residuals", [])
        for step in text.components("adjustment"):
            text.add(f"We then used {text.mention(step)}." if step.label in mending else "")
    assumed = [wording.confounding, *_USUAL]
    if assumptions is not None:
        text.add("The estimand has these conditions.")
        text.add(*(f"{name}: {words.filled(x, text.named)}" for name, x in assumptions.items()))
        assumed = ["the conditions above"]
    elif provenance.data.estimand_columns or provenance.data.exposures:
        assumed = ["the estimand's own conditions"]
    return paragraph.closing(text, [*assumed, *wording.paper_assumes])


def page(
    provenance: Provenance,
    *,
    answer: Sequence[str],
    draw: Draw,
    result: Block,
    assumptions: Mapping[str, str] | None,
    **parts: object,
) -> str:
    """The report, which opens with the answer and its plot. `parts` go to the template as is."""
    return report(
        provenance,
        answer=answer,
        events="",
        worries=["The data cannot show that the assumptions hold."],
        lead={"wide": inline_plot(draw), "narrow": inline_plot(draw, True), "caption": ""},
        results=[attrs.evolve(result, draw=None)],
        trust=[],
        assumptions=design.of_an_estimand(provenance.data, assumptions),
        details=[],
        **parts,
    )

"""The page on which an analysis, a comparison of tests or an estimand is reported."""

from causaldose.core.provenance import Provenance
from causaldose.render import design, words
from causaldose.render.blocks import Block
from causaldose.render.markup import inline_plot, templates
from causaldose.render.paragraph import OUTCOME, Paragraph


def report(provenance: Provenance, **parts: object) -> str:
    """The template, filled with these parts and with what every report says of its data."""
    data, template = provenance.data, templates().get_template("page.html")
    outcome = Paragraph(provenance)  # what it says of itself, such as what it assumes of censoring
    outcome.add_each("outcome", OUTCOME)
    return template.render(
        title=words.title(data),
        rows=design.in_short(data),
        design=Block("The data", [*design.wording(data).summary, *outcome.sentences]),
        versions=provenance.versions,
        image=inline_plot,
        **parts,
    )

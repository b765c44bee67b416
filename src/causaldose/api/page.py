"""The report: one self-contained HTML page."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs

from causaldose.api import methods, outline
from causaldose.api.reproduce import python_code
from causaldose.core.provenance import Provenance
from causaldose.errors import EmptyBandError, OptionError
from causaldose.questions import comparison, dose_groups
from causaldose.questions.band import figure
from causaldose.questions.band.result import Band
from causaldose.questions.diagnostics import tables
from causaldose.questions.diagnostics.result import Diagnostics, page_blocks
from causaldose.questions.grouping import group_name
from causaldose.questions.test import TestResult
from causaldose.render import canvas, design
from causaldose.render.blocks import Block
from causaldose.render.markup import inline_svg
from causaldose.render.report import report
from causaldose.render.result import shown_as, shown_per
from causaldose.tables.text import option

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from causaldose.api.analysis import Analysis


_WIDTHS = 4.6, 3.3  # inches, at which the figure's text is as large as the page's


def page(
    analysis: Analysis, style: figure.FigureOptions | None = None, per: float | None = None
) -> str:
    """The whole report, with its plots inside it. It opens with the figure, in this style."""
    style = style or figure.FigureOptions()
    named = shown_as(analysis, xlabel=style.xlabel, ylabel=style.ylabel)
    shown = shown_per(named, per)
    results, lead = outline.curves(shown), _lead(shown, style)
    if lead and shown.test.null != "parallel":
        results[0] = attrs.evolve(results[0], draw=None)  # it would be the same picture
    return _page(
        shown.provenance,
        answer=outline.answer(shown),
        lead=lead,
        events=dose_groups.events(shown.dose_groups),
        worries=list(outline.worries(shown)),
        paragraph=methods.parts(attrs.evolve(shown, provenance=named.provenance)),
        results=results,
        trust=outline.trust(shown),
        details=[*outline.workings(shown), *page_blocks(shown.diagnostics)],
        method=outline.method(shown),
        code=shown.command or python_code(analysis.provenance),
    )


def paper_figure(analysis: Analysis, style: figure.FigureOptions) -> Figure:
    """The figure of the band, or bands, that the style asks to show."""
    show = style.show or ("curve" if analysis.subgroups is None else "subgroups")
    regression = analysis.regression if show == "curve" else None
    return figure.draw(_bands(analysis, show), style, regression)


def _bands(analysis: Analysis, show: str) -> dict[str, Band]:
    """Each panel's band, by its title."""
    groups = analysis.subgroups
    if show == "curve":
        if analysis.band is None:
            raise EmptyBandError(analysis.no_band)
        return {"": analysis.band}
    if show == "additive" and analysis.additive is not None:
        return {"": analysis.additive}
    if show == "subgroups" and groups is not None:
        return {f"{group_name(groups.by, x.level)} (n = {x.n:,})": x.band for x in groups.groups}
    needed = option("by" if show == "subgroups" else show)
    raise OptionError(f"{option('show', show)} needs an analysis that was made with {needed}.")


def comparison_page(
    tests: Sequence[TestResult], shared: Provenance, diagnostics: Diagnostics, command: str
) -> str:
    """The report of several tests of one fit."""
    return _page(
        shared,
        answer=[
            comparison.headline(tests),
            "Only a test that was chosen beforehand keeps its error rate.",
        ],
        lead=None,
        events="",
        worries=[],
        paragraph=None,
        results=[comparison.table_block(tests)],
        trust=[tables.in_brief(diagnostics)],
        details=page_blocks(diagnostics),
        method=comparison.of_method(tests, shared),
        code=command,
    )


def _lead(analysis: Analysis, style: figure.FigureOptions) -> dict[str, str] | None:
    """The figure of what was tested, at a laptop's and a phone's width, and its caption."""
    show = "subgroups" if analysis.test.null == "parallel" else "curve"
    if show == "curve" and analysis.band is None:
        return None
    wide, narrow = (
        paper_figure(analysis, attrs.evolve(style, show=show, width=width)) for width in _WIDTHS
    )
    return {
        "wide": inline_svg(canvas.image(wide, "svg")),
        "narrow": inline_svg(canvas.image(narrow, "svg")),
        "caption": str(wide.get_label()),
    }


def _page(provenance: Provenance, *, results: list[Block], **parts: object) -> str:
    """The report, with the curve's assumptions and the warnings that no result shows."""
    placed = {text for block in results for text in block.warnings}
    return report(
        provenance,
        warnings=[text for text in provenance.warnings if text not in placed],
        results=results,
        assumptions=design.wording(provenance.data).assumptions,
        **parts,
    )

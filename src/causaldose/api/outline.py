"""What an analysis says, and in which order, for its summary, its report and its tables."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import attrs

from causaldose.core.section import Place
from causaldose.questions import additive, effect_size, estimate, subgroups
from causaldose.questions.band import findings
from causaldose.questions.diagnostics import tables
from causaldose.questions.section import Addition, addition_of
from causaldose.questions.sensitivity.result import worry
from causaldose.questions.test import details_block, evidence, needs_curve, rejects, verdict
from causaldose.render import context, design, words
from causaldose.render.blocks import Block
from causaldose.tables.text import plural

if TYPE_CHECKING:
    from causaldose.api.analysis import Analysis
    from causaldose.questions.band.result import Band


_ONLY_THE_CURVE = (
    "Overlap and balance bear on the curve and its band. The test of no effect and the average "
    "slope compare only rows with like covariates, and use no density ratio."
)

_MANY_LEFT_OUT = 0.1  # of the rows
_SMALL_EFFECTIVE = 0.5  # of the rows


def answer(analysis: Analysis) -> list[str]:
    """The verdict, its p-value, and the effect's size."""
    test, slope, band = analysis.test, analysis.average_slope, analysis.band
    sizes = [estimate.slope_sentence(slope)] if slope else []
    if band is not None and not (slope and test.null in ("no-effect", "parallel")):
        # The extremes of a curve that may be flat are noise. Of two doses, none is picked.
        is_quoted = _shows_an_effect(analysis, band) or len(band.dose) <= 2
        sizes.append(
            findings.of_curve(band) if is_quoted else effect_size.sentence(analysis.effect_size)
        )
    if sizes and test.null == "parallel":
        sizes[0] = f"For all subgroups together: {sizes[0][0].lower()}{sizes[0][1:]}"
    sizes += [estimate.sentence(x) for x in analysis.estimates if isinstance(x.estimate, float)]
    return [verdict(test), evidence(test), *sizes, *_disagreement(analysis)]


def summary(analysis: Analysis) -> list[Block]:
    """The analysis as text. The warnings come last, where a terminal leaves them in view."""
    provenance, data = analysis.provenance, analysis.provenance.data
    opening = [*answer(analysis), design.in_short(data)]
    if provenance.warnings:
        opening.append(f"Read the {plural('warning', len(provenance.warnings))} at the end.")
    return [
        Block(words.title(data), opening),
        *curves(analysis),
        *trust(analysis),
        design.causal_reading(data),
        design.block(data),
        *workings(analysis),
        method(analysis),
        context.of_warnings(provenance),
    ]


def additions(analysis: Analysis, place: Place) -> list[Addition]:
    """What the sections add in this place."""
    found = (addition_of(part, analysis.test) for part in analysis.sections.values())
    return [addition for addition in found if addition.place == place]


def curves(analysis: Analysis) -> list[Block]:
    """The curves, the sections among the findings, and then the estimands."""
    added = [addition.block for addition in additions(analysis, "findings")]
    estimates = [estimate.block(x) for x in analysis.estimates]
    return [*_bands(analysis), *added, *_additive(analysis), *estimates]


def tabled(analysis: Analysis) -> list[Block]:
    """The curves and sections whose tables go into a paper."""
    added = [*additions(analysis, "findings"), *additions(analysis, "checks")]
    return [*_bands(analysis), *(x.block for x in added if x.in_tables), *_additive(analysis)]


def trust(analysis: Analysis) -> list[Block]:
    """The checks that were asked for, and then those of every fit in brief."""
    brief = tables.in_brief(analysis.diagnostics)
    if not needs_curve(analysis.test) and analysis.provenance.data.needs_overlap:
        brief = attrs.evolve(brief, parts=[*brief.parts, _ONLY_THE_CURVE])
    return [*(addition.block for addition in additions(analysis, "checks")), brief]


def workings(analysis: Analysis) -> list[Block]:
    """What the answer leaves unsaid of the test and the sizes."""
    cross_fitted = not any(item.in_sample for item in analysis.diagnostics.learners)
    blocks = [details_block(analysis.test, cross_fitted=cross_fitted)]
    if analysis.average_slope is not None:
        blocks.append(estimate.slope_details(analysis.average_slope))
    return [*blocks, effect_size.block(analysis.effect_size)]


def method(analysis: Analysis) -> Block:
    """The components, and what the test and the band reported."""
    details = {
        "test": analysis.test.details,
        "band": analysis.band.details if analysis.band else {},
        "": {},
    }
    return context.of_method(analysis.provenance, details)


def _shows_an_effect(analysis: Analysis, band: Band) -> bool:
    """By the test, or where that is of another null, by the band or the effect's size."""
    if analysis.test.null in ("flat", "no-effect"):
        return rejects(analysis.test, band.level)
    return bool(findings.turns(band)) or analysis.effect_size.lower > 0


def _bands(analysis: Analysis) -> list[Block]:
    """The curve and any subgroups' curves, with the one that was tested first."""
    test, band, about = analysis.test, analysis.band, analysis.provenance.warnings_about
    if band is None:
        whole = Block("There is no band", [f"{analysis.no_band} The test is not affected."])
    else:
        whole = attrs.evolve(findings.of_band(band, test), draw=band.plot)
    if test.null == "no-effect":
        whole = attrs.evolve(whole, warnings=about("curve"))
    if analysis.subgroups is None:
        return [whole]
    each = subgroups.block(analysis.subgroups)
    if test.null == "parallel":
        return [each, whole]
    return [whole, attrs.evolve(each, warnings=about("subgroups"))]


def _additive(analysis: Analysis) -> list[Block]:
    return [] if analysis.additive is None else [additive.block(analysis.additive, analysis.band)]


def _disagreement(analysis: Analysis) -> Iterator[str]:
    """Why the test and the average slope disagree, if they do."""
    test, slope = analysis.test, analysis.average_slope
    if slope is None or test.null not in ("flat", "no-effect"):
        return
    rejected, sloped = rejects(test, slope.level), not slope.lower <= 0 <= slope.upper
    if sloped and not rejected:
        yield (
            "The slope's interval excludes 0 although the test does not reject. The slope looks "
            "only for a trend, among rows with like covariates, so it can be more precise. Go by "
            "the one that you chose beforehand."
        )
    elif rejected and not sloped:
        yield (
            "The slope's interval holds 0 although the test rejects. The slope looks only for a "
            "trend, and a test may also see other effects, such as a rise and a fall."
        )


def worries(analysis: Analysis) -> Iterator[str]:
    """A short sentence for each check that did not come out clean, and one on confounding."""
    data, found = analysis.provenance.data, analysis.diagnostics
    # Those outside a subset were not lost from it.
    lost = sum(x.n_rows for x in data.exclusions if data.subset is None or x.missing)
    share = lost / (data.n + lost)
    if share >= _MANY_LEFT_OUT:
        yield f"{share:.0%} of the rows were left out, and the answer describes only the rest."
    worst = max(found.balance, key=lambda x: abs(x.after), default=None)
    if worst is not None and round(abs(worst.after), 2) > tables.BALANCED:
        yield (
            f"After {tables.balancing_step(found)}, {worst.covariate} is still correlated with "
            f"the dose ({worst.after:.2f}), so the curve leans on the outcome model."
        )
    n = tables.n_described(found)
    if data.needs_overlap and found.effective_n < _SMALL_EFFECTIVE * n:
        yield f"After weighting, the {n:,} rows count as about {found.effective_n:,.0f}."
    yield worry(analysis.sensitivity)

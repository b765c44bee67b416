"""What an analysis says, and in which order, for its summary, its report and its tables."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

import attrs

from causaldose.core.section import Place
from causaldose.questions import additive, effect_size, estimate, regression, subgroups
from causaldose.questions.band import findings, painter, terms
from causaldose.questions.band.doses import at_round_doses
from causaldose.questions.band.result import POINTWISE, Band
from causaldose.questions.diagnostics import tables as checks
from causaldose.questions.section import Addition, addition_of
from causaldose.questions.sensitivity.result import worry
from causaldose.questions.test import details_block, evidence, needs_curve, rejects, verdict
from causaldose.render import context, design, words
from causaldose.render.blocks import Block
from causaldose.render.markup import Captioned, tables_in

if TYPE_CHECKING:
    from causaldose.api.analysis import Analysis


_ONLY_THE_CURVE = (
    "Overlap and balance bear on the curve and its band. The test of no effect and the average "
    "slope compare only rows with like covariates, and use no density ratio."
)
_HOW_TO_COMPARE = "To compare doses, set target='contrast', reference= and at= (or those flags)."

_MANY_LEFT_OUT = 0.1  # of the rows
_SMALL_EFFECTIVE = 0.5  # of the rows


def answer(analysis: Analysis) -> list[str]:
    """The verdict, its p-values, and the effect's size."""
    test, slope = analysis.test, analysis.average_slope
    sizes = _sizes_of_curve(analysis)
    if slope is not None:  # after any contrast that was asked for
        quoted = analysis.contrast or analysis.band
        has_contrast = quoted is not None and quoted.reference is not None
        sizes.insert(len(sizes) if has_contrast else 0, estimate.slope_sentence(slope))
    if sizes and test.null == "parallel":
        sizes[0] = f"For all subgroups together: {sizes[0][0].lower()}{sizes[0][1:]}"
    for found in analysis.estimates:
        if isinstance(found.estimate, float):
            notes = (words.filled(note, found.provenance.data) for note in found.notes)
            sizes.append(words.sentences(estimate.sentence(found), *notes))
    return [verdict(test), evidence(test, pvalues(analysis)), *sizes, *_disagreement(analysis)]


def pvalues(analysis: Analysis) -> str:
    """Such as "p < 0.001 for any effect, and p = 0.3 for nonlinearity", or nothing."""
    if not analysis.pvalues:
        return ""
    flat, linear = (words.p(analysis.pvalues[null]) for null in ("flat", "linear"))
    # Beside ratios, a reader would take a straight line to be one of their logarithm.
    is_ratio = analysis.band is not None and terms.is_ratio(analysis.band)
    scale = " (on the outcome's own scale)" if is_ratio else ""
    return f"{flat} for any effect, and {linear} for nonlinearity{scale}"


def summary(analysis: Analysis) -> list[Block]:
    """The analysis on one screen. The warnings come last, where a terminal leaves them in view."""
    data, opening, blocks = analysis.provenance.data, answer(analysis), _brief_bands(analysis)
    if analysis.additive is not None:
        opening.append(additive.sentence(analysis.additive))
    blocks += [x.in_brief() for place in get_args(Place) for x in additions(analysis, place)]
    blocks += [estimate.block(x) for x in analysis.estimates if not isinstance(x.estimate, float)]
    closing = (
        f"A causal reading assumes {design.wording(data).confounding}. The report, from "
        "report() or --report, has the other assumptions, the diagnostics and the methods."
    )
    return [
        Block(words.title(data), [*opening, design.in_short(data)]),
        *blocks,
        Block("How far can it be trusted?", [*_failed_checks(analysis), closing]),
        context.of_warnings(analysis.provenance),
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


def tables(analysis: Analysis) -> list[Captioned]:
    """The tables for a paper of the curves and the sections. The curve's has the p-values."""
    added = [*additions(analysis, "findings"), *additions(analysis, "checks")]
    note = design.in_short(analysis.provenance.data)
    tested = f"Over all doses, {pvalues(analysis)}." if analysis.pvalues else ""
    if (beside := analysis.regression) is not None:
        tested = words.sentences(terms.marginal_note(beside.target), tested)
    first, *others = _bands(analysis, for_tables=True)
    others += [*(x.block for x in added if x.in_tables), *_additive(analysis)]
    return tables_in([first], words.sentences(tested, note)) + tables_in(others, note)


def trust(analysis: Analysis) -> list[Block]:
    """The checks that were asked for, and then those of every fit in brief."""
    brief = checks.in_brief(analysis.diagnostics)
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


def _sizes_of_curve(analysis: Analysis) -> list[str]:
    """The contrast that was asked for. The estimated curve never chooses the doses."""
    band, test = analysis.band, analysis.test
    if band is None:
        return []
    quoted = analysis.contrast or band
    if quoted.target != "centered" or terms.is_discrete(quoted):
        size = findings.of_doses(quoted)
    elif analysis.average_slope is not None and test.null in ("no-effect", "parallel"):
        size = ""
    else:
        size = f"{effect_size.sentence(analysis.effect_size)} {_HOW_TO_COMPARE}"
    shape = findings.of_shape(band) if _shows_an_effect(analysis, band) else ""
    beside = "" if analysis.regression is None else regression.agreement(analysis.regression, band)
    marginal = terms.marginal_note(quoted.target)
    return [text for text in (size, marginal, shape, beside) if text]


def _shows_an_effect(analysis: Analysis, band: Band) -> bool:
    """By a test of that, or else by the band or the effect's size."""
    if analysis.test.null in ("flat", "no-effect"):
        return rejects(analysis.test, band.level)
    if analysis.pvalues:
        return analysis.pvalues["flat"] <= 1 - band.level
    return bool(findings.turns(band)) or analysis.effect_size.lower > 0


def _brief_bands(analysis: Analysis) -> list[Block]:
    """A few rows of the curve, or why there is none, and of any subgroups' curves."""
    band, groups = analysis.band, analysis.subgroups
    if band is None:
        whole = _no_band(analysis)
    elif analysis.regression is None:
        whole = findings.in_brief(band, analysis.test, findings.excerpt(band))
    else:
        # Both bands' pointwise limits would make the table too wide for a terminal.
        left_out: dict[str, Any] = dict.fromkeys([*POINTWISE, "round_doses"])
        beside, own = (
            attrs.evolve(at_round_doses(x), **left_out) for x in (analysis.regression, band)
        )
        table = regression.table(beside, own)
        whole = findings.in_brief(band, analysis.test, table)
    return [whole] if groups is None else [whole, subgroups.in_brief(groups)]


def _no_band(analysis: Analysis) -> Block:
    return Block("There is no band", [f"{analysis.no_band} The test is not affected."])


def _bands(analysis: Analysis, *, for_tables: bool = False) -> list[Block]:
    """The curve and any subgroups' curves, with the one that was tested first."""
    test, band, about = analysis.test, analysis.band, analysis.provenance.warnings_about
    if band is None:
        whole = _no_band(analysis)
    else:
        draw = partial(painter.plot, band, regression=analysis.regression)
        whole = attrs.evolve(findings.of_band(band, test), draw=draw)
    if test.null == "no-effect":
        whole = attrs.evolve(whole, warnings=about("curve"))
    blocks = [whole]
    if analysis.regression is not None:
        beside = regression.block(analysis.regression, band)
        blocks = [beside] if for_tables else [whole, beside]  # its table repeats the curve's
    if analysis.subgroups is None:
        return blocks
    each = subgroups.block(analysis.subgroups)
    if test.null == "parallel":
        return [each, *blocks]
    return [*blocks, attrs.evolve(each, warnings=about("subgroups"))]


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


def worries(analysis: Analysis) -> list[str]:
    """A short sentence for each check that did not come out clean, and one on confounding."""
    return [*_failed_checks(analysis), worry(analysis.sensitivity)]


def _failed_checks(analysis: Analysis) -> Iterator[str]:
    data, found = analysis.provenance.data, analysis.diagnostics
    # Those outside a subset were not lost from it.
    lost = sum(x.n_rows for x in data.exclusions if data.subset is None or x.missing)
    share = lost / (data.n + lost)
    if share >= _MANY_LEFT_OUT:
        yield f"{share:.0%} of the rows were left out, and the answer describes only the rest."
    worst = max(found.balance, key=lambda x: abs(x.after), default=None)
    if worst is not None and round(abs(worst.after), 2) > checks.BALANCED:
        yield (
            f"After {checks.balancing_step(found)}, {worst.covariate} is still correlated with "
            f"the dose ({worst.after:.2f}), so the curve leans on the outcome model."
        )
    n = checks.n_described(found)
    if data.needs_overlap and found.effective_n < _SMALL_EFFECTIVE * n:
        yield f"After weighting, the {n:,} rows count as about {found.effective_n:,.0f}."

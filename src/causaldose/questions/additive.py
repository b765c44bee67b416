"""`Fit.additive`: one curve assumed for everyone, and what that assumption buys."""

from functools import partial
from typing import TYPE_CHECKING

import attrs
import numpy as np

from causaldose.errors import recorded_warnings
from causaldose.numerics.threads import one_thread
from causaldose.questions.band import findings, painter, terms
from causaldose.questions.band.doses import at_round_doses, at_whole_doses
from causaldose.questions.band.result import Band, ask_band
from causaldose.questions.choices import BandQuestion
from causaldose.questions.diagnostics.alerts import reviewed_fit
from causaldose.questions.state import FitState
from causaldose.render import canvas, words
from causaldose.render.blocks import Block, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHED = painter.Pen(ink=canvas.ORANGE, width=1, dashes="--", marker="_")


def additive_fit(fit: FitState) -> FitState:
    """The additive fit. It has warnings of its own, since those of overlap do not concern it."""
    data = attrs.evolve(fit.data, additive=True)
    plan = attrs.evolve(fit.learners(), additive=True)
    repeated = attrs.evolve(plan, repeats=fit.record.repeats)
    with recorded_warnings() as issued, one_thread():
        record = reviewed_fit(
            fit.record.given, data, repeated, fit.seed, fit.runner, fit.record.stores
        )
    settings = {"adjustments_skipped": {}, "adjustment_details": dict(record.nuisances.details)}
    provenance = attrs.evolve(
        fit.provenance,
        data=data,
        settings=fit.provenance.settings | settings,
        warnings=(*data.warnings, *issued),
        warning_topics=(),  # they are found again
    )
    return fit.refitted(record, plan=plan, provenance=provenance)


def additive_band(fit: FitState, question: BandQuestion, seed: int) -> Band:
    """The additive fit's band, to stand in an analysis of the default fit."""
    band = ask_band(additive_fit(fit), question, seed)
    return attrs.evolve(
        band,
        details=band.details | band.provenance.settings["adjustment_details"],
        provenance=attrs.evolve(band.provenance, settings={"additive": True}),
    )


def block(band: Band, default: Band | None) -> Block:
    """What it assumes, what the data say of that, and how much narrower it is."""
    parts: list[str | TextTable] = [
        f"This band assumes that {band.provenance.data.exposure} has the same effect on everyone, "
        "and in return needs no overlap. The test of that assumption gives "
        f"{words.p(band.details['additivity_pvalue'])}. A large one does not prove it. "
        f"The estimate is the {terms.target_phrase(band)}."
    ]
    if default is not None:
        # At the table's doses, because most of a grid can lie in a tail where almost no one is.
        pair = at_round_doses(band), at_round_doses(default)
        _, *shared = np.intersect1d(pair[0].dose, pair[1].dose, return_indices=True)
        own, usual = ((x.upper - x.lower)[rows] for x, rows in zip(pair, shared, strict=True))
        if (wide := (usual > 0) & np.isfinite(usual)).any():
            share = np.median(own[wide] / usual[wide])
            parts.append(f"At a typical dose it is {share:.2f} times as wide as the default band.")
    parts.append(findings.excerpt(band))
    draw = partial(plot_beside, band, default)
    return Block("If the effect is the same for everyone", parts, draw)


def sentence(band: Band) -> str:
    """Its estimates, and the test of what they assume."""
    tested = words.p(band.details["additivity_pvalue"])
    return (
        f"If the effect is the same for everyone ({tested} against that): {findings.of_doses(band)}"
    )


def plot_beside(band: Band, default: Band | None, ax: "Axes | None") -> "Axes":
    """The additive band, with the default band's limits as dashes."""
    ax = canvas.axes(ax)
    if default is not None:
        default = at_whole_doses(default)
        painter.draw_line(ax, default, default.lower, _DASHED, "Default band")
        painter.draw_line(ax, default, default.upper, _DASHED)
    return painter.plot(band, ax)

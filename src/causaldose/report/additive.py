"""The additive curve beside the default one, to show what its assumption buys."""

from typing import TYPE_CHECKING

import numpy as np

from causaldose.report import band_plot, findings, words
from causaldose.report.blocks import Section, Table
from causaldose.report.canvas import ORANGE, axes
from causaldose.results.records import BandRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def section(band: BandRecord, default: BandRecord | None) -> Section:
    """What it assumes, what the data say of that, and how much narrower it is."""
    parts: list[str | Table] = [
        f"This band assumes that {band.provenance.data.exposure} has the same effect on everyone, "
        "and in return needs no overlap. The test of that assumption gives "
        f"{words.p(band.details['additivity_pvalue'])}. A large one does not prove it."
    ]
    if default is not None and (wide := default.upper > default.lower).any():
        share = np.median((band.upper - band.lower)[wide] / (default.upper - default.lower)[wide])
        parts.append(f"At a typical dose it is {share:.2f} times as wide as the default band.")
    return Section("If the effect is the same for everyone", [*parts, findings.excerpt(band)])


def plot(band: BandRecord, default: BandRecord | None, ax: "Axes | None") -> "Axes":
    """The additive band, with the default band's limits as dashes."""
    ax = axes(ax)
    if default is not None:
        order = np.argsort(default.dose)
        style = "_" if words.few(default) else "--"
        for limit, name in ((default.lower, "Default band"), (default.upper, "")):
            ax.plot(default.dose[order], limit[order], style, color=ORANGE, linewidth=1, label=name)
    return band_plot.plot(band, ax)

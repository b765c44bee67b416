"""`Fit.band(by=...)`: a band for each subgroup, in words and on one plot."""

from typing import TYPE_CHECKING, Any

import attrs

from causaldose.core.interfaces import Plan
from causaldose.core.provenance import Provenance, merged
from causaldose.core.sample import DataRecord, Sample
from causaldose.questions import grouping
from causaldose.questions.band import findings, painter, terms
from causaldose.questions.band.doses import at_whole_doses
from causaldose.questions.band.result import Band, ask_band, doses_to_quote
from causaldose.questions.choices import BandQuestion
from causaldose.questions.grouping import ByLevel, GroupCounts
from causaldose.questions.state import FitState, ask_each
from causaldose.render import canvas, context, export, words
from causaldose.render.blocks import Block, Draw, TextTable
from causaldose.render.result import Result, rows_of, shown_per
from causaldose.render.safe import for_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_APART = 0.09  # inches between the subgroups' intervals at one dose


@attrs.frozen(eq=False, kw_only=True)
class GroupBand(GroupCounts):
    """One subgroup's band."""

    band: Band


@attrs.frozen(eq=False, kw_only=True, repr=False)
class SubgroupBands(Result, ByLevel[Band]):
    """A mapping from each level of a covariate to its `Band`, from `Fit.band(by=...)`.

    A level is a label, or a number. Each band holds at its own confidence level. Its frame has
    the bands' tables, one after another, with the level in a first column `subgroup`.

    Attributes
    ----------
    by : str
        The covariate.
    provenance : Provenance
        The data, settings, versions and warnings behind the result.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import causaldose as cd
    >>> rng = np.random.default_rng(0)
    >>> data = {"dose": rng.normal(size=300), "site": np.arange(300) % 2}
    >>> data["y"] = data["dose"] * data["site"] + rng.normal(size=300)
    >>> fit = cd.fit(
    ...     pd.DataFrame(data), outcome="y", exposure="dose", covariates=["site"],
    ...     outcome_learner="glm", exposure_learner="normal", folds=2, rng=0,
    ... )
    >>> bands = fit.band(by="site", at=[-1, 1], n_resamples=199)
    >>> {site: bool(band.lower[-1] > 0) for site, band in bands.items()}
    {0: False, 1: True}
    """

    by: str
    groups: tuple[GroupBand, ...]
    provenance: Provenance

    def __repr__(self) -> str:
        return f"SubgroupBands(by={self.by!r}, levels={list(self)!r})"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw all the bands, on `ax` or a new figure."""
        return _plot(self, ax)

    def _results(self) -> list[tuple[GroupBand, Band]]:
        return [(group, group.band) for group in self.groups]

    def _rows(self) -> export.Rows:
        return [{"subgroup": x.level, **row} for x in self.groups for row in rows_of(x.band)]

    def _picture(self) -> Draw:
        return self.plot

    def _blocks(self) -> list[Block]:
        return context.around(self.provenance, block(self), details={"band": {}})

    def _scaled(self, per: float) -> dict[str, Any]:
        return {"groups": tuple(attrs.evolve(x, band=shown_per(x.band, per)) for x in self.groups)}


def check_bands(
    by: object, question: BandQuestion, plan: Plan, sample: Sample, data: DataRecord
) -> None:
    """Refuse subgroups that are too small, or that lack the doses asked for."""
    question = question.anchored(sample, data)
    for group in grouping.groups_of(by, plan, sample, data):
        with grouping.within(group):
            question.on(sample.take(group.rows), data)


def bands_by(fit: FitState, question: BandQuestion, by: object, seed: int) -> SubgroupBands:
    """Bound each subgroup's curve, on its own fit."""
    question = question.anchored(fit.nuisances.sample, fit.data)
    check_bands(by, question, fit.plan, fit.record.given, fit.data)
    shared = doses_to_quote(fit, question, question.on(fit.nuisances.sample, fit.data))
    with fit.recording() as record:
        parts = fit.parts(by)
        bands = ask_each(parts, lambda own: ask_band(own, question, seed, shared))
    groups = tuple(
        GroupBand(**grouping.counts_in(group, own.given, fit.data), band=band)
        for (group, own), band in zip(parts, bands, strict=True)
    )
    name = parts[0][0].by
    provenance = merged([record({"by": name}), attrs.evolve(bands[-1].provenance, warnings=())])
    return SubgroupBands(by=name, groups=groups, provenance=provenance)


def block(found: SubgroupBands) -> Block:
    """What the bands bound, and some rows of each."""
    first = found.groups[0].band
    level, where = words.percent(first.level), terms.central_doses(first) or "the doses"
    parts: list[str | TextTable] = [
        f"The estimate is the {terms.target_phrase(first)}. Each subgroup has a fit of its own, "
        f"and a band that holds its curve with {level} confidence, at once over "
        f"{where} that it got. {terms.assumption(first)}".strip()
    ]
    if first.target == "centered":
        parts.append("Each is centered on its own doses, so compare shapes and not heights.")
    for group in found.groups:
        name = grouping.group_name(found.by, group.level)
        parts += [f"For {name}: {text}" for text in findings.gaps_in(group.band)]
    if found.provenance.settings.get("null") != "parallel":
        parts.append(
            "Bands can overlap although the curves differ, and an effect that shows in only one "
            "subgroup is no proof that they do. To test it, use null='parallel' (--null parallel)."
        )
    return Block(f"The curve by {found.by}", [*parts, _table(found)], found.plot)


def in_brief(found: SubgroupBands) -> Block:
    """A few rows of each band."""
    first = found.groups[0].band
    title = f"The {terms.target_phrase(first)}, by {found.by}"
    return Block(title, [_table(found, most=None if terms.has_chosen_doses(first) else 3)])


def _table(found: SubgroupBands, most: int | None = None) -> TextTable:
    """Each band's quoted doses, estimates and simultaneous limits, under its subgroup's name."""
    rows = []
    for group in found.groups:
        own = findings.excerpt(group.band)
        own = own if most is None else findings.thinned(own, most)
        name = f"{group.level} ({words.count(group.n, words.unit(found.provenance.data))})"
        rows += [[name if k == 0 else "", *row[:4]] for k, row in enumerate(own.rows)]
    return TextTable([found.by, *own.header[:4]], rows, 1 + own.labels, "The subgroups' numbers")


def _plot(found: SubgroupBands, ax: "Axes | None") -> "Axes":
    """Every subgroup's estimate in its band, on the dose scale of the largest."""
    ax, middle = canvas.axes(ax), (len(found.groups) - 1) / 2
    for k, (group, color) in enumerate(zip(found.groups, canvas.COLORS, strict=False)):
        name = grouping.group_name(for_plot(found.by, 16), for_plot(str(group.level), 24))
        if name.startswith("_"):  # a legend would leave it out
            name = f" {name}"
        name += f" ({words.count(group.n, words.unit(found.provenance.data))})"
        pen = painter.Pen(color=color, accent=color, interval_width=4, aside=_APART * (k - middle))
        painter.draw_band(ax, at_whole_doses(group.band), pen, name)

    bands = [at_whole_doses(x.band) for x in sorted(found.groups, key=lambda x: -x.n)]
    low, high = window = painter.window_of(bands)
    more = 0.0
    if any(len(painter.split(band)[1]) for band in bands):  # room for the intervals at the ends
        more = _APART * len(bands) / 2 * ax.figure.dpi / ax.bbox.width
    painter.set_dose_axis(ax, bands[0], window, "own", more=more)
    over = f", over {central}" if (central := terms.central_doses(bands[0])) else ""
    notes = [f"A {words.percent(bands[0].level)} simultaneous band for each subgroup{over}."]
    if any(band.dose.min() < low or high < band.dose.max() for band in bands):
        notes.append("Sparse doses lie beyond the axis.")
    title = f"{words.title(found.provenance.data)}, by {found.by}"
    return painter.finish(ax, bands, window, title, notes)

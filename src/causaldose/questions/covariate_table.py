"""`Fit.covariates_by_dose`: who is in each group of doses, before and after weighting."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from causaldose.core.section import Contents, SectionContext, Table
from causaldose.errors import OptionError
from causaldose.numerics.arrays import Floats, mean
from causaldose.questions.choices import columns_of
from causaldose.questions.dose_groups import Groups, count_cell, group_members, group_starts
from causaldose.questions.section import SectionResult
from causaldose.questions.state import FitState
from causaldose.render import design, export, words

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen
class CovariatesSection:
    """A paper's first table, as from `Fit.covariates_by_dose`. Its `values` have the numbers.

    Parameters
    ----------
    groups
        About how many, or the doses at which each new group starts.
    """

    groups: Groups = None

    def section(self, fit: Any, context: SectionContext) -> Contents:
        """Describe the covariates in each group."""
        from causaldose.render.noted_frame import source_of

        return Contents(**export.fields_of(source_of(fit.covariates_by_dose(groups=self.groups))))


class _Numbers(SectionResult):
    """The section's result, whose frame has the numbers behind the cells."""

    def _rows(self) -> export.Rows:
        return list(self.values["rows"])


def covariate_frame(fit: FitState, groups: Groups) -> "pd.DataFrame":
    """The numbers, as a frame that can be set as a paper's tables."""
    from causaldose.render.noted_frame import PaperFrame

    found = _Numbers(**export.fields_of(_contents(fit, groups)), provenance=fit.provenance)
    return PaperFrame.of(found, found.to_frame(), None, [str(found.blocks[0])])


def _contents(fit: FitState, groups: Groups) -> Contents:
    given, data, nuisances = fit.record.given, fit.data, fit.nuisances
    if not data.covariates:
        raise OptionError("This fit has no covariates to tabulate. Fit again with some.")
    members = group_members(given.dose, group_starts(given.dose, groups, data), data)
    members["overall"] = np.ones(len(given), dtype=bool)
    # The first table is of people, though a rate's weights hold their person-time.
    weightings = {"before": given.weights / given.columns.get("person_time", 1.0)}
    if data.needs_overlap:
        weightings["after"] = nuisances.sample.weights * nuisances.ratio
    sizes = [count_cell(rows.sum() / given.n_imputations) for rows in members.values()]
    numbers, tables = [], []
    for when, weights in weightings.items():
        lines = [["n", *sizes, ""]] if when == "before" else []
        for name, level, x in _variables(fit):
            # After weighting, a group in which no outcome was seen has no one left.
            kept = {k: rows for k, rows in members.items() if weights[rows].any()}
            means = {k: float(mean(x[rows], weights[rows])) for k, rows in kept.items()}
            scale = _sd(x, weightings["before"]) or 1.0
            if level is None:
                others = {k: _sd(x[rows], weights[rows]) for k, rows in kept.items()}
                label, statistics = f"{name}, mean (SD)", {"mean": means, "sd": others}
                pairs = {k: words.aligned([means[k], others[k]], scale * 3) for k in kept}
                # With separators, a year would read 2,021.
                cells = {k: "{} ({})".format(*pair).replace(",", "") for k, pair in pairs.items()}
            else:
                label, statistics = f"{name}: {level}, %", {}
                statistics["percent"] = {k: 100 * share for k, share in means.items()}
                cells = {k: f"{share:.1f}" for k, share in statistics["percent"].items()}
                if when == "before":
                    counts = {k: x[rows].sum() / given.n_imputations for k, rows in kept.items()}
                    label, statistics = f"{name}: {level}, n (%)", {"count": counts} | statistics
                    cells = {k: f"{count_cell(counts[k])} ({cells[k]})" for k in kept}
            smd = float(np.ptp(list(means.values()))) / scale
            lines.append([label, *(cells.get(k, "") for k in members), f"{smd:.2f}"])
            row: dict[str, Any] = {"weighting": when, "covariate": name, "level": level}
            numbers += [row | {"statistic": k, **x, "smd": smd} for k, x in statistics.items()]
        header = [f"{when} weighting", *members, "SMD"]
        columns = dict(zip(header, zip(*lines, strict=True), strict=True))
        tables.append(Table(columns, f"Covariates by {{dose}}, {when} weighting for confounding"))
    return Contents(
        title="Covariates by group of doses",
        values={"rows": numbers},
        blocks=[_note(fit), *tables],
        methods_text="We described the covariates in each group of doses.",
        place="checks",
    )


def _sd(x: Floats, weights: Floats) -> float:
    """The sample standard deviation, or 0 for one observation."""
    return float(np.sqrt(np.cov(x, aweights=weights, ddof=int(np.count_nonzero(weights) > 1))))


def _variables(fit: FitState) -> Iterator[tuple[str, str | None, Floats]]:
    """Each covariate's name and values. Categories, and numbers with two values, go by level."""
    data, values = fit.data, fit.record.given.covariates
    firsts = dict(zip(data.categorical, data.first_levels, strict=False))  # old fits have none
    for name, columns in columns_of(data).items():
        if name in data.categorical:
            yield name, firsts.get(name, "other"), 1 - values[:, columns].sum(axis=1)
            for j in columns:
                yield name, data.encoded[j].removeprefix(f"{name}="), values[:, j]
        elif name in data.dates:
            yield f"{name} in years", None, 1970 + values[:, columns[0]] / 365.2425
        elif len(levels := np.unique(values[:, columns])) == 2:
            yield from ((name, f"{x:.10g}", 1.0 * (values[:, columns[0]] == x)) for x in levels)
        else:
            yield name, None, values[:, columns[0]]


def _note(fit: FitState) -> str:
    data = fit.data
    note = (
        "SMD is the largest difference between two groups' means or shares, in standard "
        "deviations of the whole sample before weighting for confounding."
    )
    if not data.needs_overlap:
        note += " This fit adjusts by regression and not by weights, so there is no second table."
    else:
        time = "" if data.person_time is None else " and by person-time"
        note += f" That weighting uses stabilized inverse-density weights{time}."
    if weighted_by := design.weighted_by(data):
        note += f" All but the counts are weighted by {weighted_by}."
    if data.n_imputations:
        note += " The values are averaged over the imputations."
    return note

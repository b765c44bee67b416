"""What a study shows in a paper: its measures, and a table of each with the methods abreast."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import attrs

from causaldose.errors import OptionError
from causaldose.options import check_choice
from causaldose.render import words
from causaldose.render.blocks import TextTable
from causaldose.render.markup import Captioned
from causaldose.study import columns

if TYPE_CHECKING:
    import pandas as pd

_MOST_METHODS = 4  # that fit across a page of LaTeX's article class


@attrs.frozen(eq=False)
class Measure:
    """A column's name, the rows that have it, and what a reader must know beside its numbers."""

    name: str
    rows: "pd.DataFrame"
    remarks: str

    @property
    def title(self) -> str:
        """What to call it. A rate of rejections is the size or the power, if all rows agree."""
        is_one_kind = self.name == "rejection_rate" and self.rows["measure"].nunique() == 1
        return columns.title_of(self.rows["measure"].iloc[0] if is_one_kind else self.name)


def measured(
    summary: "pd.DataFrame", estimates: "pd.DataFrame", measure: str | None
) -> list[Measure]:
    """The measure, or else each of the usual ones: in the summary, and then for the estimands."""
    if measure is None:
        names = ["rejection_rate", "coverage", *columns.widths_to_show(summary)]
    else:
        check_choice("measure", measure, ("power", *columns.MEASURES))
        names = ["rejection_rate" if measure == "power" else measure]
    found = [
        Measure(name, table.dropna(subset=name), _remarks(summary))
        for table in (summary, estimates)
        for name in names
        if name in table and table[name].notna().any()
    ]
    if not found:
        raise OptionError(
            f"The study has no {measure or 'results'} to show. Power needs a method with a test, "
            "and coverage one with a band or an estimate, and some replicates that did not fail."
        )
    return found


def tables(measures: list[Measure], differences: "pd.DataFrame") -> Iterator[Captioned]:
    """Each measure's table, and then that of its differences from the baseline."""
    for measure in measures:
        name, rows, title, joint = measure.name, measure.rows, measure.title, ""
        note = f"Monte Carlo standard errors are in brackets. {measure.remarks}"
        column = name
        if "estimand" in rows:
            title, column = f"{title} for estimands", f"estimate_{name}"
            joint = ", over all of an estimand's numbers"
        yield from _side_by_side(title, words.sentences(_level_of(measure), note), rows, name)
        if column in differences and len(gaps := differences.dropna(subset=column)):
            paired = f"Differences are paired, in the replicates that both methods answered{joint}."
            caption = f"{title}, less that of {gaps['baseline'].iloc[0]}"
            yield from _side_by_side(caption, f"{paired} {note}", gaps, column)


def _level_of(measure: Measure) -> str:
    """A sentence with the level of the tests, or with that of any bands and intervals."""
    if measure.name in ("rejection_rate", "silent_rejection_rate"):
        return f"Tests reject at p \N{LESS-THAN OR EQUAL TO} {measure.rows['alpha'].iloc[0]:g}."
    levels = sorted(set(measure.rows["level"].dropna()))
    return f"The nominal level is {' or '.join(map(words.percent, levels))}." if levels else ""


def _remarks(summary: "pd.DataFrame") -> str:
    """The replicates, failures and skipped steps."""
    counts = summary["replicates"]
    fewest, most = f"{counts.min():,}", words.count(counts.max(), "replicate")
    said = [f"From {most if counts.nunique() == 1 else f'{fewest} to {most}'}."]
    for method, rows in summary.groupby("method", sort=False):
        if failures := rows["failures"].sum():
            share = f"{failures:,} of {rows['replicates'].sum():,}"
            said.append(f"Analyses by {method} that failed are left out: {share}.")
        if skipped := list(rows["skipped"].dropna().unique()):
            where = "" if rows["skipped"].notna().all() else " in some settings"
            said.append(f"Skipped by {method}{where}: {'; '.join(skipped)}.")
    return " ".join(said)


def _side_by_side(caption: str, note: str, rows: "pd.DataFrame", name: str) -> Iterator[Captioned]:
    """A row for each setting and a column for each method, in parts that fit across a page."""
    headings = {"scenario": "Scenario"} if rows["scenario"].nunique() > 1 else {}
    headings |= {x: x.replace("_", " ") for x in columns.factors_in(rows) if rows[x].notna().any()}
    if rows["n"].nunique() > 1 or not headings:
        headings["n"] = "n"
    else:
        note = f"The sample size is {rows['n'].iloc[0]:,}. {note}"
    if "name" in rows:
        headings["name"] = "Number"
    settings = zip(*(map(columns.level_text, rows[key]) for key in headings), strict=True)
    cells: dict[tuple[str, ...], dict[str, str]] = {}
    texts = columns.with_errors(rows, name)
    for setting, method, text in zip(settings, rows["method"], texts, strict=True):
        cells.setdefault(setting, {})[method] = text
    methods = list(rows["method"].unique())
    for left in range(0, len(methods), _MOST_METHODS):
        shown = methods[left : left + _MOST_METHODS]
        lines = [
            [*setting, *(found.get(x, "") for x in shown)]
            for setting, found in cells.items()
            if found.keys() & shown
        ]
        table = TextTable([*headings.values(), *shown], lines, len(headings))
        yield Captioned(f"{caption}, for more methods" if left else caption, table, note)

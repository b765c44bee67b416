"""A study's tables for a paper: one for each measure, with the methods side by side."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from causaldose.errors import OptionError
from causaldose.options import check_choice
from causaldose.render import words
from causaldose.render.blocks import TextTable
from causaldose.render.markup import Captioned
from causaldose.study.columns import MEASURES, factors_in, level_text, with_errors

if TYPE_CHECKING:
    import pandas as pd

    from causaldose.study.result import StudyResult

_MOST_ROWS, _MOST_METHODS = 36, 4  # that fit on a page of LaTeX's article class


def measured(result: "StudyResult", measure: str | None) -> list[tuple[str, "pd.DataFrame"]]:
    """The measure's column, with the rows that have it: of the summary, and then of the estimands.

    With no measure, the same for each of the usual ones.
    """
    if measure is not None:
        check_choice("measure", measure, ("power", *MEASURES))
        names = ["rejection_rate" if measure == "power" else measure]
    else:
        is_unbounded = np.isinf(result.summary["width"]).any()
        names = ["rejection_rate", "coverage", "width", *(["median_width"] if is_unbounded else [])]
    found = [
        (name, table.dropna(subset=name))
        for table in (result.summary, result.estimates)
        for name in names
        if name in table and table[name].notna().any()
    ]
    if not found:
        raise OptionError(
            f"The study has no {measure or 'results'} to show. Power needs a method with a test, "
            "and coverage one with a band or an estimate, and some replicates that did not fail."
        )
    return found


def title_of(name: str, rows: "pd.DataFrame") -> str:
    """What to call a measure. A rate of rejections is the size or the power, if all rows agree."""
    if name == "rejection_rate" and rows["measure"].nunique() == 1:
        name = rows["measure"].iloc[0]
    return "RMSE" if name == "rmse" else words.capitalized(name.replace("_", " "))


def remarks(result: "StudyResult") -> str:
    """What a reader must know beside any number: the replicates, failures and skipped steps."""
    summary = result.summary
    counts = summary["replicates"]
    fewest, most = f"{counts.min():,}", words.count(counts.max(), "replicate")
    said = [f"From {most if counts.nunique() == 1 else f'{fewest} to {most}'}."]
    for method, rows in summary.groupby("method", sort=False):
        if failures := rows["failures"].sum():
            total = rows["replicates"].sum()
            said.append(
                f"Analyses by {method} that failed are left out: {failures:,} of {total:,}."
            )
        if skipped := list(rows["skipped"].dropna().unique()):
            where = "" if rows["skipped"].notna().all() else " in some settings"
            said.append(f"Skipped by {method}{where}: {'; '.join(skipped)}.")
    return " ".join(said)


def tables(result: "StudyResult", measure: str | None) -> Iterator[Captioned]:
    """Each measure's table, and then that of its differences from the baseline."""
    note = f"Monte Carlo standard errors are in brackets. {remarks(result)}"
    for name, rows in measured(result, measure):
        title, levels = title_of(name, rows), sorted(set(rows["level"].dropna()))
        if name == "rejection_rate":
            about = f"Tests reject at p \N{LESS-THAN OR EQUAL TO} {rows['alpha'].iloc[0]:g}."
        else:
            about = f"The nominal level is {' or '.join(map(words.percent, levels))}."
        of_estimands = "estimand" in rows
        own = f"{title} for estimands" if of_estimands else title
        yield from _side_by_side(own, f"{about} {note}", rows, name)
        column = f"estimate_{name}" if of_estimands else name
        if column in result.differences and len(gaps := result.differences.dropna(subset=column)):
            joint = ", over all of an estimand's numbers" if of_estimands else ""
            paired = f"Differences are paired, in the replicates that both methods answered{joint}."
            caption = f"{own}, less that of {gaps['baseline'].iloc[0]}"
            yield from _side_by_side(caption, f"{paired} {note}", gaps, column)


def _side_by_side(caption: str, note: str, rows: "pd.DataFrame", name: str) -> Iterator[Captioned]:
    """A row for each setting and a column for each method, in parts that each fit on a page."""
    headings = {"scenario": "Scenario"} if rows["scenario"].nunique() > 1 else {}
    headings |= {x: x.replace("_", " ") for x in factors_in(rows) if rows[x].notna().any()}
    if rows["n"].nunique() > 1 or not headings:
        headings["n"] = "n"
    else:
        note = f"The sample size is {rows['n'].iloc[0]:,}. {note}"
    if "name" in rows:
        headings["name"] = "Number"
    settings = zip(*(map(level_text, rows[key]) for key in headings), strict=True)
    cells: dict[tuple[str, ...], dict[str, str]] = {}
    for setting, method, cell in zip(
        settings, rows["method"], with_errors(rows, name), strict=True
    ):
        cells.setdefault(setting, {})[method] = cell
    methods = list(rows["method"].unique())
    for left in range(0, len(methods), _MOST_METHODS):
        shown = methods[left : left + _MOST_METHODS]
        lines = [
            [*setting, *(found.get(x, "") for x in shown)]
            for setting, found in cells.items()
            if found.keys() & shown
        ]
        for top in range(0, len(lines), _MOST_ROWS):
            header = [*headings.values(), *shown]
            table = TextTable(header, lines[top : top + _MOST_ROWS], len(headings))
            yield Captioned(f"{caption}, continued" if left or top else caption, table, note)

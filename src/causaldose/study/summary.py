"""A study's summary, as text for the terminal and as a web page."""

import base64
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import TYPE_CHECKING

import attrs

from causaldose.render.blocks import Block, TextTable, table_lines
from causaldose.render.markup import templates
from causaldose.render.safe import for_terminal
from causaldose.study import columns
from causaldose.study.columns import STRONG, with_errors
from causaldose.study.manifest import Manifest
from causaldose.study.result import StudyResult

if TYPE_CHECKING:
    import pandas as pd

    from causaldose.study.figures import StudyFigure

# Each title's column.
_MESSAGES = {"Failures": "errors", "Warnings": "warnings", "Skipped steps": "skipped"}
_MESSAGES_SHOWN = 10
_TEXT_COLUMNS = ("Scenario", "Method", "Estimand", "Number", "From")

Columns = dict[str, list[str]]


def summary_text(result: StudyResult) -> str:
    """The tables, one below another. The first needs no title."""
    first, *others = _tables(result)
    parts = [_by_scenario(first), *(f"{x.caption}\n{_by_scenario(x)}" for x in others)]
    return "\n\n".join(parts) + "\nMonte Carlo standard errors are in brackets."


def summary_page(result: StudyResult, manifest: Manifest, figures: list["StudyFigure"]) -> str:
    """One self-contained page: the tables, the figures, what went wrong, and the design."""
    scenarios = manifest["design"]["scenarios"]
    page = templates().get_template("study.html")
    return page.render(
        title=manifest["title"],
        manifest=manifest,
        complete=result.complete,
        finished=sorted(set(result.summary["replicates"])),
        failures=result.summary["failures"].sum(),
        levels=sorted(set(result.summary["level"].dropna())),
        estimate_levels=sorted(set(result.estimates["level"])),
        tested=result.summary["tests"].any(),
        tables=[Block(x.caption, [x.note, _without_repeats(x)]) for x in _tables(result)],
        figures=[(x.caption, base64.b64encode(x.png).decode()) for x in figures],
        messages=[_messages(result, title, column) for title, column in _MESSAGES.items()],
        scenarios=[_settings(label, design) for label, design in scenarios.items()],
    )


def commonest(result: StudyResult, column: str, limit: int) -> list[tuple[str, int]]:
    """The commonest errors or warnings, each as an example and a count. Numbers may differ."""
    messages = result.replicates[column].dropna()
    shapes = messages.str.replace(r"\d[\d.,]*", "#", regex=True)
    examples = dict(zip(shapes, messages, strict=True))
    return [(examples[shape], count) for shape, count in Counter(shapes).most_common(limit)]


def _tables(result: StudyResult) -> Iterator[TextTable]:
    """Each table that has something to show. Monte Carlo errors are in brackets."""
    summary = result.summary
    yield _main_table(summary)
    if len(result.differences):
        yield _difference_table(result.differences)
    if summary["excludes_flat"].notna().any():
        yield _band_table(summary.dropna(subset="excludes_flat"))
    if len(result.estimates):
        yield _estimand_table(result.estimates)
        yield _truth_table(result.estimates)
    if (summary["warning_rate"] > 0).any():
        yield _warning_table(summary.dropna(subset="warning_rate"))


def _main_table(rows: "pd.DataFrame") -> TextTable:
    measure = rows["measure"].fillna("")
    shown = {
        "Replicates": _counts(rows["replicates"]),
        "Size": with_errors(rows.where(measure == "size"), "rejection_rate"),
        "Power": with_errors(rows.where(measure == "power"), "rejection_rate"),
        **_measures(rows, "coverage", *columns.widths_to_show(rows)),
        "Empty": _counts(rows["empty_bands"]) if rows["empty_bands"].any() else [],
        "Seconds": with_errors(rows, "seconds"),
        "Failed": _counts(rows["failures"]),
        "Skipped": list(rows["skipped"].fillna("")),
    }
    note = (
        "Monte Carlo standard errors are in brackets. The rejection rate is the size where the "
        "null is true, and the power elsewhere. A band covers if it holds the truth at all of its "
        "doses; an empty one does not. Seconds are the processor time of one analysis, with its "
        "fit."
    )
    if rows["skipped"].notna().any():
        note += " A skipped adjustment is part of the method's design, but did not run."
    return _table("Summary", note, _labels(rows) | shown)


def _difference_table(rows: "pd.DataFrame") -> TextTable:
    shown = {
        "Pairs": _counts(rows["replicates"]),
        "Rejections": with_errors(rows, "rejection_rate"),
        **_measures(rows, "coverage", *columns.widths_to_show(rows)),
        "Estimand's coverage": with_errors(rows, "estimate_coverage"),
        "Estimand's width": with_errors(rows, "estimate_width"),
        "Failed": _counts(rows["failures"]),
    }
    note = (
        "Each method less the baseline, on the same data. A pair counts for a measure only if both "
        "methods gave it, and as failed if either failed."
    )
    return _table(f"Differences from {rows['baseline'].iloc[0]}", note, _labels(rows) | shown)


def _band_table(rows: "pd.DataFrame") -> TextTable:
    shown = {
        **_measures(rows, "bias", "rmse"),
        "Pointwise": with_errors(rows, "pointwise_coverage"),
        **_measures(rows, "central_width", "excludes_flat"),
        f"If p < {STRONG}": with_errors(rows, "excludes_flat_if_strong"),
    }
    note = (
        "The estimate's absolute bias and root mean squared error, and the coverage of pointwise "
        "intervals, are averages over the doses. The central width is the mean over the central "
        "95% of the observed doses. A band excludes flat if no flat curve fits inside it: that "
        "share is given for all replicates, and for those with a very small p-value."
    )
    return _table("Estimates and bands", note, _labels(rows) | shown)


def _estimand_table(rows: "pd.DataFrame") -> TextTable:
    shown = {
        "Number": list(rows["name"]),
        **_measures(rows, "bias", "rmse", "coverage", "width"),
        "Joint coverage": with_errors(rows, "simultaneous_coverage"),
        "Joint width": with_errors(rows, "simultaneous_width"),
    }
    note = (
        "The bias is the mean estimate less the truth. Coverage and width are those of each "
        "number's own interval. Joint coverage is the share of replicates whose simultaneous "
        "limits hold all of the estimand's numbers."
    )
    return _table("Estimands", note, _labels(rows) | shown)


def _truth_table(estimates: "pd.DataFrame") -> TextTable:
    keys = ["scenario", *columns.factors_in(estimates), "estimand", "name", "truth"]
    rows = estimates.drop_duplicates(keys)
    shown = {
        **_settings_of(rows),
        "Estimand": list(rows["estimand"]),
        "Number": list(rows["name"].mask(rows["name"] == rows["estimand"], "")),
        "Truth": with_errors(rows, "truth", ".4g", ".1g"),
        "From": list(rows["truth_source"]),
    }
    note = (
        "Each comes from the scenario: from its true_value, or from the estimand's answer on many "
        "rows whose outcomes are their true means, by outcome_mean or by the curve. A value that "
        "needed learners rests on them too, and its error does not count their bias."
    )
    return _table("True values", note, shown)


def _warning_table(rows: "pd.DataFrame") -> TextTable:
    shown = {
        "Warns": with_errors(rows, "warning_rate"),
        "Rejects silently": with_errors(rows, "silent_rejection_rate"),
    }
    note = (
        "The share of analyses in which causaldose warned, and the share of tests that rejected "
        "with no such warning from the fit or the test."
    )
    return _table("Warnings of causaldose", note, _labels(rows) | shown)


def _table(caption: str, note: str, shown: Columns) -> TextTable:
    """The columns that are not empty, as a table."""
    header = [name for name, cells in shown.items() if any(cells)]
    rows = list(zip(*(shown[name] for name in header), strict=True))
    labels = max(k for k, name in enumerate(header, 1) if name in _TEXT_COLUMNS)
    return TextTable(header, rows, labels, caption=caption, note=note)


def _labels(rows: "pd.DataFrame") -> Columns:
    return _settings_of(rows) | {"n": _counts(rows["n"]), "Method": list(rows["method"])}


def _settings_of(rows: "pd.DataFrame") -> Columns:
    factors = {name: list(map(columns.level_text, rows[name])) for name in columns.factors_in(rows)}
    return {"Scenario": list(rows["scenario"])} | factors


def _measures(rows: "pd.DataFrame", *names: str) -> Columns:
    """These measures, under their own names."""
    return {columns.title_of(name): with_errors(rows, name) for name in names}


def _counts(values: Iterable[int]) -> list[str]:
    return [f"{count:,}" for count in values]


def _by_scenario(table: TextTable) -> str:
    """The table as text, with each scenario over its rows. As a column it would be too wide."""
    rest = TextTable(table.header[1:], [row[1:] for row in table.rows], table.labels - 1)
    header, *rows = table_lines(rest)
    lines = [header]
    for k, (scenario, *_) in enumerate(table.rows):
        if k == 0 or scenario != table.rows[k - 1][0]:
            lines.append(for_terminal(scenario))
        lines.append(rows[k])
    return "\n".join(lines)


def _without_repeats(table: TextTable) -> TextTable:
    """The table with each scenario, level and sample size named only in its first row."""
    shared = table.header.index("n") + 1 if "n" in table.header else 1
    rows = []
    for _, (first, *others) in groupby(table.rows, lambda row: row[:shared]):
        rows += [first, *([""] * shared + list(row[shared:]) for row in others)]
    return attrs.evolve(table, rows=rows)


def _messages(result: StudyResult, title: str, column: str) -> Block:
    """The commonest errors or warnings. The block is empty if there are none."""
    rows = [(f"{count:,}", text) for text, count in commonest(result, column, _MESSAGES_SHOWN)]
    note = "The commonest kinds, with an example of each. replicates.csv has them all."
    return Block(title, [note, TextTable(("Analyses", "Example"), rows, 2)] if rows else [])


def _settings(label: str, design: Manifest) -> Block:
    """A scenario's definition, and every setting of each method on it."""
    rows = [
        ("" if k else method, key, value)
        for method, settings in design["methods"].items()
        for k, (key, value) in enumerate(settings.items())
    ]
    return Block(label, [design["definition"], TextTable((), rows, 3)])

"""The summary as cells of text, for the terminal and the page."""

from collections import Counter

import pandas as pd

from causaldose.report.safe import for_terminal
from causaldose.study.result import StudyResult

LABEL_COLUMNS = ("Scenario", "Method")


def summary_cells(result: StudyResult) -> dict[str, list[str]]:
    """Each column that has something to show, with Monte Carlo errors in brackets."""
    table = result.summary

    def estimates(name: str, digits: str, measure: str | None = None) -> list[str]:
        values = table[name]
        if measure is not None:
            values = values.where(table["measure"].fillna("") == measure)
        return [
            "" if pd.isna(x) else f"{x:{digits}}" + ("" if pd.isna(se) else f" ({se:{digits}})")
            for x, se in zip(values, table[f"{name}_se"], strict=True)
        ]

    def counts(name: str) -> list[str]:
        return [f"{count:,}" for count in table[name]]

    columns = {
        "Scenario": list(table["scenario"]),
        "n": counts("n"),
        "Method": list(table["method"]),
        "Replicates": counts("replicates"),
        "Size": estimates("rejection_rate", ".3f", "size"),
        "Power": estimates("rejection_rate", ".3f", "power"),
        "Coverage": estimates("coverage", ".3f"),
        "Width": estimates("width", ".3f" if table["width"].min() >= 0.05 else ".2e"),
        "Empty": counts("empty_bands") if table["empty_bands"].any() else [],
        "Seconds": estimates("seconds", ".3f"),
        "Failed": counts("failures"),
    }
    return {name: cells for name, cells in columns.items() if any(cells)}


def summary_text(result: StudyResult) -> str:
    """A table for each scenario, whose name would otherwise make every line too long."""
    columns = summary_cells(result)
    scenarios, padded = columns.pop("Scenario"), []
    for name, cells in columns.items():
        texts = [name, *map(for_terminal, cells)]
        width, pad = max(map(len, texts)), str.ljust if name in LABEL_COLUMNS else str.rjust
        padded.append([pad(text, width) for text in texts])
    header, *rows = ("  " + "  ".join(cells) for cells in zip(*padded, strict=True))
    lines = [header]
    for k, row in enumerate(rows):
        if k == 0 or scenarios[k] != scenarios[k - 1]:
            lines.append(for_terminal(scenarios[k]))
        lines.append(row)
    return "\n".join([*lines, "Monte Carlo standard errors are in brackets."])


def commonest(result: StudyResult, column: str, limit: int) -> list[tuple[str, int]]:
    """The commonest errors or warnings, each as an example and a count. Numbers may differ."""
    messages = result.replicates[column].dropna()
    shapes = messages.str.replace(r"\d[\d.,]*", "#", regex=True)
    examples = dict(zip(shapes, messages, strict=True))
    return [(examples[shape], count) for shape, count in Counter(shapes).most_common(limit)]

"""The files for people that a run writes beside its store."""

from pathlib import Path
from typing import TYPE_CHECKING

from causaldose.core.files import write_atomically
from causaldose.report.safe import for_csv
from causaldose.study.manifest import Manifest
from causaldose.study.result import StudyResult

if TYPE_CHECKING:
    import pandas as pd

PAGE = "report.html"
_FIGURES = tuple(
    f"{name}{sheet}.png"
    for name in ("pvalues-null", "pvalues-alternative", "bands")
    for sheet in ("", "-[0-9]", "-[0-9][0-9]")
)
PATTERNS = ("replicates.csv", "summary.csv", "bands.csv", PAGE, *_FIGURES)


def write_outputs(result: StudyResult, manifest: Manifest) -> None:
    """Write the tables, then the figures and the page."""
    from causaldose.study.figures import draw_figures
    from causaldose.study.page import render_page

    folder = result.folder
    _write_csv(folder / "replicates.csv", result.replicates)
    _write_csv(folder / "summary.csv", result.summary, "%.6g")
    _write_csv(folder / "bands.csv", result.bands, "%.6g")
    figures = draw_figures(result)
    for figure in figures:
        write_atomically(folder / figure.name, figure.png)
    for path in [path for pattern in _FIGURES for path in folder.glob(pattern)]:
        if path.name not in {figure.name for figure in figures}:
            path.unlink()  # of an earlier run, so it would show other replicates
    write_atomically(folder / PAGE, render_page(result, manifest, figures))


def _write_csv(path: Path, table: "pd.DataFrame", digits: str | None = None) -> None:
    text = {
        name: table[name].map(for_csv, na_action="ignore")
        for name in table
        if table[name].dtype == "string"
    }
    content = table.assign(**text).to_csv(index=False, lineterminator="\n", float_format=digits)
    write_atomically(path, content)

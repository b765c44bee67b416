"""The files for people that a run writes beside its store."""

from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from causaldose.files import OutputKind, write_each
from causaldose.render import kinds
from causaldose.render.safe import for_csv
from causaldose.study.columns import CELL, COLUMNS
from causaldose.study.manifest import Manifest, scenario_factors
from causaldose.study.result import StudyResult
from causaldose.study.summary import summary_page

if TYPE_CHECKING:
    import pandas as pd

PAGE = "report.html"
_FIGURES = tuple(
    f"{name}{sheet}.png"
    for name in ("pvalues-null", "pvalues-alternative", "bands")
    for sheet in ("", "-[2-9]", "-[1-9][0-9]")
)
_TABLES = ("replicates.csv", "summary.csv", "bands.csv", "estimates.csv", "differences.csv")
PATTERNS = (*_TABLES, PAGE, *_FIGURES)


def check_outputs(folder: Path, manifest: Manifest) -> None:
    """Refuse a folder in which a run would replace or remove a file that may hold data."""
    for pattern in PATTERNS:
        for path in folder.glob(pattern):
            _kind(path, manifest).check(path)


def write_outputs(result: StudyResult, manifest: Manifest) -> None:
    """Write the tables, then the figures and the page. No failure stops the rest."""
    from causaldose.study.figures import draw_figures

    folder = result.folder
    figures = cache(partial(draw_figures, result, scenario_factors(manifest)))

    def write(name: str, content: str | bytes) -> None:
        _kind(Path(name), manifest).write(folder / name, content)

    def remove(path: Path) -> None:
        kinds.PLOT.check(path)
        path.unlink()

    def write_if_any(name: str, table: "pd.DataFrame") -> None:
        if len(table) or (folder / name).exists():
            write(name, _csv(table, "%.6g"))

    def write_figures() -> None:
        # Those of an earlier run would show other replicates, so each is replaced or removed.
        old = {p.name: partial(remove, p) for pattern in _FIGURES for p in folder.glob(pattern)}
        write_each(old | {each.name: partial(write, each.name, each.png) for each in figures()})

    write_each(
        {
            "the replicates": lambda: write("replicates.csv", _csv(result.replicates)),
            "the summary": lambda: write("summary.csv", _csv(result.summary, "%.6g")),
            "the bands": lambda: write("bands.csv", _csv(result.bands, "%.6g")),
            "the estimates": lambda: write_if_any("estimates.csv", result.estimates),
            "the differences": lambda: write_if_any("differences.csv", result.differences),
            "the figures": write_figures,
            "the page": lambda: write(PAGE, summary_page(result, manifest, figures())),
        }
    )


def _kind(path: Path, manifest: Manifest) -> OutputKind:
    is_table = kinds.has_columns(CELL, {*COLUMNS, *manifest["factors"]})
    table = OutputKind("table of a study", is_table)
    return {".csv": table, ".html": kinds.REPORT, ".png": kinds.PLOT}[path.suffix]


def _csv(table: "pd.DataFrame", digits: str | None = None) -> str:
    """The table, with its text made inert for a spreadsheet."""
    text = {x: table[x].map(for_csv, na_action="ignore") for x in table.select_dtypes("string")}
    return str(table.assign(**text).to_csv(index=False, lineterminator="\n", float_format=digits))

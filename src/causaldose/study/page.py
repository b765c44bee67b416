"""One self-contained web page of a study's results."""

import base64
from importlib import resources

from causaldose.report.html import templates
from causaldose.study.figures import Picture
from causaldose.study.manifest import Manifest
from causaldose.study.result import StudyResult
from causaldose.study.text import LABEL_COLUMNS, commonest, summary_cells

_MESSAGES_SHOWN = 10


def render_page(result: StudyResult, manifest: Manifest, figures: list[Picture]) -> str:
    """The summary, the figures, what went wrong, and the design."""
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    columns = summary_cells(result)
    return (
        templates()
        .from_string(template)
        .render(
            manifest=manifest,
            design=manifest["design"],
            complete=result.complete,
            finished=sorted(set(result.summary["replicates"])),
            failures=result.summary["failures"].sum(),
            levels=sorted(set(result.summary["level"].dropna())),
            names=list(columns),
            label_columns=LABEL_COLUMNS,
            rows=[
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            ],
            figures=[(f.caption, base64.b64encode(f.png).decode()) for f in figures],
            messages={
                "Failures": commonest(result, "errors", _MESSAGES_SHOWN),
                "Warnings": commonest(result, "warnings", _MESSAGES_SHOWN),
            },
        )
    )

"""`causaldose compare`."""

from typing import Annotated

import typer

from causaldose.api.comparison import run_each, shared_provenance
from causaldose.cli import reproduce, values
from causaldose.cli.method import (
    BootstrapFlag,
    EstimatorFlag,
    JsonFlag,
    NullFlag,
    ResamplesFlag,
    check_method,
)
from causaldose.cli.outputs import Outputs, prints_aside
from causaldose.cli.source import Source, flag, with_source
from causaldose.report import comparison, spreadsheet
from causaldose.report.blocks import as_text
from causaldose.report.document import document, dumps

_CLASSES = "By default adaptive,sobolev,indicator,monotone. May be repeated."


@with_source
def compare(
    *,
    context: typer.Context,
    source: Source,
    function_classes: Annotated[
        list[str] | None, flag("A,B", _CLASSES, "--function-classes", "--function-class")
    ] = None,
    json_path: JsonFlag = None,
    csv: Annotated[str | None, flag("PATH|-", "Write the table.", "--csv")] = None,
    null: NullFlag = "flat",
    estimator: EstimatorFlag = None,
    bootstrap: BootstrapFlag = None,
    n_resamples: ResamplesFlag = None,
) -> None:
    """Test the same data under several function classes."""
    outputs = Outputs.checked(source.file, {"--json": json_path, "--csv": csv})
    classes = values.components(function_classes) if function_classes else None
    with prints_aside():
        check_method(null, classes or (), estimator, bootstrap, n_resamples)
        fit = source.fit()
        tests = run_each(
            fit,
            classes,
            null=null,
            estimator=estimator,
            bootstrap=bootstrap,
            n_resamples=n_resamples,
        )
    shared = shared_provenance(tests)
    body = {
        "tests": comparison.rows(tests),
        "caution": comparison.CAUTION,
        "command": reproduce.command(context, fit.seed),
    }
    outputs.deliver(
        as_text(comparison.sections(tests, shared)),
        {
            "--json": lambda: dumps(document(body, shared)),
            "--csv": lambda: spreadsheet.of_comparison(tests),
        },
    )

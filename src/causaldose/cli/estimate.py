"""`causaldose estimate`."""

from typing import Annotated

import attrs
import typer

from causaldose.api import spreadsheet
from causaldose.api.estimate import run_estimate
from causaldose.cli import flags
from causaldose.cli.console import prints_aside
from causaldose.cli.flags import flag
from causaldose.cli.outputs import Maker, Outputs, repeating_command
from causaldose.cli.source import EstimandSource, with_source
from causaldose.core.interfaces import Plan
from causaldose.core.sample import DataRecord, Sample
from causaldose.data.roles import estimand_roles
from causaldose.questions.estimate import as_estimand, page
from causaldose.render import canvas, words
from causaldose.render.export import dumps
from causaldose.render.result import shown_as


@with_source
def estimate(
    *,
    context: typer.Context,
    source: EstimandSource,
    estimand: Annotated[
        str, flag("NAME", 'Such as slope, "shift(add=-5)" or a plugin\'s.', "--estimand")
    ],
    level: flags.LevelFlag = 0.95,
    by: flags.ByFlag = None,
    json_path: flags.JsonFlag = None,
    report: flags.ReportFlag = None,
    plot: Annotated[
        str | None, flag("PATH", "Draw the estimates, as .png, .svg or .pdf.", "--plot")
    ] = None,
    estimates_csv: Annotated[str | None, flag("PATH|-", "Write the table of estimates.")] = None,
    methods: flags.MethodsFlag = None,
    table: Annotated[
        str | None, flag("PATH|-", "Write a paper's table, as .md or .tex.", "--table")
    ] = None,
    per: flags.PerFlag = None,
    xlabel: Annotated[str | None, flag("TEXT", "What to call the dose.")] = None,
    ylabel: Annotated[str | None, flag("TEXT", "What to call the outcome.")] = None,
) -> None:
    """Estimate one estimand, without fitting the curve."""
    paths = {"--json": json_path, "--plot": plot, "--report": report, "--methods": methods}
    outputs = Outputs.checked(
        source.file, paths | {"--table": table, "--estimates-csv": estimates_csv}
    )
    canvas.check_journal_options(None, xlabel=xlabel, ylabel=ylabel)

    def check(plan: Plan, sample: Sample, data: DataRecord) -> None:
        if per is not None:
            words.measured_per(data, per)

    with prints_aside():
        asked, _ = as_estimand(estimand)
        arguments = source.arguments(estimand_roles(asked))
        found = run_estimate(*arguments, estimand, level=level, by=by, check=check)
    settings = found.provenance.settings
    settings = settings | {"command": repeating_command(context, settings["seed"])}
    found = attrs.evolve(found, provenance=attrs.evolve(found.provenance, settings=settings))
    shown = shown_as(found, per, xlabel=xlabel, ylabel=ylabel)
    makers: dict[str, Maker] = {
        "--json": lambda: dumps(found.to_dict()),
        "--estimates-csv": lambda: spreadsheet.estimates_csv(found),
        "--plot": lambda: canvas.render(shown.plot, outputs.format_of("--plot")),
        "--report": lambda: page(found, per, xlabel, ylabel),
        "--methods": lambda: found.methods(xlabel=xlabel, ylabel=ylabel) + "\n",
        "--table": shown.to_latex if outputs.format_of("--table") == "tex" else shown.to_markdown,
    }
    outputs.deliver(shown.summary(), makers)

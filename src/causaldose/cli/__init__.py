"""The command line. Each command is a plain function in a module of its own."""

from typing import Annotated

import typer

import causaldose
from causaldose.cli.analyze import analyze
from causaldose.cli.compare import compare
from causaldose.cli.console import Commands, say
from causaldose.cli.estimate import estimate
from causaldose.cli.new_plugin import new_plugin
from causaldose.cli.plugins import plugins
from causaldose.cli.study import study

app = typer.Typer(
    cls=Commands,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"causaldose {causaldose.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Tests and simultaneous confidence bands for causal dose-response curves."""


app.command()(analyze)
app.command()(estimate)
app.command()(compare)
app.command()(study)
app.command()(plugins)
app.command()(new_plugin)


def main() -> None:
    """Run the command line."""
    app(prog_name="causaldose")

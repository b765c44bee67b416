"""`causaldose study`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from causaldose.cli.console import orderly_stop, say
from causaldose.cli.flags import flag, number_or_word
from causaldose.errors import OptionError
from causaldose.files import UnwrittenError

if TYPE_CHECKING:
    from causaldose.cli.outputs import Outputs
    from causaldose.study import StudyResult


def study(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="STUDY.toml", help="The study file, or a folder of results to summarize."
        ),
    ],
    output: Annotated[
        Path | None, flag("FOLDER", "For the results.  [default: STUDY-results]")
    ] = None,
    jobs: Annotated[
        int | None, flag("N", "Worker processes; 1 for none.  [default: every core]")
    ] = None,
    scheduler: Annotated[str | None, flag("ADDRESS", "Run on this Dask scheduler.")] = None,
    replicates: Annotated[int | None, flag("N", "Instead of the file's count.")] = None,
    max_minutes: Annotated[
        float | None, flag("M", "Stop after this long, and summarize what is finished.")
    ] = None,
    figure: Annotated[str | None, flag("PATH", "Draw a figure, as .png, .svg or .pdf.")] = None,
    table: Annotated[
        str | None, flag("PATH|-", "Write the study's tables, as .md or .tex.")
    ] = None,
    measure: Annotated[
        str | None, flag("NAME", "What the figure and tables show, such as power or coverage.")
    ] = None,
    against: Annotated[str | None, flag("FACTOR|n", "What the figure's axis shows.")] = None,
    xlabel: Annotated[str | None, flag("TEXT", "The label of that axis.")] = None,
    width: Annotated[str | None, flag("single|double|X", "The figure's, in inches.")] = None,
) -> None:
    """Run a simulation study, resume it, or summarize its folder."""
    from causaldose.cli.outputs import Outputs
    from causaldose.study import load_study, run_study
    from causaldose.study.outputs import PAGE
    from causaldose.study.run import output_folder
    from causaldose.study.spec import figure_options, read_study

    outputs = Outputs.checked(str(file), {"--figure": figure, "--table": table})
    size = None if width is None else number_or_word(width)
    given = {"measure": measure, "against": against, "xlabel": xlabel, "width": size}
    style = {name: value for name, value in given.items() if value is not None}
    for name in style:
        if figure is None and (name != "measure" or table is None):
            raise OptionError(f"--{name} has no effect without --figure. Add that, or drop it.")
    if file.is_dir():
        if any(value is not None for value in (output, jobs, scheduler, replicates, max_minutes)):
            raise OptionError(
                f"{file} is a folder, which is only summarized. Drop the options, or give the "
                "study file."
            )
        result = load_study(file)
        _show(result, outputs, style, "The study is not complete. Run its file to resume.")
        return
    figure_options(style, list(read_study(file).factors))  # before hours of work, and not after
    unwritten = None
    try:
        with orderly_stop("Stopped. Run the study again to resume."):
            result = run_study(
                file,
                output=output,
                replicates=replicates,
                n_jobs=jobs,
                scheduler=scheduler,
                max_minutes=max_minutes,
            )
    except UnwrittenError as error:
        result, unwritten = load_study(output_folder(file, output)), error
    _show(result, outputs, style, "The time ran out. Run the study again to resume.")
    if unwritten is not None:
        raise unwritten
    say(f"The page is {result.folder / PAGE}, with the tables and figures beside it.", err=True)


def _show(
    result: "StudyResult", outputs: "Outputs", style: dict[str, Any], if_incomplete: str
) -> None:
    from causaldose.render import canvas, markup
    from causaldose.study import paper
    from causaldose.study.summary import commonest, summary_text

    def tables() -> str:
        layout = markup.latex if outputs.format_of("--table") == "tex" else markup.markdown
        shown = paper.measured(result.summary, result.estimates, style.get("measure"))
        return layout(paper.tables(shown, result.differences))

    def figure() -> bytes:
        return canvas.image(result.figure(**style), outputs.format_of("--figure"))

    outputs.deliver(summary_text(result), {"--figure": figure, "--table": tables})
    for message, count in commonest(result, "errors", 3):
        say(f"Failed in {count:,} of {len(result.replicates):,} analyses: {message}", err=True)
    if not result.complete:
        say(if_incomplete, err=True)

"""`causaldose analyze`."""

from typing import Annotated, Any

import attrs
import typer

from causaldose.api import page, spreadsheet
from causaldose.api.analyze import AnalysisOptions, AnalysisRequest, run_analysis
from causaldose.api.fit import Fit
from causaldose.cli import flags
from causaldose.cli.console import prints_aside
from causaldose.cli.flags import flag
from causaldose.cli.outputs import Maker, Outputs, repeating_command
from causaldose.cli.source import Source, with_source
from causaldose.core.interfaces import Plan
from causaldose.core.sample import DataRecord, Sample
from causaldose.errors import OptionError
from causaldose.questions.band import figure
from causaldose.questions.choices import Choices
from causaldose.render import canvas, words
from causaldose.render.export import dumps
from causaldose.render.result import shown_as


@with_source
def analyze(
    *,
    context: typer.Context,
    source: Source,
    json_path: flags.JsonFlag = None,
    report: flags.ReportFlag = None,
    plot: Annotated[
        str | None, flag("PATH", "Draw the band, as .png, .svg or .pdf.", "--plot")
    ] = None,
    csv: Annotated[str | None, flag("PATH|-", "Write the band's table.", "--csv")] = None,
    estimates_csv: Annotated[
        str | None, flag("PATH|-", "Write the table of the slope, shifts and other estimands.")
    ] = None,
    methods: flags.MethodsFlag = None,
    figure_path: Annotated[
        str | None, flag("PATH", "Draw a paper's figure, as .png, .svg or .pdf.", "--figure")
    ] = None,
    table: Annotated[
        str | None, flag("PATH|-", "Write a paper's tables, as .md or .tex.", "--table")
    ] = None,
    per: flags.PerFlag = None,
    xlabel: Annotated[
        str | None, flag("TEXT", "The dose's name and units, for all output.")
    ] = None,
    ylabel: Annotated[str | None, flag("TEXT", "The outcome's name and units.")] = None,
    xscale: Annotated[str, flag("NAME", "The dose's axis: linear (default) or log.")] = "linear",
    xlim: Annotated[str | None, flag("X,Y", "The ends of the dose's axis.")] = None,
    ylim: Annotated[str | None, flag("X,Y", "The ends of the outcome's axis.")] = None,
    width: Annotated[str | None, flag("single|double|X", "The figure's, in inches.")] = None,
    show: Annotated[
        str | None, flag("NAME", "The figure's band: curve, subgroups or additive.")
    ] = None,
    null: flags.NullFlag = "flat",
    by: flags.ByFlag = None,
    level: flags.LevelFlag = 0.95,
    at: Annotated[
        list[str] | None,
        flag("X,Y,Z", "The band's doses or their labels; by default all the range."),
    ] = None,
    target: Annotated[
        str,
        flag(
            "NAME", "centered (default), curve, slope, contrast, ratio, odds-ratio or hazard-ratio."
        ),
    ] = "centered",
    reference: Annotated[
        str | None, flag("X", "The dose that a contrast compares with, its label, or median.")
    ] = None,
    roughness: Annotated[
        str | None, flag("auto|plug-in|X", "How rough the curve may be; auto by default.")
    ] = None,
    span: Annotated[
        float | None, flag("X", "The central share of the doses that the band is for; all of them.")
    ] = None,
    method: Annotated[str | None, flag("NAME", "The test; supremum by default.")] = None,
    band_method: Annotated[str | None, flag("NAME", "The band, such as inversion.")] = None,
    function_class: Annotated[
        str | None, flag("NAME", 'Such as adaptive (default) or "sobolev(kappa=100)".')
    ] = None,
    estimator: flags.EstimatorFlag = None,
    bootstrap: flags.BootstrapFlag = None,
    n_resamples: flags.ResamplesFlag = None,
    average_slope: Annotated[
        bool, flags.switch("--average-slope", "Add the mean change for a unit of the dose.")
    ] = False,
    additive: Annotated[
        bool, flags.switch("--additive", "Add the band if the effect is the same for everyone.")
    ] = False,
    regression: Annotated[
        bool, flags.switch("--regression", "Add the conventional spline regression.")
    ] = False,
    by_dose: Annotated[
        bool,
        flags.switch("--by-dose", "Add counts, events, crude and adjusted means by dose group."),
    ] = False,
    dose_groups: Annotated[
        str | None,
        flag(
            "N|X,Y", "How many dose groups (5), or their cut points. Write a single one as '10,'."
        ),
    ] = None,
    covariates_by_dose: Annotated[
        bool, flags.switch("--covariates-by-dose", "Add a table of the covariates by dose group.")
    ] = False,
    target_dose: Annotated[
        list[str] | None,
        flag("OPTIONS", "Add the dose that reaches an effect, as in ratio=0.5,reference=0."),
    ] = None,
    best_dose: Annotated[
        str | None, flag("lowest|highest", "Add the dose at which the curve is so.")
    ] = None,
    shift: Annotated[
        list[str] | None,
        flag("RULE=X,Y", "Add a shift of every dose: add, multiply, at_most or at_least."),
    ] = None,
    estimands: Annotated[
        list[str] | None,
        flag("A,B", 'Add these, such as "shift(add=-5)".', "--estimands", "--estimand"),
    ] = None,
    sensitivity: Annotated[
        bool, flags.switch("--sensitivity", "Add how strong a hidden confounder would have to be.")
    ] = False,
    contrast: Annotated[
        list[str] | None,
        flag("X,Y", "The sensitivity of dose Y against X, not of the first estimand or the slope."),
    ] = None,
    benchmarks: Annotated[
        list[str] | None, flag("A,B|none", "The covariates to compare a confounder with.")
    ] = None,
    calibrate: Annotated[
        bool, flags.switch("--calibrate", "Rerun the test on simulated outcomes with no effect.")
    ] = False,
    n_replicates: Annotated[int | None, flag("N", "Simulations to calibrate on; 100.")] = None,
    sections: Annotated[
        list[str] | None,
        flag("A,B", "Add these sections, such as a plugin's.", "--sections", "--section"),
    ] = None,
) -> None:
    """Test for an effect of the dose, and bound its curve.

    --xlabel and --ylabel apply to all outputs but the JSON and CSV. If the data reject every curve
    within the roughness bound, the test is reported with a warning and no band. If one output
    cannot be written, the others still are.

    Each row of a CSV file also names the outcome and the exposure, and counts the rows left out.
    With --by it has a column 'subgroup', which is 'all' for the whole sample. An infinite limit is
    written as inf, and a cell that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    paths = {"--json": json_path, "--csv": csv, "--plot": plot, "--report": report}
    paths |= {"--methods": methods, "--figure": figure_path, "--table": table}
    outputs = Outputs.checked(source.file, paths | {"--estimates-csv": estimates_csv})
    style = figure.FigureOptions(
        xlabel=xlabel,
        ylabel=ylabel,
        xscale=xscale,
        xlim=_numbers("--xlim", xlim),
        ylim=_numbers("--ylim", ylim),
        width=None if width is None else flags.number_or_word(width),
        show=show,
    )
    bound = None if roughness is None else flags.number_or_word(roughness)
    added = [flags.target_dose(text) for text in target_dose or ()]
    groups = _groups(dose_groups)
    if covariates_by_dose:
        added.insert(0, f"covariates-by-dose({groups!r})" if groups else "covariates-by-dose")
    if best_dose is not None:
        added.append(f"best-dose({best_dose!r})")
    options = AnalysisOptions(
        null=flags.checked_null(null),
        by=by,
        level=level,
        at=flags.items("--at", at) if at else None,
        target=target,
        reference=reference,
        choices=Choices(method, function_class, estimator, bootstrap, n_resamples, bound, span),
        band_method=band_method,
        average_slope=average_slope,
        additive=additive,
        regression=regression,
        estimands=[*map(flags.shift, shift or ()), *flags.components(estimands or ())],
        sections=[*added, *flags.components(sections or ())],
        by_dose=by_dose,
        dose_groups=None if covariates_by_dose and not by_dose else groups,
        sensitivity=sensitivity,
        contrast=flags.items("--contrast", contrast) if contrast else None,
        benchmarks=_benchmarks(benchmarks),
        calibrate=calibrate,
        n_replicates=n_replicates,
    )
    with prints_aside():
        # Refuse a mistyped flag now, not after a long fit.
        request = AnalysisRequest.checked(source.defaults(), options)
        if estimates_csv is not None and not (request.has_slope or request.estimands):
            raise OptionError(
                "--estimates-csv has nothing to write. Add --average-slope, --shift or --estimands."
            )

        def check(plan: Plan, sample: Sample, data: DataRecord) -> None:
            request.check(plan, sample, data)
            if per is not None:
                words.measured_per(data, per)

        fit = source.fit(check)
        analysis = run_analysis(fit, request, fit.seed, Fit(fit))
    analysis = attrs.evolve(analysis, command=repeating_command(context, fit.seed))
    shown = shown_as(analysis, per, xlabel=xlabel, ylabel=ylabel)
    is_latex = outputs.format_of("--table") == "tex"
    makers: dict[str, Maker] = {
        "--json": lambda: dumps(analysis.to_dict()),
        "--csv": lambda: spreadsheet.band_csv(analysis.band, fit.data, analysis.subgroups),
        "--estimates-csv": lambda: spreadsheet.estimates_csv(analysis),
        "--plot": lambda: canvas.render(shown.plot, outputs.format_of("--plot")),
        "--report": lambda: page.page(analysis, style, per),
        "--methods": lambda: analysis.methods(xlabel=xlabel, ylabel=ylabel) + "\n",
        "--figure": lambda: canvas.image(
            page.paper_figure(shown, style), outputs.format_of("--figure")
        ),
        "--table": shown.to_latex if is_latex else shown.to_markdown,
    }
    outputs.deliver(shown.summary(), makers)


def _numbers(name: str, text: str | None) -> list[Any] | None:
    """The items of a flag that lists numbers, if it was given."""
    return None if text is None else [*map(flags.number_or_word, flags.items(name, [text]))]


def _groups(text: str | None) -> Any:
    """A whole number on its own counts the groups. Anything else lists where they start."""
    return int(text) if text and text.strip().isdecimal() else _numbers("--dose-groups", text)


def _benchmarks(given: list[str] | None) -> list[str] | None:
    """The covariates' names. "none" asks for no benchmark, where None leaves the choice open."""
    names = flags.items("--benchmarks", given) if given else None
    return [] if names == ["none"] else names

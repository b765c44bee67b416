"""`causaldose analyze`."""

from pathlib import PurePath
from typing import Annotated, Any, get_args

import attrs
import typer

from causaldose.api.fit import check_roughness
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
from causaldose.core.errors import OptionError
from causaldose.core.options import check_choice, check_number
from causaldose.inference.band.targets import TargetName
from causaldose.report import canvas, html, spreadsheet
from causaldose.report.document import dumps


@with_source
def analyze(
    *,
    context: typer.Context,
    source: Source,
    json_path: JsonFlag = None,
    report: Annotated[
        str | None, flag("PATH", "Write one self-contained HTML page.", "--report")
    ] = None,
    plot: Annotated[
        str | None, flag("PATH", "Draw the band, as .png, .svg or .pdf.", "--plot")
    ] = None,
    csv: Annotated[str | None, flag("PATH|-", "Write the band's table.", "--csv")] = None,
    null: NullFlag = "flat",
    level: Annotated[float, flag("X", "The confidence level; 0.95 by default.")] = 0.95,
    at: Annotated[list[str] | None, flag("X,Y,Z", "The band's doses.")] = None,
    target: Annotated[
        str, flag("NAME", "centered (default), curve, contrast or slope.")
    ] = "centered",
    reference: Annotated[float | None, flag("X", "The dose that a contrast compares with.")] = None,
    roughness: Annotated[
        str | None, flag("auto|plug-in|X", "How rough the band lets the curve be.")
    ] = None,
    function_class: Annotated[
        str | None, flag("NAME", 'Such as adaptive (default) or "sobolev(kappa=100)".')
    ] = None,
    estimator: EstimatorFlag = None,
    bootstrap: BootstrapFlag = None,
    n_resamples: ResamplesFlag = None,
) -> None:
    """Test for an effect of the dose, and bound its curve."""
    outputs = Outputs.checked(
        source.file, {"--json": json_path, "--csv": csv, "--plot": plot, "--report": report}
    )
    image_format = "" if plot is None else _image_format(plot)
    options: dict[str, Any] = {
        "null": null,
        "level": check_number("--level", level, 0, 1, open_=True),
        "at": values.doses(at) if at else None,
        "target": _target(target, reference),
        "reference": reference,
        "roughness": None
        if roughness is None
        else check_roughness(values.number_or_word(roughness)),
        "function_class": function_class,
        "estimator": estimator,
        "bootstrap": bootstrap,
        "n_resamples": n_resamples,
    }
    with prints_aside():
        check_method(null, [function_class], estimator, bootstrap, n_resamples)
        fit = source.fit()
        analysis = attrs.evolve(
            fit.analyze(**options), command=reproduce.command(context, fit.seed)
        )
    outputs.deliver(
        analysis.summary(),
        {
            "--json": lambda: dumps(analysis.to_dict()),
            "--csv": lambda: spreadsheet.of_band(analysis.band, fit.data),
            "--plot": lambda: canvas.render(analysis.plot, image_format),
            "--report": lambda: html.page(analysis),
        },
    )


def _image_format(path: str) -> str:
    suffix = PurePath(path).suffix.casefold().removeprefix(".")
    if suffix not in canvas.FORMATS:
        raise OptionError(f"--plot {path!r} must end in .png, .svg or .pdf.")
    return suffix


def _target(target: str, reference: float | None) -> str:
    check_choice("--target", target, get_args(TargetName))
    if (target == "contrast") != (reference is not None):
        raise OptionError(
            "--target contrast and --reference, the dose to compare with, go together."
        )
    return target

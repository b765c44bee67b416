"""A whole analysis: what the command line prints, saves and reports."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, cast

import attrs

from causaldose.api import methods, outline, page
from causaldose.api.reproduce import inert_command
from causaldose.core.provenance import Provenance
from causaldose.errors import EmptyBandError, OptionError
from causaldose.files import expanded
from causaldose.questions.band import figure, painter
from causaldose.questions.band.result import Band
from causaldose.questions.calibration import Calibration
from causaldose.questions.diagnostics.result import Diagnostics
from causaldose.questions.dose_groups import DoseGroups
from causaldose.questions.effect_size import EffectSize
from causaldose.questions.estimate import AverageSlope, Estimate, SubgroupEstimates
from causaldose.questions.section import (
    Part,
    SectionResult,
)
from causaldose.questions.sensitivity.result import Sensitivity
from causaldose.questions.subgroups import SubgroupBands
from causaldose.questions.test import TestResult, numbers_of
from causaldose.render import canvas, export, kinds, paragraph
from causaldose.render.blocks import Block, Draw
from causaldose.render.markup import Captioned
from causaldose.render.result import Result, rows_of, shown_as, shown_per, tables_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# The built-in sections' keys in `sections`, with each one's result and its key in JSON.
BUILT_IN_PARTS: dict[str, tuple[type[Part], str]] = {
    "dose-groups": (DoseGroups, "dose_groups"),
    "sensitivity": (Sensitivity, "sensitivity"),
    "calibration": (Calibration, "calibration"),
}


@attrs.frozen(eq=False, kw_only=True)
class Analysis(Result):
    """A test, a band, an effect size and the diagnostics, from `Fit.analyze` or `load_result`.

    Its file holds no row of the data, and is small. Only the package builds one. Its frame is
    the band's, and raises `EmptyBandError` if there is no band. Its tables for a paper are those of
    the curves, the dose groups, the plugins' sections and the estimands.

    Its summary and report open with a headline. With a `reference`, that is the comparison at up
    to four doses in `at`, or at those of `contrast`. With a `reference` alone or the target
    "curve", it is the estimate at round doses near the 10th and 90th percentiles. Otherwise it is
    the curve's standard deviation. It mentions a turn or a jump only given evidence of an effect.

    Attributes
    ----------
    test : TestResult
        The test.
    pvalues : dict or None
        The p-values for any effect and for nonlinearity, under "flat" and "linear". It is None if
        another null was tested, or the recipe, the test's method or the doses allow only one.
    band : Band or None
        The band, or None if the confidence set is empty.
    no_band : str or None
        Why there is no band.
    effect_size : EffectSize
        The curve's standard deviation.
    diagnostics : Diagnostics
        Overlap, balance and the learners' losses.
    average_slope : AverageSlope or None
        The change in the mean outcome for a unit of the dose, if it was asked for.
    additive : Band or None
        The band under `Fit.additive`, if it was asked for. Its `details` have `additivity_pvalue`.
    regression : Band or None
        The band of the conventional spline regression, if it was asked for.
    contrast : Band or None
        The band at the two doses of `contrast`, if that was given.
    estimates : tuple
        An `Estimate` for each of `estimands`. With `by`, each is followed by its subgroups'.
    subgroups : SubgroupBands or None
        The band of each level of `by`, if that was given.
    sections : dict
        Each section's result. A plugin's is a `SectionResult`, under the label that it was asked
        for by. The built-in ones are under "dose-groups", "sensitivity" and "calibration".
    command : str or None
        The shell command that reproduces it, if it came from the command line.
    provenance : Provenance
        The data, settings, versions and warnings behind it. Its parts share this one.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> analysis = fit.analyze(sections=["dose-groups(4)"])
    >>> len(analysis.by_dose())
    4
    >>> print(analysis.summary().splitlines()[0])
    Effect of exposure on outcome
    """

    test: TestResult
    pvalues: dict[str, float] | None = None
    band: Band | None
    no_band: str | None = attrs.field(repr=False)
    effect_size: EffectSize
    diagnostics: Diagnostics
    average_slope: AverageSlope | None = None
    additive: Band | None = None
    regression: Band | None = None
    contrast: Band | None = None
    estimates: tuple[SubgroupEstimates | Estimate, ...] = ()
    subgroups: SubgroupBands | None = None
    sections: dict[str, Part] = attrs.field(factory=dict)
    command: str | None = attrs.field(default=None, repr=False, converter=inert_command)
    provenance: Provenance = attrs.field(repr=False)

    @property
    def sensitivity(self) -> Sensitivity | None:
        """How strong a confounder must be to explain the effect away, if it was asked for."""
        return cast("Sensitivity | None", self.sections.get("sensitivity"))

    @property
    def calibration(self) -> Calibration | None:
        """The test's rejection rate on outcomes with no effect, if it was asked for."""
        return cast("Calibration | None", self.sections.get("calibration"))

    @property
    def dose_groups(self) -> DoseGroups | None:
        """What `by_dose` shows, if it was asked for."""
        return cast("DoseGroups | None", self.sections.get("dose-groups"))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the band, or any subgroups' bands, or why there is none, on `ax` or a new figure."""
        if self.subgroups is not None:
            return self.subgroups.plot(ax)
        if self.band is None:
            return painter.absent(str(self.no_band), self.provenance.data, ax)
        return painter.plot(self.band, ax, regression=self.regression)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as `save` and `causaldose analyze --json` write it."""
        body = export.fields_of(self)
        body["test"] = {**numbers_of(self.test), "null_distribution": self.test.null_distribution}
        body["sections"] = {k: x for k, x in self.sections.items() if k not in BUILT_IN_PARTS}
        body |= {name: self.sections.get(key) for key, (_, name) in BUILT_IN_PARTS.items()}
        return export.document(body, self.provenance)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON that `load_result` reopens.

        An earlier result is replaced. Any other file that is not empty raises `OptionError`.
        """
        kinds.RESULT.write(expanded(path), export.dumps(self.to_dict()))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        xlabel: str | None = None,
        ylabel: str | None = None,
        xscale: Literal["linear", "log"] = "linear",
        xlim: Sequence[float] | None = None,
        ylim: Sequence[float] | None = None,
        per: float | None = None,
    ) -> None:
        """Write one self-contained HTML page: findings, plots, diagnostics and assumptions.

        It opens with the answer, the figure and what to worry about. The options are those of
        `figure`, and the text uses the labels too. An earlier report is replaced. Any other file
        that is not empty raises `OptionError`.
        """
        style = figure.FigureOptions(
            xlabel=xlabel, ylabel=ylabel, xscale=xscale, xlim=xlim, ylim=ylim
        )
        kinds.REPORT.write(expanded(path), page.page(self, style, per))

    def by_dose(self, *, per: float | None = None) -> "pd.DataFrame":
        """The frame of `Fit.by_dose`, for an analysis that was made with `by_dose=True`."""
        if self.dose_groups is None:
            raise OptionError(
                "This analysis has no dose groups. Call fit.by_dose(), or set by_dose=True."
            )
        return self.dose_groups.to_frame(per=per)

    def methods(self, *, xlabel: str | None = None, ylabel: str | None = None) -> str:
        """A paper's paragraph on what ran, and then its references, one a line.

        `xlabel` and `ylabel` are the names and units of the dose and of the outcome, such as
        "body mass index (kg/m²)". They take the place of the columns' names. A `ylabel` such as
        "Risk of death" or "Stays per 1,000 years" names what the curve measures instead. For a
        risk or a rate, a comparison such as "Odds ratio" is not used.

        Only the learners that had weight are named. For a result saved by release 0.1.0 or 0.2.0,
        the paragraph can only name the components.

        It counts "participants" in a survey, a case-control sample, a time to event, or data with
        a covariate named for age or sex. It counts "observations" otherwise, and wherever a person
        may have several rows.
        """
        return paragraph.as_text(*methods.parts(shown_as(self, xlabel=xlabel, ylabel=ylabel)))

    def figure(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        xlabel: str | None = None,
        ylabel: str | None = None,
        xscale: Literal["linear", "log"] = "linear",
        xlim: Sequence[float] | None = None,
        ylim: Sequence[float] | None = None,
        width: float | Literal["single", "double"] | None = None,
        show: Literal["curve", "subgroups", "additive"] | None = None,
        per: float | None = None,
    ) -> "Figure":
        """The figure for a paper: the curve in its band, over a histogram of the doses.

        Its `get_label()` is a caption. Its text has 7 and 8 points, and it ignores your Matplotlib
        style, except that fonts set there supply any letters that its own lacks. A bar that would
        dwarf the rest, as at a dose of 0, is cut and labelled with its count.

        Parameters
        ----------
        path
            Where to save it too: an .svg with editable text, a .pdf with TrueType fonts, or a .png
            at 600 dpi.
        xlabel, ylabel
            Plain text. By default the dose's name, and what the band measures. A `ylabel` in lower
            case names the outcome within that label, as it does in `methods`: "weight (kg)" gives
            "Mean weight (kg)". Any other is the whole label, as is a comparison ("odds ratio").
        xscale
            The dose's axis, which is always in its own units. On a log axis, a dose of 0 stands to
            the left of a break.
        xlim, ylim
            The ends of the axes. By default only a sparse tail is cut off.
        width
            "single" for 85 mm, "double" for 174 mm, or inches. By default "single" for one panel.
        show
            Which band to draw. By default any subgroups', in a panel each, and else the curve.
        per
            Such as 1000, for a rate or a risk per 1,000.
        """
        style = figure.FigureOptions(
            xlabel=xlabel,
            ylabel=ylabel,
            xscale=xscale,
            xlim=xlim,
            ylim=ylim,
            width=width,
            show=show,
        )
        drawn = page.paper_figure(shown_as(self, per, xlabel=xlabel, ylabel=ylabel), style)
        if path is not None:
            file = expanded(path)
            suffix = file.suffix.casefold().removeprefix(".")
            if suffix not in canvas.FORMATS:
                raise OptionError(
                    f"The figure's path {str(file)!r} must end in .png, .svg or .pdf."
                )
            kinds.PLOT.write(file, canvas.image(drawn, suffix))
        return drawn

    def _rows(self) -> export.Rows:
        if self.band is None:
            raise EmptyBandError(self.no_band)
        return rows_of(self.band)

    def _tables(self) -> list[Captioned]:
        found = outline.tables(self)
        for part in (self.average_slope, *self.estimates):
            if part is not None:
                found += tables_of(part)
        if not found:
            raise EmptyBandError(self.no_band)
        return found

    def _scaled(self, per: float) -> dict[str, Any]:
        parts = {
            k: shown_per(x, per) for k, x in export.fields_of(self).items() if isinstance(x, Result)
        }
        return parts | {
            "estimates": tuple(shown_per(x, per) for x in self.estimates),
            "sections": {key: shown_per(part, per) for key, part in self.sections.items()},
        }

    def _picture(self) -> Draw:
        return self.plot

    def _blocks(self) -> list[Block]:
        return outline.summary(self)


def keyed(parts: Sequence[tuple[str, Part]]) -> dict[str, Part]:
    """Labelled results as `Analysis.sections`: the built-in ones first, and then the plugins'."""
    built_in = {
        key: part
        for key, (kind, _) in BUILT_IN_PARTS.items()
        for _, part in parts
        if isinstance(part, kind)
    }
    return built_in | {label: part for label, part in parts if isinstance(part, SectionResult)}

"""How far an unmeasured confounder could move an estimate: the bounds, their words and their plot.

A confounder that explains a share y of the residual outcome, and d of the variance of the
estimate's true weights, biases it by at most `scale` sqrt(y d / (1 - d)).
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np

from causaldose.core.provenance import Provenance, declares, described
from causaldose.options import check_number
from causaldose.questions.band import terms
from causaldose.questions.section import Addition, Part
from causaldose.questions.sensitivity.e_values import MEANING, REFERENCE, EValue, told
from causaldose.questions.test import TestResult
from causaldose.render import context, export, words
from causaldose.render.blocks import Block, TextTable
from causaldose.render.canvas import BLUE, GRAY, INK, ORANGE, axes, label, legend
from causaldose.render.export import plain
from causaldose.render.markup import Captioned, one_row
from causaldose.render.result import shown_per
from causaldose.render.safe import for_plot

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


_REFERENCE = (
    "Chernozhukov V, Cinelli C, Newey W, Sharma A, Syrgkanis V (2022). Long story short: omitted "
    "variable bias in causal machine learning. NBER Working Paper 30302."
)
_NAMED = 4  # benchmarks on the plot; more names would overlap near the origin
_STEPS = 121


@attrs.frozen(kw_only=True)
class Bounds:
    """Where the effect could lie under a confounder, from `Sensitivity.bounds`.

    It unpacks as `lower, upper`.

    Attributes
    ----------
    lower, upper : float
        The estimate, less and plus the largest bias.
    lower_limit, upper_limit : float
        A one-sided confidence limit for each.
    """

    lower: float
    upper: float
    lower_limit: float
    upper_limit: float

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))


@attrs.frozen(kw_only=True)
class Benchmark:
    """What a covariate adds to the two shares, and the estimate of a fit without it."""

    covariate: str
    outcome_share: float
    dose_share: float
    estimate_without: float


@attrs.frozen(eq=False, kw_only=True)
class Bias:
    """An estimate, the scale of its bias, and their sampling errors."""

    estimate: float
    std_error: float
    scale: float = attrs.field(repr=False)
    scale_error: float = attrs.field(repr=False)
    covariance: float = attrs.field(repr=False)
    critical_value: float = attrs.field(repr=False)

    def bounds(self, *, outcome_share: float, dose_share: float) -> Bounds:
        """The effects that a confounder of this strength could hide.

        Parameters
        ----------
        outcome_share
            The share of the outcome's residual variance that it explains, from 0 to 1.
        dose_share
            For the slope, the share of the dose's residual variance that it explains. For a
            contrast, the share of the true weights' variance that is owed to it. Below 1.
        """
        y = check_number("outcome_share", outcome_share, 0, 1)
        d = check_number("dose_share", dose_share, 0, 1)
        if d == 1:
            check_number("dose_share", d, 0, 1, open_=True)
        return _bounds(self, math.sqrt(y * d / (1 - d)))


def robustness(bias: Bias) -> tuple[float, float]:
    """The equal shares at which the bound, and its confidence limit, reach 0."""
    from scipy.optimize import brentq

    def margin(strength: float) -> float:
        found = _bounds(bias, strength)
        return found.lower_limit if bias.estimate > 0 else -found.upper_limit

    def share(strength: float) -> float:
        """The r that solves r / sqrt(1 - r) = strength."""
        return strength * 2 / (math.sqrt(strength**2 + 4) + strength)

    most = abs(bias.estimate) / bias.scale
    for_limit = brentq(margin, 0, 2 * most) if margin(0) > 0 else 0.0
    return share(most), share(for_limit)


def _bounds(bias: Bias, strength: float) -> Bounds:
    """`strength` is sqrt(y d / (1 - d)). Each limit counts the error of the bias's scale too."""
    most, both = strength * bias.scale, bias.std_error**2 + (strength * bias.scale_error) ** 2
    below, above = (
        bias.critical_value * math.sqrt(max(both + side * 2 * strength * bias.covariance, 0))
        for side in (-1, 1)
    )
    lower, upper = bias.estimate - most, bias.estimate + most
    return Bounds(lower=lower, upper=upper, lower_limit=lower - below, upper_limit=upper + above)


@attrs.frozen(eq=False, kw_only=True)
class Sensitivity(Bias, Part):
    """How far an unmeasured confounder could move an estimate, from `Fit.sensitivity`.

    Attributes
    ----------
    target : str
        "slope", "contrast" or "estimand".
    description : str or None
        An estimand's own words for itself.
    contrast : tuple or None
        The reference dose, and the dose that is compared with it.
    estimate, std_error : float
        The estimate without a confounder, and its standard error.
    robustness_value : float
        The share of both the outcome and the dose that a confounder must explain to bring the
        estimate to 0.
    robustness_value_interval : float
        The same for the estimate's one-sided confidence limit, or 0 if that already reaches 0.
    benchmarks : tuple
        For each covariate that was left out in turn: `covariate`; the `outcome_share` and
        `dose_share` of a confounder as strong as it is, at most 1; and `estimate_without`.
    e_values : tuple
        For a ratio of risks or rates between two doses: the `reference`, the `dose`, the `ratio`,
        its two-sided `lower` and `upper` limits, its `e_value`, and the `e_value_limit` of the
        limit nearer 1. It is empty unless a contrast or a ratio was asked for.
    level : float
        That of each one-sided limit.
    scale : float
        The bias is at most this times sqrt(outcome_share dose_share / (1 - dose_share)).
    provenance : Provenance
        The data, settings, versions and warnings behind the result.

    References
    ----------
    Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022). Long story short: omitted variable
    bias in causal machine learning. NBER Working Paper 30302.

    VanderWeele and Ding (2017). Sensitivity analysis in observational research: introducing the
    E-value. Annals of Internal Medicine 167, 268-274.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> found = fit.sensitivity(benchmarks=[])
    >>> found.bounds(outcome_share=0.1, dose_share=0.1).lower > 0
    True
    """

    _AMOUNTS = ("estimate", "std_error", "scale", "scale_error")

    target: Literal["slope", "contrast", "estimand"]
    description: str | None = attrs.field(default=None, repr=False)
    contrast: tuple[float, float] | None
    level: float
    robustness_value: float
    robustness_value_interval: float
    benchmarks: tuple[Benchmark, ...] = attrs.field(repr=False)
    e_values: tuple[EValue, ...] = ()
    provenance: Provenance = attrs.field(repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the bound's contours and the benchmarks, on `ax` or a new figure."""
        return _plot(self, ax)

    def to_frame(self, *, per: float | None = None) -> "pd.DataFrame":
        """One row a benchmark: covariate, outcome_share, dose_share, estimate_without."""
        rows, names = plain(shown_per(self, per).benchmarks), list(attrs.fields_dict(Benchmark))
        return export.to_frame(rows, self.provenance.data, names)

    def _blocks(self) -> list[Block]:
        needed, label = self.target == "contrast", None
        if self.target == "estimand":
            needed = not declares(self.provenance, "estimand", "needs no curve")
            label = described(self.provenance, "estimand")[0].label
        return context.around(self.provenance, _block(self), needs_curve=needed, estimand=label)

    def _tables(self) -> list[Captioned]:
        return [_robustness_table(self), *super()._tables()]

    def _scales(self) -> bool:
        in_units = declares(self.provenance, "estimand", "in outcome units")
        return in_units or self.target != "estimand"

    def _scaled(self, per: float) -> dict[str, Any]:
        like = [attrs.evolve(x, estimate_without=per * x.estimate_without) for x in self.benchmarks]
        changes = {"covariance": per**2 * self.covariance, "benchmarks": tuple(like)}
        return super()._scaled(per) | changes

    def _addition(self, test: TestResult) -> Addition:
        said = (
            "Sensitivity to unmeasured confounding was assessed with bounds on omitted-variable "
            f"bias (Chernozhukov et al. 2022), for {_target(self)}."
        )
        if not self.e_values:
            return Addition(_block(self), "checks", (said, _REFERENCE))
        what = terms.comparison_name("ratio", self.provenance.data)
        said += f" E-values were computed for the {what} (VanderWeele and Ding 2017)."
        return Addition(_block(self), "checks", (said, _REFERENCE, REFERENCE), in_tables=True)


def worry(found: Sensitivity | None) -> str:
    """What the opening of a report says of unmeasured confounding."""
    if found is None:
        return "Unmeasured confounding was not assessed."
    if not found.robustness_value_interval:
        return "Unmeasured confounding could hide an effect, as well as make one."
    return (
        f"An unmeasured confounder that explains {found.robustness_value:.1%} of what is left "
        f"unexplained could explain away {_target(found)}."
    )


def _block(found: Sensitivity) -> Block:
    """The robustness values, and how the covariates compare."""
    estimate = words.number(found.estimate)
    limit = f"its one-sided {words.percent(found.level)} confidence limit"
    parts: list[str | TextTable] = [
        f"To bring {_target(found)} from {estimate} to 0, an unmeasured confounder must "
        f"explain at least {found.robustness_value:.1%} of what the fit leaves unexplained, both "
        f"in the outcome and in {_dose_side(found)}, or more of one and less of the other.",
        f"To bring {limit} to 0 takes {found.robustness_value_interval:.1%}."
        if found.robustness_value_interval
        else f"Even without a confounder, {limit} reaches 0.",
    ]
    if found.contrast is not None:
        parts.append(
            "This estimate rests on the default spline. A band by another method, estimator or "
            "roughness has an estimate of its own."
        )
    if found.benchmarks:
        rows = [
            [x.covariate, f"{x.outcome_share:.1%}", f"{x.dose_share:.1%}", _range(found, x)]
            for x in found.benchmarks
        ]
        header = ["as strong as", "outcome share", "dose share", "estimate could be"]
        said, caption = _comparison(found), "Confounders as strong as each covariate"
        parts += [
            *said,
            TextTable(header, rows, folded="Each covariate", caption=caption, note=said[0]),
        ]
    elif found.provenance.data.covariates:
        parts.append("No covariate was benchmarked. Name some in benchmarks (--benchmarks).")
    if found.e_values:
        sentence, table = told(found.e_values, found.level, found.provenance.data)
        parts[0] = f"{sentence} {parts[0]}"
        parts += [MEANING, table]
    return Block("Could an unmeasured confounder explain it?", parts, found.plot)


def _robustness_table(found: Sensitivity) -> Captioned:
    """The robustness values."""
    limit = f"for the one-sided {words.percent(found.level)} limit"
    cells = {
        "estimate": words.number(found.estimate),
        "robustness value": f"{found.robustness_value:.1%}",
        limit: f"{found.robustness_value_interval:.1%}",
    }
    caption = f"Sensitivity to unmeasured confounding of {_target(found)}"
    return one_row(caption, cells, found.provenance.data, str(_block(found).parts[0]))


def _target(found: Sensitivity) -> str:
    """What was bounded, as a phrase such as "the average slope"."""
    if found.description is not None:
        return words.filled(found.description, found.provenance.data)
    if found.contrast is None:
        return "the average slope"
    reference, dose = (words.quoted_dose(found.provenance.data, x) for x in found.contrast)
    return f"the effect of dose {dose} against {reference}"


def _dose_side(found: Sensitivity) -> str:
    return "the dose" if found.target == "slope" else "the dose's weights"


def _comparison(found: Sensitivity) -> list[str]:
    """Which covariates are strong enough to move the estimate to 0, or only its limit."""
    enough, nearly = [], []
    for like in found.benchmarks:
        bounds = _bounds_like(found, like)
        if bounds is None or bounds.lower <= 0 <= bounds.upper:
            enough.append(like.covariate)
        elif bounds.lower_limit <= 0 <= bounds.upper_limit:
            nearly.append(like.covariate)
    said = [
        f"A confounder as strong as {' or '.join(enough)} could bring the estimate to 0."
        if enough
        else "A confounder as strong as any one benchmarked covariate could not bring the "
        "estimate to 0."
    ]
    if nearly and found.robustness_value_interval:
        said.append(f"One as strong as {' or '.join(nearly)} could bring the limit to 0.")
    return said


def _bounds_like(found: Sensitivity, like: Benchmark) -> Bounds | None:
    """None where a confounder so strong could hide any effect."""
    if like.dose_share == 1:
        return None
    return found.bounds(outcome_share=like.outcome_share, dose_share=like.dose_share)


def _range(found: Sensitivity, like: Benchmark) -> str:
    bounds = _bounds_like(found, like)
    if bounds is None:
        return "anything"
    return " to ".join(words.aligned(list(bounds), max(abs(found.estimate), found.std_error)))


def _plot(found: Sensitivity, ax: "Axes | None") -> "Axes":
    """Contours of the bound nearer to 0, over the confounder's two shares."""
    ax, value = axes(ax), found.robustness_value
    marks = [x for x in found.benchmarks if x.dose_share < 1]
    ends = [
        min(max(2.5 * value, 0.01, *(1.2 * getattr(x, name) for x in marks)), most)
        for name, most in (("dose_share", 0.99), ("outcome_share", 1.0))
    ]
    # Closer together near 0, where the contours bend most.
    d, y = np.meshgrid(*(end * np.linspace(0, 1, _STEPS) ** 2 for end in ends))
    strength, side = np.sqrt(y * d / (1 - d)), 1 if found.estimate > 0 else -1
    bound = found.estimate - side * strength * found.scale
    others = ax.contour(
        d, y, bound, levels=_levels(bound), colors=GRAY, linewidths=0.8, linestyles="-"
    )
    ax.clabel(others, fontsize="x-small", colors=INK, fmt=words.number)
    zeros: list[tuple[float, str, Any]] = [
        (value, "The estimate reaches 0", "-"),
        (found.robustness_value_interval, f"Its {words.percent(found.level)} limit does", "--"),
    ]
    along = ends[0] * np.linspace(0, 1, _STEPS)[1:] ** 2
    for share, name, style in zeros:
        if 0 < share < 1:
            height = share**2 / (1 - share) * (1 - along) / along
            kept = height <= ends[1]
            ax.plot(along[kept], height[kept], color=ORANGE, linestyle=style, label=name)
    if marks:
        places = [(x.dose_share, x.outcome_share) for x in marks]
        ax.plot(*zip(*places, strict=True), "D", color=BLUE, clip_on=False, label="Covariates")
    above = legend(ax) if ax.get_legend_handles_labels()[1] else 0
    ax.set(xlim=(0, ends[0]), ylim=(0, ends[1] / (1 - above)))
    _name_benchmarks(ax, marks, ends)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    note = (
        "Each line is the estimate after the largest bias toward 0. Shares are of what the fit "
        "leaves unexplained."
    )
    if beyond := [x.covariate for x in found.benchmarks if x.dose_share == 1]:
        note = f"Off the plot, and strong enough to hide any effect: {', '.join(beyond)}. {note}"
    what = words.capitalized(_target(found))
    return label(
        ax,
        found.provenance.data,
        title=f"{what}, {words.number(found.estimate)}, under a hidden confounder",
        x=f"Share of {_dose_side(found)} that the confounder explains",
        y="Share of the outcome that it explains",
        note=note,
    )


def _levels(bound: np.ndarray) -> list[float]:
    """Round values at which to draw contours, other than 0."""
    from matplotlib.ticker import MaxNLocator

    ticks = np.asarray(MaxNLocator(7).tick_values(*np.quantile(bound, [0.02, 0.98])))
    # A contour close to the estimate itself would run along the axes, with no room for its label.
    apart = abs(ticks - bound[0, 0]) > np.ptp(bound) / 12
    inside = (bound.min() < ticks) & (ticks < bound.max())
    return list(ticks[apart & inside & (abs(ticks) > 1e-9 * np.ptp(bound))])


def _name_benchmarks(ax: "Axes", marks: list[Benchmark], ends: list[float]) -> None:
    """Name the farthest covariates, but none whose name would cover another's."""
    taken: list[Any] = []
    farthest = sorted(marks, key=lambda x: -max(x.dose_share / ends[0], x.outcome_share / ends[1]))
    for mark in farthest:
        left = mark.dose_share > 0.7 * ends[0]
        name = ax.annotate(
            for_plot(mark.covariate, 24),
            (mark.dose_share, mark.outcome_share),
            xytext=(-6 if left else 6, 4),
            textcoords="offset points",
            ha="right" if left else "left",
            fontsize="small",
            color=BLUE,
        )
        box = name.get_window_extent()
        if len(taken) < _NAMED and not box.count_overlaps(taken):
            taken.append(box)
        else:
            name.remove()

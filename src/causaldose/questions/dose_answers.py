"""`Fit.target_dose` and `Fit.best_dose`: a dose as the answer, read from a band of contrasts."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np

from causaldose import options
from causaldose.core.provenance import Provenance
from causaldose.core.section import Contents, Picture, SectionContext, Table
from causaldose.core.targets import TargetName
from causaldose.errors import OptionError, held_back
from causaldose.numerics.arrays import Floats
from causaldose.numerics.doses import DoseScale
from causaldose.numerics.sobolev import FEW_LEVELS
from causaldose.options import check_number
from causaldose.questions.band import doses as band_doses
from causaldose.questions.band import painter, terms
from causaldose.questions.band.result import Band, ask_band
from causaldose.questions.choices import BandQuestion, Choices
from causaldose.questions.state import FitState
from causaldose.render import canvas, context, export, markup, words
from causaldose.render.blocks import Block, Draw
from causaldose.render.markup import Captioned
from causaldose.render.result import Result
from causaldose.tables.text import quote

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS = 250  # over the doses, at which the band is read. A limit is rounded outward to one.
# The share of the rows at each end in which no best dose is looked for. A band flares there, so it
# could seldom rule out a second dip, and the interval would nearly always reach the ends.
_TAIL = 0.025


@attrs.frozen(eq=False, kw_only=True)
class DoseEstimate(Result):
    """A dose with its interval, from `Fit.target_dose` or `Fit.best_dose`.

    Its frame has one row: estimate, lower, upper, level.

    Attributes
    ----------
    estimate, lower, upper : float
        In the dose's units. If a target may never be reached, its far limit is infinite, and so is
        the estimate if the estimated curve does not reach it.
    level : float
        The confidence level: of each one-sided limit of a target dose, or of the best dose's
        interval.
    change, ratio : float or None
        The effect that a target dose reaches.
    may_be_at_end : bool
        Whether the interval reaches the least or the greatest observed dose, or goes beyond it.
    description, notes : str, tuple
        What was asked, and the answer and its limits in words, with a section's placeholders.
    band : Band
        The band of contrasts or ratios from which the dose was read.
    provenance : Provenance
        The data, settings, versions and warnings behind the result.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a**2 + w + noise, exposure=a, covariates=w, rng=0)
    >>> best = fit.best_dose("lowest")
    >>> best.lower < 0 < best.upper, best.may_be_at_end
    (True, False)
    >>> found = fit.target_dose(change=1, reference=0)
    >>> found.lower < 1 < found.upper
    True
    """

    estimate: float
    lower: float
    upper: float
    level: float
    change: float | None = attrs.field(default=None, repr=False)
    ratio: float | None = attrs.field(default=None, repr=False)
    may_be_at_end: bool = attrs.field(repr=False)
    band: Band = attrs.field(repr=False)
    provenance: Provenance = attrs.field(repr=False)
    description: str = attrs.field(repr=False)
    notes: tuple[str, ...] = attrs.field(default=(), repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the band, with the dose and its interval marked, on `ax` or a new figure."""
        # With few doses, nearly the whole axis lies between them, and hatching would cover it.
        is_few = np.count_nonzero(band_doses.Doses.of(self.band).counts) <= FEW_LEVELS
        ax = painter.plot(self.band, ax, gaps=not is_few or terms.has_few_doses(self.band))
        window = ax.get_xlim()
        ax.axvspan(
            *np.clip([self.lower, self.upper], *window), color=canvas.ORANGE, alpha=0.15, lw=0
        )
        if np.isfinite(self.estimate):
            ax.axvline(self.estimate, color=canvas.ORANGE, linewidth=1)
        if effect := self.change or self.ratio:
            ax.axhline(effect, color=canvas.ORANGE, linewidth=1, linestyle=":")
        ax.set_xlim(window)
        return ax

    def to_dict(self) -> dict[str, Any]:
        """The result and its provenance, ready for JSON. An infinite dose is text: "Infinity"."""
        numbers = {name: export.INFINITIES.get(x, x) for name, x in self._rows()[0].items()}
        return super().to_dict() | numbers

    def _rows(self) -> export.Rows:
        return [{name: getattr(self, name) for name in ("estimate", "lower", "upper", "level")}]

    def _blocks(self) -> list[Block]:
        title, *sentences = self._said()
        details = {"band": self.band.details}
        return context.around(self.provenance, Block(title, sentences), details=details)

    def _tables(self) -> list[Captioned]:
        title, _, *notes = self._said()
        return [markup.one_row(title, _cells(self), self.provenance.data, *notes)]

    def _picture(self) -> Draw:
        return self.plot

    def _scaled(self, per: float) -> dict[str, Any]:
        return {"change": None if self.change is None else per * self.change}

    def _said(self) -> list[str]:
        data, values = self.provenance.data, {"change": self.change}
        return [words.filled(text, data, values) for text in (self.description, *self.notes)]


@attrs.frozen(kw_only=True)
class TargetDose:
    """The dose that reaches an effect, as `Fit.target_dose` describes it.

    In an analysis, the default reference is the band's, if that has one.

    Notes
    -----
    It is the benchmark dose of Crump (1984), read from a band in place of a parametric curve. The
    near limit is where the band's pointwise limit first reaches the effect. It can be wrong only
    if the band is at the true dose, so it needs no allowance for the other doses. The far limit is
    where the opposite simultaneous limit does, by when the curve must have reached the effect.

    References
    ----------
    Crump (1984). A new method for determining allowable daily intakes. Fundamental and Applied
    Toxicology 4, 854-871.
    """

    change: float | None = attrs.field(default=None, validator=options.number(also=[None]))
    ratio: float | None = attrs.field(
        default=None, validator=options.number(0, open_=True, also=[None])
    )
    reference: float | str | None = None
    side: Literal["above", "below"] = attrs.field(
        default="above", validator=options.one_of("above", "below")
    )

    methods_text = (
        "The dose that reaches a given effect (Crump 1984) was read from the band: its limit "
        "nearer the reference from the pointwise limits, and the other from the simultaneous.",
        "Crump KS (1984). A new method for determining allowable daily intakes. Fundamental and "
        "Applied Toxicology 4(5):854-871.",
    )

    def __attrs_post_init__(self) -> None:
        if (self.change is None) == (self.ratio is None) or self.change == 0 or self.ratio == 1:
            raise OptionError(
                "A target dose needs one effect to reach: either change, a difference other than "
                "0, or ratio, other than 1. For half the reference's mean, give ratio=0.5."
            )

    def section(self, fit: Any, context: SectionContext) -> Contents:
        """The answer of `Fit.target_dose`."""
        asked = attrs.asdict(self)
        if self.reference is None and context.band is not None:
            asked["reference"] = context.band.reference
        return _contents(context, lambda: fit.target_dose(**asked, **context.band_options))

    def answer(self, fit: FitState, choices: Choices, level: float, seed: int) -> DoseEstimate:
        """Walk away from the reference until each line of the band reaches the effect."""
        data, outward = fit.data, 1 if self.side == "above" else -1
        band = self._band(fit, choices, check_number("level", level, 0.5, 1, open_=True), seed)
        effect, start = self.change or self.ratio, band.reference
        assert effect is not None
        assert start is not None
        rows = np.flatnonzero(outward * band.dose >= outward * start)[::outward]
        path, sign = band.dose[rows], 1 if effect > (terms.flat_value(band) or 0) else -1

        def first(line: Floats) -> int:
            """The first step at which the line reaches the effect, or the one past the last."""
            return 1 + int(np.append(sign * line[rows[1:]] >= sign * effect, True).argmax())

        boldest, surest = (band.upper, band.lower)[::sign]
        pointwise = band.pointwise_upper if sign > 0 else band.pointwise_lower
        near = first(boldest if pointwise is None else pointwise)
        step, far = first(band.estimate), first(surest)
        places = np.append(path, outward * np.inf)
        estimate, notes = places[step], []
        if not data.dose_levels and step < len(path):
            pair = [step - 1, step]
            estimate = np.interp(sign * effect, sign * band.estimate[rows[pair]], path[pair])
        if not data.dose_levels or near == len(path):
            near -= 1
        if not data.dose_levels and len(given := _observed(fit)) <= FEW_LEVELS:
            # A steep rise just after a dose leaves no trace in the data.
            smooth = near
            near = np.flatnonzero(np.isin(path[: near + 1], [start, *given]))[-1]
            if near < smooth:
                notes.append(
                    "The data do not show the curve between the doses that were given, so the "
                    "nearer limit is one of those. If the curve bends only gently between them, "
                    f"that limit is {words.number(path[smooth])}."
                )
        lower, upper = sorted([places[near], places[far]])

        how = "differs by {change} from" if self.change else f"is {effect:g} times"
        event = f"the {{mean}} {how} its value at {words.quoted_dose(data, start, 4)}"
        found = DoseEstimate(
            estimate=float(estimate),
            lower=float(lower),
            upper=float(upper),
            level=level,
            change=self.change,
            ratio=self.ratio,
            may_be_at_end=far >= len(path) - 1,
            band=band,
            provenance=band.provenance,
            description=f"The dose at which {event}",
        )
        return _told(found, *_of_target(found, event, self.side, path[-1]), *notes)

    def _band(self, fit: FitState, choices: Choices, level: float, seed: int) -> Band:
        """The band of contrasts or ratios, each of whose sides holds at this level."""
        if self.ratio and fit.nuisances.sample.bounds[0] < 0:
            raise OptionError(
                f"A ratio is for outcomes that cannot be negative, and {quote(fit.data.outcome)} "
                "can. Give the effect as change."
            )
        grid = _grid(fit)
        target: TargetName = "contrast" if self.change else "ratio"
        origin, last = grid[[0, -1]] if self.side == "above" else grid[[-1, 0]]
        reference = origin if self.reference is None else self.reference
        both = round(2 * level - 1, 12)
        question = BandQuestion.checked(fit.recipe, choices, both, target, None, reference)
        start = question.on(fit.nuisances.sample, fit.data).reference
        if start == last:
            raise OptionError(
                f"No dose is {self.side} the reference. Choose another, or the other side."
            )
        question = attrs.evolve(question, at=np.union1d(grid, [start]))
        band = ask_band(fit, question, seed)
        if band.pointwise_lower is None:  # such a band need not share its misses between its sides
            with held_back(""):
                band = ask_band(fit, attrs.evolve(question, level=level), seed)
        return band


@attrs.frozen
class BestDose:
    """The dose at which the curve is lowest or highest, as `Fit.best_dose` describes it.

    Notes
    -----
    A dose is ruled out if a simultaneous band of contrasts shows that another is better. Only the
    contrasts with the true best dose need hold, so no allowance is made for trying many doses.
    Each is compared with two others: the median, and the one that is estimated to be best. The
    critical values are those of the bands at these two, which stand in for that at the true one.
    """

    which: Literal["lowest", "highest"] = attrs.field(validator=options.one_of("lowest", "highest"))

    methods_text = (
        "The interval for the best dose holds the doses that a simultaneous band of contrasts did "
        "not show to be worse than another. A continuous dose was searched over its central 95%."
    )

    def section(self, fit: Any, context: SectionContext) -> Contents:
        """The answer of `Fit.best_dose`."""
        return _contents(context, lambda: fit.best_dose(self.which, **context.band_options))

    def answer(self, fit: FitState, choices: Choices, level: float, seed: int) -> DoseEstimate:
        """Rule out the doses that are significantly worse than another."""
        grid, data, dose = _grid(fit), fit.data, fit.nuisances.sample.dose
        sign = 1 if self.which == "lowest" else -1
        tail = 0 if data.dose_levels or len(np.unique(dose)) <= FEW_LEVELS else _TAIL
        low, high = np.quantile(dose, [tail, 1 - tail])
        searched = np.arange(
            np.searchsorted(grid, low, "right") - 1, np.searchsorted(grid, high) + 1
        )
        question = BandQuestion.checked(fit.recipe, choices, level, "contrast", grid, "median")
        with held_back(""):  # the second band warns of the same
            first = ask_band(fit, question, seed)
        best = searched[np.argmin(sign * first.estimate[searched])]
        band = ask_band(fit, attrs.evolve(question, reference=grid[best]), seed)
        is_worse = [x.lower > 0 if sign > 0 else x.upper < 0 for x in (first, band)]
        possible = searched[~np.any(is_worse, axis=0)[searched]]

        # An interval that reaches the edge of the search goes on to the last observed dose.
        at_ends = {"least": possible[0] == searched[0], "greatest": possible[-1] == searched[-1]}
        step = 0 if data.dose_levels else 1
        start = 0 if at_ends["least"] else possible[0] - step
        stop = len(grid) - 1 if at_ends["greatest"] else possible[-1] + step
        if best in searched[[0, -1]]:
            best = start + np.argmin(sign * band.estimate[start : stop + 1])
        found = DoseEstimate(
            estimate=float(grid[best]),
            lower=float(grid[start]),
            upper=float(grid[stop]),
            level=band.level,
            may_be_at_end=bool(any(at_ends.values())),
            band=band,
            provenance=band.provenance,
            description=f"The dose at which the {{mean}} is {self.which}",
        )
        ends = " or the ".join(name for name, is_reached in at_ends.items() if is_reached)
        answer = f"The {{mean}} is {self.which} where {{dose}} is {_with_interval(found)}."
        if len(possible) == len(searched):
            answer = f"The data do not show where the {{mean}} is {self.which}."
        if ends:
            answer += f" It may be {self.which} at an end: at the {ends} dose, or beyond."
        limit = (
            f"Too few observations lie outside the central {words.percent(1 - 2 * tail)} of doses, "
            f"{words.span(low, high)}, to rule out that the curve turns again there."
        )
        return _told(found, answer, limit if tail and not all(at_ends.values()) else "")


def _observed(fit: FitState) -> Floats:
    return np.unique(fit.nuisances.sample.dose)


def _grid(fit: FitState) -> Floats:
    """The levels of a labelled dose, or else small steps over the observed range."""
    levels = _observed(fit)
    if fit.data.dose_levels:
        return levels
    steps = DoseScale.evening(levels).evenly_spaced(_STEPS)
    return np.union1d(steps, levels) if len(levels) <= FEW_LEVELS else steps


def _of_target(found: DoseEstimate, event: str, side: str, last: float) -> tuple[str, str]:
    """The answer, and how to read a limit that is infinite."""
    _, lower, upper = _shown(found)
    near, far = (lower, found.upper) if side == "above" else (upper, found.lower)
    end, level = words.quoted_dose(found.provenance.data, last, 4), words.percent(found.level)
    answer = f"{words.capitalized(event)} where {{dose}} is {_with_interval(found)}."
    if np.isinf(found.estimate):
        answer = (
            f"The estimated curve has no dose at which {event}, as far as the last one observed, "
            f"{end}. With {level} confidence, any such dose is {side} {near}."
        )
    elif np.isinf(far):
        return answer, f"The data allow that this effect is not reached by the last dose, {end}."
    return answer, ""


def _told(found: DoseEstimate, *sentences: str) -> DoseEstimate:
    """With these sentences, and what the band assumes."""
    band, caution = found.band, ""
    if band.extrapolation is not None and np.isfinite(found.estimate):
        share = np.interp(found.estimate, band.dose, band.extrapolation)
        if share > band_doses.OUT_OF_REACH:
            caution = "The estimate rests on extrapolation: many could hardly get such a dose."
    every = (*sentences, caution, terms.assumption(band))
    return attrs.evolve(found, notes=tuple(filter(None, every)))


def _shown(found: DoseEstimate) -> list[str]:
    """The estimate and the limits, as labels or to a hundredth of the interval's width."""
    data, values = found.provenance.data, [found.estimate, found.lower, found.upper]
    if data.dose_levels:
        return [words.number(x) if np.isinf(x) else words.quoted_dose(data, x) for x in values]
    finite = [x for x in values if np.isfinite(x)]
    return words.aligned(values, float(10 * np.ptp(finite) or abs(finite[0]) or 1))


def _with_interval(found: DoseEstimate) -> str:
    estimate, lower, upper = _shown(found)
    return f"{estimate} ({_limits_name(found)} {lower} to {upper})"


def _limits_name(found: DoseEstimate) -> str:
    level = words.percent(found.level)
    return f"one-sided {level} limits" if found.change or found.ratio else f"{level} interval"


def _cells(found: DoseEstimate) -> dict[str, str]:
    estimate, lower, upper = _shown(found)
    return {
        "estimate": estimate if np.isfinite(found.estimate) else "not reached",
        _limits_name(found): f"{lower} to {upper}",
    }


def _contents(context: SectionContext, ask: Callable[[], DoseEstimate]) -> Contents:
    """The answer as a section, in which an infinite value is None."""
    if context.band is None:
        return Contents(title="The dose", blocks=["There is no band to read a dose from."])
    found = ask()
    numbers = {name: getattr(found, name) for name in ("estimate", "lower", "upper")}
    values = {name: x if np.isfinite(x) else None for name, x in numbers.items()}
    table = Table({heading: [cell] for heading, cell in _cells(found).items()})
    return Contents(
        title=found.description,
        values=values
        | {
            "level": found.level,
            "may_be_at_end": found.may_be_at_end,
            "change": found.change,
        },
        blocks=[*found.notes, table, Picture(found.plot)],
        in_outcome_units={"change"},
    )

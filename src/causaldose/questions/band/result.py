"""The band as a result, and how it is asked of a fit."""

from functools import partial
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from causaldose.core.component import Component, plain_details
from causaldose.core.inquiry import BandMethod, Envelope, Inquiry, Target, TargetName
from causaldose.core.provenance import Provenance
from causaldose.numerics.arrays import Floats, frozen_floats
from causaldose.numerics.sobolev import FEW_LEVELS
from causaldose.questions.band import findings, painter, terms
from causaldose.questions.band.doses import choose, set_aside
from causaldose.questions.choices import BandQuestion
from causaldose.questions.diagnostics import influence
from causaldose.questions.diagnostics.findings import Histogram, extrapolation
from causaldose.questions.state import FitState
from causaldose.render import context, export, words
from causaldose.render.blocks import Block, Draw
from causaldose.render.export import fields_of
from causaldose.render.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LIMITS = ("lower", "pointwise_lower", "estimate", "pointwise_upper", "upper")  # in rising order
_FARTHEST = dict(zip(_LIMITS, [-np.inf, -np.inf, 0, np.inf, np.inf], strict=True))
POINTWISE = ("pointwise_lower", "pointwise_upper")


@attrs.frozen(eq=False, kw_only=True)
class Band(Envelope, Result):
    """A simultaneous confidence band, from `Fit.band`.

    For other doses, call `fit.band(at=doses)` with the same options. That is this same band,
    evaluated exactly.

    Its frame has one row a dose: dose, estimate, lower, upper, any dose_label and pointwise limits.

    Attributes
    ----------
    dose, estimate, lower, upper : numpy.ndarray
        The doses, an estimate at each, and the band's limits, which may be infinite.
    pointwise_lower, pointwise_upper : numpy.ndarray or None
        Limits that hold at each dose on its own, if the method gives any.
    level : float
        The chance that the band holds the whole curve, if that meets the `assumption`.
    assumption : str
        What the method assumes of the curve, or "" if it does not say.
    roughness : float or None
        The bound on the integral of the squared second derivative, the dose scaled to [0, 1].
    roughness_rule : str or None
        Where the bound came from: "auto", "plug-in" or "given".
    target : str
        "centered", "curve", "contrast", "ratio", "odds-ratio", "hazard-ratio" or "slope".
    reference : float or None
        The dose that a contrast or ratio compares with.
    extrapolation : numpy.ndarray or None
        At each dose, the share of people who can hardly get it, as in `Diagnostics`.
    round_doses : dict or None
        The doses that summaries quote, with the estimate and the limits there, by those names.
    histogram : Histogram
        The observed doses, as `edges` and `counts`.
    details : dict
        What the method reports. The built-ins give the dose's `scale`; `bump_height` and
        `bump_width`, the largest bump allowed for; and `jumps`, the mass points at the ends of the
        dose's range where the curve may jump. The default band adds `found_jumps`, each with its
        `dose`, the `lower` and `upper` limits of that, and its `height`; `features`, which names
        the kind of each; and `separate_doses`, if each has a mean of its own. A slope leaves the
        jumps out.
    provenance : Provenance
        The data, settings, versions and warnings behind the result.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> band = fit.band(target="contrast", reference=0, at=[-1, 1])
    >>> (band.lower < [-1, 1]) & ([-1, 1] < band.upper)
    array([ True,  True])
    """

    _AMOUNTS = _LIMITS

    dose: Floats = attrs.field(converter=frozen_floats, repr=False)
    level: float
    target: TargetName
    reference: float | None
    roughness_rule: str | None
    histogram: Histogram = attrs.field(repr=False)
    extrapolation: Floats | None = attrs.field(default=None, repr=False)
    round_doses: dict[str, tuple[float, ...]] | None = attrs.field(default=None, repr=False)
    provenance: Provenance = attrs.field(repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the band over a histogram of the dose, on `ax` or a new figure.

        The axes are scaled to where the rows are, and a note says what is cut off; `set_xlim` and
        `set_ylim` bring that back. A few doses are drawn as points with bars. A jump breaks the
        line, and shading shows where it may lie. Hatching marks doses that no one got, or that over
        a quarter of people could hardly have got. A file's variable labels name the axes, unless
        the column or the index was changed.
        """
        return painter.plot(self, ax)

    def _rows(self) -> export.Rows:
        data = self.provenance.data
        columns = {x: getattr(self, x).tolist() for x in ("dose", "estimate", "lower", "upper")}
        if data.dose_levels:
            columns["dose_label"] = [words.dose(data, x) for x in self.dose]
        if self.pointwise_lower is not None:
            columns |= {x: getattr(self, x).tolist() for x in POINTWISE}
        return export.from_columns(columns)

    def _picture(self) -> Draw:
        return self.plot

    def _blocks(self) -> list[Block]:
        details = {"band": self.details}
        return context.around(self.provenance, findings.of_band(self), details=details)

    def _scales(self) -> bool:
        return not terms.is_ratio(self)

    def _scaled(self, per: float) -> dict[str, Any]:
        changes, details = super()._scaled(per), dict(self.details)
        if "bump_height" in details:
            details["bump_height"] *= per
        if "found_jumps" in details:
            jumps = details["found_jumps"]
            details["found_jumps"] = [x | {"height": per * x["height"]} for x in jumps]
        if self.roughness is not None:
            changes["roughness"] = per**2 * self.roughness
        if self.round_doses is not None:
            changes["round_doses"] = {
                name: tuple(per * x for x in line) if name in _LIMITS else line
                for name, line in self.round_doses.items()
            }
        return changes | {"details": details}


def ask_band(
    fit: FitState, question: BandQuestion, seed: int, shared: Floats | None = None
) -> Band:
    """Run the band, and warn if a few rows decide it.

    `shared` has the round doses of the whole sample, if this is a subgroup's fit.
    """
    sample = fit.nuisances.sample
    target = question.on(sample, fit.data)
    settings, own = question.settings(target), target.doses
    quoted = doses_to_quote(fit, question, target, shared)
    if len(quoted):
        # By its contract, a band does not depend on the doses at which it is asked for.
        target = attrs.evolve(target, doses=np.union1d(own, quoted))
    with fit.asking(question.asked, seed) as (inquiry, record):
        run = partial(run_band, question.asked.method, target=target)
        envelope = run(inquiry)
        if "estimator" in question.asked.uses:
            fit.warn_of(influence.of_band(inquiry, target, envelope, run))
    rule = question.roughness if isinstance(question.roughness, str) else "given"
    lines = {"dose": target.doses, "extrapolation": extrapolation(fit.record, target.doses)}
    return Band(
        **set_aside(fields_of(envelope) | lines, own, quoted),
        level=target.level,
        target=target.name,
        reference=target.reference,
        roughness_rule=None if envelope.roughness is None else rule,
        histogram=Histogram.of(sample.dose[sample.dependence.copies[0]]),
        provenance=record(settings),
    )


def doses_to_quote(
    fit: FitState, question: BandQuestion, target: Target, shared: Floats | None = None
) -> Floats:
    """Round doses, or none if the band's own doses were chosen, are few or have labels."""
    sample = fit.nuisances.sample
    if question.at is not None or len(target.doses) <= FEW_LEVELS or fit.data.dose_levels:
        return np.empty(0)
    return choose(sample.dose[sample.dependence.copies[0]], target, shared)


def run_band(method: Component[BandMethod], inquiry: Inquiry, target: Target) -> Envelope:
    """Run a band, check its answer, and keep it to the values that the outcome's mean can take."""
    found = method.call(method.value.band, inquiry, target)
    if not isinstance(found, Envelope):
        raise method.broke("must return Envelope(estimate=..., lower=..., upper=...).")
    if (found.pointwise_lower is None) != (found.pointwise_upper is None):
        raise method.broke("must return both pointwise limits, or neither.")
    names = [name for name in _LIMITS if getattr(found, name) is not None]
    if not isinstance(found.assumption, str):
        raise method.broke("must give its assumption as text, such as 'the curve is convex'.")
    shape = target.doses.shape
    lines = np.array(
        [method.checked(getattr(found, x), shape, f"values of {x}", _FARTHEST[x]) for x in names]
    )
    rounding = 1e-9 * np.abs(lines[np.isfinite(lines)]).max()
    if (lines[1:] < lines[:-1] - rounding).any():
        raise method.broke(f"returned limits out of order. Keep {' <= '.join(names)}.")
    if target.is_ratio and lines.min() < 0:
        raise method.broke("returned a negative ratio.")
    low, high = inquiry.nuisances.sample.bounds
    if target.name == "curve":
        lines = np.clip(lines, low, high)
    elif target.name in ("centered", "contrast"):
        lines = np.clip(lines, low - high, high - low)
    roughness = found.roughness
    if roughness is not None:
        roughness = float(method.checked(roughness, (), "values of the roughness"))
        if roughness < 0:
            raise method.broke("returned a negative roughness.")
    return Envelope(
        **dict(zip(names, lines, strict=True)),
        assumption=found.assumption,
        roughness=roughness,
        details=plain_details(method, found.details),
    )

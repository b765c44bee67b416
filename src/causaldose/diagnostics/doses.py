"""The dose's distribution, small enough to keep with a result."""

import attrs
import numpy as np

from causaldose.core.sample import Sample
from causaldose.diagnostics.overlap import Quantiles, effective_size
from causaldose.numerics.arrays import Floats
from causaldose.numerics.scales import DoseScale, quantile_bins

_BARS = 50
_MOST_WHOLE_BARS = 120
_OUTLINE_POINTS = 60
_OUTCOME_GROUPS = 4


@attrs.frozen
class Histogram:
    """The number of rows between each pair of neighboring edges."""

    edges: tuple[float, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, dose: Floats) -> "Histogram":
        """Whole-number doses get a bar each, since other widths would make false peaks."""
        low, high = float(dose.min()), float(dose.max())
        if _BARS / 4 < high - low < _MOST_WHOLE_BARS and (dose == np.round(dose)).all():
            edges = np.arange(low - 0.5, high + 1)
        elif high - low <= _BARS / 4 and (dose == np.round(dose)).all():
            edges = np.arange(4 * low - 0.5, 4 * high + 1) / 4  # thin bars, centered on the doses
        else:
            edges = np.linspace(low, high, _BARS + 1)
        return cls(tuple(edges.tolist()), tuple(np.histogram(dose, edges)[0].tolist()))


@attrs.frozen(kw_only=True)
class OutcomeGroup:
    """The doses of the rows whose outcome is from `low` to `high`.

    `density` is a violin's outline with a peak of 1, at points spaced evenly from the group's
    least dose to its greatest, on the log scale if `log_scale`.
    """

    low: float
    high: float
    n: int
    dose: Quantiles
    density: tuple[float, ...]
    log_scale: bool


def by_outcome(sample: Sample) -> tuple[OutcomeGroup, ...]:
    """The dose in each quarter of the outcome, or at each value of one with few."""
    index = np.searchsorted(quantile_bins(sample.outcome, _OUTCOME_GROUPS), sample.outcome)
    log_scale = bool(sample.dose.min() > 0 and DoseScale.evening(sample.dose).bend > 0)
    groups = []
    for rows in (index == k for k in np.unique(index)):
        outcome, dose, weights = sample.outcome[rows], sample.dose[rows], sample.weights[rows]
        groups.append(
            OutcomeGroup(
                low=float(outcome.min()),
                high=float(outcome.max()),
                n=len(dose),
                dose=Quantiles.of(dose, weights),
                density=_outline(np.log(dose) if log_scale else dose, weights),
                log_scale=log_scale,
            )
        )
    return tuple(groups)


def _outline(values: Floats, weights: Floats) -> tuple[float, ...]:
    """A binned Gaussian kernel estimate, with Silverman's bandwidth."""
    if np.ptp(values) == 0:
        return (1.0,)
    steps = np.arange(_OUTLINE_POINTS)
    position = (values - values.min()) / np.ptp(values) * steps[-1]
    mass = np.bincount(np.rint(position).astype(int), weights)
    width = max(0.9 * float(position.std()) * effective_size(weights) ** -0.2, 1.0)
    density = np.exp(-0.5 * (np.subtract.outer(steps, steps) / width) ** 2) @ mass
    return tuple(np.round(density / density.max(), 3).tolist())

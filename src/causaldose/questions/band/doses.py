"""A band's doses: the round ones that are quoted, and how the rows are spread along them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from causaldose.core.inquiry import Target
from causaldose.numerics.arrays import Floats, frozen_floats
from causaldose.numerics.doses import DoseScale
from causaldose.questions.band import terms

if TYPE_CHECKING:
    from causaldose.questions.band.result import Band

TAIL = 0.025  # of the rows at each end, where a band is mostly too wide to quote or to show
_FEWEST, _MOST = 4, 9  # some step of 1, 2 or 5 always gives a number of doses between these
_CROWDED = 0.45  # even steps will not do if one of them holds this share of the rows between
_NEAR = 0.03  # of the range, within which a dose must have a row
_LINES = ("estimate", "lower", "upper", "pointwise_lower", "pointwise_upper", "extrapolation")

OUT_OF_REACH = 0.25  # a dose that more than this share of people could not get is extrapolation
_SPARSE = 5  # a tail is cut where its rows lie this many times thinner than on average
_WORTH_CUTTING = 0.03  # of the scale
_GAP = 0.05  # of the axis: a narrower stretch with no rows is bridged by its neighbors


def choose(observed: Floats, target: Target, shared: Floats | None = None) -> Floats:
    """Round doses over the bulk of the rows, and any reference. The band must hold at them.

    Doses that are `shared` with other bands come first, if enough of them have rows here.
    """
    dose = np.sort(observed)
    if shared is not None:
        kept = [x for x in shared if _has_rows(dose, x, target.low, target.high)]
        if len(kept) >= _FEWEST:
            return _with_reference(kept, target)
    cut = int(TAIL * len(dose))
    low, high = max(dose[cut], target.low), min(dose[-1 - cut], target.high)
    if len(np.unique(dose[(low <= dose) & (dose <= high)])) < _FEWEST:  # most rows share a dose
        low, high = target.low, target.high
    whole = (dose == dose.round()).all()
    steps = [x for x in _steps(max(-low, high)) if x >= 1 or not whole]
    found = _even(dose, low, high, steps)
    between = np.searchsorted(dose, [*found, high]) - np.searchsorted(dose, [low, *found], "right")
    if len(found) < _FEWEST or between.max() > _CROWDED * between.clip(0).sum():
        found = _uneven(dose, low, high, steps)
    return _with_reference(found, target)


def set_aside(lines: Mapping[str, Any], own: Floats, quoted: Floats) -> dict[str, Any]:
    """The fields of a band at the sorted union of these doses, with `quoted` as `round_doses`.

    A mass point at which the curve may jump is quoted with them.
    """
    if not len(quoted):
        return dict(lines)
    dose, details = lines["dose"], lines["details"]
    kept = np.searchsorted(dose, own)
    rows = np.isin(dose, quoted) | np.isin(dose, details.get("jumps", ()))
    arrays = {name: lines[name] for name in ("dose", *_LINES) if lines[name] is not None}
    at_round = {name: tuple(x[rows].tolist()) for name, x in arrays.items()}
    # A plugin may report something for each dose, which must stay in step with them.
    each = {name: x for name, x in details.items() if isinstance(x, list) and len(x) == len(dose)}
    return {
        **lines,
        **{name: x[kept] for name, x in arrays.items()},
        "details": details | {name: [x[k] for k in kept] for name, x in each.items()},
        "round_doses": at_round if len(quoted) > 1 else None,
    }


def at_round_doses(band: Band) -> Band:
    """The band at its round doses, if it has any."""
    lines: dict[str, Any] = {name: np.array(x) for name, x in (band.round_doses or {}).items()}
    return attrs.evolve(band, **lines)


def at_whole_doses(band: Band) -> Band:
    """The band of a whole dose at whole numbers, read off the lines between its own doses."""
    if not band.histogram.whole or terms.is_discrete(band):
        return band
    doses = np.unique(band.dose.round()) + 0.0
    lines: dict[str, Any] = {
        name: np.interp(doses, band.dose, values)
        for name in _LINES
        if (values := getattr(band, name)) is not None
    }
    if band.round_doses:  # these are exact, and hold any reference, where the lines have a corner
        exact = at_round_doses(band)
        for name, line in lines.items():
            line[np.isin(doses, exact.dose)] = getattr(exact, name)[np.isin(exact.dose, doses)]
    return attrs.evolve(band, dose=doses, **lines)


def with_control_apart(band: Band, least: float) -> Band:
    """The band for a broken axis: the dose 0 stands apart, and nothing else lies below `least`."""
    is_shown = band.target != "slope" or terms.has_few_doses(band)  # no jump parts a slope's line
    kept = (band.dose >= least) | ((band.dose == 0) & is_shown)
    lines = {x: getattr(band, x)[kept] for x in ("dose", *_LINES) if getattr(band, x) is not None}
    details = band.details | {"jumps": [0, *band.details.get("jumps", ())]}
    return attrs.evolve(band, details=details, **lines)


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits between two others."""
    if low <= 0 <= high:
        return 0.0
    multiples = (_tidy(math.ceil(low / step) * step) for step in _steps(max(-low, high)))
    return next((x for x in multiples if x <= high), low)


@attrs.frozen(eq=False)
class Doses:
    """A histogram of the observed doses, and the bent scale, if any, on which its bars are even."""

    edges: Floats = attrs.field(converter=frozen_floats)
    counts: Floats = attrs.field(converter=frozen_floats)
    bent: DoseScale | None = None

    @classmethod
    def of(cls, band: Band) -> Doses:
        """On the band's own scale if that is bent, and else on a straight one."""
        if terms.reports_shape(band) and (counts := band.details.get("scale_counts")):
            scale = DoseScale(**band.details["scale"])
            # Those count a row once for each imputation.
            counts = np.multiply(counts, sum(band.histogram.counts) / sum(counts))
            return cls(scale.evenly_spaced(len(counts) + 1), counts, scale)
        return cls(band.histogram.edges, band.histogram.counts)

    @property
    def scale(self) -> DoseScale:
        """The map of the doses onto [0, 1]."""
        return self.bent or DoseScale(self.edges[0], self.edges[-1])

    def rows_below(self, doses: Floats) -> Floats:
        """About how many rows lie below each dose."""
        return np.asarray(np.interp(doses, self.edges, self._below))

    def share_below(self, doses: Floats) -> Floats:
        """About what share of the rows lies below each dose."""
        return np.asarray(np.interp(doses, self.edges, self._below / self._below[-1]))

    def edges_in(self, low: float, high: float) -> int:
        """The number of edges from one dose to another."""
        return int(((low <= self.edges) & (self.edges <= high)).sum())

    def bulk(self, tail: float) -> tuple[float, float]:
        """The closest two edges that leave no more than the share `tail` beyond each."""
        below, total = self._below, self._below[-1]
        first = np.flatnonzero(below <= tail * total)[-1]
        last = np.flatnonzero(total - below <= tail * total)[0]
        return float(self.edges[first]), float(self.edges[last])

    def without_tails(self, most: float) -> tuple[float, float]:
        """The edges that cut off each sparse tail, with no more than the share `most` in it."""
        places, shares = self.scale(self.edges), self._below / self._below[-1]

        def cut(length: Floats, share: Floats, end: int) -> float:
            gain = np.where(share <= most, length - _SPARSE * share, 0)
            return float(self.edges[gain.argmax() if gain.max() > _WORTH_CUTTING else end])

        return cut(places, shares, 0), cut(1 - places, 1 - shares, -1)

    def enclosing(self, low: float, high: float) -> tuple[float, float]:
        """The closest two edges that have these doses between them."""
        first = np.clip(np.searchsorted(self.edges, low, "right") - 1, 0, len(self.counts) - 1)
        last = np.clip(np.searchsorted(self.edges, high), first + 1, len(self.counts))
        return float(self.edges[first]), float(self.edges[last])

    def beyond(self, low: float, high: float) -> tuple[int, int]:
        """The rows in the bars that lie wholly below `low`, and wholly above `high`."""
        before, after = self.edges[1:] <= low, self.edges[:-1] >= high
        return round(self.counts[before].sum()), round(self.counts[after].sum())

    def gaps(self, low: float, high: float) -> list[tuple[float, float]]:
        """The stretches with no rows that would be seen on an axis from `low` to `high`."""
        empty = [(self.edges[start], self.edges[stop]) for start, stop in runs(self.counts == 0)]
        least = _GAP * np.ptp(self.scale(np.array([low, high])))
        return [gap for gap in empty if np.ptp(self.scale(np.array(gap))) >= least]

    @property
    def _below(self) -> Floats:
        return np.cumsum(np.append(0, self.counts))


def runs(marked: np.ndarray) -> list[list[int]]:
    """The start and stop of each run of true values."""
    changes = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return list(changes.reshape(-1, 2).tolist())


def _with_reference(found: list[float], target: Target) -> Floats:
    if target.reference is not None and target.low <= target.reference <= target.high:
        found.append(target.reference)
    return np.unique(found)


def _even(dose: Floats, low: float, high: float, steps: list[float]) -> list[float]:
    """The multiples of the least step that gives few enough, where there are rows."""
    found: list[float] = []
    for step in steps:
        first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
        if last - first >= _MOST:
            break
        found = [_tidy(k * step) for k in range(first, last + 1)]
    return [x for x in found if _has_rows(dose, x, low, high)]


def _uneven(dose: Floats, low: float, high: float, steps: list[float]) -> list[float]:
    """The roundest first, each at a distance from the others in both its dose and its rank."""
    levels, counts = np.unique(dose[(low <= dose) & (dose <= high)], return_counts=True)
    # A mass point counts for little, or it would leave no room for the other doses.
    ranks = np.cumsum(np.minimum(counts, max(counts.sum() / _MOST, 1)))
    usual = levels[np.searchsorted(ranks, np.linspace(0, ranks[-1], 201))]
    places: dict[float, float] = {}
    for step in steps:
        multiples = np.unique((usual / step).round())
        # Once there are enough, only a number with one digit may join them.
        for x in map(_tidy, step * multiples[(abs(multiples) < 10) | (len(places) < _FEWEST)]):
            if not _has_rows(dose, x, low, high):
                continue
            rank = np.searchsorted(usual, x) / len(usual)
            place = (2 * rank + (x - low) / (high - low)) / 3
            if all(abs(place - other) > 1 / _MOST for other in places.values()):
                places[x] = place
    return list(places)


def _has_rows(dose: Floats, x: float, low: float, high: float) -> bool:
    first, last = np.searchsorted(dose, x + _NEAR * (high - low) * np.array([-1, 1]))
    return bool(low <= x <= high and last > first)


def _steps(size: float) -> Iterator[float]:
    """1, 5, 2, 1, ... times powers of ten, falling from `size` or above."""
    top = math.ceil(math.log10(size))
    return (digit * 10.0**power for power in range(top, top - 13, -1) for digit in (1, 0.5, 0.2))


def _tidy(value: float) -> float:
    """Without the error of binary fractions, so that 3 times 0.1 is 0.3."""
    return float(f"{value:.15g}") + 0.0

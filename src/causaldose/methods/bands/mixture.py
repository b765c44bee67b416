"""Limits for a linear functional of the curve, from many models of the curve at once."""

import functools

import attrs
import numpy as np

from causaldose.methods.bands.scan import Models, Scan
from causaldose.plugin import Floats

_IGNORED = 2e-5  # the lightest models' total weight: about 1% of a 95% band's tail at one dose
_NEWTON_STEPS = 4
_REACH, _PER_UNIT = 40, 128  # of the table of the normal distribution


@attrs.frozen(eq=False)
class Functionals:
    """m linear functionals of the curve.

    Attributes
    ----------
    smooth, sharp
        Their values on the spline's P functions and on the J features; shapes (m, P) and (m, J).
    doubt
        How far `sharp` may be too low, and too high, shape (2, m, J).
    """

    smooth: Floats
    sharp: Floats
    doubt: Floats

    @classmethod
    def values(cls, scan: Scan, doses: Floats) -> "Functionals":
        """The curve at each dose."""
        sharp = scan.features.at(scan.features.scale(doses))
        return cls(scan.spline.values(doses), sharp, scan.features.doubt(sharp))

    @classmethod
    def slopes(cls, scan: Scan, doses: Floats) -> "Functionals":
        """Its derivative, less any jumps."""
        scale = scan.features.scale
        sharp = scan.features.slopes(scale(doses)) * scale.derivative(doses)[:, None]
        return cls(scan.spline.slopes(doses), sharp, np.zeros((2, *sharp.shape)))

    @classmethod
    def average(cls, scan: Scan) -> "Functionals":
        """Its mean over the observed doses."""
        doubt = np.zeros((2, 1, len(scan.average)))
        return cls(scan.spline.average[None], scan.average[None], doubt)

    def __sub__(self, other: "Functionals") -> "Functionals":
        doubt = self.doubt + other.doubt[::-1]
        return Functionals(self.smooth - other.smooth, self.sharp - other.sharp, doubt)

    def __truediv__(self, positive: Floats) -> "Functionals":
        return Functionals(*(x / positive[:, None] for x in (self.smooth, self.sharp, self.doubt)))


@attrs.frozen(eq=False, kw_only=True)
class Mixture:
    """A normal distribution for each of m functionals under each of M models.

    Attributes
    ----------
    weight
        Each model's chance, shape (M,).
    middle, error
        The means and standard deviations, shape (m, M).
    doubt
        How far the means may be too low, and too high, shape (2, m, M).

    Notes
    -----
    Its limits are the model-averaged tail area limits of Turek and Fletcher (2012),
    "Model-averaged Wald confidence intervals".
    """

    weight: Floats
    middle: Floats
    error: Floats
    doubt: Floats

    @classmethod
    def of(cls, scan: Scan, models: Models, rows: Functionals, allowance: Floats) -> "Mixture":
        """Each variance is the noise, plus `allowance` times the worst squared bias, shape (m,)."""
        spline, found, none = scan.spline, models.found, len(models.weight) - 1
        order = np.argsort(models.weight)
        kept = order[np.cumsum(models.weight[order]) > _IGNORED]
        nus = np.unique(models.roughness[kept])
        heights = scan.heights(found, nus)
        # The model with no further feature is that with one of height 0.
        sharp, projection, overlap, further, variance, doubts = (
            np.concatenate([x, np.zeros((*x.shape[:-1], 1))], axis=-1) if none in kept else x
            for x in (
                rows.sharp,
                scan.projection,
                heights.overlap,
                heights.further,
                heights.variance,
                rows.doubt,
            )
        )
        middle, error = np.empty((2, len(sharp), len(kept)))
        height = np.empty(len(kept))
        for k, nu in enumerate(nus):
            these = models.roughness[kept] == nu
            weights, bias = spline.loadings(rows.smooth, nu)
            # A feature adds to the estimate what the spline, and those found, leave of it.
            old = sharp[:, found] - weights @ projection[:, found]
            new = sharp[:, kept[these]] - weights @ projection[:, kept[these]]
            new -= old @ overlap[k][:, kept[these]]
            base = spline.variance(weights) + allowance * nu * (bias**2).sum(axis=1)
            base += np.vecdot(old @ heights.covariance[k], old)
            height[these] = further[k, kept[these]]
            middle[:, these] = new * height[these]
            middle[:, these] += (weights @ spline.coordinates + old @ heights.found[k])[:, None]
            error[:, these] = np.sqrt(np.abs(base)[:, None] + new**2 * variance[k, kept[these]])
        doubt = doubts[:, :, kept] * np.abs(height)
        return cls(
            weight=models.weight[kept] / models.weight[kept].sum(),
            middle=middle,
            error=error,
            doubt=np.where(height > 0, doubt, doubt[::-1]),
        )

    def limits(self, critical: float, stretch: Floats) -> Floats:
        """Lower and upper limits, shape (2, m), with the tails of a normal beyond `critical`.

        Each functional's errors are first multiplied by its `stretch`.
        """
        error = self.error * stretch[:, None]
        lower = -_upper(self.weight, self.doubt[1] - self.middle, error, critical)
        return np.array([lower, _upper(self.weight, self.middle + self.doubt[0], error, critical)])


def _upper(weight: Floats, middle: Floats, error: Floats, critical: float) -> Floats:
    """Solve for the tail's area by Newton steps on its logarithm, inside a bracket."""
    from scipy.special import ndtr, ndtri

    own, tail = middle + critical * error, ndtr(-critical)
    low, high, heavy = own.min(axis=1), own.max(axis=1), weight > tail
    if len(weight) == 1:
        return np.asarray(high)
    alone = middle[:, heavy] - error[:, heavy] * ndtri(tail / weight[heavy])
    limit = low = np.maximum(low, alone.max(axis=1, initial=-np.inf))
    inverse = 1 / np.maximum(error, 1e-100)
    for _ in range(_NEWTON_STEPS):
        areas, densities = _normal((middle - limit[:, None]) * inverse)
        area, density = np.maximum(areas @ weight, 1e-300), (densities * inverse) @ weight
        low, high = np.where(area > tail, limit, low), np.where(area > tail, high, limit)
        step = limit + np.log(area / tail) * area / np.maximum(density, 1e-100)
        limit = np.where((low <= step) & (step <= high), step, (low + high) / 2)
    return np.asarray(limit)


def _normal(t: Floats) -> tuple[Floats, Floats]:
    """The normal distribution function and its slope, from a table, which is much faster."""
    place = (t.clip(-_REACH, _REACH) + _REACH) * _PER_UNIT
    index = place.astype(np.intp)
    areas, steps = (x.take(index) for x in _table())
    return areas + steps * (place - index), steps * _PER_UNIT


@functools.cache
def _table() -> tuple[Floats, Floats]:
    from scipy.special import ndtr

    areas = ndtr(np.linspace(-_REACH, _REACH, 2 * _REACH * _PER_UNIT + 1))
    areas[areas < 1e-200] = 0  # arithmetic near underflow is slow
    return areas, np.diff(areas, append=1)

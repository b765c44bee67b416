"""Maps from the dose to the unit interval."""

import attrs
import numpy as np

from causaldose.core.arrays import Floats

_MAX_SKEWNESS = 1.0


@attrs.frozen
class DoseScale:
    """A smooth increasing map of [low, high] onto [0, 1].

    With x the affine map, it is x itself where `bend` is 0, log(1 + bend x) / log(1 + bend)
    where `bend` is positive, and the mirror image of that where it is negative.
    """

    low: float
    high: float
    bend: float = 0.0

    @classmethod
    def evening(cls, dose: Floats) -> "DoseScale":
        """The least bent scale on which the doses are no longer strongly skewed."""
        low, high = float(dose.min()), float(dose.max())
        # Distinct values only: no bending can spread out a mass point.
        values = np.unique(dose)
        skewness = _skewness(cls(low, high)(values))
        if abs(skewness) > _MAX_SKEWNESS:
            for bend in np.sign(skewness) * 2.0 ** np.arange(0, 40, 0.5):
                scale = cls(low, high, float(bend))
                if _skewness(scale(values)) * np.sign(skewness) <= _MAX_SKEWNESS / 2:
                    return scale
        return cls(low, high)

    def __call__(self, dose: Floats) -> Floats:
        if self.bend == 0:
            return (dose - self.low) / (self.high - self.low)
        bent = np.log1p(abs(self.bend) * self._from_dense_end(dose)) / np.log1p(abs(self.bend))
        return np.asarray(bent if self.bend > 0 else 1 - bent)

    def derivative(self, dose: Floats) -> Floats:
        """The map's slope at each dose."""
        width, bend = self.high - self.low, abs(self.bend)
        if bend == 0:
            return np.full(len(dose), 1 / width)
        return np.asarray(bend / np.log1p(bend) / (1 + bend * self._from_dense_end(dose)) / width)

    def _from_dense_end(self, dose: Floats) -> Floats:
        return (dose - self.low if self.bend > 0 else self.high - dose) / (self.high - self.low)


def mid_ranks(dose: Floats, weights: Floats) -> Floats:
    """Each dose's weighted quantile. Tied doses share the middle of their block."""
    index = np.unique(dose, return_inverse=True)[1]
    mass = np.bincount(index, weights) / weights.sum()
    return np.asarray((np.cumsum(mass) - mass / 2)[index])


def quantile_bins(dose: Floats, n_bins: int) -> Floats:
    """Upper ends of at most `n_bins` bins of about equal size, as observed doses.

    Ties stay in one bin, and a mass point gets a bin to itself. A dose's bin is
    `numpy.searchsorted(ends, dose)`.
    """
    values, counts = np.unique(dose, return_counts=True)
    if len(values) <= n_bins:
        return values
    n, total = len(dose), np.cumsum(counts)
    atoms = np.flatnonzero(counts * n_bins >= n)
    cuts = np.searchsorted(total * n_bins, n * np.arange(1, n_bins + 1))
    ends = np.unique(np.concatenate([cuts, atoms, atoms[atoms > 0] - 1]))
    return np.asarray(values[ends])


def _skewness(values: Floats) -> float:
    centered = values - values.mean()
    square = centered * centered
    return float(np.mean(square * centered) / np.mean(square) ** 1.5)

"""The outcome's own scale, on which the band smooths the curve."""

import functools

import attrs
import numpy as np

from causaldose.plugin import Floats


@attrs.frozen
class Link:
    """A scale eta that is logarithmic within `softness` of a bound, and the mean's own beyond.

    With s the softness, the mean is

        low + s softplus((eta - low) / s) - s softplus((eta - high) / s).

    So a rare risk or a skewed cost has a log link, a common risk nearly a logit, and an outcome
    far from any bound none. Either bound may be infinite.

    Within `floor` of a bound it goes on along its tangent, so that a stretch without events has a
    finite estimate. Only `limit` then keeps the mean inside, by bending it within `margin`.
    """

    low: float
    high: float
    softness: float
    floor: float
    margin: float

    def __call__(self, mean: Floats) -> Floats:
        """eta, for a mean that is first moved out to the floor."""
        mean = np.clip(mean, self.low + self.floor, self.high - self.floor)
        above, below = self._distances(mean)
        return np.asarray(mean + self.softness * np.log(np.expm1(-above) / np.expm1(-below)))

    @functools.cached_property
    def is_identity(self) -> bool:
        """Whether the outcome has no bound, so that eta is the mean."""
        return bool(np.isinf([self.low, self.high]).all())

    def inside(self, eta: Floats) -> Floats:
        """eta, moved out to the floor."""
        return np.asarray(np.clip(eta, *self._eta_range))

    def mean(self, eta: Floats) -> Floats:
        """The inverse."""
        inside = self.inside(eta)
        above, below = np.log1p(np.exp(-np.abs(self._distances(inside))))
        mean = np.clip(inside, self.low, self.high) + self.softness * (above - below)
        return np.asarray(mean + self.slope(eta) * (eta - inside))

    def slope(self, eta: Floats) -> Floats:
        """The mean's derivative. A count's or a risk's variance is about proportional to it."""
        from scipy.special import expit

        if self.is_identity:
            return np.ones(np.shape(eta))
        above, below = self._distances(self.inside(eta))
        span = (self.high - self.low) / self.softness
        return np.asarray(expit(above) * expit(below) * -np.expm1(-span))

    def bend(self, eta: Floats) -> Floats:
        """The derivative of the slope's logarithm, or its value at the floor."""
        from scipy.special import expit

        above, below = self._distances(self.inside(eta))
        return np.asarray((expit(-above) - expit(-below)) / self.softness)

    def limit(self, eta: Floats, change: Floats | float = 0.0) -> Floats:
        """The mean at a limit that the normal approximation puts at eta + `change`.

        A count's likelihood is nearest to normal in its cube root, on which scale a change x of the
        logarithm is x (1 - x / 6) at first. This has that start, and stays monotone.
        """
        if self.is_identity:
            return np.asarray(eta + change)
        inside, to_bound = self.inside(eta), self.floor / self.slope(eta)
        eta = np.clip(eta, inside - to_bound, inside + to_bound)  # no estimate is past a bound
        mean = self.mean(eta + change * np.exp(-np.tanh(self.bend(eta) * change / 2) / 3))
        for bound, side in (self.low, 1), (self.high, -1):
            if np.isfinite(bound):
                gap = side * (mean - bound) / self.margin
                bent = bound + side * self.margin * np.exp(np.clip(gap - 1, -20, 0))
                mean = np.where(gap < 1, bent, mean)
        return mean

    @functools.cached_property
    def _eta_range(self) -> tuple[float, float]:
        low, high = (
            float(self(np.array(x))) if np.isfinite(x) else x for x in (self.low, self.high)
        )
        return low, high

    def _distances(self, x: Floats) -> tuple[Floats, Floats]:
        return (x - self.low) / self.softness, (self.high - x) / self.softness

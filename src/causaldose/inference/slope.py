"""The average slope, which is the dose's coefficient in a partially linear model."""

import attrs
import numpy as np

from causaldose.core.nuisances import Scores
from causaldose.core.sample import Sample
from causaldose.fitting.residuals import Partialled, Residuals
from causaldose.numerics.arrays import Floats, center, mean

_MOST_LEVERAGE = 0.5  # so that one far dose cannot make its residual infinite


@attrs.frozen(eq=False, kw_only=True)
class Estimand:
    """An estimate whose weights on the outcome's residuals are alpha.

    Attributes
    ----------
    noise, weights
        sigma^2, the mean squared residual, and nu^2, the mean of alpha^2.
    covariance
        That of the estimate and of `scale`, shape (2, 2).
    freedom
        The degrees of freedom of the estimate's t distribution, which may be infinite.
    """

    estimate: float
    noise: float
    weights: float
    covariance: Floats
    freedom: float

    @property
    def scale(self) -> float:
        """sigma nu, which a confounder's strength multiplies to bound the bias."""
        return float(np.sqrt(self.noise * self.weights))

    @classmethod
    def of(cls, scores: Scores, sample: Sample, freedom: float) -> "Estimand":
        """From the scores of the estimate, sigma^2 and nu^2, and the units' degrees of freedom."""
        estimate, noise, weights = map(float, scores.estimate)
        to_scale = np.array([0, weights, noise]) / (2 * np.sqrt(noise * weights) or 1.0)
        influence = scores.influence @ np.column_stack([[1, 0, 0], to_scale])
        return cls(
            estimate=estimate,
            noise=noise,
            weights=weights,
            covariance=sample.dependence.covariance(influence),
            freedom=float(sample.dependence.freedom(influence, freedom)[0]),
        )


def average_slope(residuals: Residuals) -> Estimand:
    """Regress the outcome's residuals on the dose's."""
    parts, freedoms = zip(*map(_slope, residuals.sets), strict=True)
    return Estimand.of(residuals.pooled(parts), residuals.sample, min(freedoms))


def _slope(one: Partialled) -> tuple[Scores, float]:
    weights, units = one.sample.weights, one.sample.units
    instrument = one.instruments(one.dose[:, None])[:, 0]
    pull = instrument / mean(instrument * one.dose, weights)
    slope = float(mean(pull * one.outcome, weights))
    noise, change = (one.restore(one.smooth(x)) for x in (one.outcome - slope * one.dose, one.dose))
    squares = one.sample.precision * noise**2
    variance, precision = float(mean(squares, weights)), 1 / float(mean(change**2, weights))
    own = pull * noise
    if one.plain:
        freedom = one.sample.dependence.nominal_freedom
    else:
        # A unit with far doses pulls the line toward itself, which hides part of its noise.
        leverage = np.bincount(units, weights * pull * one.smooth(one.dose)) / weights.sum()
        own /= np.sqrt(1 - leverage.clip(0, _MOST_LEVERAGE))[units]
        freedom = one.sample.dependence.effective_freedom(
            (weights * pull) ** 2 / one.sample.precision
        )
    influence = np.column_stack([own, squares, -((change * precision) ** 2)])
    estimate = np.array([slope, variance, precision])
    return Scores(estimate=estimate, influence=center(influence, weights)), freedom

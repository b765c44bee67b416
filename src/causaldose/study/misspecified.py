"""A scenario's true nuisances with an error of a chosen order, to study double robustness.

Let u(w) and v(a) be bounded functions of the covariates and of the dose, and e = n^-rate. The
regression is off by e (u + v / 4) standard deviations of the outcome, and the log density by e u v.
Both errors hold u, so their product does not average out: a doubly robust estimate of the curve is
biased by about v(a) Var(u) times the two e's. The term v / 4 biases a plug-in estimate too. A whole
v would bring in terms of higher order, large enough to cancel the product where both are wrong.
"""

from collections.abc import Callable
from typing import ClassVar

import attrs
import numpy as np

from causaldose.core.sample import Sample
from causaldose.numerics.arrays import Floats, mean, spread

Nuisance = Callable[[Floats, Floats], Floats]


@attrs.frozen
class Misspecified:
    """A learner of either nuisance. It is not declared known, so every adjustment runs.

    A `rate` of 0 makes it wrong at every sample size, and an infinite one makes it true.
    """

    pretrained: ClassVar[bool] = True

    truth: Nuisance = attrs.field(repr=False)
    rate: float

    def fit(self, sample: Sample, rng: np.random.Generator) -> "_Model":
        """Take only the number of rows, and the columns' centers and scales, from the data."""
        return _Model(self.truth, len(sample) ** -self.rate, sample)


@attrs.frozen(eq=False)
class _Model:
    truth: Nuisance
    size: float
    sample: Sample

    def predict(self, dose: Floats, covariates: Floats) -> Floats:
        """The error lies on the scale of the family's link, so a risk stays a risk."""
        true, (u, v) = self.truth(dose.copy(), covariates.copy()), self._shapes(dose, covariates)
        error = self.size * (u + v / 4)
        if self.sample.family == "binomial":
            return np.asarray(true / (true + (1 - true) * np.exp(-error)))
        if self.sample.family == "poisson":
            return np.asarray(true * np.exp(error))
        return np.asarray(true + spread(self.sample.outcome, self.sample.weights) * error)

    def density(self, dose: Floats, covariates: Floats) -> Floats:
        """It need not integrate to 1, as only its ratio to its mean over the rows is used."""
        u, v = self._shapes(dose, covariates)
        return np.asarray(self.truth(dose.copy(), covariates.copy()) * np.exp(self.size * u * v))

    def _shapes(self, dose: Floats, covariates: Floats) -> tuple[Floats, Floats]:
        """u and v: the hyperbolic tangents of the covariates' scaled sum and of the scaled dose."""
        total = self._scaled(covariates, self.sample.covariates).sum(axis=1)
        u = np.tanh(total / np.sqrt(max(covariates.shape[1], 1)))
        return u, np.tanh(self._scaled(dose, self.sample.dose))

    def _scaled(self, values: Floats, observed: Floats) -> Floats:
        scale = spread(observed, self.sample.weights)
        return (values - mean(observed, self.sample.weights)) / np.where(scale > 0, scale, 1)

"""What the exposure learners share: bins of the dose, and regressions on the covariates.

A distribution on bins serves any mix of ties and mass points. Any outcome learner can regress a
function of the dose on the covariates.
"""

from abc import ABC, abstractmethod
from typing import Any, Literal

import attrs
import numpy as np

from causaldose.plugin import (
    Component,
    Fitted,
    Floats,
    Ints,
    Sample,
    chunks,
    quantile_bins,
    resolve,
)

LEAST_DENSITY = 1e-6  # relative to the marginal


@attrs.frozen(eq=False)
class Bins:
    """B bins: their upper ends, their marginal probabilities and a typical dose in each."""

    ends: Floats
    mass: Floats
    middles: Floats

    @classmethod
    def of(cls, sample: Sample, n_bins: int | None = None) -> "Bins":
        """Quantile bins. By default they grow in number with the rows, for consistency."""
        ends = quantile_bins(sample.dose, n_bins or int(np.clip(2 * len(sample) ** (1 / 3), 5, 40)))
        index = np.searchsorted(ends, sample.dose)
        counts = np.bincount(index)
        middles = np.sort(sample.dose)[np.cumsum(counts) - counts // 2 - 1]
        return cls(ends, np.bincount(index, sample.weights) / sample.weights.sum(), middles)

    def index(self, dose: Floats) -> Ints:
        """Each dose's bin. The outer bins have no outer ends."""
        return np.searchsorted(self.ends[:-1], dose)

    @property
    def edges(self) -> Floats:
        """The marginal distribution function at the B + 1 edges."""
        return np.concatenate([[0], np.cumsum(self.mass[:-1]), [1]])


@attrs.frozen(eq=False)
class BinnedDensity(ABC):
    """P(bin | w) / P(bin): a density with respect to the dose's marginal distribution."""

    bins: Bins

    @property
    def bin_ends(self) -> Floats:
        """The upper ends of the bins, which let cross-fitting evaluate each row only once."""
        return self.bins.ends

    @abstractmethod
    def probabilities(self, covariates: Floats) -> Floats:
        """P(bin | w) for covariates of shape (m, q), shape (m, B)."""

    def density(self, dose: Floats, covariates: Floats) -> Floats:
        """Each row at its own dose."""
        index = self.bins.index(dose)
        parts = [
            self.probabilities(covariates[rows])[np.arange(rows.stop - rows.start), index[rows]]
            for rows in chunks(len(dose), 2 * len(self.bins.mass))
        ]
        return np.concatenate(parts) / self.bins.mass[index]

    def density_grid(self, doses: Floats, covariates: Floats) -> Floats:
        """Each row at each of `doses`."""
        index = self.bins.index(doses)
        return self.probabilities(covariates)[:, index] / self.bins.mass[index]


def normalized(weights: Floats, bins: Bins, floor: float = LEAST_DENSITY) -> Floats:
    """Rows that add up to 1, with no bin less likely than about `floor` times its marginal."""
    floored = np.maximum(weights, floor * bins.mass)
    return np.asarray(floored / floored.sum(axis=1, keepdims=True))


def as_regression(spec: object) -> Component[Any]:
    """The outcome learner that a name or an object stands for."""
    return resolve("outcome-learner", spec)


def on_covariates(
    sample: Sample, response: Floats, family: Literal["gaussian", "poisson"] = "gaussian"
) -> Sample:
    """The sample with `response` as its outcome, and a constant in place of the dose."""
    return attrs.evolve(sample, outcome=response, dose=np.zeros(len(sample)), family=family)


def predict(model: Fitted, covariates: Floats) -> Floats:
    """Predictions of a model fitted to `on_covariates`."""
    return model.at(np.zeros(len(covariates)), covariates)

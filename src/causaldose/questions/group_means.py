"""The curve's mean over each group of doses: its limits, comparisons and test of trend.

Without covariates the limits are Student's for a mean, and Wilson's score limits for a risk or a
rate, which hold with few events or none. Two groups are compared by the method of variance
estimates recovery (MOVER), which gives Welch's interval for two means and Newcombe's for two risks.
"""

import attrs
import numpy as np

from causaldose.core import targets
from causaldose.core.inquiry import Inquiry
from causaldose.core.nuisances import Scores
from causaldose.numerics.arrays import Floats, Ints, center, mean, quantile, spread

# An outcome that cannot be negative is taken as skewed, like a count or a cost, if its standard
# deviation within the groups is this share of its mean. A normal one would be negative for 2%.
_SKEWED = 0.5
# The share of an event that a group borrows if no outcome is 0. A whole one of the usual size would
# widen the limits of the cheapest group of costs by a quarter.
_WITHOUT_ZEROS = 0.05


class GroupMeans:
    """The doubly robust means of K groups, where `index` has each row's group.

    Attributes
    ----------
    estimate, variance, freedom
        Each mean, the variance of its estimate, and the degrees of freedom of that.
    event
        What one event adds to each mean, or None if the outcome is neither bounded nor skewed. A
        risk p has the variance `event` p (1 - p), and a rate r has `event` r.
    """

    def __init__(self, inquiry: Inquiry, index: Ints, level: float) -> None:
        nuisances, sample = inquiry.nuisances, inquiry.nuisances.sample
        weights, dependence = sample.weights / sample.weights.sum(), sample.dependence
        self.sample, self.index, self.level = sample, index, level
        self.share: Floats = np.bincount(index, weights).astype(float)
        basis = np.diag(1 / self.share)[index]
        if not nuisances.additive:  # weights that average 1 correct all that the regression missed
            mass = (weights * nuisances.ratio) @ basis
            ratio = nuisances.ratio / np.where(mass > 0, mass, 1)[index]
            nuisances = attrs.evolve(nuisances, ratio=ratio)
            if not sample.covariates.size:  # the folds' models differ only by noise
                shared = mean(nuisances.outcome_grid, weights)
                nuisances = attrs.evolve(nuisances, outcome_grid=np.tile(shared, (len(sample), 1)))
        # A group's mean is its score plus the mean over all doses.
        scores = Scores(estimate=np.zeros(1), influence=np.zeros_like(basis))
        if len(self.share) > 1:
            scores = attrs.evolve(inquiry, nuisances=nuisances).scores(basis - 1)
        estimate = scores.estimate + mean(nuisances.pseudo_outcome, weights)
        self.estimate = estimate.clip(*sample.bounds)
        loads = basis * (nuisances.ratio * sample.seen)[:, None]
        missed = (weights * nuisances.correction) @ basis  # which is bias removed, and not noise
        influence = scores.influence + nuisances.influence(np.ones((len(sample), 1)))
        self.influence = center(influence - loads * missed, weights)

        covariance = dependence.covariance(self.influence)
        errors = np.sqrt(np.diag(covariance)).clip(1e-100)
        self.correlation = covariance / np.outer(errors, errors)
        squares = (weights[:, None] * loads) ** 2
        self.freedom = np.array([dependence.effective_freedom(x) for x in squares.T])
        self.variance = errors**2 * (1 + 1 / self.freedom)
        # One observation, or one cluster, says nothing of its own noise.
        units = [[len(np.unique(way[x > 0])) for way in dependence.ways] for x in squares.T]
        self.is_unknown = np.min(units, axis=1) < 2

        low, high = sample.bounds
        overall, self.event = self.share @ self.estimate, None
        within = spread(sample.outcome - self.estimate[index], weights * sample.seen)
        is_skewed = within > _SKEWED * (overall - low)
        if np.isfinite(low) and (np.isfinite(high) or is_skewed):
            # Each group borrows one event of the usual size, as it may have none of its own.
            sizes, shape = squares.sum(axis=0).clip(1e-100), self._shape(self.estimate)
            noise = (self.share**2 @ self.variance) / (self.share**2 @ sizes)
            usual = sizes * noise / (self.share @ shape)
            has_zeros = np.isfinite(high) or sample.outcome.min() == low
            borrowed = usual if has_zeros else _WITHOUT_ZEROS * usual
            self.event = (self.variance + borrowed * usual) / (shape + borrowed)

    def limits(self) -> Floats:
        """The estimates, and their lower and upper limits, shape (3, K)."""
        lines = self._lines(self._critical(self.influence, self.freedom))
        lines[1:, self.is_unknown] = np.array(self.sample.bounds)[:, None]
        return lines

    def against(self, base: int, target: str) -> Floats:
        """The same for each group's difference from the group `base`, or its ratio to it."""
        parts = self.variance.clip(1e-100) / self.variance.max()
        welch = (parts + parts[base]) ** 2 / (
            parts**2 / self.freedom + (parts**2 / self.freedom)[base]
        )
        t = self._critical(self.influence - self.influence[:, [base]], welch)
        own = self._lines(t)
        other: Floats = np.column_stack([self._lines(x)[:, base] for x in t])
        rho, is_ratio = self.correlation[base], target in targets.RATIOS
        if is_ratio:
            x, y = (np.exp(targets.link(target, lines)) for lines in (own, other))
            with np.errstate(divide="ignore", invalid="ignore"):
                found = [x[0] / y[0], _least_ratio(x, y, rho), 1 / _least_ratio(y, x, rho)]
        else:
            found = [own[0] - other[0], _least(own, other, rho), -_least(other, own, rho)]
        lines, unknown = np.array(found), self.is_unknown | self.is_unknown[base]
        lines[1, unknown], lines[2, unknown] = 0 if is_ratio else -np.inf, np.inf
        lines[:, base] = float(is_ratio)
        return lines

    def trend(self) -> float | None:
        """The p-value of the means' slope on the groups' median doses, weighted by their sizes.

        For a risk or a rate it takes the variances that equal means would have, so that without
        covariates it is the test of Cochran and Armitage. It needs two groups that have limits.
        """
        from scipy.special import stdtr

        dose, weights, share = self.sample.dose, self.sample.weights, self.share * ~self.is_unknown
        if np.count_nonzero(share) < 2:
            return None
        medians = [
            quantile(dose[rows], 0.5, weights[rows])
            for rows in self.index == np.arange(len(share))[:, None]
        ]
        slope, variance = share * center(np.array(medians), share), self.variance
        if self.event is not None:
            variance = self.event * self._shape(mean(self.estimate, share))
        parts = slope * np.sqrt(variance)
        welch = (parts @ parts) ** 2 / (parts**4 @ (1 / self.freedom))
        freedom = self._freedom(self.influence @ slope[:, None], welch)[0]
        z = slope @ self.estimate / np.sqrt(parts @ self.correlation @ parts)
        return float(2 * stdtr(freedom, -abs(z)))

    def _shape(self, means: Floats) -> Floats:
        """p (1 - p) for a risk, and the mean itself for a rate."""
        low, high = self.sample.bounds
        return np.asarray((means - low) * (1 - (means - low) / (high - low)))

    def _freedom(self, influence: Floats, at_most: Floats) -> Floats:
        dependence = self.sample.dependence
        return dependence.freedom(influence, np.minimum(at_most, dependence.nominal_freedom))

    def _critical(self, influence: Floats, at_most: Floats) -> Floats:
        from scipy.special import stdtrit

        return np.asarray(stdtrit(self._freedom(influence, at_most), (1 + self.level) / 2))

    def _lines(self, t: Floats) -> Floats:
        """The estimates, and the means that are `t` of their own standard errors from them."""
        (low, high), sides = self.sample.bounds, np.array([[-1], [1]])
        if self.event is None:
            ends = self.estimate + sides * t * np.sqrt(self.variance)
        else:
            k = t**2 * self.event
            reach = np.sqrt(k * self._shape(self.estimate) + k**2 / 4)
            ends = low + (self.estimate - low + k / 2 + sides * reach) / (1 + k / (high - low))
        return np.sort(np.vstack([self.estimate, ends]).clip(low, high), axis=0)[[1, 0, 2]]


def _least(x: Floats, y: Floats, rho: Floats) -> Floats:
    """The lower limit of x - y, from the estimate and the two limits of each."""
    a, b = x[0] - x[1], y[2] - y[0]
    return np.asarray(x[0] - y[0] - np.sqrt((a**2 + b**2 - 2 * rho * a * b).clip(0)))


def _least_ratio(x: Floats, y: Floats, rho: Floats) -> Floats:
    """The r at which the lower limit of x - r y is 0, as in Fieller's theorem."""
    a, b = x[0] - x[1], y[2] - y[0]
    middle, last = x[0] * y[0] - rho * a * b, x[0] ** 2 - a**2
    root = last / (middle + np.sqrt((middle**2 - (y[0] ** 2 - b**2) * last).clip(0)))
    # Where a risk is 0 or 1 there may be no root. The ratio of the two limits is then safe.
    return np.asarray(np.where(np.isfinite(root), root, x[1] / y[2]))

"""The functions of the exposures and covariates that the weights balance.

The estimate has no bias from any error of the outcome's regression that these functions span. Every
exposure gets the same ones.
"""

import attrs
import numpy as np

from causaldose.plugin import Floats, Ints, Sample, center, chunks, mean, spread

# Each function's ridge, in rows. Its inverse is the prior variance of the function's coefficient in
# the regression's error, as a share of the noise.
_FREE = 1e-3  # the exposures' lines: two that hardly differ get least squares' wide interval
# At three times the next ridges, intervals were a few percent narrower on random curves, and began
# to miss. At a third of them they were wider, and covered no better.
_COVARIATE, _SCORE, _BEND = 3.0, 30.0, 100.0
_PRODUCT = 1.0  # times the number of products, so that together they count alike for any number
# Where the outcome is seen to be straight, the ridges of the bends and products grow, by the least
# multiple that the data leave this chance. A larger chance or limit gave a few percent more
# precision, and covered worse where the bends were too slight to see.
_MULTIPLES, _CHANCE, _MOST_MULTIPLE = np.logspace(0, 3, 61), 0.02, 30.0
_MOST_COVARIATES = 10  # that get bends and products: those that go most with the exposures
_BOUND = 3.0  # standard deviations, so that no row has unbounded leverage in a bend or product
_NEAREST_POLE = 0.02  # how near a logarithm's pole may come to the data, as a share of the way


@attrs.frozen(eq=False)
class _Standardizer:
    """Centers and scales columns as those that it was made from. Constant ones stay near 0."""

    middle: Floats
    size: Floats

    @classmethod
    def of(cls, columns: Floats, weights: Floats) -> "_Standardizer":
        size = spread(columns, weights)
        varies = size > 1e-9 * np.abs(columns).max(axis=0, initial=0)
        return cls(mean(columns, weights), np.where(varies, size, np.inf))

    def __call__(self, columns: Floats) -> Floats:
        return np.asarray((columns - self.middle) / self.size)


@attrs.frozen(eq=False)
class _Scores:
    """A shifted logarithm of each column that takes away its skew, standardized and bounded.

    If an exposure is log-normal, the true weights of a factor on it are a function of this score.
    """

    median: Floats
    skew: Floats
    standardizer: _Standardizer

    @classmethod
    def of(cls, lines: Floats, weights: Floats) -> "_Scores":
        least, low, median, high, most = np.quantile(lines, [0, 0.1, 0.5, 0.9, 1], axis=0)
        below, above = median - low + _NEAREST_POLE, high - median + _NEAREST_POLE
        reach = np.where(above > below, median - least, most - median) + _NEAREST_POLE
        greatest = (1 - _NEAREST_POLE) / reach
        skew = np.clip(1 / below - 1 / above, -greatest, greatest)
        skew = np.where(np.abs(skew) < 1e-6, 1e-6, skew)
        return cls(
            median, skew, _Standardizer.of(np.log1p(skew * (lines - median)) / skew, weights)
        )

    def __call__(self, lines: Floats) -> Floats:
        scores = self.standardizer(np.log1p(self.skew * (lines - self.median)) / self.skew)
        return np.asarray(_BOUND * np.tanh(scores / _BOUND))


class Basis:
    """Lines in all the columns, bends of each, and each exposure's products with the others.

    Parameters
    ----------
    table
        The exposures and covariates, shape (n, q).
    exposures
        The exposures' places in it.
    weights
        The rows' weights.
    """

    def __init__(self, table: Floats, exposures: Ints, weights: Floats) -> None:
        self._lines = _Standardizer.of(table, weights)
        lines, count = self._lines(table), len(exposures)
        covariates = np.delete(np.arange(table.shape[1]), exposures)
        ties = (lines[:, exposures].T * weights) @ lines[:, covariates] / weights.sum()
        order = np.argsort(-np.linalg.norm(ties, axis=0).round(8), kind="stable")
        self._chosen = np.concatenate([exposures, covariates[order[:_MOST_COVARIATES]]])
        self._scores = _Scores.of(lines[:, self._chosen], weights)
        self._bent = np.array([len(np.unique(table[:, j])) > 2 for j in self._chosen])
        first, second = np.triu_indices(len(self._chosen), 1)
        self._pairs = first[first < count], second[first < count]
        scores = self._scores(lines[:, self._chosen])
        self._bends = _Standardizer.of(self._raw_bends(scores), weights)

        of_lines, products = np.full(table.shape[1], _COVARIATE), len(self._pairs[0])
        of_lines[exposures] = _FREE
        self._ridges = np.concatenate(
            [
                [_FREE],
                of_lines,
                np.full(self._bent.sum(), _SCORE),
                np.full(len(self._bends.size), _BEND),
                np.full(products, _PRODUCT * products),
            ]
        )

    def __call__(self, dose: Floats, covariates: Floats) -> Floats:
        """Every function at these rows, shape (m, p)."""
        lines = self._lines(np.column_stack([dose, covariates]))
        scores = self._scores(lines[:, self._chosen])
        products = scores[:, self._pairs[0]] * scores[:, self._pairs[1]]
        bends = self._bends(self._raw_bends(scores))
        return np.hstack([np.ones((len(lines), 1)), lines, scores[:, self._bent], bends, products])

    def ridges(self, sample: Sample) -> Floats:
        """Each function's ridge. Bends that the outcome rules out need less balancing.

        The multiple is a low quantile of its posterior in the ridge regression of the outcome,
        given the lines, with a prior that is flat in its logarithm.
        """
        if np.isfinite(sample.bounds).all():  # a mean between two bounds, as a risk is, must bend
            return self._ridges
        n, first = len(sample), 1 + len(self._lines.size)
        outcome, gram = center(sample.outcome, sample.weights), 0.0
        for rows in chunks(n, len(self._ridges)):
            values = self(sample.dose[rows], sample.covariates[rows]) / np.sqrt(self._ridges)
            values = np.column_stack([values, outcome[rows]])
            gram += (values.T * sample.weights[rows]) @ values
        lines, rest = np.split(gram, [first])
        left = rest[:, first:] - rest[:, :first] @ np.linalg.solve(
            lines[:, :first] + np.eye(first), lines[:, first:]
        )
        sizes, vectors = np.linalg.eigh(left[:-1, :-1])
        shares = np.maximum(sizes, 0) / _MULTIPLES[:, None]
        explained = (vectors.T @ left[:-1, -1]) ** 2 / (1 + shares) / _MULTIPLES[:, None]
        noise = np.maximum(left[-1, -1] - explained.sum(axis=1), 1e-300)
        deviance = max(n - first, 0) * np.log(noise) + np.log1p(shares).sum(axis=1)
        below = np.cumsum(np.exp((deviance.min() - deviance) / 2))
        multiple = min(np.interp(_CHANCE, below / below[-1], _MULTIPLES), _MOST_MULTIPLE)
        return np.concatenate([self._ridges[:first], multiple * self._ridges[first:]])

    def _raw_bends(self, scores: Floats) -> Floats:
        bent = scores[:, self._bent]
        return np.hstack([bent * bent, np.abs(bent), bent * bent * bent])

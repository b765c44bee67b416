"""How the rows were sampled: the one rule that turns influence values into variances."""

import functools

import attrs
import numpy as np

from causaldose.numerics.arrays import Floats, Ints, mean


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Dependence:
    """A sample's weights, clusters, strata and imputations, from `Sample.dependence`.

    Code that uses these methods works under every design, and need not ask which it has.

    Notes
    -----
    The variance is that of Taylor linearization with units drawn with replacement in each stratum
    (Binder 1983, "On the variances of asymptotically normal estimators from complex surveys").
    Imputations are pooled by the rules of Rubin (1987), "Multiple Imputation for Nonresponse in
    Surveys".
    """

    _weights: Floats
    _clusters: Ints | None = None
    _strata: Ints | None = None
    _imputations: Ints | None = None

    @functools.cached_property
    def units(self) -> Ints:
        """Each row's independent unit, numbered from 0. No fold may split one."""
        return np.arange(len(self._weights)) if self._clusters is None else self._clusters

    @functools.cached_property
    def copies(self) -> tuple[Ints, ...]:
        """The rows of each complete data set: one for each imputation, or else all the rows."""
        if self._imputations is None:
            return (np.arange(len(self._weights)),)
        numbers = range(int(self._imputations.max()) + 1)
        return tuple(np.flatnonzero(self._imputations == k) for k in numbers)

    def by_unit(self, influence: Floats) -> Floats:
        """Turn each row's influence values, shape (n, D), into those of independent units.

        With u the result, the covariance is `u.T @ u / len(u)**2`. With m imputations, each has its
        own rows of u, and the last m rows hold the differences between them.
        """
        if self._imputations is None:
            return self._totals(influence)
        count, within, means = len(self.copies), [], []
        for rows in self.copies:
            means.append(mean(influence[rows], self._weights[rows]))
            units = self._of_copy(rows)._totals(influence[rows] - means[-1])
            within.append(units / (len(units) * np.sqrt(count)))
        between = (means - np.mean(means, axis=0)) * np.sqrt((1 + 1 / count) / (count - 1))
        parts = np.concatenate([*within, between])
        return np.asarray(parts * len(parts))

    def covariance(self, influence: Floats) -> Floats:
        """That of D estimates with these centered influence values, shape (D, D)."""
        units = self.by_unit(influence)
        return np.asarray(units.T @ units / len(units) ** 2)

    def effective_freedom(self, variances: Floats) -> float:
        """Satterthwaite's degrees of freedom, given each row's part in a variance, shape (n,)."""
        information = np.bincount(self.units, variances)
        if not information.any():
            return self.nominal_freedom
        return max(float(information.sum() ** 2 / (information @ information)) - 1, 1.0)

    @property
    def nominal_freedom(self) -> float:
        """The clusters less one, or infinity for independent rows."""
        return np.inf if self._clusters is None else float(self._clusters.max())

    def freedom(self, influence: Floats, at_most: Floats | float = np.inf) -> Floats:
        """The degrees of freedom of each of D estimates, shape (D,).

        `at_most` is that of a complete data set without strata, such as `effective_freedom`.
        """
        if self._strata is not None:
            at_most = np.minimum(at_most, max(int(self.units.max() - self._strata.max()), 1))
        if self._imputations is None:
            return np.full(influence.shape[1], at_most, dtype=float)
        rubin = self._share_between(self.by_unit(influence)) ** 2 / (len(self.copies) - 1)
        return np.asarray(1 / np.maximum(1 / at_most + rubin, 1e-12))

    def with_tails(self, draws: Floats, units: Floats, rng: np.random.Generator) -> Floats:
        """A bootstrap's draws from `units`, widened for the doubt in a few imputations' variance.

        They get t tails, with Rubin's degrees of freedom at the columns' mean share of it.
        """
        if self._imputations is None:
            return draws
        share = self._share_between(units).sum() / max(np.count_nonzero(units.any(axis=0)), 1)
        freedom = (len(self.copies) - 1) / max(share, 1e-6) ** 2
        return np.asarray(draws * np.sqrt(freedom / rng.chisquare(freedom, (len(draws), 1))))

    def _share_between(self, units: Floats) -> Floats:
        """The share of each column's variance that lies between the imputations."""
        between, total = (np.einsum("ij,ij->j", x, x) for x in (units[-len(self.copies) :], units))
        return np.asarray(between / np.where(total > 0, total, 1))

    def _of_copy(self, rows: Ints) -> "Dependence":
        return Dependence(
            weights=self._weights[rows] / self._weights[rows].mean(),
            clusters=np.unique(self.units[rows], return_inverse=True)[1],
            strata=None if self._strata is None else self._strata[rows],
        )

    def _totals(self, influence: Floats) -> Floats:
        weights, clusters, strata = self._weights, self._clusters, self._strata
        if clusters is None:
            totals = influence if np.ptp(weights) == 0 else influence * weights[:, None]
            return totals if strata is None else _within_strata(totals, strata)
        size = int(clusters.max()) + 1
        sums = [np.bincount(clusters, column * weights) for column in influence.T]
        totals = np.column_stack(sums).astype(float, copy=False)
        if strata is None:
            # Centering costs a degree of freedom, which matters only because clusters can be few.
            return np.asarray(totals * (size / len(weights) * np.sqrt(size / (size - 1))))
        stratum = np.zeros(size, dtype=np.intp)
        stratum[clusters] = strata
        return _within_strata(totals * (size / len(weights)), stratum)


def _within_strata(totals: Floats, strata: Ints) -> Floats:
    """Each unit less its stratum's mean. A stratum's only unit is left about the overall mean."""
    sizes = np.bincount(strata)[strata, None]
    means = np.column_stack([np.bincount(strata, column) for column in totals.T])[strata] / sizes
    return np.where(sizes > 1, (totals - means) * np.sqrt(sizes / np.maximum(sizes - 1, 1)), totals)

"""The fitted nuisances as numbers, and the scores that estimators make of them.

These are the formulas of section 3.1 of Hudson et al. (2024), on a grid. Let Q be the n x G matrix
of predictions, L the matrix that interpolates from the grid to the observed doses, and H the
centered basis. `grid="exact"` gives the paper's n x n formulas.

    regression at each row's dose   q = rowsum(Q * L)
    pseudo-outcome                  f = L colmean(Q) + r (Y - q)
    scores                          H' e / n, with e = center(f - theta*)
    influence values                center(e * H + Q L' H / n)

Bands hold the doses fixed, so their influence values have r (Y - q) in place of e.
"""

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from attrs.converters import optional

from causaldose.core.sample import Sample
from causaldose.numerics.arrays import Floats, Ints, chunks, frozen_floats, frozen_ints, mean
from causaldose.numerics.doses import DoseGrid


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Nuisances:
    """The outcome regression and the density ratio, each row's from a model that did not see it.

    It holds the learners' predictions, and not their models. `regression`, `curve`, `correction`,
    `pseudo_outcome` and `influence` are computed from the attributes, so they follow any change.

    Attributes
    ----------
    sample
        The data.
    grid
        The G doses at which every row is predicted.
    outcome_grid
        Q(a, w), shape (n, G).
    ratio
        r = g(a) / g(a | w) at each row's own dose, shape (n,).
    ratio_grid
        The same on the grid, shape (n, G), or None where the exposure learner has no grid. A
        component that must have it declares `needs = frozenset({RATIO_GRID})`.
    curve_influence
        Fixed effects and the second-order correction refit part of the regression on all rows,
        which gives each row more influence on the curve. This is that extra influence on the
        grid, shape (n, G), or None. `influence` includes it.
    folds
        Each row's fold, numbered from 0, shape (n,). With repeats it is that of the first.
    known
        Which of "regression" and "ratio" the user gave as known. Adjustments may only cap those.
    additive
        Whether one curve is assumed for everyone, as with fixed effects. The ratio is then no
        density ratio, and the regression may pass the outcome's bounds.
    details
        What the adjustments report, such as the "cap". An array is only for later adjustments.

    References
    ----------
    Hudson et al. (2024), "An approach to nonparametric inference on the causal dose response
    function", section 3.1.

    Examples
    --------
    >>> sample = Sample(outcome=[1, 5], dose=[0, 1], covariates=[[0], [1]])
    >>> nuisances = Nuisances(
    ...     sample=sample,
    ...     grid=DoseGrid.through(sample.dose, sample.dose),
    ...     outcome_grid=[[0, 2], [2, 4]],
    ...     ratio=[1, 1],
    ...     ratio_grid=None,
    ... )
    >>> nuisances.curve, nuisances.pseudo_outcome
    (array([1., 3.]), array([2., 4.]))
    """

    sample: Sample
    grid: DoseGrid
    outcome_grid: Floats = attrs.field(converter=frozen_floats)
    ratio: Floats = attrs.field(converter=frozen_floats)
    ratio_grid: Floats | None = attrs.field(converter=optional(frozen_floats))
    curve_influence: Floats | None = attrs.field(default=None, converter=optional(frozen_floats))
    folds: Ints = attrs.field(converter=frozen_ints)
    known: frozenset[str] = frozenset()
    additive: bool = attrs.field()
    details: Mapping[str, Any] = attrs.field(factory=dict)

    @additive.default
    def _has_fixed_effects(self) -> bool:
        return self.sample.fixed_effects is not None

    @folds.default
    def _one_fold(self) -> Ints:
        return np.zeros(len(self.sample), dtype=np.intp)

    @functools.cached_property
    def regression(self) -> Floats:
        """q, the regression at each row's own dose, from the same surface as `curve`."""
        return frozen_floats(self.grid.at_own_dose(self.outcome_grid))

    @functools.cached_property
    def curve(self) -> Floats:
        """theta_n, the plug-in curve at each row's dose."""
        return frozen_floats(self.grid.interpolate(mean(self.outcome_grid, self.sample.weights)))

    @functools.cached_property
    def correction(self) -> Floats:
        """r (Y - q), the weighted residual."""
        return frozen_floats(self.ratio * (self.sample.outcome - self.regression))

    @functools.cached_property
    def pseudo_outcome(self) -> Floats:
        """f = theta_n + r (Y - q), whose regression on the dose is the curve."""
        return frozen_floats(self.curve + self.correction)

    def influence(self, basis: Floats) -> Floats:
        """Efficient influence values of mean(theta(A) h(A)), given the doses, shape (n, D).

        `basis` holds each h at the observed doses, shape (n, D). One half of the result is the
        weighted residual; the other is the covariates' part in averaging the regression.
        """
        weights = self.sample.weights
        on_grid = self.grid.collect(basis, weights)
        influence = self.outcome_grid @ on_grid
        for rows in chunks(*basis.shape):
            if self.curve_influence is not None:
                influence[rows] += self.curve_influence[rows] @ on_grid
            influence[rows] += self.correction[rows, None] * basis[rows]
        influence -= mean(influence, weights)
        return influence


def reported(nuisances: Nuisances) -> dict[str, Any]:
    """The details that results show: all but the arrays."""
    return {k: v for k, v in nuisances.details.items() if not isinstance(v, np.ndarray)}


@attrs.frozen(eq=False, kw_only=True)
class Scores:
    """An estimator's answer.

    Attributes
    ----------
    estimate
        For each basis function h, the estimate of mean(theta(A) h(A)), shape (D,).
    influence
        Their centered influence values given the observed doses, shape (n, D). The engines add
        the doses' own part, and apply weights and clusters.
    details
        Anything to report, as JSON-ready values.

    Examples
    --------
    Those of a plain mean:

    >>> terms = np.array([[1.0], [3.0]])
    >>> Scores(estimate=terms.mean(axis=0), influence=terms - terms.mean(axis=0)).estimate
    array([2.])
    """

    estimate: Floats
    influence: Floats
    details: Mapping[str, Any] = attrs.field(factory=dict)

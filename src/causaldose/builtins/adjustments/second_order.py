"""The second-order correction.

The scores' bias is the product of the two models' errors. Under the true ratio, r h(A) cannot be
predicted from the covariates, so whatever a smoother K does predict of it is the ratio's error.
Weighting the residuals by (I - K) r h(A) in place of r h(A) leaves only the product of the errors
that K misses too. Those weights serve as instruments for a few polynomials of the dose, which
restores their scale.
"""

from typing import ClassVar

import attrs
import numpy as np

from causaldose.builtins.adjustments.balance import rank_polynomials
from causaldose.builtins.adjustments.soft_cap import require_learned
from causaldose.plugin import (
    CannotAdjust,
    Nuisances,
    covariate_smoother,
    cross_moment,
    options,
    whitening,
)

_MOST_LEVERAGE = 0.5  # beyond it, one unit would decide the variance
_SHARE = options.number(0, 1, open_=True)


@attrs.frozen(kw_only=True)
class SecondOrder:
    """Remove from the residuals the confounding that both models left, by a smoother.

    The parameters are for the curve. The average slope and the test of no effect get the same
    step with the defaults of `covariate_smoother`.

    Parameters
    ----------
    degree
        How many polynomials of the dose's rank are corrected.
    undersmoothing
        The kernel's penalty is the one that predicts the dose best, divided by this. With
        `kernel_share`, the default leaves a fifth less bias under strong interactions than 50 and
        0.3 do. More costs power.
    n_centers
        The most functions that the kernel may have. With 0 the smoother is linear.
    kernel_covariates
        How many covariates, of those that best predict the dose, the kernel takes.
    linear_share, kernel_share
        The share of the independent units' degrees of freedom that the linear terms may use, and
        the share of the rest that the kernel may.

    Notes
    -----
    With h the polynomials and K the smoother, the curve is corrected by h(a)' beta, where
    z = (I - K) r h(A) and beta = (sum z h(A)')^-1 sum z (Y - Q(A, W)). This is a second-order
    influence function in the manner of Liu et al. (2017), with a ridge in place of their
    projection. `covariate_smoother` gives the other defaults' reasons.

    The correction is stored as a change of Q, so that every estimator gets it. A binary outcome's Q
    can then leave [0, 1], though its band cannot.

    References
    ----------
    Liu, Mukherjee, Newey and Robins (2017). Semiparametric efficient empirical higher order
    influence function estimators. arXiv:1705.07577.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=a + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ...     adjustments=["truncate", "second-order(degree=2)"],
    ... )
    >>> fit.test().pvalue < 0.01
    True
    """

    mends_residuals: ClassVar[bool] = True  # those of the slope and the test of no effect too

    degree: int = attrs.field(default=4, validator=options.count(1, 20))
    undersmoothing: float = attrs.field(default=200, validator=options.number(0, open_=True))
    n_centers: int = attrs.field(default=200, validator=options.count(0, 5_000))
    kernel_covariates: int = attrs.field(default=12, validator=options.count())
    linear_share: float = attrs.field(default=0.4, validator=_SHARE)
    kernel_share: float = attrs.field(default=0.45, validator=_SHARE)

    methods_text = (
        "a second-order correction of bias (Liu et al. 2017)",
        "Liu L, Mukherjee R, Newey WK, Robins JM (2017). Semiparametric efficient empirical "
        "higher order influence function estimators. arXiv:1705.07577.",
    )
    methods_departure = "this form of the second-order correction"

    def adjust(self, nuisances: Nuisances, rng: np.random.Generator) -> Nuisances:
        """Move the regression so that the usual formulas give the corrected scores."""
        sample, weights = nuisances.sample, nuisances.sample.weights
        require_learned(nuisances)
        if np.isinf(nuisances.ratio).any():
            raise CannotAdjust("some ratios are infinite")
        settings = attrs.asdict(self, filter=attrs.filters.exclude("degree"))
        smoother = covariate_smoother(sample, **settings)
        on_grid, powers = rank_polynomials(sample, nuisances.grid, self.degree)
        on_grid, powers = on_grid[:, 1:], powers[:, 1:]  # without the constant
        whiten = whitening(cross_moment(powers, powers, weights), atol=1e-8)
        on_grid, powers = on_grid @ whiten, powers @ whiten

        instruments = smoother.residuals(nuisances.ratio[:, None] * powers)
        instruments *= (weights * sample.seen)[:, None]
        strength = powers.T @ instruments / weights.sum()
        if np.linalg.svd(strength, compute_uv=False)[-1] < 1e-6:
            raise CannotAdjust("the covariates determine some doses exactly")
        row_weights = instruments @ np.linalg.inv(strength)  # of each residual, in beta
        del instruments  # this step sets a large fit's peak memory
        residual = sample.outcome - nuisances.regression
        beta = residual @ row_weights / weights.sum()
        residual = residual - powers @ beta
        smoothed = smoother.residuals(residual)

        # K also fits this share of each row's own noise, which belongs in its residual.
        noise_kept = smoothed / (1 - smoother.share)
        shift = residual - noise_kept
        if sample.observed is not None:
            # Rows without an outcome share the shift that the others' ratios stand in for.
            shift[~sample.observed] = 0
            owed = (weights * (nuisances.ratio - 1)) @ shift
            shift[~sample.observed] = owed / weights[~sample.observed].sum()
        leverage = np.einsum("ij,ij->i", row_weights, smoother.residuals(powers)) / weights.sum()
        # A row or cluster with much leverage on beta shrinks its own residual. The polynomials'
        # noise makes up for that on average, where the test adds the doses' own part.
        left = 1 - np.clip(np.bincount(sample.units, leverage), 0, _MOST_LEVERAGE)
        noise = smoother.restored(smoothed) * np.sqrt(left.mean() / left)[sample.units]
        influence = row_weights * (noise / weights)[:, None]
        influence -= (nuisances.ratio * noise_kept)[:, None] * powers
        details = {**nuisances.details, "smoother_share": smoother.share}
        del smoother, row_weights, powers  # larger than the two grids that follow
        outcome_grid = nuisances.outcome_grid + on_grid @ beta
        outcome_grid += shift[:, None]
        on_curve = influence @ on_grid.T
        return attrs.evolve(
            nuisances, outcome_grid=outcome_grid, curve_influence=on_curve, details=details
        )

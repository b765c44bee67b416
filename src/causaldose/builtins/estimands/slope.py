"""The average slope, which is the dose's coefficient in a partially linear model."""

from typing import ClassVar

import attrs
import numpy as np

from causaldose.plugin import Quantities, Regressions, mean

_MOST_LEVERAGE = 0.5  # so that one far dose cannot make its residual infinite


@attrs.frozen
class Slope:
    """The change in the mean outcome for one more unit of the dose.

    It averages the slopes, weighted toward where doses vary among rows with like covariates.

    Notes
    -----
    This is the partialling-out estimator of Robinson (1988), cross-fitted as in Chernozhukov et al.
    (2018). With z the dose's residual, it is sum z (Y - E[Y | W]) / sum z (A - E[A | W]).

    Without adjustments it is their DML2 estimator. Their Theorem 4.1 gives its interval's coverage
    under a partially linear model, bounded moments, consistent regressions, and an error in the
    dose's regression whose product with either error is o(1 / sqrt(n)).

    The default's second-order correction, which is only simulated, takes from z whatever a further
    regression on the covariates still predicts of it. That regression is a kernel ridge with 1/20
    of the penalty that predicts best, and at most 30% of the degrees of freedom. A kernel blurs
    rules such as "over 45 and a heavy smoker", so it also has up to 30 small trees of the dose: as
    many as predict it best in held-out rows.

    References
    ----------
    Chernozhukov, Chetverikov, Demirer, Duflo, Hansen, Newey and Robins (2018). Double/debiased
    machine learning for treatment and structural parameters. The Econometrics Journal 21, C1-C68.

    Robinson (1988). Root-N-consistent semiparametric regression. Econometrica 56, 931-954.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=2 * a + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ... )
    >>> round(fit.average_slope().estimate)
    2
    """

    declares: ClassVar[frozenset[str]] = frozenset(
        {"in outcome units", "needs no curve", "compares like rows"}
    )

    methods_text = (
        "The average slope was the dose's coefficient in a partially linear model (Robinson 1988; "
        "Chernozhukov et al. 2018).",
        "Robinson PM (1988). Root-N-consistent semiparametric regression. Econometrica "
        "56(4):931-954.",
        "Chernozhukov V, Chetverikov D, Demirer M, et al. (2018). Double/debiased machine "
        "learning for treatment and structural parameters. The Econometrics Journal 21(1):C1-C68.",
    )
    methods_guarantee = (
        "Chernozhukov et al. (2018, Theorem 4.1) prove that the slope's interval is valid in large "
        "samples, if that model holds and the residuals are accurate, cross-fitted and not "
        "corrected further."
    )

    def estimate(self, regressions: Regressions) -> Quantities:
        """Regress the outcome's residuals on the dose's."""
        partialled = regressions.partialled()
        sample, dose, outcome = partialled.sample, partialled.dose, partialled.outcome
        weights, units = sample.weights, sample.units
        instrument = partialled.instruments(dose[:, None])[:, 0]
        row_weights = instrument / mean(instrument * dose, weights)
        slope = mean(row_weights * outcome, weights)
        smoothed_dose = partialled.smooth(dose)
        change = partialled.restore(smoothed_dose)
        noise = partialled.restore(partialled.smooth(outcome - slope * dose))
        influence, freedom = row_weights * noise, np.inf
        if not partialled.plain:
            # A unit with far doses pulls the line toward itself, which hides part of its noise.
            weighted = weights * row_weights
            leverage = np.bincount(units, weighted * smoothed_dose) / weights.sum()
            influence /= np.sqrt(1 - leverage.clip(0, _MOST_LEVERAGE))[units]
            freedom = sample.dependence.effective_freedom(weighted**2 / sample.precision)
        precision = 1 / mean(change**2, weights)
        return Quantities(
            estimate=slope,
            influence=influence,
            description="the average change in the {mean} for one more unit of {dose}",
            notes=partialled.notes,
            freedom=freedom,
            weights=change * precision,
            mapped_weights=np.full(len(sample), precision),
            residuals=noise,
            sample=sample,
        )

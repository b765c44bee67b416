"""The plug-in estimator and its one-step correction."""

from typing import ClassVar

import attrs

from causaldose.plugin import Floats, Functions, Nuisances, Scores, warn


@attrs.frozen
class OneStep:
    """The doubly robust one-step estimator.

    It is the paper's psi^I(h): the covariance of h(A) with the pseudo-outcome
    theta_n(A) + r (Y - Q(A, W)) of Kennedy et al. (2017).

    References
    ----------
    Hudson, Geng, Odeny, Bukusi, Petersen and van der Laan (2024). An approach to nonparametric
    inference on the causal dose-response function. Journal of Causal Inference. Section 3.1.

    Kennedy, Ma, McHugh and Small (2017). Non-parametric methods for doubly robust estimation of
    continuous treatment effects. Journal of the Royal Statistical Society B 79, 1229-1245.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=a + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ... )
    >>> fit.test(estimator="one-step").pvalue < 0.01
    True
    """

    declares: ClassVar[frozenset[str]] = frozenset({"weights residuals", "only adds a correction"})

    methods_text = "the doubly robust one-step estimator"
    methods_guarantee = (
        "Hudson et al. (2024, Theorem 1) prove that the one-step estimator is asymptotically "
        "linear, for independent observations and for models that are accurate and simple enough; "
        "their proof does not cover cross-fitting."
    )

    def scores(self, nuisances: Nuisances, functions: Functions) -> Scores:
        """Average the pseudo-outcome against each function."""
        return curve_scores(nuisances.pseudo_outcome, nuisances, functions)


@attrs.frozen
class PlugIn:
    """The uncorrected plug-in estimator. Biased: for comparisons only.

    References
    ----------
    Hudson, Geng, Odeny, Bukusi, Petersen and van der Laan (2024). An approach to nonparametric
    inference on the causal dose-response function. Journal of Causal Inference. Section 3.1.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=a + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ... )
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):
    ...     result = fit.test(estimator="plug-in")
    >>> result.statistic > 0
    True
    """

    methods_text = "the uncorrected plug-in estimator"

    def scores(self, nuisances: Nuisances, functions: Functions) -> Scores:
        """Average the plug-in curve against each function."""
        warn(
            "The plug-in estimator is biased, so its p-values and bands are not valid. It is for "
            "comparisons only; report 'one-step' or 'tmle'."
        )
        return curve_scores(nuisances.curve, nuisances, functions, biased=True)


def curve_scores(
    curve: Floats, nuisances: Nuisances, functions: Functions, **details: object
) -> Scores:
    """The scores of a curve given at the observed doses, with the efficient influence values."""
    weights = nuisances.sample.weights
    return Scores(
        estimate=(weights * curve) @ functions.basis / weights.sum(),
        influence=nuisances.influence(functions.basis),
        details=details,
    )

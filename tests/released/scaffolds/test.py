"""A test. Replace the statistic with your own, and run pytest."""

import attrs
import numpy as np
from causaldose.plugin import Decision, Inquiry, Null, options


@attrs.frozen(kw_only=True)
class MytestTest:
    """The largest standardized covariance of the curve with a power of the dose."""

    degree: int = attrs.field(default=3, validator=options.count(1))

    # The engine refuses any other null, and any other option.
    nulls = frozenset({"flat"})
    uses = frozenset({"estimator", "bootstrap", "n_resamples"})

    def test(self, inquiry: Inquiry, null: Null) -> Decision:
        """Compare the statistic with its draws under the null."""
        design = inquiry.design(null)
        powers = (2 * design.unit_dose()[:, None] - 1) ** np.arange(1, self.degree + 1)
        basis = design.residualize(powers)
        scores = inquiry.scores(basis[:, basis.any(axis=0)])  # with two doses, even powers vanish
        draws = inquiry.resample(scores.influence)  # this applies weights and clusters
        error = draws.std(axis=0)
        statistic = np.abs(scores.estimate / error).max()
        null_distribution = np.abs(draws / error).max(axis=1)
        return Decision(
            statistic=statistic,
            pvalue=(1 + np.sum(null_distribution >= statistic)) / (1 + len(draws)),
            null_distribution=null_distribution,
        )

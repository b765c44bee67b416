"""A band. Replace the polynomial with your own smoother, and run pytest."""

import attrs
import numpy as np
from causaldose.plugin import Envelope, Floats, Inquiry, Target, critical_values, mean, options


@attrs.frozen(kw_only=True)
class MybandBand:
    """A band for the centered curve, which it takes to be a polynomial."""

    degree: int = attrs.field(default=3, validator=options.count(1))

    # The engine refuses any other target, and any other option.
    targets = frozenset({"centered"})
    uses = frozenset({"estimator", "bootstrap", "n_resamples", "span"})

    def band(self, inquiry: Inquiry, target: Target) -> Envelope:
        """Return the estimate and its limits at each of `target.doses`."""
        sample = inquiry.nuisances.sample

        def powers(dose: Floats) -> Floats:
            unit = (dose - sample.dose.mean()) / sample.dose.std()
            return unit[:, None] ** np.arange(1, self.degree + 1)

        average = mean(powers(sample.dose), sample.weights)
        basis = powers(sample.dose) - average
        inverse = np.linalg.pinv(inquiry.design().covariance(basis))
        scores = inquiry.scores(basis)
        draws = inquiry.resample(scores.influence)  # this applies weights and clusters

        # Calibrate over the whole span, so that the band does not depend on where it is shown.
        errors = draws @ inverse @ (powers(np.linspace(target.low, target.high, 200)) - average).T
        largest = np.abs(errors / errors.std(axis=0)).max(axis=1)
        critical = critical_values(largest[None], target.level)[0]

        shown = inverse @ (powers(target.doses) - average).T
        estimate, margin = scores.estimate @ shown, critical * (draws @ shown).std(axis=0)
        return Envelope(estimate=estimate, lower=estimate - margin, upper=estimate + margin)

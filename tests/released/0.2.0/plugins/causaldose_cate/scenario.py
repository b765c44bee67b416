"""Data with a binary treatment whose conditional effect is known."""

import attrs
import numpy as np

from causaldose.plugin import Floats, Sample, options

_CLUSTER_SIZE = 5


@attrs.frozen
class BinaryTreatment:
    """A confounded binary treatment with an average effect of 1. The modifier is "w0".

    Parameters
    ----------
    heterogeneity
        The effect given the modifier v is 1 + heterogeneity * sin(2 v).
    design
        "independent", or "survey" for clusters of five rows and informative weights.
    """

    heterogeneity: float = attrs.field(default=0.0, validator=options.number())
    design: str = attrs.field(
        default="independent", validator=options.one_of("independent", "survey")
    )

    def draw(self, n: int, rng: np.random.Generator) -> Sample:
        """The confounding changes with the modifier, so an unadjusted effect is far from flat."""
        survey = self.design == "survey"
        units = np.arange(n) // _CLUSTER_SIZE if survey else np.arange(n)
        # A cluster's rows share half of the modifier's variance, a baseline and a gain.
        place, baseline, gain, kind = rng.standard_normal((4, units[-1] + 1))[:, units]
        w = rng.standard_normal((n, 3))
        w[:, 0] = (w[:, 0] + place) / np.sqrt(2)
        modifier = w[:, 0]
        treated = rng.random(n) < 1 / (1 + np.exp(-0.4 * modifier - 0.7 * w[:, 1]))
        effect = 1 + self.heterogeneity * np.sin(2 * modifier) + 0.5 * gain
        weights = np.ones(n)
        if survey:
            # Half of the sample's clusters, and a quarter of the population's, are of a kind whose
            # effect rises with the modifier. Only with the weights does the others' fall cancel it.
            weights = np.where(kind > 0, 1.0, 3.0)
            effect += np.where(kind > 0, 0.6, -0.2) * modifier
        untreated = np.sin(modifier) + w[:, 1] * (1 + modifier / 2) + w[:, 2] / 2 + 0.5 * baseline
        noise = (0.6 + 0.3 * np.abs(modifier)) * rng.standard_normal(n)
        return Sample(
            outcome=untreated + treated * effect + noise,
            dose=treated,
            covariates=w,
            weights=weights / weights.mean(),
            clusters=units if survey else None,
        )

    def curve(self, dose: Floats) -> Floats:
        """The mean outcome without treatment is 0, and with it 1."""
        return np.asarray(dose, dtype=float)

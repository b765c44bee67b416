"""A dose that does not depend on the covariates."""

from typing import ClassVar, Self

import attrs
import numpy as np

from causaldose.plugin import Floats, Sample


@attrs.frozen
class Randomized:
    """A dose assigned without regard to the covariates: the ratio is 1.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> fit = cd.fit(**data, exposure_learner="randomized", rng=0)
    >>> round(fit.average_slope().estimate)
    2
    """

    pretrained: ClassVar[bool] = True
    declares: ClassVar[frozenset[str]] = frozenset({"is known"})

    methods_text = "The dose was taken to be randomized, and so independent of the covariates."

    def fit(self, sample: Sample, rng: np.random.Generator) -> Self:
        """There is nothing to fit."""
        return self

    def density(self, dose: Floats, covariates: Floats) -> Floats:
        """1, with respect to the dose's marginal distribution."""
        return np.ones(len(dose))

    def density_grid(self, doses: Floats, covariates: Floats) -> Floats:
        """The same at each of `doses`."""
        return np.ones((len(covariates), len(doses)))

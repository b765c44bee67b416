"""An adjustment. Replace the rescaling with your own, and run pytest."""

import attrs
import numpy as np
from causaldose.plugin import CannotAdjust, Nuisances, mean


@attrs.frozen(kw_only=True)
class MyadjustmentAdjustment:
    """Rescale the density ratio to a mean of 1, which the true one has."""

    def adjust(self, nuisances: Nuisances, rng: np.random.Generator) -> Nuisances:
        """Return new nuisances. If it cannot apply, the fit goes on and its results say why."""
        if "ratio" in nuisances.known:
            raise CannotAdjust("the ratio was given as known")
        scale = float(mean(nuisances.ratio, nuisances.sample.weights))
        if np.isinf(scale):
            raise CannotAdjust("some ratios are infinite")
        on_grid = nuisances.ratio_grid
        return attrs.evolve(
            nuisances,
            ratio=nuisances.ratio / scale,
            ratio_grid=None if on_grid is None else on_grid / scale,
            details={**nuisances.details, "mean_ratio": scale},
        )

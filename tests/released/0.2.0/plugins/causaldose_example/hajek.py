"""An estimator."""

import attrs
import numpy as np

from causaldose.plugin import Functions, Nuisances, Scores, mean, options, quantile_bins


@attrs.frozen(kw_only=True)
class Hajek:
    """The one-step estimator, with the density ratio scaled to mean 1 in each bin of the dose."""

    n_bins: int = attrs.field(default=5, validator=options.count())

    def scores(self, nuisances: Nuisances, functions: Functions) -> Scores:
        """Replace the ratio. The pseudo-outcome and the influence values follow from it."""
        dose, weights = nuisances.sample.dose, nuisances.sample.weights
        bins = np.searchsorted(quantile_bins(dose, self.n_bins), dose)
        level = np.bincount(bins, weights * nuisances.ratio) / np.bincount(bins, weights)
        scaled = attrs.evolve(nuisances, ratio=nuisances.ratio / level[bins])
        return Scores(
            estimate=mean(scaled.pseudo_outcome[:, None] * functions.basis, weights),
            influence=scaled.influence(functions.basis),
            details={"mean_ratio_by_bin": level},
        )

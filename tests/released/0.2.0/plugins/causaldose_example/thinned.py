"""A cross-fitting scheme."""

import attrs
import numpy as np

from causaldose.plugin import Sample, Split, options


@attrs.frozen(kw_only=True)
class Thinned:
    """Folds whose models train on at most `max_units` rows or clusters, to save time."""

    n_folds: int = attrs.field(default=5, validator=options.count(2))
    max_units: int = attrs.field(default=5_000, validator=options.count(10))

    def split(self, sample: Sample, rng: np.random.Generator) -> list[Split]:
        """Deal out units rather than rows, so that clusters stay whole."""
        units = rng.permutation(sample.units.max() + 1)
        splits: list[Split] = []
        for held_out in np.array_split(units, min(self.n_folds, len(units))):
            others = rng.permutation(np.setdiff1d(units, held_out))[: self.max_units]
            train, predict = np.isin(sample.units, others), np.isin(sample.units, held_out)
            splits.append((np.flatnonzero(train), np.flatnonzero(predict)))
        return splits

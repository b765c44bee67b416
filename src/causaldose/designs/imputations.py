"""Fitting each imputed data set on its own, and stacking the results as one set of nuisances.

A mean over the stacked rows is Rubin's pooled estimate. `core.scoring.by_unit` gives its variance.
"""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.core.nuisances import Nuisances
from causaldose.core.progress import progress_bar
from causaldose.core.sample import Sample
from causaldose.core.threads import Runner
from causaldose.fitting.crossfit import FitRecord, average_scores
from causaldose.numerics.arrays import Floats, center
from causaldose.numerics.grid import DoseGrid


def imputed_sets(sample: Sample) -> list[Sample]:
    """Each data set as a sample of its own. A row is a cluster only to join its copies."""
    assert sample.imputations is not None
    sets = []
    for k in range(int(sample.imputations.max()) + 1):
        one = sample.take(np.flatnonzero(sample.imputations == k))
        clusters = None if one.units.max() == len(one) - 1 else one.clusters
        sets.append(attrs.evolve(one, imputations=None, clusters=clusters))
    return sets


def fit_each(
    sample: Sample, grid: DoseGrid, fit: Callable[[Sample, Runner], FitRecord], run: Runner
) -> FitRecord:
    """`sample` holds the sets one after another, and `grid` is that of them all."""
    sets, fits = imputed_sets(sample), []
    with progress_bar("Fitting each imputation", len(sets), show=run.progress) as advance:
        for one in sets:
            fits.append(fit(one, Runner(run.workers)))
            advance()
    parts = [_centered(x.nuisances) for x in fits]
    if all(np.array_equal(part.sample.dose, sets[0].dose) for part in parts):
        grid = DoseGrid.through(parts[0].grid.doses, sample.dose)

    def surface(name: str) -> Any:
        if any(getattr(part, name) is None for part in parts):
            return None
        return np.concatenate([_regridded(getattr(x, name), x.grid, grid) for x in parts])

    def rows(values: Sequence[Any]) -> Any:
        return None if values[0] is None else np.concatenate(values)

    nuisances = Nuisances(
        sample=attrs.evolve(
            sample, outcome=rows([x.sample.outcome for x in parts]), family=parts[0].sample.family
        ),
        grid=grid,
        outcome_grid=surface("outcome_grid"),
        ratio=rows([x.ratio for x in parts]),
        ratio_grid=surface("ratio_grid"),
        curve_influence=surface("curve_influence"),
        folds=rows([x.folds for x in parts]),
        known=parts[0].known,
        details=parts[0].details,
    )
    return attrs.evolve(
        fits[0],
        nuisances=nuisances,
        raw_ratio=rows([x.raw_ratio for x in fits]),
        raw_regression=rows([x.raw_regression for x in fits]),
        dose_change=rows([x.dose_change for x in fits]),
        skipped={label: why for x in fits for label, why in x.skipped.items()},
        outcome_library=average_scores([x.outcome_library for x in fits]),
        exposure_library=average_scores([x.exposure_library for x in fits]),
    )


def _centered(part: Nuisances) -> Nuisances:
    """A set's mean influence value must be its estimate, for the variance between the sets."""
    if part.curve_influence is None:
        return part
    return attrs.evolve(part, curve_influence=center(part.curve_influence, part.sample.weights))


def _regridded(surface: Floats, own: DoseGrid, common: DoseGrid) -> Floats:
    """Where doses were imputed, each set has a grid of its own."""
    if np.array_equal(own.doses, common.doses):
        return surface
    inside = np.clip(common.doses, own.doses[0], own.doses[-1])
    finite = np.minimum(surface, np.finfo(float).max / 2)  # a ratio may be infinite
    return DoseGrid.through(own.doses, inside).interpolate(finite)

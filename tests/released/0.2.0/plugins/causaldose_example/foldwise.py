"""An estimator that works fold by fold."""

import attrs
import numpy as np

from causaldose.plugin import DoseGrid, Functions, Ints, Nuisances, OptionError, Scores, mean

_FEWEST_UNITS = 10  # centering within a fold of m units loses a share 1 / m of the variance


@attrs.frozen
class Foldwise:
    """The average of one-step estimates, each from one fold's rows and models alone."""

    def scores(self, nuisances: Nuisances, functions: Functions) -> Scores:
        """Weight each fold by its share of the sampling weights."""
        if nuisances.sample.fixed_effects is not None:
            raise OptionError("Fixed effects tie the folds together. Use estimator='one-step'.")
        sample, basis = nuisances.sample, functions.basis
        pseudo_outcome, influence = np.empty(len(sample)), np.empty(basis.shape)
        for fold in np.unique(nuisances.folds):
            rows = np.flatnonzero(nuisances.folds == fold)
            if len(np.unique(sample.units[rows])) < _FEWEST_UNITS:
                raise OptionError(
                    f"foldwise needs {_FEWEST_UNITS} rows or clusters a fold. Use fewer folds."
                )
            part = _part(nuisances, rows)
            pseudo_outcome[rows], influence[rows] = part.pseudo_outcome, part.influence(basis[rows])
        if nuisances.curve_influence is not None:  # an adjustment refitted the curve on all rows
            refitted = nuisances.curve_influence @ nuisances.grid.collect(basis, sample.weights)
            influence += refitted - mean(refitted, sample.weights)
        estimate = mean(pseudo_outcome[:, None] * basis, sample.weights)
        return Scores(estimate=estimate, influence=influence)


def _part(nuisances: Nuisances, rows: Ints) -> Nuisances:
    """Its curve averages the regression over these rows only."""
    grid = nuisances.grid
    return Nuisances(
        sample=nuisances.sample.take(rows),
        grid=DoseGrid(grid.doses, grid.left[rows], grid.share[rows]),
        outcome_grid=nuisances.outcome_grid[rows],
        ratio=nuisances.ratio[rows],
        ratio_grid=None,
    )

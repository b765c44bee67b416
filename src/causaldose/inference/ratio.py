"""The density ratio g(a) / g(a | w): forming it, truncating it and restoring its mean."""

from typing import Literal

import attrs
import numpy as np

from causaldose.core.arrays import Floats
from causaldose.core.errors import DataError
from causaldose.core.grid import DoseGrid
from causaldose.core.sample import Sample
from causaldose.core.scales import mid_ranks

MaxRatio = float | Literal["auto"] | None


@attrs.frozen(eq=False)
class Ratio:
    """The ratio at each row's own dose, shape (n,), and on the grid, shape (n, G).

    The functions here reuse `on_grid` in place, since it is the largest array of a fit.
    """

    own: Floats
    on_grid: Floats | None

    def blend(self, other: "Ratio", share: float) -> "Ratio":
        """The weighted mean of two ratios."""
        if self.on_grid is not None and other.on_grid is not None:
            np.multiply(self.on_grid, 1 - share, out=self.on_grid)
            np.add(self.on_grid, share * other.on_grid, out=self.on_grid)
        return Ratio((1 - share) * self.own + share * other.own, self.on_grid)


def from_densities(own: Floats, on_grid: Floats, marginal: Floats, grid: DoseGrid) -> Ratio:
    """Divide the marginal density, the mean over rows on the grid, by the conditional one."""
    with np.errstate(divide="ignore", over="ignore"):  # an infinite ratio is dealt with later
        at_own = np.exp(grid.interpolate(np.log(marginal))) / own
        return Ratio(at_own, np.divide(marginal, on_grid, out=on_grid))


def stabilize(
    ratio: Ratio, max_ratio: MaxRatio, sample: Sample, grid: DoseGrid
) -> tuple[Ratio, float | None]:
    """Apply `max_ratio`, and return the ratio with the cap that was used."""
    if max_ratio is None:
        impossible = int(np.isinf(ratio.own).sum())
        if impossible:
            raise DataError(
                f"The exposure model gives {impossible:,} row(s) a density of 0 at their own dose, "
                "so their ratio is infinite. Set max_ratio, or use another exposure learner."
            )
        return ratio, None
    n = len(sample)
    cap = float(np.sqrt(n) * np.log(n) / 5 if max_ratio == "auto" else max_ratio)
    own = np.minimum(ratio.own, cap)
    on_grid = None if ratio.on_grid is None else np.minimum(ratio.on_grid, cap, out=ratio.on_grid)
    if max_ratio == "auto":
        factor = _rescaling(own, sample, grid)
        own = np.minimum(own * grid.interpolate(factor), cap)
        if on_grid is not None:
            np.minimum(np.multiply(on_grid, factor, out=on_grid), cap, out=on_grid)
    return Ratio(own, on_grid), cap


def _rescaling(own: Floats, sample: Sample, grid: DoseGrid) -> Floats:
    """The factor at each grid dose that brings the ratio's local mean to 1, as the true one's is.

    An error of the outcome model that depends on the dose alone then cancels in the scores.
    """
    ones = np.ones(len(own))
    rank = mid_ranks(sample.dose, ones)
    mass, total = grid.collect(np.column_stack([ones, own]), sample.weights).T
    count, position = grid.collect(np.column_stack([ones, rank]), ones).T
    position = position / count
    width = 0.5 * len(own) ** (-1 / 3)
    kernel = np.exp(-0.5 * (np.subtract.outer(position, position) / width) ** 2)
    return np.asarray(kernel @ mass / np.maximum(kernel @ total, 1e-12))

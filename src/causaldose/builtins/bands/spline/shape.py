"""The estimate of the curve: a smoothing spline, plus the jumps that the data clearly show."""

from typing import Any

import attrs
import numpy as np

from causaldose.builtins.bands.spline.cells import Cells
from causaldose.builtins.bands.spline.curve_spline import EstimatedSpline, Spline
from causaldose.builtins.bands.spline.mixture import Mixture
from causaldose.builtins.bands.spline.scan import Heights, Prior, Scan
from causaldose.plugin import Floats, Inquiry, Ints

# A jump needs this share of the rows on each side, and this many. Fewer may be only outliers.
_SIDE_SHARE, _SIDE_ROWS = 0.01, 10
_MOST_STEPS, _SETTLED = 12, 0.02  # of quasi-likelihood; a change in the log of the link's slope
_MOST_SEARCHES = 2  # on the link's scale, each about a start that has the last one's jumps


class Shape:
    """The spline with the jumps `found`, at its median roughness `nu`, on the link's scale.

    A functional of it is a row of values on the spline's P functions and the J jumps.

    Attributes
    ----------
    coefficients
        The estimate of a functional is its product with these, shape (P + J,).
    eta
        The estimate in each cell, shape (C,).
    """

    def __init__(self, scan: Scan, found: list[int]) -> None:
        self.scan, self.found, self.cells, spline = scan, found, scan.spline.cells, scan.spline
        self.own = scan.models(found).with_no_more()
        self.nu = self.own.nu
        self._heights = Heights(scan, found, self.own.roughness)
        heights = np.zeros(len(scan.size))
        heights[found] = self._heights.found[0]
        smooth = spline.shrinkage(self.nu) * (spline.coordinates - scan.projection @ heights)
        self.coefficients = np.append(spline.transform @ smooth, heights)
        self.eta = spline.functions @ smooth + scan.steps(self.cells.dose) @ heights

    def values(self, doses: Floats, side: int | None = None) -> Floats:
        """The curve at each dose, shape (m, P + J).

        No row shows where between two cells a jump lies. `side` 0 takes the jumps, and those at
        mass points, as they are in the cell below the dose, and 1 as in the cell above.
        """
        smooth, count = self.cells.functions(doses), len(self.cells.curves.jumps)
        if side is not None:
            doses = self.cells.beside(doses)[side]
            at_mass_points = slice(smooth.shape[1] - count, None)
            smooth[:, at_mass_points] = self.cells.functions(doses)[:, at_mass_points]
        return np.hstack([smooth, self.scan.steps(doses)])

    def slopes(self, doses: Floats) -> Floats:
        """Its derivative, less any jumps."""
        return np.pad(self.cells.curves.slope(doses), ((0, 0), (1, len(self.scan.size))))

    def variance(self, functionals: Floats, allowance: Floats | float = 1.0) -> Floats:
        """Each estimate's variance, plus `allowance` times its worst squared bias."""
        return np.asarray(Mixture.of(self.scan, self.own, functionals, allowance).variances[0])

    def kernel(self, functional: Floats) -> tuple[Floats, Floats]:
        """Its weights on the spline's coordinates, and on what those miss of each cell's response.

        Shapes (K,) and (C,). The second is 0 unless a jump was found.
        """
        scan, spline, projection = self.scan, self.scan.spline, self.scan.projection[:, self.found]
        weights = spline.loadings(functional[None], self.nu)[0][0]
        left = functional[len(spline.transform) :][self.found] - weights @ projection
        amounts = self._heights.covariance[0] @ left
        precision = (1 - spline.shrinkage(self.nu)) / spline.variances
        rest = spline.weight * (scan.remainder[:, self.found] @ amounts) / scan.noise
        return weights + precision * (projection @ amounts), rest

    def jumps(self, level: float) -> list[dict[str, Any]]:
        """Each jump's dose, an interval for that dose at this level, and its height."""
        scan, cells, tail, jumps = self.scan, self.cells, (1 - level) / 2, []
        for k, freed in enumerate(scan.freed(self.found)):
            own, below = scan.cells[self.found[k]], np.cumsum(freed.weight[: len(scan.size)])
            first, last = scan.cells[np.searchsorted(below / below[-1], (tail, 1 - tail))]
            before = self.eta[own]
            after = before + self._heights.found[0, k]
            jumps.append(
                {
                    "dose": float(scan.places[self.found[k]]),
                    "lower": float(cells.dose[min(first, own)]),
                    "upper": float(cells.dose[max(last, own) + 1]),
                    "height": float(cells.link.limit(after) - cells.link.limit(before)),
                }
            )
        return _merged(jumps)


def find_shape(
    cells: Cells, inquiry: Inquiry, prior: Prior, evidence: float
) -> tuple[Shape, EstimatedSpline]:
    """The estimate, with the jumps whose Bayes factor exceeds `evidence`, and its spline."""
    below = np.cumsum(cells.rows)[:-1]
    sample = inquiry.nuisances.sample
    least = max(_SIDE_SHARE, _SIDE_ROWS * sample.n_imputations / len(sample))
    inner = np.minimum(below, 1 - below) >= least
    possible = np.flatnonzero(inner & (prior.chance > 0) & (not cells.separate))
    # A smooth fit on the link's scale can hide a tall jump, so the first search is on the mean's.
    found = Scan(Spline(cells, _level(cells)), possible, prior).search(evidence)
    for search in range(_MOST_SEARCHES + 1):
        spline = EstimatedSpline(cells, _start(cells, possible[found], prior), inquiry)
        scan = Scan(spline, possible, prior)
        if search == _MOST_SEARCHES:
            break
        found, earlier = scan.search(evidence), found
        if found == earlier:
            break
    return Shape(scan, found), spline


def _level(cells: Cells) -> Floats:
    """The flat curve at the overall mean."""
    return np.full(len(cells.mass), cells.link(cells.mass @ cells.value))


def _start(cells: Cells, jumps: Ints, prior: Prior) -> Floats:
    """The curve about which the link is linearized: a fit by penalized quasi-likelihood."""
    link, plain = cells.link, attrs.evolve(prior, chance=0.0)
    if cells.separate:
        return link(cells.value)
    eta = _level(cells)
    if link.is_identity:
        return eta
    for _ in range(_MOST_STEPS):
        step = Shape(Scan(Spline(cells, eta), jumps, plain), list(range(len(jumps)))).eta - eta
        step /= np.maximum(np.abs(step * link.bend(eta)), 1)  # so no mean changes more than e-fold
        eta, earlier = link.inside(eta + step), eta
        if np.abs(np.log(link.slope(eta) / link.slope(earlier))).max() < _SETTLED:
            break
    return eta


def _merged(jumps: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Join jumps that touch. A tall one inside a cell of rows is found on each side of the cell."""
    merged = jumps[:1]
    for jump in jumps[1:]:
        last = merged[-1]
        if jump["lower"] <= last["upper"] and jump["height"] * last["height"] > 0:
            last["dose"] = max(last, jump, key=lambda x: abs(x["height"]))["dose"]
            last["lower"] = min(last["lower"], jump["lower"])
            last["upper"] = max(last["upper"], jump["upper"])
            last["height"] += jump["height"]
        else:
            merged.append(jump)
    return merged

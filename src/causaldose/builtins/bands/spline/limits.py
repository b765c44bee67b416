"""A target's estimate and limits, from the curve's shape and the other plausible models."""

import functools

import numpy as np

from causaldose.builtins.bands.spline.cells import FEW_DOSES
from causaldose.builtins.bands.spline.curve_spline import EstimatedSpline
from causaldose.builtins.bands.spline.mixture import Mixture
from causaldose.builtins.bands.spline.scan import Models
from causaldose.builtins.bands.spline.shape import Shape
from causaldose.plugin import Floats, Inquiry, Target, critical_values

_DOSES = 81  # at which the band is calibrated: eight to each turn of the fastest basis function
_CURVES = 1000  # from the prior, reused across the draws: more would mostly cost time
_NEGLIGIBLE = 0.01  # a coordinate of which the spline keeps less is not worth resampling
# Of the dose's scale. What other models add to a limit is smoothed over this, since a jump that
# the data only hint at would leave a cliff. More would miss such jumps.
_BLUR = 0.02
# A slope feels the finest bends, of which the data say least, so it allows for more roughness.
_SLOPE_ROUGHNESS = 4
# The variance at a dose rests on a part of the rows, and most samples understate a heavy tail. One
# wild row would leave next to no degrees of freedom, though it has widened the band already.
_LOCAL_SHARE, _MORE_FREEDOM = 1 / 12, 10
_UNBOUNDED = 1000.0  # a ratio's limit this many times from its estimate stands for 0 or infinity
_OUTWARD = np.array([[-1], [1]])  # the direction in which a lower and an upper limit widen


class Limits:
    """The lines of a band. Each target is linearized on the link's scale, and then taken back.

    `bound` is the roughness allowed for, and `tail` gives its multiple in each cell.
    """

    def __init__(
        self,
        shape: Shape,
        spline: EstimatedSpline,
        inquiry: Inquiry,
        target: Target,
        bound: float,
        tail: Floats,
    ) -> None:
        self.shape, self.spline, self.target, self.bound = shape, spline, target, bound
        self.cells, self.link, self.tail = shape.cells, shape.cells.link, tail
        cells, link = self.cells, self.link
        if target.reference is None:  # a centered curve is a contrast with the mean over the doses
            self.base_eta = link(cells.people @ link.limit(shape.eta))
            shares = cells.people * link.slope(shape.eta) / link.slope(self.base_eta)
            self.base: Floats = shares[None] @ shape.values(cells.dose)
        else:
            self.base = shape.values(np.array([target.reference]))
            self.base_eta = self.base @ shape.coefficients

        self.even = cells.curves.scale.evenly_spaced(_DOSES)
        grid = cells.dose if len(cells.dose) <= FEW_DOSES else self.even
        grid = np.unique(np.clip(grid, target.low, target.high))
        self.critical = self._critical_values(inquiry, grid)
        # Degrees of freedom change slowly along the doses, so every tenth is enough for them.
        self.t_doses = grid if len(grid) <= FEW_DOSES else grid[::10]
        if (self.t_doses != target.reference).any():
            self.t_doses = self.t_doses[self.t_doses != target.reference]
        self.t_over_normal = self._t_over_normal(inquiry, self.t_doses)

    def lines(self, doses: Floats) -> Floats:
        """The estimate, the simultaneous limits and the pointwise ones, shape (5, m)."""
        shape, link, target, name = self.shape, self.link, self.target, self.target.name
        values = shape.values(doses)
        eta = values @ shape.coefficients
        stretch = np.array([np.interp(doses, self.t_doses, x) for x in self.t_over_normal])
        changes = self._reaches(doses) * stretch[:, None] * _OUTWARD
        changes = np.vstack([np.zeros(len(doses)), *changes])
        if name == "curve":
            return link.limit(eta, changes)
        if name == "slope":
            return np.asarray(
                link.slope(eta) * (shape.slopes(doses) @ shape.coefficients + changes)
            )

        # The two means share the change as they share the variance, and each is taken back alone.
        # One that meets a bound cannot take its share, so each is also moved as far as it can go.
        own, other = self._gradient(eta), self._gradient(self.base_eta)
        mine, its = own**2 * shape.variance(values), other**2 * shape.variance(self.base)
        share, ends = mine / (mine + its), []
        for a, b in (share, 1 - share), (np.sqrt(share), 0), (0, np.sqrt(1 - share)):
            top = link.limit(eta, a * changes / own)
            bottom = link.limit(self.base_eta, -b * changes / other)
            ends.append(target.link(top) - target.link(bottom))
        lines = np.where(changes < 0, np.min(ends, axis=0), np.max(ends, axis=0))
        lines = np.where(doses == target.reference, 0.0, lines)
        if target.is_ratio:
            lines = np.exp(lines)
            lines = np.clip(lines, lines[0] / _UNBOUNDED, lines[0] * _UNBOUNDED)
        return lines

    def base_may_be_zero(self) -> bool:
        """Whether the curve at the reference is within its pointwise error of 0."""
        error = self.link.slope(self.base_eta) * np.sqrt(self.shape.variance(self.base))
        return bool(error * self.critical[1] >= self.link.limit(self.base_eta))

    def _gradient(self, eta: Floats) -> Floats:
        """That of the mean, on the scale where the target is a difference."""
        return self.link.slope(eta) * self.target.link_slope(self.link.limit(eta))

    def _functionals(self, doses: Floats, side: int | None = None) -> Floats:
        """The linearized target at each dose. `side` is as in `Shape.values`."""
        shape, base, reference = self.shape, self.base, self.target.reference
        values = shape.values(doses, side)
        if self.target.name == "curve":
            return values
        eta = (values if side is None else shape.values(doses)) @ shape.coefficients
        if self.target.name == "slope":
            slopes = shape.slopes(doses)
            return slopes + (self.link.bend(eta) * (slopes @ shape.coefficients))[:, None] * values
        if side is not None and reference is not None:
            base = shape.values(np.array([reference]), 1 - side)
        return self._gradient(eta)[:, None] * values - self._gradient(self.base_eta) * base

    def _reaches(self, doses: Floats) -> Floats:
        """How far the limits lie from the estimate, shape (2, 2, m), before any t tails.

        Simultaneous comes before pointwise, and lower before upper.
        """
        shape = self.shape
        if len(shape.scan.places) and len(self.cells.dose) > FEW_DOSES:
            reaches = self._smoothed(doses)
        else:
            reaches = self._mixed(doses, shape.scan.growing(shape.found))
        if shape.found or self.cells.curves.jumps:
            freed = shape.scan.freed(shape.found) or [shape.own]
            reaches = np.max([reaches, *(self._mixed(doses, freed, side) for side in (0, 1))], 0)
        # Roughness beyond nu can move the estimate by no more than its own worst bias.
        _, bias = self.spline.loadings(self._functionals(doses), shape.nu)
        beyond = max(np.sqrt(self.bound) - np.sqrt(shape.nu), 0)
        return np.asarray(reaches + beyond * np.linalg.norm(bias, axis=1))

    def _smoothed(self, doses: Floats) -> Floats:
        """The reaches under the estimate's own model, plus the others' excess, smoothed."""
        curves, reference = self.cells.curves, self.target.reference
        distances = np.subtract.outer(curves.scale(self.even), curves.scale(doses))
        kernel = np.exp(-((distances / _BLUR) ** 2) / 2)
        # A mass point has a mean of its own, and at the reference there is nothing to bound.
        kernel *= np.equal.outer(np.isin(self.even, curves.jumps), np.isin(doses, curves.jumps))
        kernel /= kernel.sum(axis=0)
        if reference is not None:
            kernel *= np.tanh(
                np.abs(curves.scale(doses) - curves.scale(np.array(reference))) / _BLUR
            )
        return np.asarray(self._own(doses) + self._excess @ kernel)

    @functools.cached_property
    def _excess(self) -> Floats:
        """How much farther the other models reach, at the evenly spaced doses."""
        reaches = self._mixed(self.even, self.shape.scan.growing(self.shape.found))
        return np.asarray(np.maximum(reaches - self._own(self.even), 0))

    def _own(self, doses: Floats) -> Floats:
        """The reaches under the estimate's own model."""
        variance = self.shape.variance(self._functionals(doses), self._allowance(doses))
        return np.asarray(self.critical[:, None, None] * np.sqrt([variance, variance]))

    def _mixed(self, doses: Floats, sets: list[Models], side: int | None = None) -> Floats:
        """The farthest reaches under any of these sets of models."""
        estimate = self._functionals(doses) @ self.shape.coefficients
        target, allowance = self._functionals(doses, side), self._allowance(doses)
        mixtures = (Mixture.of(self.shape.scan, models, target, allowance) for models in sets)
        return np.asarray(np.max([x.reaches(estimate, self.critical) for x in mixtures], axis=0))

    def _allowance(self, doses: Floats) -> Floats:
        """The roughness allowed for at each dose, as a multiple of each model's own."""
        share = min(self.bound / self.shape.nu, 1) if self.shape.nu else 0
        if self.target.name == "slope":
            share *= _SLOPE_ROUGHNESS
        return share * np.interp(doses, self.cells.dose, self.tail)

    def _critical_values(self, inquiry: Inquiry, grid: Floats) -> Floats:
        """The normal critical values that hold over `grid` at once, and at one dose."""
        from scipy.special import ndtri

        spline, nu, level = self.spline, self.shape.nu, self.target.level
        weights, bias = spline.loadings(self._functionals(grid), nu)
        kept = spline.shrinkage(nu) > _NEGLIGIBLE
        weights, bias = weights[:, kept], bias * np.sqrt(nu)
        noise = np.abs(np.vecdot(weights @ spline.covariances[0][np.ix_(kept, kept)], weights))
        tail = np.interp(grid, self.cells.dose, self.tail)
        error = np.sqrt(noise + np.vecdot(bias, bias) * tail)
        error[error <= 1e-7 * error.max()] = np.inf  # only rounding, as at a reference dose
        weights, bias = weights / error[:, None], bias / error[:, None]
        draws = inquiry.resample(spline.influence[:, kept])
        # Each draw's bias is that under a random curve of the prior.
        biases = bias @ inquiry.rng.standard_normal((_CURVES, bias.shape[1])).T
        maxima = []
        for part in np.split(draws, range(_CURVES, len(draws), _CURVES)):
            errors = weights @ part.T
            errors += biases[:, : len(part)]
            maxima.append(np.abs(errors, out=errors).max(axis=0))
        pointwise = -ndtri((1 - level) / 2)
        together = critical_values(np.concatenate(maxima)[None], level)[0]
        return np.array([np.clip(together, pointwise, 25), pointwise])

    def _t_over_normal(self, inquiry: Inquiry, doses: Floats) -> Floats:
        """Student's critical values over the two normal ones, shape (2, m)."""
        from scipy.special import ndtr, stdtrit

        sample, critical = inquiry.nuisances.sample, self.critical[:, None]
        weights, _ = self.spline.loadings(self._functionals(doses), self.shape.nu)
        most = sample.dependence.effective_freedom(sample.weights)
        of_tail = self.cells.freedom(self.spline.row_variance)
        most = min(most, _LOCAL_SHARE * of_tail + _MORE_FREEDOM)
        # The bootstrap's draws have the tails of few imputations already.
        simultaneous = sample.dependence.freedom(np.zeros((len(sample), 1)), most)
        pointwise = sample.dependence.freedom(self.spline.influence @ weights.T, most)
        freedom = np.array([np.repeat(simultaneous, len(doses)), pointwise])
        return np.asarray(-stdtrit(freedom, ndtr(-critical)) / critical)

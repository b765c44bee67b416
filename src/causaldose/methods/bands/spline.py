"""A band around a smoothing spline, which opens where the curve may be rougher than it allows."""

import functools
import itertools
from collections.abc import Callable
from typing import ClassVar

import attrs
import numpy as np

from causaldose.methods.bands.bounded import inside
from causaldose.methods.bands.curve_spline import CurveSpline
from causaldose.methods.bands.details import describe
from causaldose.methods.bands.smoothness import warn_of_guesswork
from causaldose.plugin import (
    Envelope,
    Floats,
    Inquiry,
    OptionError,
    Sample,
    Target,
    critical_values,
    mean,
    warn,
)

_DOSES = 101  # at which the band is calibrated: ten to each turn of the fastest basis function
_FEW = 12  # up to this many distinct doses, it is calibrated at those instead
_CURVES = 1000  # from the prior, reused across the draws: more would mostly cost time
_BLOCKS = 4  # of those curves, so that the errors under one block stay in the processor's cache
_NEGLIGIBLE = 0.01  # a coordinate of which the spline keeps less is not worth resampling
_ROUGHER = 100  # times nu for the second spline, which triples the degrees of freedom
# The band opens as the two splines go from 2 to 2.5 standard errors apart. Opening sooner widens
# the band of a smooth curve; opening later misses bumps.
_APART = (2.0, 2.5)
_REACH = 0.15  # of the dose's scale: smoothing a bump spreads its bias about this far
_TAIL = 0.05  # of the rows at each end, too few to show that the curve bends
# A reference dose in a tail opens every contrast by this share of its own opening. With none they
# undercover, and with all of it they are half as wide again.
_SHARED = 1 / 3
_BULK = (0.1, 0.9)  # quantiles beyond which a bent scale may not narrow the slope's band
_FOLD = 1000.0  # a ratio's limit this far from its estimate stands for 0 or infinity


@attrs.frozen
class SplineBand:
    """A smoothing spline, plus or minus a critical value times its noise and its possible bias.

    The bias is the worst under a bound on roughness, which the data choose unless it is given.
    One bound cannot suit both a bump and a plain. So in the tails, and wherever a much rougher
    spline departs from the first, the band widens to hold that spline's band too. A long tail's
    log scale would make slopes look precise where rows are fewest, so that narrowing is undone.
    A ratio's limits are Fieller's, and are at most 1,000 times above or below its estimate.
    """

    targets: ClassVar[frozenset[str]] = frozenset(
        {"centered", "curve", "contrast", "slope", "ratio"}
    )
    uses: ClassVar[frozenset[str]] = frozenset(
        {"estimator", "bootstrap", "n_resamples", "roughness", "span"}
    )

    def band(self, inquiry: Inquiry, target: Target) -> Envelope:
        """Smooth the scores, and bound the target."""
        sample = inquiry.nuisances.sample
        if target.roughness == "plug-in":
            raise OptionError("roughness='plug-in' is the paper's band. Use method='inversion'.")
        if target.roughness == "auto":
            warn_of_guesswork(target, sample.dose)
        smoother = CurveSpline.of(inquiry)
        nu = smoother.plausible_roughness()
        bound = nu if target.roughness == "auto" else target.roughness
        splines = _Splines(smoother, sample, target, nu, bound)
        estimate = splines.estimate(target.doses)
        (lower, upper), (near_lower, near_upper) = (
            splines.limits(estimate, critical) for critical in splines.critical_values(inquiry)
        )
        if target.name == "ratio" and (upper >= _FOLD * estimate).any():
            warn(
                "The data cannot tell the curve at the reference dose from 0, so the ratio has no "
                f"upper limit, and {_FOLD:,.0f} times the estimate stands for one. Choose a "
                "reference where the outcome is more common, or use target='contrast'."
            )
        return Envelope(
            estimate=estimate,
            lower=lower,
            upper=upper,
            pointwise_lower=near_lower,
            pointwise_upper=near_upper,
            roughness=bound,
            details={
                **smoother.details,
                "degrees_of_freedom": float(smoother.shrinkage(nu).sum()),
                **describe(smoother.curves, sample.dose, bound),
            },
        )


@attrs.frozen(eq=False, slots=False)
class _Splines:
    """The splines for `nu`, and the limits that they give a target under the roughness `bound`."""

    smoother: CurveSpline
    sample: Sample
    target: Target
    nu: float
    bound: float

    def estimate(self, doses: Floats) -> Floats:
        """The first spline's value of the target."""
        smoother, sample, name = self.smoother, self.sample, self.target.name
        kept = smoother.shrinkage(self.nu) * smoother.coordinates
        coefficients = smoother.transform @ kept
        curve, bend = inside(smoother.values(doses) @ coefficients, sample)
        if name == "slope":
            return np.asarray(bend * (smoother.slopes(doses) @ coefficients))
        if name == "centered":
            return curve - mean(inside(smoother.fitted @ kept, sample)[0], sample.weights)
        if self.target.reference is None:
            return curve
        base = inside(self._reference @ coefficients, sample)[0]
        curve = np.where(doses == self.target.reference, base, curve)
        return curve / base if name == "ratio" else curve - base

    def critical_values(self, inquiry: Inquiry) -> Floats:
        """The simultaneous and the pointwise one, with t tails for the effective units."""
        from scipy.special import ndtr, stdtrit

        target, smoother = self.target, self.smoother
        doses = self._levels[0] if len(self._levels[0]) <= _FEW else self._grid
        doses = np.unique(np.clip(doses, target.low, target.high))
        weights, bias = self._loadings(doses, self.nu)
        if target.name == "ratio":
            excess = self.estimate(doses)[:, None] - 1
            base, base_bias = smoother.loadings(self._reference, self.nu)
            weights, bias = weights - excess * base, bias - excess * base_bias
        kept = smoother.shrinkage(self.nu) > _NEGLIGIBLE
        weights, bias = weights * kept, bias * np.sqrt(self.nu)
        noise = np.abs((weights @ smoother.covariances[0] * weights).sum(axis=1))
        error = np.sqrt(noise + (bias**2).sum(axis=1))
        weights, draws = (
            _over(weights[:, kept].T, error),
            inquiry.resample(smoother.influence[:, kept]),
        )
        # Each draw's bias is that under a random curve of the prior.
        curves = inquiry.rng.standard_normal((_CURVES, bias.shape[1]))
        biases = [_over(bias.T, error).T @ some.T for some in np.split(curves, _BLOCKS)]
        parts = np.split(draws, range(0, len(draws), _CURVES // _BLOCKS)[1:])
        maxima = []
        for part, shifts in zip(parts, itertools.cycle(biases)):
            errors = weights.T @ part.T
            errors += shifts[:, : len(part)]
            maxima.append(np.abs(errors, out=errors).max(axis=0))
        largest = np.concatenate(maxima)
        tail = (1 - target.level) / 2
        tails = min(ndtr(-critical_values(largest[None], target.level)[0]), tail), tail
        freedom = self.sample.dependence.effective_freedom(self.sample.weights)
        return np.asarray(-stdtrit(freedom, tails))

    def limits(self, estimate: Floats, critical: float) -> tuple[Floats, Floats]:
        """The lower and upper limits at the target's doses."""
        if self.target.name == "ratio":
            lower = _edge(lambda ratio: self._opened(critical, ratio)[0] <= 0, estimate, -1)
            upper = _edge(lambda ratio: self._opened(critical, ratio)[1] >= 0, estimate, 1)
        else:
            lower, upper = self._opened(critical)
        apart = self.target.doses != self.target.reference
        return (
            np.where(apart, np.minimum(lower, estimate), estimate),
            np.where(apart, np.maximum(upper, estimate), estimate),
        )

    def _loadings(self, doses: Floats, nu: float) -> tuple[Floats, Floats]:
        """`CurveSpline.loadings` of the target at each dose. A ratio has the contrast's."""
        smoother, target = self.smoother, self.target
        rows = smoother.slopes(doses) if target.name == "slope" else smoother.values(doses)
        if target.name == "centered":
            rows -= smoother.average
        return smoother.loadings(rows - self._reference, nu)

    def _opened(self, critical: float, ratio: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """The first spline's limits, moved outward toward the rougher one's.

        A ratio is accepted where the contrast, less (ratio - 1) times the reference, may be 0.
        """
        smoother, excess = self.smoother, np.reshape(ratio, (-1, 1)) - 1
        base, base_bias = (excess * x for x in smoother.loadings(self._reference, self.nu))
        assumed = min(self.bound / self.nu, 1) if self.nu else 0
        limits = []
        for nu, (weights, bias) in zip((self.nu, self._rougher), self._both, strict=True):
            allowance = ((np.sqrt(nu) * bias - np.sqrt(self.nu) * base_bias) ** 2).sum(axis=1)
            error = np.sqrt(smoother.variance(weights - base) + assumed * allowance)
            margins = np.outer((-1, 1), critical * error * self._stretch)
            limits.append((weights - base) @ smoother.coordinates + margins)
        (lower, upper), (rough_lower, rough_upper) = limits
        # Roughness beyond nu can move the estimate by no more than its own worst bias.
        worst = np.linalg.norm(self._both[0][1] - base_bias, axis=1)
        extra = max(np.sqrt(self.bound) - np.sqrt(self.nu), 0) * worst
        return (
            lower - self._opening * np.maximum(lower - rough_lower, 0) - extra,
            upper + self._opening * np.maximum(rough_upper - upper, 0) + extra,
        )

    @functools.cached_property
    def _both(self) -> list[tuple[Floats, Floats]]:
        return [self._loadings(self.target.doses, nu) for nu in (self.nu, self._rougher)]

    @functools.cached_property
    def _reference(self) -> Floats:
        """The P functions at the reference dose, or zeros if there is none, shape (1, P)."""
        if self.target.reference is None:
            return np.zeros((1, len(self.smoother.means)))
        return self.smoother.values(np.array([self.target.reference]))

    @functools.cached_property
    def _opening(self) -> Floats:
        """How far the band opens toward the rougher spline's at each dose, from 0 to 1."""
        smoother, target, scale = self.smoother, self.target, self.smoother.curves.scale
        change = smoother.shrinkage(self._rougher) - smoother.shrinkage(self.nu)
        gap = smoother.values(self._grid) @ smoother.transform * change
        apart = _over(np.abs(gap @ smoother.coordinates), np.sqrt(smoother.variance(gap)))
        doses = np.append(target.doses, [] if target.reference is None else target.reference)
        distance = scale(doses)[:, None] - scale(self._grid)
        nearby = np.interp(apart, _APART, (0, 1)) * np.exp(-((distance / _REACH) ** 2) / 2)
        rank = np.interp(doses, *self._levels)
        bent, in_tail = (
            nearby.max(axis=1),
            np.maximum(1 - np.minimum(rank, 1 - rank) / _TAIL, 0) ** 2,
        )
        if target.reference is None:
            return np.asarray(np.maximum(bent, in_tail))
        return np.asarray(np.maximum(bent, in_tail)[:-1].clip(max(bent[-1], _SHARED * in_tail[-1])))

    @functools.cached_property
    def _stretch(self) -> Floats | float:
        """A logarithmic scale would make slopes look best known where the rows are fewest."""
        if self.target.name != "slope":
            return 1.0
        derivative = self.smoother.curves.scale.derivative
        least = derivative(np.quantile(self.sample.dose, _BULK)).min()
        return np.asarray(np.maximum(least / derivative(self.target.doses), 1))

    @functools.cached_property
    def _rougher(self) -> float:
        return min(_ROUGHER * self.nu, self.smoother.greatest_roughness)

    @functools.cached_property
    def _grid(self) -> Floats:
        return self.smoother.curves.scale.evenly_spaced(_DOSES)

    @functools.cached_property
    def _levels(self) -> tuple[Floats, Floats]:
        """The distinct doses, and the share of the rows below each, counting half of its own."""
        values, counts = np.unique(self.sample.dose, return_counts=True)
        return values, (np.cumsum(counts) - counts / 2) / counts.sum()


def _over(values: Floats, errors: Floats) -> Floats:
    """The quotients, but 0 where the error is only rounding, as at a reference dose."""
    return np.asarray(values / np.where(errors > 1e-7 * errors.max(), errors, np.inf))


def _edge(accepts: Callable[[Floats], np.ndarray], ratio: Floats, side: int) -> Floats:
    """The last accepted value on the way from `ratio` to `_FOLD` times above or below it."""
    far = ratio * _FOLD**side
    near = np.where(accepts(far), far, ratio)
    for _ in range(30):
        middle = np.sqrt(near * far)
        accepted = accepts(middle)
        near, far = np.where(accepted, middle, near), np.where(accepted, far, middle)
    return far

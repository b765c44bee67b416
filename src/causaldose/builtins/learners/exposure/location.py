"""Location-scale models of the dose, as cumulative link models on its bins."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import attrs
import numpy as np

from causaldose.builtins.folds import out_of_fold
from causaldose.builtins.learners.exposure import common
from causaldose.builtins.learners.exposure.common import BinnedDensity, Bins
from causaldose.builtins.learners.outcome.ridge import arcsinh
from causaldose.plugin import (
    Component,
    Fitted,
    Floats,
    Ints,
    Runner,
    Sample,
    Split,
    center,
    fit_folds,
    mean,
    options,
    spread,
)

_SCALE_RANGE = (0.3, 4.0)  # of a row's spread, relative to the mean spread
_NORMAL_ROWS, _LIKELIHOOD_ROWS = 5_000, 10_000  # ample for the noise's two, or four, parameters
_MARGIN_ROWS, _KNOTS = 200, 25  # enough to give each bin its share to within a few percent
_STEPS, _HALVINGS, _DIFFERENCE = 8, 4, 1e-3  # of the search for the posterior mode
_LEAST_CHANCE = 1e-4  # so that one miscoded dose cannot decide the shape
# For the log size, the power, the log tail weight and the skew. Tails are never lighter than the
# normal's, since a tail that is too light makes huge ratios and one that is too heavy does not.
_LOWEST, _HIGHEST = np.array([-8, 0, -2, -1.5]), np.array([3, 1.5, 0, 1.5])
_PRIOR_SPREADS = np.array([2, 0.5, 0.25, 0.25])  # small samples stay near the normal model


@attrs.frozen
class LocationScale:
    """A learned mean, spread and shape of the noise, on some increasing scale of the dose.

    Cutpoints between the bins are set so that the model gives each bin its observed share.

    Parameters
    ----------
    mean
        The regression learner for the mean.
    spread
        The regression learner for the absolute residual, or None for a constant spread.
    scale
        Whether to regress the dose's normal scores ("quantile") or the dose itself ("raw").
    noise
        "learned" to fit the noise's tails and skew, or "normal".
    n_bins
        By default from 5 to 40, growing with the rows.

    References
    ----------
    McCullagh (1980), "Regression models for ordinal data".

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> fit = cd.fit(**data, exposure_learner="location-scale('glm', scale='raw')", rng=0)
    >>> round(fit.average_slope().estimate)
    2
    """

    mean: Component[Any] = attrs.field(default="causaldose:stack", converter=common.as_regression)
    spread: Any = attrs.field(
        default="causaldose:spline(interactions=False)",
        converter=attrs.converters.optional(common.as_regression),
        kw_only=True,
    )
    scale: Literal["quantile", "raw"] = attrs.field(
        default="quantile", validator=options.one_of("quantile", "raw"), kw_only=True
    )
    noise: Literal["learned", "normal"] = attrs.field(
        default="learned", validator=options.one_of("learned", "normal"), kw_only=True
    )
    n_bins: int | None = attrs.field(
        default=None, validator=options.count(2, 500, also=[None]), kw_only=True
    )

    @property
    def methods_text(self) -> str:
        """For the methods paragraph."""
        model = "a normal model" if self.noise == "normal" else "a location-scale model"
        if self.scale == "quantile":
            model += " of its normal scores"
        spread = "a constant spread"
        if self.spread is not None:
            spread = f"its spread from {self.spread.phrase}"
        return f"{model}, with {spread} and its mean from {self.mean.phrase}"

    def fit(self, sample: Sample, rng: np.random.Generator) -> BinnedDensity:
        """Fit on every row, with in-sample residuals."""
        everyone = np.arange(len(sample))
        return self.fit_folds(sample, [(everyone, everyone)], rng, Runner())[0]

    def fit_folds(
        self, sample: Sample, splits: Sequence[Split], rng: np.random.Generator, run: Runner
    ) -> list[BinnedDensity]:
        """Take the spread from held-out residuals, which an overfitted mean cannot shrink."""

        def held_out(model: Fitted, rows: Ints) -> Floats:
            return common.predict(model, sample.covariates[rows])

        def regress(learner: Component[Any], response: Floats) -> tuple[list[_Calibrated], Floats]:
            """Each fold's model and the held-out predictions, all recalibrated by one line."""
            models = fit_folds(learner, common.on_covariates(sample, response), splits, rng, run)
            fitted = out_of_fold(models, splits, held_out, run)
            centered = center(fitted, sample.weights)
            variance = mean(centered**2, sample.weights) + 1e-12
            slope = float(np.clip(mean(centered * response, sample.weights) / variance, 0, 1.5))
            intercept = float(mean(response - slope * fitted, sample.weights))
            return [_Calibrated(m, intercept, slope) for m in models], intercept + slope * fitted

        bins = Bins.of(sample, self.n_bins)
        latent = _normal_scores(sample) if self.scale == "quantile" else sample.dose
        latent = center(latent, sample.weights) / (float(spread(latent, sample.weights)) or 1.0)
        means, location = regress(self.mean, latent)
        distance = np.abs(latent - location)
        spreads: Sequence[_Calibrated | None] = [None] * len(splits)
        relative: Floats = np.ones(len(sample))
        if self.spread is not None and distance.any():
            spreads, relative = regress(self.spread, distance / mean(distance, sample.weights))
            relative = np.clip(relative, *_SCALE_RANGE)
        noise, cuts = _normal_noise(bins, sample, latent, location, relative)
        if self.noise == "learned":
            noise, cuts = _likeliest_noise(noise, bins, sample, location, relative)
        folds = zip(means, spreads, strict=True)
        return [_CumulativeLink(bins, cuts, noise, *regressions) for regressions in folds]


def normal(learner: object = "causaldose:glm", *, n_bins: int | None = None) -> LocationScale:
    """A normal dose with constant variance, whose mean is linear in the covariates by default.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> fit = cd.fit(**data, exposure_learner="normal", rng=0)
    >>> round(fit.average_slope().estimate)
    2
    """
    return LocationScale(learner, spread=None, scale="raw", noise="normal", n_bins=n_bins)


@attrs.frozen
class Noise:
    """A row's noise is `size * relative**power` times a sinh-arcsinh variable with median 0.

    That variable is standard normal by default. A `tail` below 1 gives it heavier tails.

    References
    ----------
    Jones and Pewsey (2009), "Sinh-arcsinh distributions".
    """

    size: float
    power: float
    tail: float = 1.0
    skew: float = 0.0

    def below(self, distance: Floats, relative: Floats) -> Floats:
        """The chance that the noise is less than `distance`."""
        from scipy.special import ndtr

        score = distance / (self.size * relative**self.power)
        if (self.tail, self.skew) != (1, 0):
            bent = self.tail * arcsinh(score / self.tail) - self.skew
            sinh = (np.exp(bent) - np.exp(-bent)) / 2  # in half of the time of NumPy's own
            score = (sinh + np.sinh(self.skew)) / np.cosh(self.skew)
        return np.asarray(ndtr(score))


@attrs.frozen(eq=False)
class _Calibrated:
    """A regression on the covariates, recalibrated by a straight line."""

    model: Fitted
    intercept: float
    slope: float

    def __call__(self, covariates: Floats) -> Floats:
        return self.intercept + self.slope * common.predict(self.model, covariates)


@attrs.frozen(eq=False)
class _CumulativeLink(BinnedDensity):
    """Bin probabilities: the chance that a row's mean plus its noise is between two cutpoints."""

    cuts: Floats
    noise: Noise
    location: _Calibrated
    relative: _Calibrated | None

    def probabilities(self, covariates: Floats) -> Floats:
        relative: Floats = np.ones(len(covariates))
        if self.relative is not None:
            relative = np.clip(self.relative(covariates), *_SCALE_RANGE)
        distance = _with_ends(self.cuts) - self.location(covariates)[:, None]
        chances = np.diff(self.noise.below(distance, relative[:, None]), axis=1)
        return np.asarray(np.maximum(chances, common.LEAST_DENSITY * self.bins.mass))


def _normal_scores(sample: Sample) -> Floats:
    """The mean of a standard normal over each distinct dose's share of the distribution."""
    from scipy.special import ndtri

    index = np.unique(sample.dose, return_inverse=True)[1]
    mass = np.bincount(index, sample.weights) / sample.weights.sum()
    edges = np.clip(np.concatenate([[0], np.cumsum(mass[:-1]), [1]]), 0, 1)
    height = np.exp(-(ndtri(edges) ** 2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(np.clip(-np.diff(height) / mass, -6, 6)[index])


def _normal_noise(
    bins: Bins, sample: Sample, latent: Floats, location: Floats, relative: Floats
) -> tuple[Noise, Floats]:
    """The normal noise, and its cutpoints.

    Ties hide part of the noise, and most of it in rows that are likely to be tied. Taking that for
    a small spread would make their other doses seem impossible. So with many ties, the size and
    the power are the likeliest ones.
    """
    from scipy.special import ndtr

    rows = slice(None, None, 1 + len(sample) // _NORMAL_ROWS)
    middles, weights, index = location[rows], sample.weights[rows], bins.index(sample.dose[rows])

    def size_at(power: float) -> float:
        return max(float(spread((latent - location) / relative**power, sample.weights)), 1e-3)

    def cutpoints(scale: Floats) -> Floats:
        ends = np.quantile(middles - 4 * scale, 0.01), np.quantile(middles + 4 * scale, 0.99)
        knots = np.linspace(*ends, 60)
        below = mean(ndtr((knots - middles[:, None]) / scale[:, None]), weights)
        return np.interp(bins.edges[1:-1], below, knots)

    def likelihood(choice: tuple[float, float]) -> float:
        scale = choice[0] * relative[rows] ** choice[1]
        ends = _with_ends(cutpoints(scale))[[index, index + 1]]
        low, high = Noise(*choice).below(ends - middles, relative[rows])
        return float(weights @ np.log(high - low + 1e-6))

    size, power = size_at(1), 1.0
    if bins.mass.max() > 0.15:  # a mass point, or few bins
        starts = {1.0: size, 0.5: size_at(0.5), 0.0: size_at(0.0)}
        choices = [(start * 1.2**k, p) for p, start in starts.items() for k in range(-5, 7)]
        size, power = max(choices, key=likelihood)
    return Noise(size, power), cutpoints(size * relative[rows] ** power)


def _likeliest_noise(
    start: Noise, bins: Bins, sample: Sample, location: Floats, relative: Floats
) -> tuple[Noise, Floats]:
    """The likeliest noise near `start`, and the cutpoints at which each bin has its share.

    `location` and `relative` are each row's held-out mean and spread, on a scale of variance 1.
    """
    from scipy.special import ndtri

    order = np.argsort(location, kind="stable")
    levels = (np.arange(_MARGIN_ROWS) + 0.5) / _MARGIN_ROWS * sample.weights.sum()
    typical = order[np.searchsorted(np.cumsum(sample.weights[order]), levels)]
    rows = slice(None, None, 1 + len(sample) // _LIKELIHOOD_ROWS)
    index = bins.index(sample.dose[rows])
    stretch = np.sinh(np.linspace(-4, 4, _KNOTS)) / 2

    def noise_at(x: Floats) -> Noise:
        return Noise(float(np.exp(x[0])), float(x[1]), float(np.exp(x[2])), float(x[3]))

    def cutpoints(noise: Noise) -> Floats:
        knots = np.hypot(noise.size, location[typical].std()) * stretch
        below = noise.below(knots[:, None] - location[typical], relative[typical]).mean(axis=1)
        # On the probit scale the margin is nearly straight between the knots.
        probits = ndtri(below.clip(1e-15, 1 - 1e-15))
        return np.asarray(np.interp(ndtri(bins.edges[1:-1]), probits, knots))

    def log_chances(x: Floats) -> Floats:
        noise = noise_at(x)
        cuts = _with_ends(cutpoints(noise))
        low, high = noise.below(cuts[[index, index + 1]] - location[rows], relative[rows])
        return np.asarray(np.log(high - low + _LEAST_CHANCE * bins.mass[index]))

    prior = np.array([np.log(start.size), start.power, 0, 0])
    found = noise_at(_posterior_mode(log_chances, sample.weights[rows], prior))
    return found, cutpoints(found)


def _posterior_mode(
    log_chances: Callable[[Floats], Floats], weights: Floats, prior: Floats
) -> Floats:
    """The posterior mode, by the method of Berndt, Hall, Hall and Hausman (1974).

    It takes a third of the evaluations that a general optimizer does.
    """
    precision, at, logs = _PRIOR_SPREADS**-2.0, prior, log_chances(prior)

    def log_posterior(x: Floats, logs: Floats) -> float:
        return float(weights @ logs - precision @ (x - prior) ** 2 / 2)

    for _ in range(_STEPS):
        scores = np.array([log_chances(x) - logs for x in at + _DIFFERENCE * np.eye(len(at))])
        scores /= _DIFFERENCE
        gradient = scores @ weights - precision * (at - prior)
        free = np.where(gradient > 0, at < _HIGHEST, at > _LOWEST)
        information = (scores * weights) @ scores.T + np.diag(precision)
        step = np.zeros(len(at))
        step[free] = np.linalg.solve(information[np.ix_(free, free)], gradient[free])
        if gradient @ step < 0.1:  # what is left to gain, as a squared z score
            break
        for share in 0.5 ** np.arange(_HALVINGS):
            trial = np.clip(at + share * step, _LOWEST, _HIGHEST)
            tried = log_chances(trial)
            if log_posterior(trial, tried) > log_posterior(at, logs):
                at, logs = trial, tried
                break
        else:
            break
    return at


def _with_ends(cuts: Floats) -> Floats:
    """The cutpoints between bins, with the infinite ends of the first and the last."""
    return np.concatenate([[-np.inf], cuts, [np.inf]])

"""The Super Learners, for the outcome and for the exposure."""

from collections.abc import Sequence
from typing import Any, Literal

import attrs
import numpy as np

from causaldose.builtins.folds import inner_splits, out_of_fold
from causaldose.builtins.learners.exposure.common import BinnedDensity, Bins, normalized
from causaldose.builtins.learners.outcome.additive import Glm, Spline
from causaldose.plugin import (
    RATIO_GRID,
    Component,
    Fitted,
    Floats,
    Ints,
    LibraryScore,
    OptionError,
    Runner,
    Sample,
    Split,
    fit_folds,
    mean,
    options,
    resolve,
    spread,
)

_MIN_WEIGHT = 0.02  # a member below this is dropped, which saves predicting with it
_EM_STEPS = 100  # the likelihood is concave, and flat where the steps are slow
_REMEMBERED_CELLS = 2_000_000  # of held-out probabilities, which is 16 MB a member
_SKEWED = 0.5  # a standard deviation over the mean. With less, the logarithm is nearly a line.
_LEAST_VARIANCE = 0.25  # of an average row's, so that rows predicted near 0 cannot decide a stack

_Library = tuple[Component[Any], ...]


@attrs.frozen
class _Stack:
    """A library of learners, to be combined."""

    library: _Library

    methods_text = (
        "a Super Learner (van der Laan et al. 2007)",
        "van der Laan MJ, Polley EC, Hubbard AE (2007). Super Learner. Statistical Applications in "
        "Genetics and Molecular Biology 6(1): Article 25.",
    )

    @property
    def methods_members(self) -> _Library:
        """The learners that it may weight. The methods paragraph names those that it did."""
        return self.library


def _scores(library: _Library, losses: Floats, weights: Floats) -> tuple[LibraryScore, ...]:
    """Each member's loss and weight. Negligible weights become 0, and the rest add up to 1."""
    kept = np.where(weights >= min(_MIN_WEIGHT * weights.sum(), weights.max()), weights, 0.0)
    return tuple(
        LibraryScore(member.label, float(loss), float(weight))
        for member, loss, weight in zip(library, losses, kept / kept.sum(), strict=True)
    )


def _refitted(
    library: _Library, scores: Sequence[LibraryScore], sample: Sample, rng: np.random.Generator
) -> list[tuple[Fitted, float]]:
    """Each member that has any weight, fitted to every row, with that weight."""
    members = zip(library, scores, strict=True)
    return [(Fitted.of(member, sample, rng), s.weight) for member, s in members if s.weight]


def _as_library(kind: Literal["outcome-learner", "exposure-learner"], specs: object) -> _Library:
    """Resolve a list of names and objects."""
    if not isinstance(specs, list | tuple) or not specs:
        raise OptionError(f"library must be a list of one or more learners, not {specs!r}.")
    return tuple(resolve(kind, spec) for spec in specs)


def _outcome_library(specs: object) -> _Library:
    return _as_library("outcome-learner", specs)


def _exposure_library(specs: object) -> _Library:
    return _as_library("exposure-learner", specs)


@attrs.frozen
class OutcomeStack(_Stack):
    """A Super Learner: the convex combination of a library with the least out-of-fold error.

    Parameters
    ----------
    library
        Outcome learners, as names or objects.
    link
        With "auto", each `glm` and `spline` also enters with a log link if the outcome is never
        negative and its standard deviation is over half its mean. "identity" adds no members.
        With such members, errors count for less where the predicted mean is large, so that a few
        large values cannot choose the weights.

    References
    ----------
    van der Laan, Polley and Hubbard (2007), "Super learner".

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> fit = cd.fit(**data, outcome_learner="stack(['glm', 'spline'])", rng=0)
    >>> round(fit.average_slope().estimate)
    2
    """

    library: _Library = attrs.field(
        # Beside the splines, smaller steps of the trees would add time and not narrow the band.
        default=("causaldose:glm", "causaldose:spline", "causaldose:lightgbm(learning_rate=0.25)"),
        converter=_outcome_library,
    )
    link: Literal["auto", "identity"] = attrs.field(
        default="auto", validator=options.one_of("auto", "identity"), kw_only=True
    )

    def fit(self, sample: Sample, rng: np.random.Generator) -> "_Average":
        """Choose the weights by five folds of its own, then refit the members on every row."""
        scores = self.fit_folds(sample, inner_splits(sample, rng), rng, Runner())[0].library
        return _Average(_refitted(self._members(sample), scores, sample, rng), scores)

    def fit_folds(
        self, sample: Sample, splits: Sequence[Split], rng: np.random.Generator, run: Runner
    ) -> list["_Average"]:
        """Choose one set of weights from the cross-fitting's own held-out predictions."""

        def held_out(model: Fitted, rows: Ints) -> Floats:
            return model.at(sample.dose[rows], sample.covariates[rows])

        library, weights = self._members(sample), sample.weights
        models = [fit_folds(member, sample, splits, rng, run) for member in library]
        fitted = np.transpose([out_of_fold(m, splits, held_out, run) for m in models])
        residuals = sample.outcome[:, None] - fitted
        if len(library) > len(self.library):
            # The variance grows with the mean, or else the few largest rows would choose alone.
            relative = np.median(fitted, axis=1).clip(0) / mean(sample.outcome, weights)
            weights = weights / (relative + _LEAST_VARIANCE)
        scaled = residuals * np.sqrt(weights)[:, None]
        scaled /= np.linalg.norm(scaled, axis=0).min() or 1
        scores = _scores(library, mean(residuals**2, sample.weights), _convex_weights(scaled))
        return [
            _Average([(m, s.weight) for m, s in zip(fold, scores, strict=True) if s.weight], scores)
            for fold in zip(*models, strict=True)
        ]

    @property
    def methods_members(self) -> _Library:
        """The library, and the log-linear members that some outcomes call for."""
        return self.library + self._log_linear()

    def _members(self, sample: Sample) -> _Library:
        """The library, and then any log-linear members that this outcome calls for."""
        outcome, weights = sample.outcome, sample.weights
        is_plain = sample.family == "gaussian" and not sample.auxiliary
        skewed = outcome.min() >= 0 and spread(outcome, weights) > _SKEWED * mean(outcome, weights)
        return self.library + self._log_linear() if is_plain and skewed else self.library

    def _log_linear(self) -> _Library:
        """The members that can also enter with a log link, with it."""
        return tuple(
            attrs.evolve(x, value=attrs.evolve(x.value, link="log"), label=f"{x.label}, log link")
            for x in self.library
            if self.link == "auto" and isinstance(x.value, Glm | Spline) and x.value.link != "log"
        )


@attrs.frozen
class ExposureStack(_Stack):
    """A Super Learner: the mixture of a library's bin probabilities with the least log loss.

    Parameters
    ----------
    library
        Exposure learners, as names or objects.

    References
    ----------
    van der Laan, Polley and Hubbard (2007), "Super learner".

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> fit = cd.fit(**data, exposure_learner="stack(['normal', 'series'])", rng=0)
    >>> round(fit.average_slope().estimate)
    2
    """

    library: _Library = attrs.field(
        default=("causaldose:location-scale", "causaldose:series", "causaldose:randomized"),
        converter=_exposure_library,
    )

    @library.validator
    def _check_library(self, _: Any, members: Any) -> None:
        for member in members:
            if RATIO_GRID not in member.offers():
                raise OptionError(f"A stack needs {RATIO_GRID}, which the {member} does not offer.")

    def fit(self, sample: Sample, rng: np.random.Generator) -> BinnedDensity:
        """Choose the weights by five folds of its own, then refit the members on every row."""
        scored = self.fit_folds(sample, inner_splits(sample, rng), rng, Runner())[0]
        bins, parts = scored.bins, []
        for model, weight in _refitted(self.library, scored.library, sample, rng):
            density = model.on_grid(bins.middles, sample.covariates)
            parts.append((model, _to_probability(density, bins, sample), weight))
        return _Mixture(bins, parts, scored.library)

    def fit_folds(
        self, sample: Sample, splits: Sequence[Split], rng: np.random.Generator, run: Runner
    ) -> list["_Mixture"]:
        """Choose one set of weights from the cross-fitting's own held-out predictions."""
        bins = Bins.of(sample)
        own = bins.index(sample.dose)

        def in_each_bin(model: Fitted, rows: Ints) -> Floats:
            return model.on_grid(bins.middles, sample.covariates[rows])

        models = [fit_folds(member, sample, splits, rng, run) for member in self.library]
        factors, kept, likelihoods = [], [], np.empty((len(sample), len(models)))
        for column, folds in enumerate(models):
            density = out_of_fold(folds, splits, in_each_bin, run)
            factors.append(_to_probability(density, bins, sample))
            density *= factors[-1]
            chances = normalized(density, bins)
            likelihoods[:, column] = chances[np.arange(len(own)), own] / bins.mass[own]
            if chances.size <= _REMEMBERED_CELLS:
                kept.append(chances)
        losses = -mean(np.log(likelihoods), sample.weights)
        scores = _scores(self.library, losses, _mixture_weights(likelihoods, sample.weights))
        mixtures = []
        for (_, rows), *fold in zip(splits, *models, strict=True):
            members = zip(fold, factors, scores, strict=True)
            parts = [(model, factor, s.weight) for model, factor, s in members if s.weight]
            held_out = None
            if kept:
                mixed = sum(s.weight * x[rows] for s, x in zip(scores, kept, strict=True))
                held_out = sample.covariates[rows], np.asarray(mixed)
            mixtures.append(_Mixture(bins, parts, scores, held_out))
        return mixtures


@attrs.frozen(eq=False)
class _Average:
    """A weighted average of the outcome models that have any weight."""

    members: list[tuple[Fitted, float]]
    library: tuple[LibraryScore, ...]

    def predict(self, dose: Floats, covariates: Floats) -> Floats:
        return np.asarray(sum(w * model.at(dose, covariates) for model, w in self.members))

    def predict_grid(self, doses: Floats, covariates: Floats) -> Floats:
        return np.asarray(sum(w * model.on_grid(doses, covariates) for model, w in self.members))


@attrs.frozen(eq=False)
class _Mixture(BinnedDensity):
    """Bin probabilities from parts that are each a model, its factors and its weight.

    `held_out` has the covariates of a fold's held-out rows and their probabilities. Choosing the
    weights computed these, and cross-fitting asks for them again.
    """

    parts: list[tuple[Fitted, Floats, float]]
    library: tuple[LibraryScore, ...]
    held_out: tuple[Floats, Floats] | None = None

    def probabilities(self, covariates: Floats) -> Floats:
        if self.held_out is not None and np.array_equal(covariates, self.held_out[0]):
            return self.held_out[1]
        mixed = np.zeros((len(covariates), len(self.bins.mass)))
        for model, factor, weight in self.parts:
            density = model.on_grid(self.bins.middles, covariates)
            mixed += weight * normalized(density * factor, self.bins)
        return mixed


def _convex_weights(residuals: Floats) -> Floats:
    """The nonnegative weights with a sum of 1 whose mix of the columns has the least square."""
    from scipy.optimize import nnls

    # A last row asks for a sum of 1. The sum falls short, but the proportions are exactly right.
    system = np.vstack([residuals, np.ones(residuals.shape[1])])
    weights = nnls(system, np.append(np.zeros(len(residuals)), 1), maxiter=1_000)[0]
    return np.asarray(weights / weights.sum())


def _to_probability(density: Floats, bins: Bins, sample: Sample) -> Floats:
    """The factor for each bin that takes a density, in whatever measure, to a probability."""
    return bins.mass / np.maximum(mean(density, sample.weights), 1e-300)


def _mixture_weights(likelihoods: Floats, row_weights: Floats) -> Floats:
    """Maximize the mixture's likelihood, by the EM algorithm."""
    weights = np.full(likelihoods.shape[1], 1 / likelihoods.shape[1])
    for _ in range(_EM_STEPS):
        weights *= (row_weights / (likelihoods @ weights)) @ likelihoods / row_weights.sum()
    return weights

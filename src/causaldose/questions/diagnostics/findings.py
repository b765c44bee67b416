"""The numbers that describe a fit: its overlap, its balance, its doses and its learners' losses."""

from collections.abc import Iterator

import attrs
import numpy as np

from causaldose.core.interfaces import Plan
from causaldose.core.nuisances import Nuisances
from causaldose.core.sample import Sample
from causaldose.engine.nuisances import FitRecord
from causaldose.numerics.arrays import Floats, center, mean, quantile, spread
from causaldose.numerics.doses import DoseScale, quantile_bins

_MOST_BINS = 8
_ROWS_A_BIN = 25
_EXTREME_RATIO = 1e6  # in place of 0 or infinity, so that the log loss is finite


_BARS = 50
_MOST_WHOLE_BARS = 120
_OUTLINE_POINTS = 60
_OUTCOME_GROUPS = 4


@attrs.frozen
class Quantiles:
    """The least value, five weighted percentiles, and the greatest."""

    min: float
    p05: float
    p25: float
    median: float
    p75: float
    p95: float
    max: float

    @classmethod
    def of(cls, values: Floats, weights: Floats) -> "Quantiles":
        """Each is an observed value."""
        inner = quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], weights)
        return cls(*map(float, [values.min(), *inner, values.max()]))


@attrs.frozen(kw_only=True)
class DoseBin:
    """The rows with doses from `low` to `high`: their count, effective count and ratios.

    `extrapolation` is the share of all rows that can hardly get these doses.
    """

    low: float
    high: float
    n: int
    effective_n: float
    ratio: Quantiles
    extrapolation: float | None = None


@attrs.frozen
class CovariateBalance:
    """A covariate's correlation with the dose, before and after weighting by the ratio."""

    covariate: str
    before: float
    after: float


def effective_size(weights: Floats) -> float:
    """Kish's (sum w)^2 / sum w^2."""
    if not weights.any():
        return 0.0
    scaled = weights / weights.max()  # an untruncated ratio's square can overflow
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def exposure_loss(raw_ratio: Floats, weights: Floats) -> float:
    """The exposure model's log loss, less that of ignoring the covariates: mean log ratio."""
    return float(mean(np.log(np.clip(raw_ratio, 1 / _EXTREME_RATIO, _EXTREME_RATIO)), weights))


def dose_explained(raw_ratio: Floats, weights: Floats) -> float:
    """For jointly normal variables, this function of the mutual information is R squared."""
    return float(-np.expm1(2 * exposure_loss(raw_ratio, weights)))


def extrapolation(fitting: FitRecord, doses: Floats) -> Floats | None:
    """At each dose, the share of rows that can hardly get it, if the exposure model can say."""
    if not fitting.out_of_reach:
        return None
    known, shares = np.array(fitting.out_of_reach).T
    return np.asarray(np.interp(doses, known, shares))


def along_dose(fitting: FitRecord) -> Iterator[DoseBin]:
    """The ratio in bins of about equal size. Tied doses share a bin."""
    nuisances, sample = fitting.nuisances, fitting.nuisances.sample
    shares = extrapolation(fitting, sample.dose)
    count = int(np.clip(len(sample) // _ROWS_A_BIN, 2, _MOST_BINS))
    index = np.searchsorted(quantile_bins(sample.dose, count), sample.dose)
    for rows in (index == k for k in np.unique(index)):
        dose, weights, ratio = sample.dose[rows], sample.weights[rows], nuisances.ratio[rows]
        yield DoseBin(
            low=float(dose.min()),
            high=float(dose.max()),
            n=len(dose),
            effective_n=effective_size(weights * ratio),
            ratio=Quantiles.of(ratio, weights),
            extrapolation=None if shares is None else float(mean(shares[rows], weights)),
        )


def balance(nuisances: Nuisances, dose_change: Floats | None) -> tuple[CovariateBalance, ...]:
    """One entry a covariate. With fixed effects, only the dose's change is left to balance."""
    sample = nuisances.sample
    left = sample.dose if dose_change is None else dose_change
    before = _correlations(sample.covariates, sample.dose, sample.weights)
    after = _correlations(sample.covariates, left, sample.weights * nuisances.ratio)
    return tuple(map(CovariateBalance, sample.covariate_names, before.tolist(), after.tolist()))


def _correlations(covariates: Floats, dose: Floats, weights: Floats) -> Floats:
    """Weighted correlations, taken as 0 where either variable is constant."""
    correlations = np.zeros(covariates.shape[1])
    if not weights.any():
        return correlations
    weights = weights / weights.sum()
    scale = spread(covariates, weights) * spread(dose, weights)
    covariances = (weights * center(dose, weights)) @ center(covariates, weights)
    varies = (np.ptp(covariates, axis=0) > 0) & (scale > 0)
    return np.asarray(np.divide(covariances, scale, out=correlations, where=varies))


@attrs.frozen
class Histogram:
    """The number of rows between neighboring edges, and whether all doses are whole numbers.

    `log_counts` has equal steps in the logarithm, from the `least_positive` dose to the greatest.
    """

    edges: tuple[float, ...]
    counts: tuple[int, ...]
    whole: bool = attrs.field(default=False, converter=bool)
    least_positive: float = 0.0
    log_counts: tuple[int, ...] = ()

    @classmethod
    def of(cls, dose: Floats) -> "Histogram":
        """Whole-number doses get a bar each, since other widths would make false peaks."""
        low, high, whole = float(dose.min()), float(dose.max()), (dose == dose.round()).all()
        if whole and high - low <= _BARS / 4:
            edges = np.arange(4 * low - 0.5, 4 * high + 1) / 4  # thin bars, centered on the doses
        elif whole and high - low < _MOST_WHOLE_BARS:
            edges = np.arange(low - 0.5, high + 1)
        else:
            edges = np.linspace(low, high, _BARS + 1)
        found = cls(tuple(edges.tolist()), tuple(np.histogram(dose, edges)[0].tolist()), whole)
        least = float(dose.min(where=dose > 0, initial=np.inf))
        if not least < high * 0.99:  # a log axis would show nothing more
            return found
        logs = np.histogram(np.log(dose[dose > 0]), _BARS)[0].tolist()
        return attrs.evolve(found, least_positive=least, log_counts=tuple(logs))


@attrs.frozen(kw_only=True)
class OutcomeGroup:
    """The doses of the rows whose outcome is from `low` to `high`.

    `density` is a violin's outline with a peak of 1, at points spaced evenly from the group's
    least dose to its greatest, on the log scale if `log_scale`.
    """

    low: float
    high: float
    n: int
    dose: Quantiles
    density: tuple[float, ...]
    log_scale: bool


def by_outcome(sample: Sample) -> Iterator[OutcomeGroup]:
    """The dose in each quarter of the outcome, or at each value of one with few."""
    index = np.searchsorted(quantile_bins(sample.outcome, _OUTCOME_GROUPS), sample.outcome)
    log_scale = bool(sample.dose.min() > 0 and DoseScale.evening(sample.dose).bend > 0)
    for rows in (index == k for k in np.unique(index)):
        outcome, dose, weights = sample.outcome[rows], sample.dose[rows], sample.weights[rows]
        yield OutcomeGroup(
            low=float(outcome.min()),
            high=float(outcome.max()),
            n=len(dose),
            dose=Quantiles.of(dose, weights),
            density=_outline(np.log(dose) if log_scale else dose, weights),
            log_scale=log_scale,
        )


def _outline(values: Floats, weights: Floats) -> tuple[float, ...]:
    """A binned Gaussian kernel estimate, with Silverman's bandwidth."""
    if np.ptp(values) == 0:
        return (1.0,)
    steps = np.arange(_OUTLINE_POINTS)
    position = (values - values.min()) / np.ptp(values) * steps[-1]
    mass = np.bincount(np.rint(position).astype(int), weights)
    width = max(0.9 * float(position.std()) * effective_size(weights) ** -0.2, 1.0)
    density = np.exp(-0.5 * (np.subtract.outer(steps, steps) / width) ** 2) @ mass
    return tuple(np.round(density / density.max(), 3).tolist())


@attrs.frozen
class LearnerLoss:
    """How a learner did. `weight` is a member's in its stack, and None for the learner itself."""

    role: str
    learner: str
    loss: float
    weight: float | None
    in_sample: bool


def losses(fitting: FitRecord, plan: Plan) -> Iterator[LearnerLoss]:
    """The loss of each learner, followed by those of its members."""
    sample = fitting.nuisances.sample
    own = fitting.nuisances.regression if fitting.raw_regression is None else fitting.raw_regression
    squared_error = float(mean((sample.outcome - own) ** 2, sample.weights))
    log_loss = exposure_loss(fitting.raw_ratio, sample.weights)
    for role, learner, loss, library in (
        ("outcome", plan.outcome_learner, squared_error, fitting.outcome_library),
        ("exposure", plan.exposure_learner, log_loss, fitting.exposure_library),
    ):
        yield LearnerLoss(role, learner.label, loss, weight=None, in_sample=fitting.n_folds == 1)
        # A stack without cross-fitting still scores its members on folds of its own.
        for member in library:
            yield LearnerLoss(role, member.name, member.loss, member.weight, in_sample=False)

"""`Fit.calibrate`: the test's error rate on outcomes like the sample's own, but with no effect.

Their mean comes from a line and a forest. No built-in learner is a forest: one that had to learn
only its own kind of function would look better than it is. What biases a test is the part of the
outcome that follows what the exposure model missed, so a forest of the dose is a predictor too.
A true effect must not leak back in, so the fit's curve is taken out first, and each row's mean
comes from other clusters.
"""

import functools
import math
import warnings
from typing import TYPE_CHECKING, Literal

import attrs
import numpy as np

from causaldose.core.interfaces import Plan
from causaldose.core.nuisances import Nuisances
from causaldose.core.provenance import Provenance
from causaldose.core.sample import DataRecord, Sample
from causaldose.engine.refit import refit, sharing_exposure_models
from causaldose.errors import DataError, OptionError, recorded_warnings, warn
from causaldose.numerics.arrays import Floats, center, frozen_floats, mean
from causaldose.numerics.least_squares import Within
from causaldose.numerics.seeds import as_seed, stream
from causaldose.numerics.threads import Runner
from causaldose.options import check_count
from causaldose.questions.choices import TestQuestion
from causaldose.questions.recipes import given
from causaldose.questions.section import Addition, AnalysisContext, Asked, BuiltInSection, Part
from causaldose.questions.state import FitState
from causaldose.questions.test import TestResult, ask_test
from causaldose.render import context, export, words
from causaldose.render.blocks import Block
from causaldose.render.canvas import BLUE, INK, axes, label, legend
from causaldose.render.export import fields_of
from causaldose.render.markup import Captioned, one_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Verdict = Literal["sound", "unclear", "inflated"]

REPLICATES = 100
_TOLERATED = 1.5  # times the level; a rate below this is no trouble however sure it is
_RULED_OUT = 3  # times the level; a hundred replicates can usually rule this out, and no less

_ADVICE = (
    "Try richer learners, or restrict exposure_range or the population to where doses overlap, "
    "and calibrate again."
)
_VERDICTS = {
    "sound": "There is no sign that the test finds effects too often on these data.",
    "unclear": "That is too few simulations to tell whether the test keeps its level. Run more.",
    "inflated": f"The test finds effects too often on these data. {_ADVICE}",
}
_WHAT_IT_MISSES = (
    "The outcomes were simulated from the covariates alone, by a linear model and forests. "
    "The check cannot see confounding that this model misses too, or any unmeasured confounder, "
    "so the true rate may be higher."
)

_FOLDS = 10
_TREES = 30  # for each fold; more barely lower the error
_MOST_ROWS = 20_000  # for a forest, which keeps the time linear in the rows
_LUCKY_GAIN = 8  # in residual variances: about the 95th percentile of a chi-square on 3
_LEAST_NOISE = 0.1  # of the residuals, so that an outcome is never determined
_LEAST_CHANCE = 0.002
_OVERSAMPLED = 2  # beyond this factor, simulated outcomes would have under half the real events


@attrs.frozen(eq=False, kw_only=True)
class Calibration(Part):
    """How often the test rejects where the dose has no effect, from `Fit.calibrate`.

    Its frame has one row: rejection_rate, std_error, lower, upper, alpha, verdict, n_replicates.

    Attributes
    ----------
    rejection_rate, std_error, lower, upper : float
        The share of simulations with a p-value up to `alpha`, its error, and a 95% interval.
    alpha : float
        The test's level.
    verdict : str
        "inflated" if the interval lies above `alpha` and the rate above 1.5 `alpha`; else "sound"
        if the interval ends below 3 `alpha`; else "unclear".
    n_replicates : int
        How many simulations.
    pvalues : numpy.ndarray
        Each one's p-value.
    provenance : Provenance
        The data, settings, versions and warnings behind the result.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> fit.calibrate(n_replicates=2).verdict  # use a hundred or more
    'unclear'
    """

    rejection_rate: float
    std_error: float
    lower: float
    upper: float
    alpha: float
    verdict: Verdict
    n_replicates: int
    pvalues: Floats = attrs.field(converter=frozen_floats, repr=False)
    provenance: Provenance = attrs.field(repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the rejection rate at every level, on `ax` or a new figure."""
        return _plot(self, ax)

    def _rows(self) -> export.Rows:
        return [{name: x for name, x in fields_of(self).items() if name != "pvalues"}]

    def _blocks(self) -> list[Block]:
        return context.around(self.provenance, _block(self), details={"test": {}})

    def _tables(self) -> list[Captioned]:
        shown = _block(self)
        cells = {"simulations": f"{self.n_replicates:,}", "rejected": f"{self.rejection_rate:.1%}"}
        return [one_row(shown.title, cells, self.provenance.data, str(shown.parts[0]))]

    def _addition(self, test: TestResult) -> Addition:
        count = words.count(self.n_replicates, "set")
        said = f"The test's error rate was checked on {count} of outcomes simulated with no effect."
        return Addition(_block(self, test), "checks", (said,))


@attrs.frozen
class CalibrationSection(BuiltInSection):
    """How often the analysis's test rejects where the dose has no effect, as by `Fit.calibrate`.

    Parameters
    ----------
    n_replicates
        How many sets of outcomes to simulate; by default 100.
    """

    n_replicates: int | None = None

    def check_options(self, asked: Asked) -> None:
        """Refuse a test that cannot be calibrated."""
        checked_replicates(self.n_replicates, asked.test, asked.alpha)

    def check_data(self, asked: Asked, plan: Plan, sample: Sample, data: DataRecord) -> None:
        """Refuse a fit that cannot be repeated on other outcomes."""
        _check_plan(plan, sample)

    def section(self, fit: object, context: AnalysisContext) -> Calibration:
        """Calibrate the analysis's own test."""
        asked = context.asked
        count = checked_replicates(self.n_replicates, asked.test, asked.alpha)
        return calibrate(context.state, asked.test, count, asked.alpha, context.seed)


def check_simulable_null(null: object, by: object) -> None:
    """Refuse a null that outcomes with no effect are no trial of."""
    if callable(null):
        raise OptionError(
            "Calibration simulates a flat curve, under which a given curve is false. Calibrate "
            "the test of 'flat' instead."
        )
    if by is not None or (isinstance(null, str) and null == "parallel"):
        raise OptionError(
            "Calibration simulates no effect at all, which is no trial of whether curves are "
            "parallel, so that null cannot be calibrated. Calibrate the test of 'flat' instead, "
            "for all subgroups together."
        )


def checked_replicates(n_replicates: object, question: TestQuestion, alpha: float) -> int:
    """Refuse a calibration that no data could make right."""
    check_simulable_null(question.null, question.by)
    asked = question.asked
    if "n_resamples" in asked.uses and 1 / (1 + asked.n_resamples) > alpha + 1e-12:
        raise OptionError(
            f"With {asked.n_resamples:,} resamples no p-value can reach {alpha:g}, so there is "
            "nothing to calibrate. Raise n_resamples."
        )
    return check_count("n_replicates", given(n_replicates, REPLICATES), 1, 100_000)


def _check_plan(plan: Plan, sample: Sample) -> None:
    """Refuse a fit that cannot be repeated on other outcomes."""
    if plan.outcome is not None:
        raise OptionError(
            f"Calibration cannot simulate the {plan.outcome}. To see how the test does on such "
            "data, run a study with a scenario like them."
        )
    if "imputations" in sample.designs:
        raise OptionError(
            "Imputations depend on the real outcomes, so they cannot be calibrated on simulated "
            "ones. Calibrate a fit to the complete rows, or to one imputed data set."
        )
    if "two-way clusters" in sample.designs:
        raise OptionError(
            "Calibration cannot simulate outcomes that depend on each other in two ways. Calibrate "
            "a fit with each of the clusters alone."
        )
    if "person-time" in sample.designs:
        raise OptionError(
            "Calibration cannot simulate counts over person-time. Calibrate a fit with the rate as "
            "the outcome, and the person-time as weights."
        )
    if len(np.unique(sample.outcome)) == 2:
        kind = (sample.outcome == sample.outcome.max())[sample.seen]
        in_population = np.bincount(kind, sample.weights[sample.seen])
        if (
            np.bincount(kind) / len(kind) > _OVERSAMPLED * in_population / in_population.sum()
        ).any():
            raise OptionError(
                "Calibration cannot simulate a sample that was drawn by its outcome, as cases and "
                "controls are. Calibrate a fit without the weights or the prevalence."
            )
    if plan.outcome_learner.pretrained:
        raise OptionError(
            f"The {plan.outcome_learner} is known for the real outcomes only, so it cannot be "
            "calibrated on simulated ones. Fit with an outcome learner."
        )


def calibrate(
    fit: FitState, question: TestQuestion, count: int, alpha: float, seed: int
) -> Calibration:
    """Simulate `count` sets of outcomes, and fit and test each as the real ones were."""
    _check_plan(fit.plan, fit.nuisances.sample)
    question.check_data(fit.nuisances.sample)

    def replicate(number: int) -> float:
        rng = stream(seed, "calibration", number)
        try:
            record = refit(_with_outcomes(fit.nuisances.sample, placebo.draw(rng)), plan, fit.seed)
            again = fit.refitted(record, plan=plan, run=Runner())
            return ask_test(again, question, as_seed(rng)).pvalue
        except DataError as error:
            raise DataError(f"A simulated set of outcomes cannot be analyzed. {error}") from error

    with fit.asking(question.asked, seed) as (_, record):
        plan = sharing_exposure_models(fit.learners(), fit.record.repeats)
        placebo = Placebo.of(fit.record.described().nuisances, stream(seed, "placebo"), fit.runner)
        # What a simulation warns of is not about the user's outcomes.
        with warnings.catch_warnings(action="ignore"), recorded_warnings():
            tasks = [functools.partial(replicate, number) for number in range(count)]
            pvalues = fit.runner(tasks, "Analyzing outcomes with no effect")
        found = _tally(pvalues, alpha, fit.provenance)
        if found.verdict == "inflated":
            warn(
                "On outcomes simulated with no effect of the dose, the test rejected "
                f"{found.rejection_rate:.0%} of the time at {words.probability(alpha)}, so its "
                f"p-value overstates the evidence. {_ADVICE}"
            )
    settings = {"null": question.null_name, "calibrate": True, "n_replicates": count}
    return attrs.evolve(found, provenance=record(settings))


def _tally(pvalues: list[float], alpha: float, provenance: Provenance) -> Calibration:
    """The share of p-values up to `alpha`, with an exact 95% interval."""
    from scipy.stats import binomtest

    n, rejected = len(pvalues), sum(p <= alpha + 1e-12 for p in pvalues)
    rate = rejected / n
    lower, upper = map(float, binomtest(rejected, n).proportion_ci())
    verdict: Verdict = "sound" if upper <= _RULED_OUT * alpha else "unclear"
    if lower > alpha and rate > _TOLERATED * alpha:
        verdict = "inflated"
    return Calibration(
        rejection_rate=rate,
        std_error=math.sqrt(rate * (1 - rate) / n),
        lower=lower,
        upper=upper,
        alpha=alpha,
        verdict=verdict,
        n_replicates=n,
        pvalues=pvalues,
        provenance=provenance,
    )


def _with_outcomes(sample: Sample, drawn: Sample) -> Sample:
    """The sample with the drawn outcomes. The same rows lack one as in the real data."""
    if sample.seen.all():
        return drawn
    outcome = np.full(len(sample), drawn.outcome.min())
    outcome[sample.seen] = drawn.outcome
    return attrs.evolve(sample, outcome=outcome)


def _block(found: Calibration, test: TestResult | None = None) -> Block:
    """The rate, the verdict, and where the real p-value falls among the simulated ones."""
    parts = [
        f"With these covariates and doses, and {found.n_replicates:,} sets of outcomes on which "
        f"the dose has no effect, the test rejected {found.rejection_rate:.1%} of the time "
        f"(95% interval {found.lower:.1%} to {found.upper:.1%}). It should be "
        f"{words.percent(found.alpha)}.",
        _VERDICTS[found.verdict],
    ]
    if test is not None:
        as_small = int(np.sum(found.pvalues <= test.pvalue))
        parts.append(f"Of the simulations, {as_small:,} gave a p-value as small as the real one.")
    return Block("Does the test keep its level here?", [*parts, _WHAT_IT_MISSES], found.plot)


def _plot(found: Calibration, ax: "Axes | None") -> "Axes":
    """The rejection rate at every level, against the level itself."""
    ax = axes(ax)
    levels = np.concatenate([[0], np.sort(found.pvalues), [1]])
    rates = np.minimum(np.arange(len(levels)) / found.n_replicates, 1)
    ax.step(levels, rates, where="post", color=BLUE, linewidth=2, label="This test")
    ax.plot([0, 1], [0, 1], color=INK, linewidth=0.8, linestyle="--", label="An exact test")
    ax.vlines(found.alpha, found.lower, found.upper, color=BLUE, alpha=0.35, linewidth=5)
    ax.set(xlim=(0, 1), ylim=(0, 1 / (1 - legend(ax))), yticks=np.linspace(0, 1, 6))
    title = f"With no effect, {found.rejection_rate:.0%} of {found.n_replicates:,} tests rejected"
    title += f" at {words.probability(found.alpha)}"
    return label(ax, found.provenance.data, title=title, x="Level", y="Share rejected")


@attrs.frozen(eq=False)
class Placebo:
    """A sample, each row's mean outcome given all but its dose, and its noise."""

    sample: Sample
    expected: Floats
    noise: Floats

    @classmethod
    def of(cls, nuisances: Nuisances, rng: np.random.Generator, run: Runner) -> "Placebo":
        """Model the outcome without the dose."""
        sample, weights = nuisances.sample, nuisances.sample.weights
        outcome = sample.outcome - center(nuisances.curve, weights)
        pair: Floats = np.column_stack([outcome, sample.dose])
        if sample.fixed_effects is None:
            left: Floats = outcome - _out_of_fold(sample, pair, _usual_dose(nuisances), rng, run)
        else:
            within = Within.of(sample.fixed_effects, weights)
            pair = within.partial(pair, sample.covariates)[0]
            left = pair[:, 0] - _out_of_fold(sample, pair, np.zeros(len(sample)), rng, run)
            left = within(left[:, None])[:, 0]
        # `left` is no use as noise: it holds any effect of the dose that differs between rows, and
        # random signs would keep that in the outcome. The fit's residuals are free of it. The
        # forests may have explained a part of them, so they shrink by the slope of `left` on them.
        residual = sample.outcome - nuisances.regression
        share = mean(residual * left, weights) / (mean(residual**2, weights) or 1.0)
        return cls(sample, outcome - left, np.clip(share, _LEAST_NOISE, 1) * residual)

    def draw(self, rng: np.random.Generator) -> Sample:
        """The sample with new outcomes."""
        sample = self.sample
        low, high = sample.outcome.min(), sample.outcome.max()
        if np.isin(sample.outcome, (low, high)).all():
            chance = (self.expected - low) / (high - low)
            events = self._events(chance, self.noise / (high - low), rng)
            return attrs.evolve(sample, outcome=np.where(events, high, low))
        # One sign for a whole cluster keeps each residual's size, and their correlations.
        signs = rng.choice([-1.0, 1.0], sample.units.max() + 1)[sample.units]
        outcome = self.expected + signs * self.noise
        if low >= 0:  # a learner may have a log link
            outcome += max(low - outcome.min(), 0)
        return attrs.evolve(sample, outcome=outcome)

    def _events(self, chance: Floats, noise: Floats, rng: np.random.Generator) -> Floats:
        """Thresholds of normal variables, whose shared part gives the clusters' correlation."""
        from scipy.special import ndtri

        units = self.sample.units
        floor = min(_LEAST_CHANCE, chance.mean() / 10, (1 - chance.mean()) / 10)
        threshold = ndtri(np.clip(chance, floor, 1 - floor))

        def over_pairs(values: Floats) -> float:
            return float(np.sum(np.bincount(units, values) ** 2 - np.bincount(units, values**2)))

        # To first order, two events' covariance is the latent one times both normal densities.
        most = over_pairs(np.exp(-(threshold**2) / 2) / np.sqrt(2 * np.pi))
        share = np.clip(over_pairs(noise) / most, 0, 1) if most > 0 else 0.0
        shared, own = rng.normal(size=units.max() + 1)[units], rng.normal(size=len(units))
        return np.asarray(np.sqrt(share) * shared + np.sqrt(1 - share) * own < threshold)


def _usual_dose(nuisances: Nuisances) -> Floats:
    """Each row's mean dose under the exposure model, or 0 where that has no grid."""
    sample = nuisances.sample
    if nuisances.ratio_grid is None:
        return np.zeros(len(sample))
    moments = nuisances.grid.collect(np.vander(sample.dose, 2), sample.weights)
    total, mass = (1 / nuisances.ratio_grid.clip(1e-6, 1e6) @ moments).T
    return np.asarray(total / mass)


def _out_of_fold(
    sample: Sample, pair: Floats, usual: Floats, rng: np.random.Generator, run: Runner
) -> Floats:
    """The mean of the first of `pair`, the outcome and the dose, given the covariates."""
    from sklearn.ensemble import ExtraTreesRegressor
    from sklearn.linear_model import LinearRegression, RidgeCV

    weights, outcome = sample.weights, pair[:, 0]
    covariates = sample.covariates[:, np.ptp(sample.covariates, axis=0) > 0]
    if not covariates.size:
        return np.full(len(sample), mean(outcome, weights))
    covariates, pair, usual = (
        (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)
        for x in (covariates, pair, usual)
    )
    fold = (rng.permutation(sample.units.max() + 1) % _FOLDS)[sample.units]
    # Out of fold: forests of the outcome and of the dose, and a line. Last, the usual dose.
    parts = np.column_stack([np.empty((len(sample), 3)), usual])

    def fill(held_out: np.ndarray, seed: int) -> None:
        x, y, w = covariates[~held_out], pair[~held_out], weights[~held_out]
        line = RidgeCV(np.logspace(-1, 4, 11)).fit(x, y[:, 0], w).predict(covariates[held_out])
        parts[held_out, 2] = line.clip(y[:, 0].min(), y[:, 0].max())  # a far row gets no wild mean
        some = np.random.default_rng(seed).permutation(len(y))[:_MOST_ROWS]
        for j in range(2):
            forest = ExtraTreesRegressor(_TREES, min_samples_leaf=2, random_state=seed)
            forest.fit(x[some], y[some, j], w[some])
            parts[held_out, j] = forest.predict(covariates[held_out])

    held = [fold == k for k in np.unique(fold)]
    tasks = [functools.partial(fill, rows, int(rng.integers(2**31))) for rows in held]
    run(tasks, "Modeling the outcome without the dose")
    (line, rich), errors = np.empty((2, len(sample))), np.zeros(2)
    for rows in held:
        for k, (blend, columns) in enumerate(((line, parts[:, 2:3]), (rich, parts))):
            # The dose takes up what the fit's curve got wrong, and is then held at its mean.
            columns = np.column_stack([columns, pair[:, 1]])
            model = LinearRegression().fit(columns[~rows], outcome[~rows], weights[~rows])
            predicted = model.predict(columns[rows])
            errors[k] += weights[rows] @ (outcome[rows] - predicted) ** 2
            blend[rows] = predicted - model.coef_[-1] * pair[rows, 1]
    # Forests that fit no better than by luck have found noise, not confounding.
    before, after = errors
    luck = _LUCKY_GAIN * after / len(sample)
    share = 1 - luck / (before - after) if before - after > luck else 0.0
    return np.asarray((line + share * (rich - line)).clip(outcome.min(), outcome.max()))

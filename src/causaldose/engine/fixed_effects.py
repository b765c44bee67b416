"""Fixed effects: the curve from changes of the dose within levels.

The model is Y = theta(A) + g(W) + a constant for each level. No learner can find those constants
from a few rows each, so least squares removes them, before and after the learners run:

1. `_changes` takes the levels and the linear covariates out of the dose and the outcome. The
   learners fit what is left, and so find any confounding that is not linear.
2. `_within_spline` regresses the outcome on a spline of the dose, with the levels, the covariates
   and the learners' fits as controls. A density ratio as weights would only cost power.

Least squares also uses early adopters of a dose as controls for late ones. If the effect grows or
fades with time, the slope can then be far from every unit's effect, so `review_adoption` warns.

References
----------
Wooldridge (2010), "Econometric Analysis of Cross Section and Panel Data", chapter 10, for the
within estimator and its clustered variance.

Goodman-Bacon (2021), "Difference-in-differences with variation in treatment timing".
"""

from functools import partial
from typing import NoReturn

import attrs
import numpy as np

from causaldose.core.answers import FilledNote, Quantities
from causaldose.core.nuisances import Nuisances
from causaldose.core.sample import Sample
from causaldose.engine.linear_maps import LinearMap
from causaldose.engine.nuisances import CurveStore, FitRecord, Review
from causaldose.engine.partialling import Partialled, prediction_curves
from causaldose.engine.regressions import kept
from causaldose.engine.spline_fit import SplineFit, spline_basis
from causaldose.errors import DataError, UnsupportedDesign, warn
from causaldose.numerics.arrays import Floats, Ints, center, cross_moment, mean, varies_within
from causaldose.numerics.doses import DoseGrid, mid_ranks
from causaldose.numerics.least_squares import Within, clustered_z
from causaldose.render import words
from causaldose.tables.text import option

# The share of the units that switch which must do so only once. Of units that switch at random,
# a third do with three periods, and fewer with more.
_ONE_WAY = 0.8
_DYNAMIC_Z = 2.2  # warns in about 3% of fits where the effect is constant

_LEAST_FREEDOM = 10  # residual degrees of freedom
_ROWS_A_BEND = 20  # so that the bends take at most a twentieth of the degrees of freedom
# Of the variance of the dose's changes, that `_with_products` must leave. It leaves over half of a
# lognormal or a staggered dose, and under a tenth of one that is a share times a common shock.
_LEAST_KEPT = 0.5
_WORTH_TELLING = 0.01  # of the same; setting it aside moves a slope by a tenth of its error
_FEW_MOVERS = 8  # effective clusters; with fewer, a cluster-robust variance is mostly noise
# A confounder whose links to the dose and to the outcome both fall short of this z biases the curve
# by less than about 4 / sqrt(n) standard errors.
_LEARNED_Z = 2.0
_UNEVEN_Z = 2.5  # warns in about 1% of fits where the effect is the same in all levels


class FixedEffectsStore(CurveStore):
    """The store of a sample with fixed effects. It gives only what has the levels removed."""

    def fit(self, review: Review | None) -> FitRecord:
        """The nuisances. `review` gets the learners' own fit, to warn of what it must."""
        sample, shown = self.given, _changes(self.given)
        learned = self._without_levels(sample if self.plan.has_pretrained else shown).fit(review)
        if review is not None:
            review_adoption(sample)
        spline = _within_spline(sample, learned.nuisances, self.grid, review is not None)
        self.cache["spline"] = spline
        family = learned.nuisances.sample.family if sample.family == "gaussian" else sample.family
        return attrs.evolve(
            learned,
            nuisances=spline.nuisances(learned.nuisances.folds, family),
            dose_change=shown.dose,
            raw_regression=None,
            out_of_reach=(),  # the model needs no overlap
            stores=(self,),
        )

    def debiased(self, linear_map: LinearMap) -> Quantities:
        """The map of the spline."""
        if "spline" not in self.cache:  # as after loading
            self.fit(None)
        spline: SplineFit = self.cache["spline"]
        return spline.mapped(linear_map)

    def partialled(self) -> Partialled:
        """The learners see the changes, and least squares then removes the levels again."""
        store = self._store_of_changes()
        outcome, dose = store.expected_outcome(), store.expected_dose()
        return self.keep("partialled", lambda: _partialled(self.given, outcome, dose))

    @kept
    def _store_of_changes(self) -> CurveStore:
        return self._without_levels(_changes(self.given, with_effect=True))

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise UnsupportedDesign("fixed effects")

    # Their learners would not know the levels.
    regression = predictor = dose_density = predict = on = _refuse

    def _without_levels(self, sample: Sample) -> CurveStore:
        return CurveStore(given=sample, plan=self.plan, seed=self.seed, run=self.run)


def _levels(sample: Sample) -> Ints:
    """Each row's level of each factor, shape (n, F)."""
    assert sample.fixed_effects is not None
    return sample.fixed_effects


def _linear_residuals(sample: Sample) -> tuple[Floats, Floats]:
    """The dose and the outcome, less least squares on the levels and the covariates."""
    pair = np.column_stack([sample.dose, sample.outcome])
    dose, outcome = Within.of(_levels(sample), sample.weights).residuals(pair, sample.covariates).T
    return dose, outcome


def _changes(sample: Sample, *, with_effect: bool = False) -> Sample:
    """The sample that the learners see, whose outcome lacks the dose's linear effect by default.

    A binary outcome stays as it is, for classifiers.
    """
    dose, outcome = _linear_residuals(sample)
    for name, left in ((sample.dose_name, dose), (sample.outcome_name, outcome)):
        if not left.any():
            raise DataError(
                f"The fixed effects and the covariates determine {name!r} exactly, as a person "
                "and a year do age, so no variation is left to learn from. Drop one of them."
            )
    if not with_effect:
        slope = mean(dose * outcome, sample.weights) / mean(dose**2, sample.weights)
        outcome = outcome - slope * dose
    outcome += sample.outcome.min() - outcome.min()  # no lower, for learners with a log link
    if len(np.unique(sample.outcome)) == 2:
        outcome = sample.outcome
    step = 1e-8 * np.ptp(dose)  # rounding must not order doses that are tied
    dose = np.round(dose / step) * step
    return attrs.evolve(sample, dose=dose, outcome=outcome, family="gaussian")


def _within_spline(sample: Sample, learned: Nuisances, grid: DoseGrid, review: bool) -> SplineFit:
    """Fit the spline, with the nuisances that were `learned` on the changes as controls."""
    n, weights = len(sample), sample.weights
    pairs = _pair_factor(sample)
    within = Within.of(_levels(sample), weights * pairs)
    controls = np.column_stack([sample.covariates, _bends(sample)])
    controls = np.column_stack([controls, _learned_controls(learned, within, controls)])
    controls, is_product = _with_products(controls, sample.dose, within)
    on_grid = spline_basis(_changing_doses(sample), sample, grid)
    spline = grid.interpolate(on_grid.T).T
    change = within(sample.dose[:, None])[:, 0]
    # A level's usual dose is unweighted, as person-time can depend on the outcome.
    plain = Within.of(_levels(sample), np.ones(n)) if np.ptp(weights) else within
    usual = center(sample.dose - plain(sample.dose[:, None])[:, 0], weights)
    columns = np.column_stack([sample.outcome, sample.dose * usual, spline])
    residuals, rank = within.partial(columns, controls)
    outcome, uneven, varied = residuals[:, 0], residuals[:, 1], residuals[:, 2:]
    gram = cross_moment(varied, varied * pairs[:, None], weights)
    levels, nested = _count_levels(sample)
    freedom = n - levels - rank - len(gram)
    if freedom < _LEAST_FREEDOM or np.linalg.eigvalsh(gram)[0] < 1e-10:
        raise DataError(
            f"Too few changes of {sample.dose_name!r} within the levels of the fixed effects "
            "link its low and high values, so the curve cannot be estimated. Use fewer fixed "
            "effects or covariates, merge rare doses, or restrict exposure_range."
        )
    # Each row's weight in the spline's coefficients, by the Frisch-Waugh-Lovell theorem.
    row_weights = varied * pairs[:, None] @ np.linalg.inv(gram)
    coefficients = mean(row_weights * outcome[:, None], weights)
    residual = outcome - varied @ coefficients
    uneven = uneven - varied @ mean(row_weights * uneven[:, None], weights)
    if review:
        _review_changes(sample, change, pairs * uneven * residual, is_product)
    return SplineFit(
        sample=sample,
        grid=grid,
        on_grid=on_grid,
        coefficients=coefficients,
        row_weights=row_weights,
        pairs=pairs,
        # A level's own rows fit its constant, which shrinks their residuals by this share.
        residuals=residual / (1 - levels / n),
        noise=residual * np.sqrt((n - nested) / freedom),
        outcome=residual,
        instruments=partial(_instruments, within, controls, pairs),
    )


def _instruments(within: Within, controls: Floats, pairs: Floats, functions: Floats) -> Floats:
    return within.residuals(functions, controls) * pairs[:, None]


def _partialled(sample: Sample, outcome: Floats, dose: Floats) -> Partialled:
    """From the learners' predictions of the changes in the outcome and in the dose."""
    sample = attrs.evolve(sample, weights=sample.weights * _pair_factor(sample))
    within = Within.of(_levels(sample), sample.weights)
    linear = np.column_stack([sample.covariates, _bends(sample)])
    controls = np.column_stack([linear, prediction_curves(dose, sample.weights)])
    controls = _with_products(controls, sample.dose, within)[0]
    change, rank = within.partial(sample.dose[:, None], controls)
    own = np.column_stack([linear, prediction_curves(outcome, sample.weights)[:, 0]])
    levels, nested = _count_levels(sample)
    inflation = np.sqrt((len(sample) - nested) / max(len(sample) - levels - rank, 1))
    return Partialled(
        sample=sample,
        outcome=within.residuals(sample.outcome, own),
        dose=change[:, 0],
        project=partial(within.residuals, controls=controls),
        restore=partial(np.multiply, inflation),
        notes=_beside_least_squares(sample, change[:, 0]),
    )


def _beside_least_squares(sample: Sample, change: Floats) -> tuple[str, ...]:
    """Say why the slope is not the textbook's, if the further controls leave less of the dose."""
    dose, outcome = _linear_residuals(sample)
    variance = mean(dose**2, sample.weights)
    lost = 1 - mean(change**2, sample.weights) / variance
    if lost < _WORTH_TELLING:
        return ()
    wording = (
        "Least squares with only the fixed effects and linear covariates gives {least_squares}. "
        "The slope here also controls for curves of any covariates, and of the dose that each row "
        "is expected to get. Those let levels with low and with high doses follow different paths, "
        f"and set aside {lost:.0%} of the variance of the dose's changes. Least squares assumes "
        "that the paths are parallel."
    )
    amounts = {"least_squares": float(mean(dose * outcome, sample.weights) / variance)}
    note = FilledNote(words.quoting(wording, amounts))
    note.wording, note.amounts = wording, amounts
    return (note,)


def _pair_factor(sample: Sample) -> Floats:
    """What takes the rows' sampling weights to those of pairs of rows, shape (n,).

    Least squares within a level weights a pair by its two weights over the level's mean weight.
    That is right where whole levels were sampled. Where rows were, the mean holds the pair's own
    weights, which can depend on their outcomes. So the share of it that is such noise is undone.
    """
    level = max(_levels(sample).T, key=np.max)  # the factor with most levels
    sizes, logs = np.bincount(level), np.log(sample.weights)
    means = np.bincount(level, logs) / sizes
    noise = np.sum((logs - means[level]) ** 2) / (len(level) - len(sizes)) / sizes
    share = noise / (noise + max(means.var() - noise.mean(), 1e-300))
    factor = ((np.bincount(level, sample.weights) / sizes) ** share)[level]
    return np.asarray(factor / mean(factor, sample.weights))


def _learned_controls(learned: Nuisances, within: Within, linear: Floats) -> Floats:
    """Given each row's covariates: g(W), and the mean and mean square of its change's rank.

    There are none if the learners found nothing beyond the `linear` controls. All that the fits
    would add is then the noise of the folds, which least squares scales up to count in full.
    """
    assert learned.ratio_grid is not None
    sample = learned.sample
    powers = np.vander(mid_ranks(sample.dose, sample.weights), 3, increasing=True)
    moments = learned.grid.collect(powers, sample.weights)
    sums = 1 / learned.ratio_grid @ moments
    fits = np.column_stack([learned.outcome_grid @ moments[:, 0], sums[:, 1:] / sums[:, :1]])
    left = within.residuals(np.column_stack([fits, sample.outcome, powers[:, 1:]]), linear)
    products = sample.weights * (left[:, :3] * left[:, 3:]).T
    found = any(clustered_z(terms, sample.units) > _LEARNED_Z for terms in products)
    return fits if found else fits[:, :0]


def _bends(sample: Sample) -> Floats:
    """Three curves of each covariate. The learners see little of one that changes slowly."""
    covariates = sample.covariates
    low, middle, high = np.quantile(covariates, [0.1, 0.5, 0.9], axis=0)
    bent = (low < middle) & (middle < high)
    if 3 * _ROWS_A_BEND * bent.sum() > len(sample):
        return covariates[:, :0]
    compressed = np.arcsinh((covariates[:, bent] - middle[bent]) / (high - low)[bent])
    return np.hstack([compressed**2, compressed**3, compressed**4])


def _with_products(controls: Floats, dose: Floats, within: Within) -> tuple[Floats, bool]:
    """`controls`, and four curves of the dose that they and the levels predict.

    A curve of the dose holds products of a level's constant with the covariates and periods. So
    does an outcome that the constant multiplies, as it does most counts, and the two would pass for
    an effect. Where the dose is itself mostly such a product, the curves would leave nothing to
    learn from. They are then left out, and the second value is True.
    """
    if len(np.unique(dose)) == 2:  # it has no curves
        return controls, False
    change = within.residuals(dose, controls)
    expected = dose - change
    compressed = np.arcsinh((expected - np.median(expected)) / (2 * dose.std()))
    wider = np.column_stack([controls, np.vander(compressed, 5)[:, :4]])
    left = within.residuals(dose, wider)
    is_product = bool(left @ left < _LEAST_KEPT * (change @ change))
    return (controls if is_product else wider), is_product


def _changing_doses(sample: Sample) -> Floats:
    """Only doses that change within a level place knots. The others say nothing of the curve."""
    changing = np.ones(len(sample), dtype=bool)
    for level in _levels(sample).T:
        changing &= varies_within(level, sample.dose)[level]
    return sample.dose[changing] if changing.sum() > 1 else sample.dose


def _count_levels(sample: Sample) -> tuple[int, int]:
    """How many constants are fitted, and how many of those belong to one cluster each.

    A cluster's total does not feel the second kind, so they cost its variance nothing.
    """
    factors = sorted(_levels(sample).T, key=lambda level: -level.max())
    total, nested = 1, 0
    for k, level in enumerate(factors):
        if all(varies_within(finer, level).any() for finer in factors[:k]):
            total += int(level.max())
            if not varies_within(level, sample.units).any():
                nested += int(level.max())
    return total, nested


def _review_changes(sample: Sample, change: Floats, unevenness: Floats, is_product: bool) -> None:
    """Warn of few clusters that change, of resting on parallel trends, and of an uneven slope."""
    information = np.bincount(sample.units, sample.weights * change**2)
    movers = information.sum() ** 2 / (information @ information)
    if movers < _FEW_MOVERS:
        units = "units" if round(movers) > 1 else "unit"
        warn(
            f"The changes of {sample.dose_name!r} within levels come in effect from only "
            f"{movers:.0f} independent {units}, so the p-value and the "
            "band are unreliable. Look for extreme doses, or get data in which more units change "
            "their dose."
        )
    if is_product:
        warn(
            f"The changes of {sample.dose_name!r} are mostly a common shift that is larger in some "
            "levels than in others, as when a policy starts for all at once. So the answer holds "
            "only if, without the dose, the levels' outcomes would have moved in parallel. If they "
            "move in proportion to their size, analyze the outcome's logarithm."
        )
    if abs(clustered_z(sample.weights * unevenness, sample.units)) > _UNEVEN_Z:
        warn(
            f"The effect of {sample.dose_name!r} differs between levels with low and with high "
            "doses. The curve joins each level's slope at its own doses, so it is not the curve "
            "of the whole population. Analyze levels with similar doses separately."
        )


def review_adoption(sample: Sample) -> None:
    """Warn if adoption is staggered and the effect changes with the time since."""
    values, counts = np.unique(sample.dose, return_counts=True)
    # Before adoption there is no dose: 0 if that occurs, and otherwise the commonest value.
    dose = sample.dose - (0 if 0 in values else values[counts.argmax()])
    # The units are the clusters, or else the factor with most levels.
    factors = _levels(sample).T
    unit, *others = sorted(factors, key=lambda x: (varies_within(x, sample.units).any(), -x.max()))
    for period in others:
        since = _time_since(dose != 0, unit, period)
        if since is not None and abs(_dynamic_z(sample, dose, since)) > _DYNAMIC_Z:
            warn(
                f"Adoption of {sample.dose_name!r} is staggered, and its effect changes with the "
                "time since. Early adopters are then bad controls for late ones, so the slope and "
                f"the curve can be far off, even in sign. Use {option('subset')} to keep the rows "
                "before adoption and those at one time since, which gives the effect at that time."
            )
            return


def _time_since(treated: np.ndarray, unit: Ints, period: Ints) -> Floats | None:
    """Each row's periods since its unit adopted, or None if that is not how the dose came.

    The periods' labels may be any text, so their order is that of the share who have adopted.
    """
    from scipy.stats import rankdata

    share = np.bincount(period, treated) / np.bincount(period)
    time = rankdata(share)[period]
    first, last = np.full(unit.max() + 1, np.inf), np.full(unit.max() + 1, -np.inf)
    np.minimum.at(first, unit[treated], time[treated])
    np.maximum.at(last, unit[~treated], time[~treated])
    switches = np.isfinite(first) & np.isfinite(last)
    if len(np.unique(first[switches])) < 2 or np.mean((last < first)[switches]) < _ONE_WAY:
        return None
    return np.where(treated, time - first[unit], 0)


def _dynamic_z(sample: Sample, dose: Floats, since: Floats) -> float:
    """A clustered score test of the dose times the time since, beside a curve of the dose."""
    controls = np.column_stack([sample.covariates, dose != 0, dose, dose**2])
    within = Within.of(_levels(sample), sample.weights)
    noise, growth = within.residuals(np.column_stack([sample.outcome, dose * since]), controls).T
    return clustered_z(sample.weights * noise * growth, sample.units)

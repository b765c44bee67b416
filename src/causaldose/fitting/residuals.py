"""The outcome and the dose, less what the covariates predict of them.

Two regressions are cross-fitted for the purpose: E[Y | W] and E[A | W]. The product of their errors
would bias whatever is built on the residuals, so the covariate smoother takes out what both
learners left, and trees what it leaves of thresholds. Any other function of the dose is predicted
from curves of E[A | W]. With fixed effects, least squares on the levels, the covariates and the
prediction takes the place of the smoother and the trees.

Neither prediction is a control for the other variable: its error would then be in both residuals.
"""

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.core.component import Component
from causaldose.core.errors import DataError, OptionError
from causaldose.core.interfaces import Split
from causaldose.core.models import Fitted, fit_folds
from causaldose.core.nuisances import Scores
from causaldose.core.registry import resolve
from causaldose.core.sample import Sample
from causaldose.core.seeds import stream
from causaldose.core.threads import Runner
from causaldose.designs import fixed_effects as panel
from causaldose.designs.imputations import imputed_sets
from causaldose.designs.within import Within
from causaldose.fitting.crossfit import Plan
from causaldose.fitting.response import response_sample
from causaldose.fitting.thresholds import Step, without_thresholds
from causaldose.numerics.arrays import Floats, Ints, center, cross_moment, mean, spread
from causaldose.toolkit.smoother import covariate_smoother

_STAND_IN = "causaldose:stack"
_LEAST_CHANCE = 0.01  # of an outcome's being seen, as in the fit itself
_LEAST_LEFT = 1e-10  # of the dose's variance; less is rounding


def _same(values: Floats) -> Floats:
    return values


@attrs.frozen(eq=False, kw_only=True)
class Partialled:
    """One complete data set, with the steps that take the covariates out of any column.

    Attributes
    ----------
    outcome, dose
        Their residuals before `smooth`, shape (n,).
    project, smooth
        The residuals of functions of the dose, and those of the smoother, for shape (n, D).
    balance
        `smooth` with the trees. They fit part of the dose's noise, so no variance is taken from it.
    restore
        Scales residuals back to the size of the noise.
    plain
        Whether `outcome` and `dose` are the learners' own residuals, with no further step.
    """

    sample: Sample
    outcome: Floats
    dose: Floats
    project: Step
    smooth: Step = _same
    balance: Step = _same
    restore: Step = _same
    plain: bool = False

    def instruments(self, residuals: Floats) -> Floats:
        """What weights the outcome's residuals, given projected functions, shape (n, D)."""
        # With the sampling weights inside, the smoother need not see them.
        weights = (self.sample.weights / self.sample.precision)[:, None]
        return self.balance(weights * residuals) / weights

    def scores(self, basis: Floats, blocks: Sequence[slice]) -> Scores:
        """`Inquiry.conditional_scores`. Each block of columns is a basis of its own."""
        weights, left = self.sample.weights, self.project(basis)
        instruments = self.instruments(left)
        change = self.instruments(self.dose[:, None])[:, 0]
        share = mean(change * self.dose, weights) / spread(self.sample.dose, weights) ** 2
        least = float(np.clip(share, _LEAST_LEFT, 1))
        for block in blocks:
            own = center(basis[:, block], weights)
            kept = cross_moment(left[:, block], instruments[:, block], weights)
            rescaling = _rescaling(cross_moment(own, own, weights), kept, least)
            instruments[:, block] = np.dot(instruments[:, block], rescaling)
        noise = self.restore(self.smooth(self.outcome))
        return Scores(
            estimate=(weights * self.outcome) @ instruments / weights.sum(),
            influence=center(noise[:, None] * instruments, weights),
        )


def _rescaling(whole: Floats, left: Floats, least: float) -> Floats:
    """left^-1 whole, as if every function kept at least the share `least` of its variance.

    A class weighs functions by their whole variance. Without this step it would slight the smooth
    ones, of which the covariates take most.
    """
    variances, vectors = np.linalg.eigh(whole)
    kept = variances > 1e-11 * variances[-1]
    unit = vectors[:, kept] / np.sqrt(variances[kept])
    shares, turn = np.linalg.eigh(unit.T @ (left + left.T) @ unit / 2)
    return np.asarray(unit @ (turn / np.maximum(shares, least)) @ (whole @ unit @ turn).T)


@attrs.frozen(eq=False)
class Residuals:
    """A sample's complete data sets, one for each imputation, and what their fitting warned of."""

    sample: Sample
    sets: tuple[Partialled, ...]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, sample: Sample, plan: Plan, repeats: int, seed: int, run: Runner) -> "Residuals":
        """Fit with the plan's outcome learner and folds. Without adjustments, nothing is mended."""
        regress = _Regressions(plan, repeats, seed, run)
        sets = [sample] if sample.imputations is None else imputed_sets(sample)
        found = tuple(_partial_out(one, regress, mend=bool(plan.adjustments)) for one in sets)
        return cls(sample, found, tuple(dict.fromkeys(regress.notes)))

    def scores(self, basis: Floats, blocks: Sequence[slice]) -> Scores:
        """`Partialled.scores`, for the whole sample."""
        pairs = zip(self.sets, self._rows(), strict=True)
        return self.pooled([x.scores(basis[rows[self._seen[rows]]], blocks) for x, rows in pairs])

    def pooled(self, parts: Sequence[Scores]) -> Scores:
        """The mean of one answer a set, with influence values for every row of the sample."""
        estimate = np.mean([part.estimate for part in parts], axis=0)
        weights, influence = self.sample.weights, np.zeros((len(self.sample), len(estimate)))
        for one, part, rows in zip(self.sets, parts, self._rows(), strict=True):
            seen = rows[self._seen[rows]]
            shares = one.sample.weights / one.sample.weights.sum() * weights[rows].sum()
            influence[seen] = part.influence * (shares / weights[seen])[:, None]
            influence[rows] += part.estimate - estimate
        return Scores(estimate=estimate, influence=influence)

    @property
    def _seen(self) -> Any:
        observed = self.sample.observed
        return np.ones(len(self.sample), dtype=bool) if observed is None else observed

    def _rows(self) -> list[Ints]:
        copies = self.sample.imputations
        copies = np.zeros(len(self.sample), dtype=np.intp) if copies is None else copies
        return [np.flatnonzero(copies == k) for k in range(len(self.sets))]


@attrs.frozen(eq=False)
class _Regressions:
    plan: Plan
    repeats: int
    seed: int
    run: Runner
    notes: list[str] = attrs.field(factory=list)

    def splits(self, sample: Sample) -> list[list[tuple[Ints, ...]]]:
        """The scheme's splits in each repeat, from the same streams as the fit's."""
        scheme, coded = self.plan.folds, _coded(sample, sample.outcome, sample.family)[0]
        streams = (stream(self.seed, "folds", repeat) for repeat in range(self.repeats))
        return [
            [tuple(map(np.asarray, x)) for x in scheme.call(scheme.value.split, coded, rng)]
            for rng in streams
        ]

    def predict(self, sample: Sample, role: str, splits: list[list[tuple[Ints, ...]]]) -> Floats:
        """Each row's held-out prediction of `sample.outcome`, averaged over the repeats."""
        if not (np.ptp(sample.dose) or np.ptp(sample.covariates, axis=0).any()):
            return np.full(len(sample), mean(sample.outcome, sample.weights))
        shown, low, span = _coded(sample, sample.outcome, sample.family)
        total = np.zeros(len(sample))
        for repeat, own in enumerate(splits):
            pairs = [(x[-2 if role == "dose" else 0], x[-1]) for x in own]
            models = self._fit(shown, role, pairs, stream(self.seed, "residuals", role, repeat))
            for model, (_, rows) in zip(models, pairs, strict=True):
                total[rows] += model.at(shown.dose[rows], shown.covariates[rows])
        return low + span * total / len(splits)

    def _fit(
        self, sample: Sample, role: str, splits: list[Split], rng: np.random.Generator
    ) -> list[Fitted]:
        learner: Component[Any] = self.plan.outcome_learner
        why = "it was given as known"
        if not learner.pretrained:
            try:
                return fit_folds(learner, sample, splits, rng, self.run)
            except OptionError as error:  # a classifier of the outcome cannot predict the dose
                if role != "dose":
                    raise
                why = str(error).split(". ")[0]
        self.notes.append(
            f"The default stack regressed the {role} on the covariates, as the {learner} cannot: "
            f"{why}."
        )
        return fit_folds(resolve("outcome-learner", _STAND_IN), sample, splits, rng, self.run)


def _coded(sample: Sample, values: Floats, family: str) -> tuple[Sample, float, float]:
    """The sample with any two values as 0 and 1, and the way back: offset, scale."""
    low, high = float(values.min()), float(values.max())
    if family != "poisson" and np.isin(values, (low, high)).all():
        return attrs.evolve(sample, outcome=values == high, family="binomial"), low, high - low
    return sample, 0.0, 1.0


def _partial_out(sample: Sample, regress: _Regressions, *, mend: bool) -> Partialled:
    if sample.observed is not None:
        seen = response_sample(sample)
        chance = regress.predict(seen, "response", regress.splits(seen)).clip(_LEAST_CHANCE, 1)
        weighted = attrs.evolve(sample, weights=sample.weights / chance, observed=None)
        sample = weighted.take(np.flatnonzero(sample.observed))
    shown = sample if sample.fixed_effects is None else _changes(sample)
    splits, blind = regress.splits(shown), attrs.evolve(shown, dose=np.zeros(len(sample)))
    # The dose is counted from its least value, for learners with a log link.
    as_dose = attrs.evolve(blind, outcome=shown.dose - shown.dose.min(), family="gaussian")
    outcome = regress.predict(blind, "outcome", splits)
    dose = regress.predict(as_dose, "dose", splits) + shown.dose.min()
    if sample.fixed_effects is not None:
        found = _within_levels(sample, outcome, dose)
    else:
        found = _between_rows(sample, outcome, dose, mend=mend)
    if mean(found.dose**2, sample.weights) <= _LEAST_LEFT * np.var(sample.dose):
        raise DataError(
            f"The covariates determine {sample.dose_name!r}, so no variation is left to learn "
            "its effect from. Drop the covariates that are computed from it."
        )
    return found


def _changes(sample: Sample) -> Sample:
    """As for the fit's own learners, but the outcome keeps the dose's effect."""
    assert sample.fixed_effects is not None
    shown = panel.changes(sample)
    if len(np.unique(sample.outcome)) == 2:
        return shown
    within = Within.of(sample.fixed_effects, sample.weights)
    outcome = within.partial(sample.outcome[:, None], sample.covariates)[0][:, 0]
    return attrs.evolve(shown, outcome=outcome + sample.outcome.min() - outcome.min())


def _curves(prediction: Floats, weights: Floats) -> Floats:
    """A prediction and three bounded curves of it. One that only rounding moves gives zeros."""
    size = spread(prediction, weights)
    unit = center(prediction, weights) / (
        size if size > 1e-10 * np.abs(prediction).max() else np.inf
    )
    return np.column_stack([unit, np.vander(np.tanh(unit / 2), 5)[:, :3]])


def _between_rows(sample: Sample, outcome: Floats, dose: Floats, *, mend: bool) -> Partialled:
    root = np.sqrt(sample.weights)[:, None]
    controls = np.column_stack([np.ones(len(sample)), _curves(dose, sample.weights)])
    basis, sizes, _ = np.linalg.svd(controls * root, full_matrices=False)
    found = Partialled(
        sample=sample,
        outcome=sample.outcome - outcome,
        dose=sample.dose - dose,
        project=functools.partial(_off, basis[:, sizes > 1e-8 * sizes[0]], root),
        plain=True,
    )
    if not mend:
        return found
    curved = _less_its_line(sample)
    smoother = covariate_smoother(curved)
    return attrs.evolve(
        found,
        smooth=smoother.residuals,
        balance=without_thresholds(smoother.residuals, curved),
        restore=smoother.restored,
        plain=False,
    )


def _less_its_line(sample: Sample) -> Sample:
    """A smoother tuned on this dose spends no rows on curves where a line predicts all there is."""
    n, width = sample.covariates.shape
    if not 0 < 2 * width < n:
        return sample
    table = sample.covariates - sample.covariates.mean(axis=0)
    table /= np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), np.inf)
    dose = sample.dose - sample.dose.mean()
    left = dose - table @ np.linalg.lstsq(table.T @ table, dose @ table, rcond=1e-10)[0]
    return attrs.evolve(sample, dose=np.round(left / np.ptp(dose), 8))  # so that ties stay tied


def _off(basis: Floats, root: Floats, columns: Floats) -> Floats:
    return columns - basis @ (basis.T @ (columns * root)) / root


def _within_levels(sample: Sample, outcome: Floats, dose: Floats) -> Partialled:
    assert sample.fixed_effects is not None
    sample = attrs.evolve(sample, weights=sample.weights * panel.pair_factor(sample))
    assert sample.fixed_effects is not None
    within = Within.of(sample.fixed_effects, sample.weights)
    linear = np.column_stack([sample.covariates, panel.bends(sample)])
    controls = np.column_stack([linear, _curves(dose, sample.weights)])
    controls = panel.with_products(controls, sample.dose, within)[0]
    change, rank = within.partial(sample.dose[:, None], controls)
    own = np.column_stack([linear, _curves(outcome, sample.weights)[:, 0]])
    levels, nested = panel.count_levels(sample)
    inflation = np.sqrt((len(sample) - nested) / max(len(sample) - levels - rank, 1))
    return Partialled(
        sample=sample,
        outcome=within.partial(sample.outcome[:, None], own)[0][:, 0],
        dose=change[:, 0],
        project=functools.partial(_off_levels, within, controls),
        restore=functools.partial(np.multiply, inflation),
    )


def _off_levels(within: Within, controls: Floats, columns: Floats) -> Floats:
    return within.partial(columns, controls)[0]

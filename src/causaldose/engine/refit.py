"""Fitting a plan to a sample of any design, for the first time or to other outcomes or rows.

Each imputed data set is fitted on its own, and the results are stacked as one set of nuisances. A
mean over the stacked rows is Rubin's pooled estimate. `Sample.dependence` gives its variance.

References
----------
Rubin (1987), "Multiple Imputation for Nonresponse in Surveys".
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from causaldose.core.component import RATIO_GRID, Component, check_designs
from causaldose.core.interfaces import Plan, Split
from causaldose.core.models import fit_folds
from causaldose.core.nuisances import Nuisances
from causaldose.core.sample import Sample, for_refit
from causaldose.engine.additive import AdditiveStore
from causaldose.engine.crossfit import average_scores, make_grid
from causaldose.engine.fixed_effects import FixedEffectsStore
from causaldose.engine.nuisances import CurveStore, FitRecord, Review, known_nuisances, row_fields
from causaldose.engine.regressions import Store
from causaldose.errors import OptionError, silenced_warnings
from causaldose.numerics.arrays import Floats, Ints, center
from causaldose.numerics.doses import DoseGrid
from causaldose.numerics.threads import Runner, progress_bar

_ALONE = Runner()
# Where the variance rests on so few rows, and on so small a share of them, their held-out errors
# make an interval's width differ by a third or more between seeds. Small samples always have few,
# and in very large ones the repeats would take too long.
_FEW_ROWS, _SMALL_SHARE, _LARGEST_REPEATED, _REPEATS = 40, 0.01, 20_000, 5

T = TypeVar("T")
S = TypeVar("S", bound=Store)


def stores_of(sample: Sample, plan: Plan, seed: int, run: Runner) -> tuple[CurveStore, ...]:
    """A store for each of the sample's complete data sets. Nothing is fitted yet."""
    kind = AdditiveStore if plan.additive else CurveStore
    if sample.fixed_effects is not None:
        kind = FixedEffectsStore
    return tuple(kind(given=one, plan=plan, seed=seed, run=run) for one in _complete_sets(sample))


def completed(store: Store, roles: Sequence[str]) -> Store:
    """The store for an estimand whose own columns have these roles.

    A pseudo-outcome stands for a missing or censored one only given what its models saw. So they
    see those columns too, and the estimand then gets a sample in which nothing is missing.
    """
    given = store.given
    if not roles or (store.plan.outcome is None and given.seen.all()):
        return store
    covariates = np.column_stack([given.covariates, *(given.columns[role] for role in roles)])
    names = *given.covariate_names, *roles
    wider = attrs.evolve(given, covariates=covariates, covariate_names=names)
    whole = attrs.evolve(store, given=wider, cache={}).sample
    own = attrs.evolve(whole, covariates=given.covariates, covariate_names=given.covariate_names)
    return store.on(attrs.evolve(own, family="gaussian"))


def part_of(sample: Sample, rows: Ints) -> Sample:
    """The sample at these rows, ready to be fitted on its own. It keeps the whole design."""
    own = attrs.evolve(for_refit(sample), stratum_sizes=sample.dependence.stratum_sizes).take(rows)
    if own.seen.all():
        own = attrs.evolve(own, observed=None)
    if own.fixed_effects is None:
        return own
    levels = [np.unique(column, return_inverse=True)[1] for column in own.fixed_effects.T]
    return attrs.evolve(own, fixed_effects=np.column_stack(levels))


def check_plan(plan: Plan, sample: Sample) -> None:
    """Refuse a plan that cannot work with the sample's design."""
    check_designs(plan.components, sample)
    if sample.fixed_effects is None:
        return
    if plan.outcome is not None:  # its own model would not know the levels
        raise plan.outcome.refusal("fixed effects")
    if RATIO_GRID not in plan.exposure_learner.offers():
        raise OptionError(
            f"Fixed effects need {RATIO_GRID}, which the {plan.exposure_learner} does not offer. "
            "Use another exposure learner."
        )


def refit(
    sample: Sample,
    plan: Plan,
    seed: int,
    run: Runner = _ALONE,
    review: Review | None = None,
    earlier: Sequence[Store] = (),
) -> FitRecord:
    """Fit a checked sample. `review` gets the learners' own fit, to warn of what it must.

    What the `earlier` stores of the same sample and learners hold is not fitted again.
    """
    stores = stores_of(sample, plan, seed, run)
    for store, fitted in zip(stores, earlier, strict=False):
        store.cache.update(fitted.cache)
    if plan.repeats == "auto" and _split_matters(stores[0]):
        stores = stores_of(sample, attrs.evolve(plan, repeats=_REPEATS), seed, run)
    fits = for_each(stores, lambda store, first: store.fit(review if first else None), run)
    return fits[0] if len(fits) == 1 else _stacked(fits, sample, make_grid(sample, plan.grid))


def _split_matters(store: CurveStore) -> bool:
    """Whether a few rows' held-out residuals hold the variance of a plain fit."""
    sample, plan = store.given, store.plan
    own_models = {"fixed effects", "imputations", "missing outcomes", "modelled outcomes"}
    if sample.designs & own_models or known_nuisances(plan) or len(sample) > _LARGEST_REPEATED:
        return False
    residual = sample.outcome - store.grid.at_own_dose(store.model().regression)
    # About what the default adjustments leave of a ratio.
    ratio = np.minimum(store.ratios().own, np.sqrt(len(sample) / 20))
    squares = (sample.weights * ratio * residual) ** 2
    squares /= squares.max() or 1
    few = min(_FEW_ROWS, _SMALL_SHARE * len(sample))
    return len(store.splits.outcome[0]) > 1 and bool(squares.sum() ** 2 < few * (squares @ squares))


def sharing_exposure_models(plan: Plan, repeats: int) -> Plan:
    """The plan for refits with one seed. Exposure models never see the outcome, so they keep."""
    learner = plan.exposure_learner
    shared: Any = attrs.evolve(learner, value=_CachingLearner(learner, repeats))
    return attrs.evolve(plan, exposure_learner=shared)


def for_each(stores: Sequence[S], work: Callable[[S, bool], T], run: Runner) -> list[T]:
    """Do `work(store, is_first)` on each data set. Only the first warns, as all would alike."""
    if len(stores) == 1:
        return [work(attrs.evolve(stores[0], run=run), True)]
    found: list[T] = []
    with progress_bar("Fitting each imputation", len(stores), show=run.progress) as advance:
        for k, store in enumerate(stores):
            with silenced_warnings(when=k > 0):
                found.append(work(attrs.evolve(store, run=Runner(run.workers)), k == 0))
            advance()
    return found


class _CachingLearner:
    """A learner that keeps its models of the first few splits. Folds may follow the outcome."""

    def __init__(self, learner: Component[Any], room: int) -> None:
        self._learner, self._room = learner, room
        self._models: dict[tuple[bytes, ...], list[Any]] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._learner.value, name)

    def fit_folds(
        self, sample: Sample, splits: Sequence[Split], rng: np.random.Generator, run: Runner
    ) -> list[Any]:
        key = (repr(rng.bit_generator.state).encode(), *(train.tobytes() for train, _ in splits))
        models = self._models.get(key)
        if models is None:
            models = [x.model for x in fit_folds(self._learner, sample, splits, rng, run)]
            if len(self._models) < self._room:
                self._models[key] = models
        return models


def _complete_sets(sample: Sample) -> list[Sample]:
    """Each data set as a sample of its own. A row is a cluster only to join its copies."""
    if sample.imputations is None:
        return [sample]
    sets = []
    for one in map(sample.take, sample.dependence.copies):
        clusters = None if one.units.max() == len(one) - 1 else one.clusters
        sets.append(attrs.evolve(one, imputations=None, clusters=clusters))
    return sets


def _stacked(fits: Sequence[FitRecord], sample: Sample, grid: DoseGrid) -> FitRecord:
    """The sets' fits as one. `sample` has the sets one after another, and `grid` spans them all."""
    parts = [_centered(x.nuisances) for x in fits]
    first = parts[0]
    if all(np.array_equal(part.sample.dose, first.sample.dose) for part in parts):
        grid = DoseGrid.through(first.grid.doses, sample.dose)
    arrays = _joined(parts, "ratio", "folds")
    for name in ("outcome_grid", "ratio_grid", "curve_influence"):
        arrays[name] = None
        if all(getattr(x, name) is not None for x in parts):
            arrays[name] = np.vstack([_regridded(getattr(x, name), x.grid, grid) for x in parts])
    columns = _joined([x.sample for x in parts], "outcome", "weights", "observed")
    columns.update(mean_range=first.sample.mean_range, family=first.sample.family)
    return attrs.evolve(
        fits[0],
        nuisances=attrs.evolve(first, sample=attrs.evolve(sample, **columns), grid=grid, **arrays),
        stores=tuple(store for x in fits for store in x.stores),
        skipped={label: why for x in fits for label, why in x.skipped.items()},
        outcome_library=average_scores([x.outcome_library for x in fits]),
        exposure_library=average_scores([x.exposure_library for x in fits]),
        **_joined(fits, *row_fields(fits[0], slice(None))),
    )


def _joined(values: Sequence[object], *names: str) -> dict[str, Any]:
    """By name, the values' arrays end to end, or None for a field that they do not fill."""
    arrays = {name: [getattr(x, name) for x in values] for name in names}
    return {name: None if x[0] is None else np.concatenate(x) for name, x in arrays.items()}


def _centered(part: Nuisances) -> Nuisances:
    """A set's mean influence value must be its estimate, for the variance between the sets."""
    if part.curve_influence is None:
        return part
    return attrs.evolve(part, curve_influence=center(part.curve_influence, part.sample.weights))


def _regridded(surface: Floats, own: DoseGrid, common: DoseGrid) -> Floats:
    """Where doses were imputed, each set has a grid of its own."""
    if np.array_equal(own.doses, common.doses):
        return surface
    inside = np.clip(common.doses, own.doses[0], own.doses[-1])
    finite = np.minimum(surface, np.finfo(float).max / 2)  # a ratio may be infinite
    return DoseGrid.through(own.doses, inside).interpolate(finite)

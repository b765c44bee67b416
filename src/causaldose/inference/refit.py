"""Fitting a plan to a sample of any design, for the first time or to other outcomes or rows."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.core.component import Component
from causaldose.core.interfaces import Split
from causaldose.core.models import fit_folds
from causaldose.core.sample import Sample
from causaldose.core.threads import Runner
from causaldose.designs import fixed_effects as panel
from causaldose.designs.imputations import fit_each
from causaldose.fitting.crossfit import FitRecord, Plan, fit_nuisances, make_grid

_ALONE = Runner()


def refit(
    sample: Sample,
    plan: Plan,
    seed: int,
    run: Runner = _ALONE,
    review: Callable[[FitRecord], None] | None = None,
) -> FitRecord:
    """Fit a checked sample. `review` gets the learners' own fit, to warn of what it must."""
    if sample.imputations is not None:
        reviews = iter([review])  # the other imputations would repeat the first one's warnings

        def fit_one(one: Sample, run: Runner) -> FitRecord:
            return refit(one, plan, seed, run, next(reviews, None))

        return fit_each(sample, make_grid(sample, plan.grid), fit_one, run)
    shown = sample if sample.fixed_effects is None else panel.changes(sample)
    fitting = fit_nuisances(sample if plan.is_known else shown, plan, seed, run)
    if review is not None:
        review(fitting)
    if sample.fixed_effects is None:
        return fitting
    grid = make_grid(sample, plan.grid)
    absorbed = panel.absorb(sample, fitting.nuisances, grid, review=review is not None)
    return attrs.evolve(fitting, nuisances=absorbed, dose_change=shown.dose, raw_regression=None)


def sharing_exposure_models(plan: Plan, repeats: int) -> Plan:
    """The plan for refits with one seed. Exposure models never see the outcome, so they keep."""
    learner = plan.exposure_learner
    shared: Any = attrs.evolve(learner, value=_Remembering(learner, repeats))
    return attrs.evolve(plan, exposure_learner=shared)


class _Remembering:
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
        if (models := self._models.get(key)) is None:
            models = [x.model for x in fit_folds(self._learner, sample, splits, rng, run)]
            if len(self._models) < self._room:
                self._models[key] = models
        return models

"""Filling in each row's nuisances from models that did not train on it."""

import functools
from collections.abc import Sequence
from typing import Any, Literal

import attrs
import numpy as np

from causaldose.core.component import RATIO_GRID, Component
from causaldose.core.errors import OptionError
from causaldose.core.interfaces import (
    Adjustment,
    ExposureLearner,
    FoldScheme,
    LibraryScore,
    OutcomeLearner,
    Split,
)
from causaldose.core.limits import MAX_GRID_CELLS
from causaldose.core.models import Fitted, fit_folds
from causaldose.core.nuisances import Nuisances, reported
from causaldose.core.sample import Sample, described_rows
from causaldose.core.seeds import stream
from causaldose.core.threads import Runner
from causaldose.fitting.ratio_scale import check_scale
from causaldose.fitting.response import fit_observed, fit_response, response_sample, reweighted
from causaldose.inference.answers import run_adjustments
from causaldose.numerics.arrays import Floats, Ints, mean
from causaldose.numerics.grid import DoseGrid, choose_doses

LARGE_RATIO = 10  # a dose this many times rarer for a row than for others is out of its reach


@attrs.frozen(kw_only=True)
class Plan:
    """How to fit the nuisances."""

    outcome_learner: Component[OutcomeLearner]
    exposure_learner: Component[ExposureLearner]
    folds: Component[FoldScheme]
    repeats: int | Literal["auto"]
    grid: int | Literal["exact"]
    adjustments: tuple[Component[Adjustment], ...]

    @property
    def components(self) -> tuple[Component[Any], ...]:
        """The learners, the scheme and the adjustments."""
        return self.outcome_learner, self.exposure_learner, self.folds, *self.adjustments

    @property
    def is_known(self) -> bool:
        """Whether a nuisance is given, as a function of the user's own doses and indicators."""
        return self.outcome_learner.pretrained or self.exposure_learner.pretrained


@attrs.frozen(eq=False, kw_only=True)
class FitRecord:
    """The nuisances, and what the diagnostics need to know of how they came about.

    Attributes
    ----------
    raw_ratio
        Each row's ratio before the adjustments, shape (n,). It may be infinite.
    skipped
        By label, why an adjustment could not apply.
    n_folds
        Splits in one repeat; 1 means that predictions are in-sample.
    repeats
        How many times the rows were split.
    outcome_library, exposure_library
        An ensemble's members, averaged over folds and repeats; empty for a single learner.
    dose_change
        With fixed effects, the dose less what they and the covariates explain, shape (n,).
    out_of_reach
        Pairs of a grid dose and the share of rows whose ratio there was above `LARGE_RATIO`.
    raw_regression
        Each row's regression before the adjustments, shape (n,).
    """

    nuisances: Nuisances
    raw_ratio: Floats
    skipped: dict[str, str]
    n_folds: int
    repeats: int
    outcome_library: tuple[LibraryScore, ...]
    exposure_library: tuple[LibraryScore, ...]
    dose_change: Floats | None = None
    out_of_reach: tuple[tuple[float, ...], ...] = ()
    raw_regression: Floats | None = None

    def described(self) -> "FitRecord":
        """The fit at the rows that diagnostics describe."""
        whole, sample = self.nuisances, self.nuisances.sample
        if (shown := described_rows(sample)).all():
            return self
        rows = np.flatnonzero(shown)

        def cut(value: Any) -> dict[str, Any]:
            fields = attrs.asdict(value, recurse=False).items()
            return {name: x[rows] for name, x in fields if isinstance(x, np.ndarray)}

        part = attrs.evolve(sample.take(rows), observed=None, imputations=None)
        grid = DoseGrid.through(whole.grid.doses, part.dose)
        nuisances = attrs.evolve(whole, sample=part, grid=grid, **cut(whole))
        return attrs.evolve(self, nuisances=nuisances, **cut(self))


def fit_nuisances(sample: Sample, plan: Plan, seed: int, run: Runner) -> FitRecord:
    """Cross-fit both learners, average the predictions over the repeats, and adjust them."""
    grid = make_grid(sample, plan.grid)
    coded, low, span = _code_outcome(sample, plan.outcome_learner)
    splits = [_splits(plan.folds, coded, stream(seed, "folds", 0))]
    n_folds = len(splits[0][0])
    for repeat in range(1, _repeats(plan, len(sample), n_folds)):
        splits.append(_splits(plan.folds, coded, stream(seed, "folds", repeat)))
    libraries: dict[str, list[Sequence[LibraryScore]]] = {"outcome": [], "exposure": []}

    def models(role: str, shown: Sample, repeat: int) -> tuple[list[Fitted], list[Split]]:
        learner, own = getattr(plan, f"{role}_learner"), splits[repeat][role == "exposure"]
        fit = fit_observed if role == "outcome" else fit_folds
        fitted = fit(learner, shown, own, stream(seed, role, repeat), run)
        libraries[role] += [model.library for model in fitted]
        return fitted, own

    outcome_grid = np.zeros((len(sample), len(grid.doses)))
    for repeat in range(len(splits)):
        _add_predictions(outcome_grid, *models("outcome", coded, repeat), sample, grid, run)
    outcome_grid /= len(splits)
    ratio, ratio_grid = _ratio(*models("exposure", sample, 0), sample, grid, run)
    for repeat in range(1, len(splits)):
        own, on_grid = _ratio(*models("exposure", sample, repeat), sample, grid, run)
        ratio += own
        if ratio_grid is not None and on_grid is not None:
            ratio_grid += on_grid
    ratio /= len(splits)
    if ratio_grid is not None:
        ratio_grid /= len(splits)
    folds = np.empty(len(sample), dtype=np.intp)
    for k, (_, held_out) in enumerate(splits[0][0]):
        folds[held_out] = k
    roles = {"regression": plan.outcome_learner, "ratio": plan.exposure_learner}
    learned = Nuisances(
        sample=coded,
        grid=grid,
        outcome_grid=outcome_grid,
        ratio=ratio,
        ratio_grid=ratio_grid,
        folds=folds,
        known=frozenset(name for name, learner in roles.items() if learner.pretrained),
    )
    if sample.observed is not None:
        chances, asked = np.zeros(outcome_grid.shape), response_sample(sample)
        for repeat, (own_splits, _) in enumerate(splits):
            rng = stream(seed, "response", repeat)
            fitted = fit_response(plan.outcome_learner, asked, own_splits, rng, run)
            _add_predictions(chances, fitted, own_splits, asked, grid, run)
        learned = reweighted(learned, chances / len(splits))
        filled = learned.sample.outcome
        if (low, span) != (0, 1):  # exactly the two values, which rounding could make more
            filled = np.where(filled, sample.outcome.max(), low)
        sample = attrs.evolve(sample, outcome=filled)
    out_of_reach, raw_regression = _out_of_reach(ratio_grid, grid, sample), learned.regression
    # Nothing here may hold on to the raw grids, so that each is freed once a step replaces it.
    handed = [learned]
    del learned, outcome_grid, ratio_grid
    adjusted, skipped = run_adjustments(handed.pop(), plan.adjustments, seed)
    return FitRecord(
        nuisances=_in_own_units(
            attrs.evolve(adjusted, details=reported(adjusted)), sample, low, span
        ),
        raw_ratio=ratio,
        out_of_reach=out_of_reach,
        raw_regression=low + span * raw_regression,
        skipped=skipped,
        n_folds=n_folds,
        repeats=len(splits),
        outcome_library=average_scores(libraries["outcome"], span**2),
        exposure_library=average_scores(libraries["exposure"]),
    )


def _out_of_reach(
    ratio_grid: Floats | None, grid: DoseGrid, sample: Sample
) -> tuple[tuple[float, ...], ...]:
    # A panel's learners see changes of the dose, and its model needs no overlap.
    if ratio_grid is None or sample.fixed_effects is not None:
        return ()
    shares = (float(mean(column > LARGE_RATIO, sample.weights)) for column in ratio_grid.T)
    return tuple(zip(grid.doses.tolist(), shares, strict=True))


def _in_own_units(coded: Nuisances, sample: Sample, low: float, span: float) -> Nuisances:
    if (low, span) == (0, 1):
        return coded
    influence = None if coded.curve_influence is None else span * coded.curve_influence
    return attrs.evolve(
        coded,
        sample=sample,
        outcome_grid=low + span * coded.outcome_grid,
        curve_influence=influence,
    )


def _repeats(plan: Plan, n: int, n_folds: int) -> int:
    """Small fits stay quick enough to simulate by the thousand, and large ones to wait for."""
    if plan.repeats != "auto":
        return plan.repeats
    learns = not (plan.outcome_learner.pretrained and plan.exposure_learner.pretrained)
    return 3 if learns and n_folds > 1 and 1_000 < n <= 30_000 else 1


def make_grid(sample: Sample, size: int | Literal["exact"]) -> DoseGrid:
    """The doses at which every row is predicted."""
    doses = np.unique(sample.dose) if size == "exact" else choose_doses(sample.dose, size)
    if len(sample) * len(doses) > MAX_GRID_CELLS:
        raise OptionError(
            f"{len(sample):,} rows by {len(doses):,} grid doses is past the limit of "
            f"{MAX_GRID_CELLS:,} predictions. Give grid a smaller count, such as 30."
        )
    return DoseGrid.through(doses, sample.dose)


def _code_outcome(
    sample: Sample, learner: Component[OutcomeLearner]
) -> tuple[Sample, float, float]:
    """Show learners any two-valued outcome as 0 and 1. Also return the way back: offset, scale."""
    low, high = float(sample.outcome.min()), float(sample.outcome.max())
    is_high = sample.outcome == high
    two_valued = (is_high | (sample.outcome == low)).all()
    in_own_units = learner.pretrained and (low, high) != (0, 1)
    if not two_valued or in_own_units or sample.family == "poisson":
        return sample, 0.0, 1.0
    return attrs.evolve(sample, outcome=is_high, family="binomial"), low, high - low


def _splits(
    scheme: Component[FoldScheme], sample: Sample, rng: np.random.Generator
) -> tuple[list[Split], list[Split]]:
    """The splits of the outcome learner, and those of the exposure learner."""
    n, units = len(sample), sample.units
    found = scheme.call(
        lambda: [tuple(map(np.asarray, s)) for s in scheme.value.split(sample, rng)]
    )
    for split in found:
        if len(split) not in (2, 3) or not all(_is_index(index, n) for index in split):
            raise scheme.broke("must return (train, predict) pairs of nonempty row-index arrays.")
        if len(found) > 1 and np.isin(units[split[-1]], units[np.concatenate(split[:-1])]).any():
            raise scheme.broke("trains on rows or clusters that it predicts.")
    if not found or (np.bincount(np.concatenate([s[-1] for s in found]), minlength=n) != 1).any():
        raise scheme.broke("must predict every row exactly once.")
    return [(s[0], s[-1]) for s in found], [(s[-2], s[-1]) for s in found]


def _is_index(index: Ints, n: int) -> bool:
    shaped = index.ndim == 1 and index.size > 0 and index.dtype.kind in "iu"
    return bool(shaped and index.min() >= 0 and index.max() < n)


def _add_predictions(
    total: Floats,
    models: Sequence[Fitted],
    splits: Sequence[Split],
    sample: Sample,
    grid: DoseGrid,
    run: Runner,
) -> None:
    def add(model: Fitted, rows: Ints) -> None:
        total[rows] += model.on_grid(grid.doses, sample.covariates[rows])

    tasks = [
        functools.partial(add, model, rows)
        for model, (_, held_out) in zip(models, splits, strict=True)
        # Pieces of a fixed size keep every worker busy, and the result the same for any number.
        for rows in np.array_split(held_out, 1 + len(held_out) // 10_000)
    ]
    run(tasks, f"Predicting with the {models[0].learner}")


def _ratio(
    models: Sequence[Fitted], splits: Sequence[Split], sample: Sample, grid: DoseGrid, run: Runner
) -> tuple[Floats, Floats | None]:
    """g(a) / g(a | w) at each row's own dose, and on the grid if the learner offers that."""
    learner = models[0].learner
    has_grid = RATIO_GRID in learner.offers()
    own = np.empty(len(sample))

    def fill(fitted: Fitted, rows: Ints) -> None:
        if has_grid:
            own[rows] = fitted.at(sample.dose[rows], sample.covariates[rows])
        else:
            found = learner.call(lambda: fitted.model.ratio(sample.take(rows)))
            own[rows] = learner.checked(found, (len(rows),), "ratios")

    pairs = zip(models, splits, strict=True)
    run([functools.partial(fill, m, s[1]) for m, s in pairs], f"Predicting with the {learner}")
    if not has_grid:
        if (own < 0).any():
            raise learner.broke("returned a negative ratio.")
        check_scale(own, sample, learner, len(splits))
        return own, None
    density = np.zeros((len(sample), len(grid.doses)))
    _add_predictions(density, models, splits, sample, grid, run)
    marginal = mean(density, sample.weights)
    if (marginal <= 0).any():
        raise learner.broke(
            f"gives the observed dose {grid.doses[marginal.argmin()]:g} a density of 0 for every "
            "row. Use a learner whose density covers the dose's range, or set exposure_range."
        )
    with np.errstate(divide="ignore", over="ignore"):  # an infinite ratio is dealt with later
        own = np.exp(grid.interpolate(np.log(marginal))) / own
        return own, np.divide(marginal, density, out=density)


def average_scores(
    libraries: Sequence[Sequence[LibraryScore]], unit: float = 1.0
) -> tuple[LibraryScore, ...]:
    """Each member's mean loss, times `unit`, and its mean weight."""
    by_member: dict[tuple[int, str], list[tuple[float, float]]] = {}
    for library in libraries:
        for place, score in enumerate(library):
            by_member.setdefault((place, score.name), []).append((unit * score.loss, score.weight))
    return tuple(
        LibraryScore(name, *map(float, np.mean(scores, axis=0)))
        for (_, name), scores in by_member.items()
    )

"""Cross-fitting: each row is predicted by models that did not train on it."""

import bisect
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import attrs
import numpy as np

from causaldose.core.component import RATIO_GRID, Component
from causaldose.core.interfaces import FoldScheme, LibraryScore, Plan, Split
from causaldose.core.models import Fitted, fit_folds
from causaldose.core.sample import Bools, Sample
from causaldose.engine.ratio_scale import check_scale
from causaldose.errors import DataError, OptionError
from causaldose.limits import MAX_GRID_CELLS
from causaldose.numerics.arrays import Floats, Ints, mean
from causaldose.numerics.doses import DoseGrid, choose_doses
from causaldose.numerics.seeds import stream
from causaldose.numerics.threads import Runner


@attrs.frozen(eq=False)
class Splits:
    """For each repeat, the pairs (train, predict) of the outcome and of the exposure learner."""

    outcome: list[list[Split]]
    exposure: list[list[Split]]

    @classmethod
    def of(cls, sample: Sample, plan: Plan, seed: int) -> "Splits":
        """Split the rows by the plan's scheme."""
        shown = coded(sample, plan.outcome_learner)[0]
        count = 1 if plan.repeats == "auto" else plan.repeats
        repeats = [_splits(plan.folds, shown, stream(seed, "folds", k)) for k in range(count)]
        return cls([outcome for outcome, _ in repeats], [exposure for _, exposure in repeats])

    @property
    def folds(self) -> Ints:
        """Each row's fold in the first repeat."""
        held_out = [rows for _, rows in self.outcome[0]]
        folds = np.empty(sum(map(len, held_out)), dtype=np.intp)
        for k, rows in enumerate(held_out):
            folds[rows] = k
        return folds


@attrs.frozen(eq=False)
class Ratios:
    """g(a) / g(a | w) at each row's dose and on any grid, and how an ensemble's members did."""

    own: Floats
    on_grid: Floats | None
    library: tuple[LibraryScore, ...]


def make_grid(sample: Sample, size: int | Literal["exact"]) -> DoseGrid:
    """The doses at which every row is predicted."""
    doses = np.unique(sample.dose) if size == "exact" else choose_doses(sample.dose, size)
    if len(sample) * len(doses) > MAX_GRID_CELLS:
        raise OptionError(
            f"{len(sample):,} rows by {len(doses):,} grid doses is past the limit of "
            f"{MAX_GRID_CELLS:,} predictions. Give grid a smaller count, such as 30."
        )
    return DoseGrid.through(doses, sample.dose)


def coded(sample: Sample, learner: Component[Any]) -> tuple[Sample, float, float]:
    """Show learners any two-valued outcome as 0 and 1. Also return the way back: offset, scale."""
    low, high = float(sample.outcome.min()), float(sample.outcome.max())
    is_high = sample.outcome == high
    two_valued = (is_high | (sample.outcome == low)).all()
    in_own_units = learner.pretrained and (low, high) != (0, 1)
    if not two_valued or in_own_units or sample.family == "poisson":
        return sample, 0.0, 1.0
    binary = attrs.evolve(sample, outcome=is_high, family="binomial", mean_range=None)
    return binary, low, high - low


@attrs.frozen(eq=False)
class Predictor:
    """For each repeat, its models and their splits; and the way back from `coded`."""

    repeats: Iterable[tuple[list[Fitted], Sequence[Split]]]
    low: float
    span: float

    @classmethod
    def of(
        cls,
        learner: Component[Any],
        splits: Sequence[Sequence[Split]],
        sample: Sample,
        streams: Sequence[np.random.Generator],
        run: Runner,
    ) -> "Predictor":
        """Regress `sample.outcome`, which may hold NaN. A repeat is fitted when it is reached."""
        seen = ~np.isnan(sample.outcome)
        known = sample if seen.all() else sample.take(np.flatnonzero(seen))
        known, low, span = coded(known, learner)
        pairs = zip(splits, streams, strict=True)
        return cls(((_fit_seen(learner, known, seen, x, r, run), x) for x, r in pairs), low, span)

    def predict(
        self, sample: Sample, grid: DoseGrid | None, run: Runner
    ) -> tuple[Floats, tuple[LibraryScore, ...]]:
        """The mean at the columns of `sample`, on the grid or else at each row's dose."""
        total = np.zeros(len(sample) if grid is None else (len(sample), len(grid.doses)))
        libraries, count = [], 0
        for models, splits in self.repeats:
            libraries += [model.library for model in models]
            _add_predictions(total, models, splits, sample, grid, run)
            count += 1
        total *= self.span / count
        total += self.low
        return total, average_scores(libraries, self.span**2)


def predict(
    learner: Component[Any],
    splits: Sequence[Sequence[Split]],
    sample: Sample,
    grid: DoseGrid | None,
    streams: Sequence[np.random.Generator],
    run: Runner,
) -> tuple[Floats, tuple[LibraryScore, ...]]:
    """The mean of `sample.outcome`, which may hold NaN, on the grid or else at each row's dose."""
    if not (np.ptp(sample.dose) or np.ptp(sample.covariates, axis=0).any()):
        known = sample.take(np.flatnonzero(~np.isnan(sample.outcome)))
        return np.full(len(sample), mean(known.outcome, known.weights)), ()
    return Predictor.of(learner, splits, sample, streams, run).predict(sample, grid, run)


def density_ratio(
    learner: Component[Any],
    splits: Sequence[Sequence[Split]],
    sample: Sample,
    grid: DoseGrid,
    seed: int,
    run: Runner,
) -> Ratios:
    """g(a) / g(a | w) at each row's own dose, and on the grid if the learner offers that."""
    ratio, on_grid, libraries = np.zeros(len(sample)), None, []
    for repeat, own in enumerate(splits):
        models = fit_folds(learner, sample, own, stream(seed, "exposure", repeat), run)
        libraries += [model.library for model in models]
        at_own, surface = _one_ratio(models, own, sample, grid, run)
        ratio += at_own
        if on_grid is None or surface is None:
            on_grid = surface
        else:
            on_grid += surface
    if on_grid is not None:
        on_grid /= len(splits)
    return Ratios(ratio / len(splits), on_grid, average_scores(libraries))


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


def _fit_seen(
    learner: Component[Any],
    known: Sample,
    seen: Bools,
    splits: Sequence[Split],
    rng: np.random.Generator,
    run: Runner,
) -> list[Fitted]:
    """`fit_folds` on `known`, which holds the rows that are `seen`."""
    place = np.cumsum(seen) - 1
    own = [(place[train[seen[train]]], place[rest[seen[rest]]]) for train, rest in splits]
    if not all(len(train) for train, _ in own):
        raise DataError(
            f"Some folds have no value of {known.outcome_name!r} to train on, because too few "
            "clusters have any. Get outcomes from more clusters."
        )
    used = [k for k, (_, rest) in enumerate(own) if len(rest)]
    models = fit_folds(learner, known, [own[k] for k in used], rng, run)
    # No model has seen an outcome of a fold that has none, so the one before may predict it.
    return [models[max(bisect.bisect(used, k) - 1, 0)] for k in range(len(own))]


def _splits(
    scheme: Component[FoldScheme], sample: Sample, rng: np.random.Generator
) -> tuple[list[Split], list[Split]]:
    """The splits of the outcome learner, and those of the exposure learner."""
    n, units = len(sample), sample.units
    found = scheme.call(
        lambda: [tuple(map(np.asarray, s)) for s in scheme.value.split(sample, rng)]
    )
    for split in found:
        if len(split) not in (2, 3) or not all(is_index(index, n) for index in split):
            raise scheme.broke("must return (train, predict) pairs of nonempty row-index arrays.")
        if len(found) > 1 and np.isin(units[split[-1]], units[np.concatenate(split[:-1])]).any():
            raise scheme.broke("trains on rows or clusters that it predicts.")
    if not found or (np.bincount(np.concatenate([s[-1] for s in found]), minlength=n) != 1).any():
        raise scheme.broke("must predict every row exactly once.")
    return [(s[0], s[-1]) for s in found], [(s[-2], s[-1]) for s in found]


def is_index(index: Ints, n: int) -> bool:
    """Whether an array lists one or more of `n` rows by their positions."""
    shaped = index.ndim == 1 and index.size > 0 and index.dtype.kind in "iu"
    return bool(shaped and index.min() >= 0 and index.max() < n)


def _add_predictions(
    total: Floats,
    models: Sequence[Fitted],
    splits: Sequence[Split],
    sample: Sample,
    grid: DoseGrid | None,
    run: Runner,
) -> None:
    def add(model: Fitted, rows: Ints) -> None:
        if grid is None:
            total[rows] += model.at(sample.dose[rows], sample.covariates[rows])
        else:
            total[rows] += model.on_grid(grid.doses, sample.covariates[rows])

    _predict_held_out(add, models, splits, run)


def _predict_held_out(
    work: Callable[[Fitted, Ints], None],
    models: Sequence[Fitted],
    splits: Sequence[Split],
    run: Runner,
) -> None:
    """Do `work` with each model, on the rows that it did not train on."""
    tasks = [
        functools.partial(work, model, rows)
        for model, (_, held_out) in zip(models, splits, strict=True)
        # Pieces of a fixed size keep every worker busy, and the result the same for any number.
        for rows in np.array_split(held_out, 1 + len(held_out) // 10_000)
    ]
    run(tasks, f"Predicting with the {models[0].learner}")


def _one_ratio(
    models: Sequence[Fitted], splits: Sequence[Split], sample: Sample, grid: DoseGrid, run: Runner
) -> tuple[Floats, Floats | None]:
    """The ratio from one repeat's models, at each row's own dose and on any grid."""
    learner, own = models[0].learner, np.zeros(len(sample))
    if RATIO_GRID not in learner.offers():
        return _ready_made_ratio(models, splits, sample, run), None
    density = np.zeros((len(sample), len(grid.doses)))

    def fill(fitted: Fitted, rows: Ints) -> None:
        dose, covariates = sample.dose[rows], sample.covariates[rows]
        ends = getattr(fitted.model, "bin_ends", None)
        if ends is None:
            own[rows] = fitted.at(dose, covariates)
            density[rows] = fitted.on_grid(grid.doses, covariates)
        else:  # the density is constant within bins, so one evaluation serves every dose
            in_bins = fitted.on_grid(ends, covariates)
            own[rows] = in_bins[np.arange(len(rows)), np.searchsorted(ends[:-1], dose)]
            density[rows] = in_bins[:, np.searchsorted(ends[:-1], grid.doses)]

    _predict_held_out(fill, models, splits, run)
    marginal = mean(density, sample.weights)
    if (marginal <= 0).any():
        raise learner.broke(
            f"gives the observed dose {grid.doses[marginal.argmin()]:g} a density of 0 for every "
            "row. Use a learner whose density covers the dose's range, or set exposure_range."
        )
    with np.errstate(divide="ignore", over="ignore"):  # an infinite ratio is dealt with later
        own = np.exp(grid.interpolate(np.log(marginal))) / own
        return own, np.divide(marginal, density, out=density)


def _ready_made_ratio(
    models: Sequence[Fitted], splits: Sequence[Split], sample: Sample, run: Runner
) -> Floats:
    """The ratio at each row's own dose, from models that give it in place of a density."""
    learner, ratio = models[0].learner, np.empty(len(sample))

    def fill(fitted: Fitted, rows: Ints) -> None:
        found = learner.call(lambda: fitted.model.ratio(sample.take(rows)))
        ratio[rows] = learner.checked(found, (len(rows),), "ratios")

    pairs = zip(models, splits, strict=True)
    run([functools.partial(fill, m, s[1]) for m, s in pairs], f"Predicting with the {learner}")
    if (ratio < 0).any():
        raise learner.broke("returned a negative ratio.")
    check_scale(ratio, sample, learner, len(splits))
    return ratio

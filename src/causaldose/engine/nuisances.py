"""The curve's two nuisances: taken from the store, adjusted, and recorded."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.core.answers import Exhibit
from causaldose.core.component import Component, plain_details
from causaldose.core.interfaces import Adjustment, LibraryScore, Plan
from causaldose.core.nuisances import Nuisances, reported
from causaldose.core.sample import Bools, Sample, described_rows
from causaldose.engine.crossfit import coded
from causaldose.engine.regressions import Store
from causaldose.errors import CannotAdjust, DataError, warn
from causaldose.numerics.arrays import Floats, Ints, mean, thinned
from causaldose.numerics.doses import DoseGrid
from causaldose.numerics.seeds import stream

LARGE_RATIO = 10  # a dose this many times rarer for a row than for others is out of its reach
_THINNED_ROWS = 4_000  # enough to judge overlap, and it keeps that check's time constant
_MOST_KEPT_CELLS = 4_000_000  # larger surfaces would set a fit's peak memory, so they are refitted


@attrs.frozen(eq=False)
class ThinnedRatios:
    """The exposure model before the adjustments, on rows spread over the doses.

    `ratio` is that at each row's own dose, and `density` its inverse on the grid, shape (m, G).
    `regression` is the outcome's, on the same grid.
    """

    sample: Sample
    grid: DoseGrid
    ratio: Floats
    density: Floats
    regression: Floats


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
    given_outcome, given_weights, given_observed
        The sample's, where the outcome's model replaced them.
    exhibits
        What the outcome's model adds to the diagnostics.
    stores
        The regressions of each complete data set. They are not saved.
    thinned_ratios
        For the warning of poor overlap, if the exposure model has a grid. It is not saved.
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
    given_outcome: Floats | None = None
    given_weights: Floats | None = None
    given_observed: Bools | None = None
    exhibits: tuple[Exhibit, ...] = ()
    stores: tuple[Store, ...] = attrs.field(default=(), metadata={"saved": False})
    thinned_ratios: ThinnedRatios | None = attrs.field(default=None, metadata={"saved": False})

    @property
    def given(self) -> Sample:
        """The sample to fit again from."""
        given = {
            "outcome": self.given_outcome,
            "weights": self.given_weights,
            "observed": self.given_observed,
        }
        changes: dict[str, Any] = {name: x for name, x in given.items() if x is not None}
        return attrs.evolve(self.nuisances.sample, **changes)

    def described(self) -> "FitRecord":
        """The fit at the rows that diagnostics describe."""
        whole, sample = self.nuisances, self.nuisances.sample
        shown = described_rows(sample)
        if shown.all():
            return self
        rows = np.flatnonzero(shown)
        part = attrs.evolve(sample.take(rows), observed=None, imputations=None)
        grid = DoseGrid.through(whole.grid.doses, part.dose)
        nuisances = attrs.evolve(whole, sample=part, grid=grid, **row_fields(whole, rows))
        return attrs.evolve(self, nuisances=nuisances, **row_fields(self, rows))


def row_fields(record: FitRecord | Nuisances, rows: Ints | slice) -> dict[str, Any]:
    """By name, the record's arrays, all of which have an entry a row, at these rows."""
    fields = attrs.asdict(record, recurse=False)
    return {name: x[rows] for name, x in fields.items() if isinstance(x, np.ndarray)}


Review = Callable[[FitRecord], None]


class CurveStore(Store):
    """A store that also fits the curve's nuisances. Designs with a model of their own extend it."""

    def fit(self, review: Review | None) -> FitRecord:
        """Cross-fit the outcome's model and the density ratio, and adjust them.

        `review` gets the learners' own fit, to warn of what it must.
        """
        sample, fields = self.modelled_sample(), self._of_learners() | self._of_overlap()
        _, low, span = coded(sample, self.plan.outcome_learner)
        adjusted, skipped = run_adjustments(self._hand_over(), self.plan.adjustments, self.seed)
        adjusted = attrs.evolve(adjusted, details=reported(adjusted))
        record = FitRecord(
            nuisances=_in_own_units(adjusted, sample, low, span), skipped=skipped, **fields
        )
        if review is not None:
            review(record)
        return record

    def _hand_over(self) -> Nuisances:
        """The learners' own nuisances, with a two-valued outcome as 0 and 1.

        A large store forgets them, so that each grid is freed once an adjustment replaces it.
        """
        plan, grid, model = self.plan, self.grid, self.model()
        shown, low, span = coded(self.modelled_sample(), plan.outcome_learner)
        surface = model.regression if (low, span) == (0, 1) else (model.regression - low) / span
        ratio, on_grid = self.ratios().own, self.ratios().on_grid
        if model.chance is not None:
            # The chance joins the ratio, so the adjustments cap and balance the two together.
            ratio = np.where(shown.seen, ratio / grid.at_own_dose(model.chance), 0)
            on_grid = None if on_grid is None else on_grid / model.chance
        folds = self.splits.folds
        if surface.size > _MOST_KEPT_CELLS:
            self.cache.clear()
        return Nuisances(
            sample=shown,
            grid=grid,
            outcome_grid=surface,
            ratio=ratio,
            ratio_grid=on_grid,
            folds=folds,
            known=known_nuisances(plan),
            details=model.details,
        )

    def _of_overlap(self) -> dict[str, Any]:
        """The fields of a `FitRecord` that need the density ratio on the grid."""
        sample, ratio, on_grid = self.modelled_sample(), self.ratios().own, self.ratios().on_grid
        if on_grid is None:
            return {}
        shares = [float(mean(column > LARGE_RATIO, sample.weights)) for column in on_grid.T]
        rows = thinned(len(sample), _THINNED_ROWS)
        grid = DoseGrid.through(self.grid.doses, sample.dose[rows])
        regression = self.model().regression[rows]
        few = ThinnedRatios(sample.take(rows), grid, ratio[rows], 1 / on_grid[rows], regression)
        out_of_reach = tuple(zip(grid.doses.tolist(), shares, strict=True))
        return {"out_of_reach": out_of_reach, "thinned_ratios": few}

    def _of_learners(self) -> dict[str, Any]:
        """The fields of a `FitRecord` that tell what the learners did, before any adjustment."""
        model, ratios = self.model(), self.ratios()
        return {
            "raw_ratio": ratios.own,
            "raw_regression": self.grid.at_own_dose(model.regression),
            "n_folds": len(self.splits.outcome[0]),
            "repeats": len(self.splits.outcome),
            "outcome_library": self.outcome_library(),
            "exposure_library": ratios.library,
            "given_outcome": None if model.outcome is None else self.given.outcome,
            "given_weights": None if model.weights is None else self.given.weights,
            "exhibits": tuple(model.exhibits),
            "stores": (self,),
        }


def known_nuisances(plan: Plan) -> frozenset[str]:
    """Which of "regression" and "ratio" come from a learner that declares them to be true."""
    roles = {"regression": plan.outcome_learner, "ratio": plan.exposure_learner}
    return frozenset(name for name, learner in roles.items() if "is known" in learner.declares)


def run_adjustments(
    nuisances: Nuisances, steps: Sequence[Component[Adjustment]], seed: int
) -> tuple[Nuisances, dict[str, str]]:
    """Apply each in turn. Also return, by label, why any of them could not apply."""
    skipped = {}
    for place, step in enumerate(steps):
        try:
            found = step.call(step.value.adjust, nuisances, stream(seed, "adjustment", place))
        except CannotAdjust as reason:
            skipped[step.label] = str(reason)
        else:
            nuisances = _checked_nuisances(step, found, nuisances)
    if impossible := int(np.isinf(nuisances.ratio).sum()):
        raise DataError(
            f"The exposure model gives {impossible:,} row(s) a density of 0 at their own dose, "
            "so their ratio is infinite. Set max_ratio, or use another exposure learner."
        )
    return nuisances, skipped


def _in_own_units(found: Nuisances, sample: Sample, low: float, span: float) -> Nuisances:
    """Undo the coding of a two-valued outcome as 0 and 1."""
    if (low, span) == (0, 1):
        return found
    influence = None if found.curve_influence is None else span * found.curve_influence
    surface = low + span * found.outcome_grid
    return attrs.evolve(found, sample=sample, outcome_grid=surface, curve_influence=influence)


def _checked_nuisances(step: Component[Adjustment], found: object, given: Nuisances) -> Nuisances:
    if not isinstance(found, Nuisances) or (found.sample, found.grid) != (given.sample, given.grid):
        raise step.broke(
            "must return Nuisances with the same sample and grid: attrs.evolve(nuisances, ...)."
        )
    if not np.array_equal(found.folds, given.folds) or found.known != given.known:
        raise step.broke("changed folds or known, which record how the fit was made.")
    if not isinstance(found.details, Mapping):
        raise step.broke("must keep details a dict: {**nuisances.details, ...}.")
    shape = given.outcome_grid.shape
    step.checked(found.outcome_grid, shape, "values of the regression")
    if found.curve_influence is not None:
        step.checked(found.curve_influence, shape, "values of curve_influence")
    for name in ("ratio", "ratio_grid"):
        before, after = getattr(given, name), getattr(found, name)
        if after is before:
            continue
        if np.shape(after) != np.shape(before):
            raise step.broke(f"changed the shape of {name} from {np.shape(before)}.")
        if not (after >= 0).all() or (np.isinf(after) & np.isfinite(before)).any():
            raise step.broke(f"made {name} negative, infinite or NaN.")
    if found.ratio[~given.sample.seen].any():
        raise step.broke("gave weight to rows without an outcome. Keep the ratio 0 there.")
    if not found.ratio.any() and given.ratio.any():
        raise step.broke("made every ratio 0.")
    plain_details(step, reported(found))
    _check_influence(step, found, given)
    return found


def _check_influence(step: Component[Adjustment], found: Nuisances, given: Nuisances) -> None:
    """`curve_influence` belongs to the regression and the ratio that it was computed with."""

    def kept(name: str) -> bool:
        return np.array_equal(getattr(found, name), getattr(given, name))

    if given.curve_influence is None or not kept("curve_influence"):
        return
    if not (kept("ratio") and kept("outcome_grid")):
        warn(
            f"The {step} changed the nuisances after an earlier step, such as 'second-order', had "
            "worked out their variance. The p-value and the band may then be wrong. Put it before "
            "that step."
        )

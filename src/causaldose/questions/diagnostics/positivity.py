"""The signs of poor overlap, and the widest range of doses that shows none of them.

One sign is a hard limit, which makes some doses impossible for some people: no one cuts more than
they smoke. An exposure model is smooth, so it spreads some chance over such doses and gives no
large ratio. They show as a corner of the table of the dose by a covariate that is nearly empty,
though the model expects many rows there.
"""

import itertools
from collections.abc import Iterator
from typing import Literal

import attrs
import numpy as np

from causaldose.core.nuisances import Nuisances
from causaldose.core.sample import DataRecord, Sample
from causaldose.engine.nuisances import LARGE_RATIO, FitRecord, ThinnedRatios
from causaldose.numerics.arrays import Floats, center, mean, spread, thinned
from causaldose.numerics.doses import DoseGrid, mid_ranks, quantile_bins
from causaldose.numerics.least_squares import Residualizer, clustered_z
from causaldose.questions.diagnostics.findings import dose_explained, effective_size, extrapolation

Side = Literal["above", "at most"]

_MOST_ROWS = 4_000  # enough to see what matters, and it keeps the checks' time constant
_NEIGHBORS = 5
_SLACK = 1.0  # any near rows will do, and the very nearest take three times as long to find
_LEAF_ROWS = 40  # with ten covariates the search takes half as long as at the default of 10

_BINS = 20
_LEAST_PEOPLE, _LEAST_DOSES = 0.1, 0.04  # a smaller corner hardly moves the curve
_STRAYS = 0.1  # of the expected count: a few miscoded rows must not hide a limit
_CHANCE = 5e-5  # over the number of covariates; it allows for the many corners of each
_SUSPECTED_CHANCE = 0.002

_DOSE_EXPLAINED = 2 / 3
_LEAST_EFFECTIVE_SHARE = 0.1
_MOST_LARGE_SHARE = 0.04
# The share of people out of a dose's reach, averaged over the doses, is under 0.1 wherever
# covariates explain up to half of a normal dose.
_MOSTLY_OUT_OF_REACH = 0.12
# A smaller share matters only if the effect differs for those people. The bias then grows as the
# worst dose's share times that difference's z score, and shows in the size from about here.
_UNEVEN_Z, _SHARE_TIMES_Z = 2.5, 0.75
_LEAST_WORST_SHARE = 0.2  # mild confounding leaves up to 0.15 out of reach of the farthest dose
_EXTREME = 1e150  # in place of an infinite ratio

_SCREEN_ROWS = 2_000
_ROWS_A_PARAMETER = 10
_MOST_PIECES = 20

# A refit has other models and folds, so a range is offered only if it passes with this to spare.
_MARGIN = 0.8
_STEPS = 20  # a range's ends are quantiles in steps of 5%
_LEAST_KEPT, _FEWEST_KEPT = 0.25, 100  # a share of the rows, and a number


def poor_overlap(fitting: FitRecord, record: DataRecord) -> tuple[str, str] | None:
    """The first sign of poor overlap, if any, and a sentence on restricting the doses."""
    nuisances = fitting.nuisances
    shares = extrapolation(fitting, nuisances.sample.dose)
    overlap = _Overlap(
        sample=nuisances.sample,
        ratio=fitting.raw_ratio,
        cap=nuisances.details.get("cap", _EXTREME),
        shares=shares,
        uneven=0.0 if shares is None else _uneven_effect(nuisances),
        model=fitting.thinned_ratios,
    )
    if (sign := next(overlap.signs(record), None)) is None:
        return None
    if (model := fitting.thinned_ratios) is None:
        return sign, "Restrict exposure_range (--exposure-range) to where doses overlap."
    if limit := _hard_limit(model):
        overlap = attrs.evolve(overlap, suspect=limit.covariate)
    for low, high in _ranges(model.sample.dose, len(nuisances.sample)):
        part = overlap.within(low, high)
        checks = (part.of_ratios, part.of_covariates, part.of_limits)  # from the quickest
        if not any(any(check(record)) for check in checks):
            dose = nuisances.sample.dose
            return sign, (
                f"Use exposure_range=({low:.12g}, {high:.12g}) (--exposure-range={low:.12g},"
                f"{high:.12g}), for the {np.mean((low <= dose) & (dose <= high)):.0%} of rows with "
                "such doses."
            )
    return sign, (
        "No exposure_range with enough rows mends this. Drop any covariate that cannot affect the "
        "outcome."
    )


def leftover_confounding(nuisances: Nuisances) -> float:
    """A z score for whether a row's residual goes with the weighted doses of its nearest neighbors.

    If either model is right, it cannot: the residual or the weighted dose has mean 0 whatever the
    covariates. Neighbors need no model, so they see patterns that both learners missed.
    """
    from scipy.spatial import KDTree

    sample, rows = nuisances.sample, thinned(len(nuisances.sample), _MOST_ROWS)
    covariates, weights, units = sample.covariates[rows], sample.weights[rows], sample.units[rows]
    covariates = covariates[:, np.ptp(covariates, axis=0) > 0]
    if not covariates.size or len(rows) <= _NEIGHBORS:
        return 0.0
    standard = np.clip((covariates - covariates.mean(axis=0)) / covariates.std(axis=0), -3, 3)
    # Rows are sorted by dose, so rows with equal covariates must be parted at random.
    standard += 1e-6 * np.random.default_rng(0).standard_normal(standard.shape)
    near = KDTree(standard, _LEAF_ROWS).query(standard, _NEIGHBORS + 1, eps=_SLACK)[1]
    rank = center(mid_ranks(sample.dose[rows], weights), weights)
    weighted = weights * center(nuisances.ratio[rows] * rank, weights)
    around = np.where(units[near] != units[:, None], weighted[near], 0).sum(axis=1)
    return abs(clustered_z(weights * (sample.outcome - nuisances.regression)[rows] * around, units))


def error_of_a_line(sample: Sample, values: Floats) -> float:
    """The mean square that least squares on the covariates leaves of the values."""
    rows = thinned(len(sample), _MOST_ROWS)
    return _linear_error(values[rows], sample.covariates[rows], sample.weights[rows])


@attrs.frozen(eq=False, kw_only=True)
class _Overlap:
    """What the signs read. The ratios are those before the adjustments, which could hide them.

    `shares` has the share of people out of reach of each row's dose, and `uneven` the z score of
    `_uneven_effect`. `margin` multiplies every threshold, and `suspect` is as for `_hard_limit`.
    """

    sample: Sample
    ratio: Floats
    cap: float
    shares: Floats | None
    uneven: float
    model: ThinnedRatios | None
    margin: float = 1.0
    suspect: int | None = None

    def signs(self, record: DataRecord) -> Iterator[str]:
        """The signs that show, from the most telling."""
        yield from self.of_covariates(record)
        yield from self.of_ratios(record)
        yield from self.of_limits(record)

    def of_covariates(self, record: DataRecord) -> Iterator[str]:
        """Signs that the covariates determine the dose. No learner can hide them."""
        alone, together = _screen(self.sample)
        if alone.max(initial=0) > _DOSE_EXPLAINED * self.margin:
            yield (
                f"the covariate {record.encoded[alone.argmax()]!r} nearly determines "
                f"{record.exposure!r} (it explains {alone.max():.0%} of the variation)"
            )
        if together > _DOSE_EXPLAINED * self.margin:
            yield _determined(record, together)

    def of_ratios(self, record: DataRecord) -> Iterator[str]:
        """Signs in the density ratio: that it is uneven, often large, or large at some dose."""
        sample, weights, margin = self.sample, self.sample.weights, self.margin
        if (explained := dose_explained(self.ratio, weights)) > _DOSE_EXPLAINED * margin:
            yield _determined(record, explained)
        left = effective_size(weights * np.minimum(self.ratio, self.cap))
        if left * margin < _LEAST_EFFECTIVE_SHARE * effective_size(weights):
            yield (
                f"the density ratio leaves an effective sample of {left:,.0f} of "
                f"{len(sample):,} rows"
            )
        large = self.ratio > LARGE_RATIO
        share = weights[large].sum() / weights.sum()
        if share > _MOST_LARGE_SHARE * margin and large.sum() >= 5:
            yield f"{share:.0%} of the sample has a density ratio above {LARGE_RATIO}"
        if (shares := self.shares) is None:
            return
        hardest = sample.dose[shares.argmax()]
        worst = (
            f"{shares.max():.0%} of people can hardly get {record.exposure!r} near {hardest:.3g}"
        )
        if mean(shares, weights) > _MOSTLY_OUT_OF_REACH * margin:
            yield worst
        uneven, many = self.uneven / margin, shares.max() > _LEAST_WORST_SHARE * margin
        if many and uneven > _UNEVEN_Z and shares.max() * uneven > _SHARE_TIMES_Z:
            yield f"{worst}, and its effect differs between those who get low and high doses"
        if self.model is not None and sample.bounds == (0, np.inf):
            # The mean of a count or cost rests on people in proportion to their own means.
            model = self.model
            parts = model.sample.weights[:, None] * model.regression.clip(1e-300)
            held = np.average(model.density < 1 / LARGE_RATIO, axis=0, weights=parts)
            share = mean(model.grid.interpolate(held), model.sample.weights)
            if share > _MOSTLY_OUT_OF_REACH * margin:
                yield (
                    f"on average {share:.0%} of the total of {record.outcome!r} at a dose would "
                    "come from people who can hardly get that dose"
                )

    def of_limits(self, record: DataRecord) -> Iterator[str]:
        """The sign of a hard limit, if there is one."""
        if self.model is None:
            return
        if (limit := _hard_limit(self.model, self.margin, self.suspect)) is None:
            return
        yield (
            f"some doses seem to be impossible for some people. Of the {limit.share:.0%} of people "
            f"whose {record.encoded[limit.covariate]!r} is {limit.people} {limit.value:g}, "
            f"hardly any have {record.exposure!r} {limit.doses} {limit.dose:g}"
        )

    def within(self, low: float, high: float) -> "_Overlap":
        """What the exposure model foresees of a fit to the rows with doses from `low` to `high`."""
        assert self.model is not None
        sample, grid = self.model.sample, self.model.grid
        inside = (low <= sample.dose) & (sample.dose <= high)
        part, density = sample.take(np.flatnonzero(inside)), self.model.density[inside]
        mass = grid.collect(inside[:, None].astype(float), sample.weights)
        # How much likelier than others a row is to be kept: P(kept | w) / P(kept).
        kept = np.maximum(density @ mass / mass.sum(), 1 / _EXTREME)
        ratio = self.model.ratio[inside] * kept[:, 0]
        grid = DoseGrid.through(grid.doses, part.dose)
        model = ThinnedRatios(part, grid, ratio, density / kept, self.model.regression[inside])
        shares = mean((model.density < 1 / LARGE_RATIO).astype(float), part.weights)
        shares = model.grid.interpolate(shares)
        return attrs.evolve(
            self, sample=part, ratio=ratio, shares=shares, model=model, margin=_MARGIN
        )


@attrs.frozen(kw_only=True)
class _HardLimit:
    """A `share` of people, on one side of a covariate's `value`, lack the doses past `dose`."""

    covariate: int
    value: float
    people: Side
    dose: float
    doses: Side
    share: float
    expected: float


def _hard_limit(
    model: ThinnedRatios, margin: float = 1.0, suspect: int | None = None
) -> _HardLimit | None:
    """The empty corner in which most rows were expected, if any is beyond chance.

    A `margin` below 1 also finds corners that are a little smaller, on less evidence. Far less
    suffices for a `suspect` covariate, which is already known to set a limit.
    """
    from scipy.special import pdtr

    sample = model.sample
    n, q = sample.covariates.shape
    doses = quantile_bins(sample.dose, _BINS)
    own = np.eye(len(doses))[np.searchsorted(doses, sample.dose)]
    chances = model.density @ model.grid.collect(own, sample.weights)
    chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)
    independent = len(np.unique(sample.units)) / n  # at worst a cluster's rows are all alike
    # Rows seen and expected, by covariate, its bin and the dose's bin.
    values = [quantile_bins(column, _BINS) for column in sample.covariates.T]
    tables = np.zeros((2, q, max(map(len, values), default=1), len(doses)))
    for j, column in enumerate(sample.covariates.T):
        groups = np.eye(tables.shape[2])[:, np.searchsorted(values[j], column)]
        tables[:, j] = groups @ own, groups @ chances
    allowed = np.where(np.arange(q) == suspect, _SUSPECTED_CHANCE, _CHANCE / max(q, 1))
    found = []
    # Each corner's counts are cumulative sums, from the low ends (step 1) or the high ends (-1).
    for people, side in itertools.product((1, -1), repeat=2):
        corners = tables[..., ::people, ::side].cumsum(axis=2).cumsum(axis=3)
        shares, rarity = corners[0, :, :-1, -1:] / n, corners[0, :, -1:, :-1] / n
        seen, expected = corners[..., :-1, :-1]
        empty = (shares >= _LEAST_PEOPLE * margin) & (rarity >= _LEAST_DOSES * margin)
        empty &= (seen * margin < _STRAYS * expected) & (shares < 1)
        chance = pdtr(seen[empty] * independent, expected[empty] * independent / margin**2)
        empty[empty] = chance < allowed[np.nonzero(empty)[0]]
        if empty.any():
            largest = np.where(empty, expected, 0).argmax()
            j, row, cut = map(int, np.unravel_index(largest, empty.shape))
            limit = _HardLimit(
                covariate=j,
                value=float(values[j][np.arange(tables.shape[2] - 1)[::people][row]]),
                people="above" if people < 0 else "at most",
                dose=float(doses[:-1][::side][cut]),
                doses="above" if side < 0 else "at most",
                share=float(shares[j, row, 0]),
                expected=float(expected[j, row, cut]),
            )
            found.append(limit)
    return max(found, key=lambda limit: limit.expected, default=None)


def _uneven_effect(nuisances: Nuisances) -> float:
    """A z score for whether the effect differs between rows that tend to get low and high doses."""
    assert nuisances.ratio_grid is not None
    sample, rows = nuisances.sample, thinned(len(nuisances.sample), _MOST_ROWS)
    rank = mid_ranks(sample.dose, sample.weights) - 0.5
    moments = nuisances.grid.collect(np.vander(rank, 2, increasing=True), sample.weights)
    sums = 1 / np.maximum(nuisances.ratio_grid[rows], 1e-12) @ moments
    rank, weights = rank[rows], sample.weights[rows]
    usual = center(sums[:, 1] / np.maximum(sums[:, 0], 1e-300), weights)
    usual /= float(spread(usual, weights)) or 1.0
    # The covariates' own effect, from the regression, only takes noise out.
    own = nuisances.outcome_grid[rows] @ moments[:, 0]
    controls = np.column_stack([np.vander(rank, 5), np.vander(usual, 3)[:, :2]])
    pair = np.column_stack([rank * usual, sample.outcome[rows] - own])
    product, outcome = Residualizer.of(controls, weights)(pair).T
    return abs(clustered_z(weights * product * outcome, sample.units[rows]))


def _linear_error(values: Floats, covariates: Floats, weights: Floats) -> float:
    """The mean squared residual of the values on a constant and the covariates."""
    design = center(covariates, weights)
    design /= np.maximum(np.abs(design).max(axis=0), 1e-300)
    residuals = Residualizer.of(design, weights)(center(values, weights)[:, None])
    return float(mean(residuals[:, 0] ** 2, weights))


def _determined(record: DataRecord, explained: float) -> str:
    return (
        f"the covariates nearly determine {record.exposure!r} (they explain about {explained:.0%} "
        "of the variation)"
    )


def _ranges(dose: Floats, n: int) -> list[tuple[float, float]]:
    """Ranges with round ends, from that with the most of the sorted doses, which stand for `n`."""
    ends = np.unique(np.quantile(dose, np.linspace(0, 1, _STEPS + 1), method="inverted_cdf"))
    if len(ends) < 2:
        return []
    unit = 10 ** np.floor(np.log10(np.median(np.diff(ends)) / 2))
    lows, highs = (
        np.unique([float(f"{x:.12g}") for x in outward(np.round(ends / unit, 9)) * unit])
        for outward in (np.floor, np.ceil)
    )
    found = {}
    for low in lows.tolist():
        for high in highs.tolist():
            kept = dose[dose.searchsorted(low) : dose.searchsorted(high, "right")]
            share = len(kept) / len(dose)
            # A range that is nearly all one dose has no curve to show.
            few = len(kept) // 30
            if max(_LEAST_KEPT, _FEWEST_KEPT / n) <= share < 1 and kept[few] < kept[-1 - few]:
                found[low, high] = share
    return sorted(found, key=found.__getitem__, reverse=True)


def _screen(sample: Sample) -> tuple[Floats, float]:
    """Adjusted R squared of the dose's ranks on steps of each covariate, and on all linearly."""
    rows = thinned(len(sample), _SCREEN_ROWS)  # rows are sorted by dose
    covariates, weights = sample.covariates[rows], sample.weights[rows]
    ranks = center(mid_ranks(sample.dose[rows], weights), weights)
    (n, q), size, total = covariates.shape, effective_size(weights), weights @ ranks**2
    pieces = min(int(size / _ROWS_A_PARAMETER), _MOST_PIECES)
    if q == 0 or pieces < 2 or np.ptp(ranks) == 0:
        return np.zeros(q), 0.0

    def adjusted(explained: Floats, parameters: int) -> float:
        return float(1 - (1 - explained / total) * (size - 1) / (size - parameters))

    alone = np.empty(q)
    cuts = np.sort(covariates, axis=0)[np.arange(1, pieces) * n // pieces]
    for j, column in enumerate(covariates.T):
        # Counting from both sides gives a much-tied value a step of its own.
        step = cuts[:, j].searchsorted(column) + cuts[:, j].searchsorted(column, "right")
        mass, sums = np.bincount(step, weights), np.bincount(step, weights * ranks)
        steps = mass > 0
        parameters = min(int(steps.sum()), pieces)
        alone[j] = adjusted(sums[steps] ** 2 @ (1 / mass[steps]), parameters)
    if q * _ROWS_A_PARAMETER > size:
        return alone, 0.0
    return alone, adjusted(total - weights.sum() * _linear_error(ranks, covariates, weights), q + 1)

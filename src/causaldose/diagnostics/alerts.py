"""The checks that every fit gets, and their warnings. They take time linear in the rows."""

from collections.abc import Iterator

import numpy as np

from causaldose.core.errors import OverlapWarning, warn
from causaldose.core.sample import DataRecord, Sample, described_rows
from causaldose.diagnostics.evidence import leftover_confounding, uneven_effect
from causaldose.diagnostics.overlap import effective_size, exposure_loss, extrapolation
from causaldose.fitting.nuisances import LARGE_RATIO, FitRecord
from causaldose.numerics.arrays import Floats, center, mean, spread
from causaldose.numerics.scales import mid_ranks

_DOSE_EXPLAINED = 2 / 3
_LEAST_EFFECTIVE_SHARE = 0.1
_EXTREME = 1e150  # in place of an infinite ratio
_MOST_LARGE_SHARE = 0.04
# The share of people out of a dose's reach, averaged over the doses, is under 0.1 wherever
# covariates explain up to half of a normal dose.
_MOSTLY_OUT_OF_REACH = 0.12
# A smaller share matters only if the effect differs for those people. The bias then grows as the
# worst dose's share times that difference's z score, and shows in the size from about here.
_UNEVEN_Z, _SHARE_TIMES_Z = 2.5, 0.75
_LEFTOVER_Z = 2.8  # by chance in one fit of 200
_ROWS_A_COVARIATE = 2.5  # with fewer, the second-order correction cannot remove them all
_OUTCOME_EXPLAINED = 0.95  # at 0.96, in the design of Kang and Schafer, the size is about 0.16
_FEW_EVENTS = 20

_SCREEN_ROWS = 2_000
_ROWS_A_PARAMETER = 10
_MOST_PIECES = 20

CURVE_EXTRAPOLATES = "The curve then rests on extrapolation by the outcome model"
_ADVICE = (
    f"{CURVE_EXTRAPOLATES}, so its band and the tests of its shape can be too confident. Look at "
    "the diagnostics; restrict exposure_range (--exposure-range) or the population to where doses "
    "overlap; and drop covariates that predict the dose but cannot affect the outcome. The test "
    "of no effect (null='no-effect') and the average slope need no overlap, but speak only for "
    "rows whose dose could have differed."
)


def review(fitting: FitRecord, record: DataRecord) -> None:
    """Warn of poor overlap, leftover confounding, and a determined outcome."""
    sample = fitting.nuisances.sample
    # Fixed effects make the model additive, so that no row needs to stand in for another's dose.
    if sample.fixed_effects is None and (
        sign := next(_signs_of_poor_overlap(fitting, record), None)
    ):
        warn(f"Poor overlap: {sign}. {_ADVICE}", OverlapWarning)
    if sample.fixed_effects is None and (sign := next(_signs_of_confounding(fitting), None)):
        warn(
            f"Confounding is left over: {sign}. The p-value and the band can then be far too "
            "confident. Give the learners what you know as derived covariates, such as products "
            "or regions; drop covariates that cannot matter; and see how often the test errs on "
            "your data with calibrate() (--calibrate)."
        )
    residual = (sample.outcome - fitting.nuisances.regression) / spread(
        sample.outcome, sample.weights
    )
    if mean(residual**2, sample.weights) < 1 - _OUTCOME_EXPLAINED:
        overfit = " The learner may also have memorized the rows: use folds=5 (--folds 5)."
        warn(
            f"The dose and covariates determine {record.outcome!r} almost exactly (over "
            f"{_OUTCOME_EXPLAINED:.0%} of its variance). With so little noise, the learners' own "
            "errors can decide the p-value. Remove any covariate that is computed from the outcome "
            "or measured after the exposure, and give the others on the scale on which they act."
            f"{overfit * (fitting.n_folds == 1)}"
        )


def review_events(sample: Sample, record: DataRecord) -> None:
    """Warn if most rows share an outcome, and too few of the others tell doses apart.

    Rows at a dose that most people share only set the baseline, so their events do not count.
    """
    rows = described_rows(sample)
    outcome, dose = sample.outcome[rows], sample.dose[rows]
    if (usual := _shared(outcome)) is None:
        return
    where = ""
    if (baseline := _shared(dose)) is not None:
        outcome = outcome[dose != baseline]
        where = f" where {record.exposure!r} is not {baseline:g}"
    if (count := np.count_nonzero(outcome != usual)) < _FEW_EVENTS:
        warn(
            f"The outcome {record.outcome!r} has very few events: it leaves its usual value in "
            f"{count} of {len(outcome):,} rows{where}. With fewer than {_FEW_EVENTS}, the p-value "
            "and the band are unreliable. Get more data, or use a more common outcome."
        )


def _shared(values: Floats) -> float | None:
    """The value that at least half of the rows have, if there is one."""
    middle = [(len(values) - 1) // 2, len(values) // 2]
    for value in np.partition(values, middle)[middle]:
        if 2 * np.count_nonzero(values == value) >= len(values):
            return float(value)
    return None


def _signs_of_confounding(fitting: FitRecord) -> Iterator[str]:
    nuisances = fitting.nuisances
    n, q = nuisances.sample.covariates.shape
    if not nuisances.known and q * _ROWS_A_COVARIATE > n:
        yield f"{n:,} rows are too few to adjust for {q:,} covariates"
    if (z := leftover_confounding(nuisances)) > _LEFTOVER_Z:
        yield (
            "after adjustment, the outcome still goes with the doses of rows whose covariates are "
            f"alike (z = {z:.1f}), so both models miss the same pattern"
        )


def _signs_of_poor_overlap(fitting: FitRecord, record: DataRecord) -> Iterator[str]:
    sample, dose = fitting.nuisances.sample, repr(record.exposure)
    # The screen fits nothing of the user's choosing, so a learner that ignores a covariate cannot
    # hide it.
    alone, together = _screen(sample)
    if alone.max(initial=0) > _DOSE_EXPLAINED:
        yield (
            f"the covariate {record.encoded[alone.argmax()]!r} nearly determines {dose} (it "
            f"explains {alone.max():.0%} of the variation)"
        )
    # For jointly normal variables, this function of the mutual information is R squared.
    predicted = -np.expm1(2 * exposure_loss(fitting.raw_ratio, sample.weights))
    if (explained := max(predicted, together)) > _DOSE_EXPLAINED:
        yield (
            f"the covariates nearly determine {dose} (they explain about {explained:.0%} of the "
            "variation)"
        )
    # Shrinking the ratios steadies the answer, but gives no one a dose that they could not get.
    capped = np.minimum(fitting.raw_ratio, fitting.nuisances.details.get("cap", _EXTREME))
    left = effective_size(sample.weights * capped)
    if left < _LEAST_EFFECTIVE_SHARE * effective_size(sample.weights):
        yield f"the density ratio leaves an effective sample of {left:,.0f} of {len(sample):,} rows"
    large = fitting.raw_ratio > LARGE_RATIO
    share = sample.weights[large].sum() / sample.weights.sum()
    if share > _MOST_LARGE_SHARE and large.sum() >= 5:
        yield f"{share:.0%} of the sample has a density ratio above {LARGE_RATIO}"
    if (shares := extrapolation(fitting, sample.dose)) is None:
        return
    hardest = sample.dose[shares.argmax()]
    worst = f"{shares.max():.0%} of people can hardly get {dose} near {hardest:.3g}"
    if mean(shares, sample.weights) > _MOSTLY_OUT_OF_REACH:
        yield worst
    z = uneven_effect(fitting.nuisances)
    if z > _UNEVEN_Z and shares.max() * z > _SHARE_TIMES_Z:
        yield f"{worst}, and its effect differs between those who get low and high doses"


def _screen(sample: Sample) -> tuple[Floats, float]:
    """Adjusted R squared of the dose's ranks on steps of each covariate, and on all linearly."""
    rows = slice(None, None, -(-len(sample) // _SCREEN_ROWS))  # rows are sorted by dose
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
    root = np.sqrt(weights)
    design = center(covariates, weights) * root[:, None]
    design /= np.maximum(np.abs(design).max(axis=0), 1e-300)
    fitted = design @ np.linalg.lstsq(design, ranks * root)[0]
    return alone, adjusted(fitted @ fitted, q + 1)

"""The checks that every fit gets, and their warnings. They take time linear in the rows."""

from collections.abc import Sequence

import numpy as np

from causaldose.core.interfaces import Plan
from causaldose.core.sample import DataRecord, Sample, described_rows
from causaldose.engine.nuisances import FitRecord
from causaldose.engine.refit import refit
from causaldose.engine.regressions import Store
from causaldose.errors import OverlapWarning, warn
from causaldose.numerics.arrays import Floats, mean, spread
from causaldose.numerics.threads import Runner
from causaldose.questions.diagnostics import positivity
from causaldose.questions.diagnostics.findings import dose_explained

_LEFTOVER_Z = 2.8  # by chance in one fit of 200
_ROWS_A_COVARIATE = 2.5  # with fewer, the second-order correction cannot remove them all
_OUTCOME_EXPLAINED = 0.95  # at 0.96, in the design of Kang and Schafer, the size is about 0.16
# Less suffices if the covariates confound, and act on other scales than those given, so that a line
# leaves clearly more error than the learner. With ten times their noise, that size is about 0.11.
_CURVED_EXPLAINED, _LINE_IS_WORSE, _DOSE_EXPLAINED = 0.85, 1.5, 0.1
_FEW_EVENTS = 20
# The skewness of a mean of the residuals. That of a count of k events is 1 / sqrt(k), so this is
# like having 16. A cap that 25 rows reach therefore brings it well below.
_MOST_SKEWNESS, _CAPPED_ROWS = 0.25, 25


def reviewed_fit(
    sample: Sample,
    record: DataRecord,
    plan: Plan,
    seed: int,
    run: Runner,
    earlier: Sequence[Store] = (),
) -> FitRecord:
    """`refit`, with the warnings of the sample and then of its models."""
    review_events(sample, record)
    return refit(sample, plan, seed, run, lambda own: _review(own.described(), record), earlier)


def _review(fitting: FitRecord, record: DataRecord) -> None:
    """Warn of poor overlap, leftover confounding, and a determined or long-tailed outcome."""
    # In an additive model, as with fixed effects, no row needs to stand in for another's dose.
    if not fitting.nuisances.additive:
        _review_overlap(fitting, record)
        _review_confounding(fitting)
    _review_noise(fitting, record)
    _review_tail(fitting, record)


def _review_overlap(fitting: FitRecord, record: DataRecord) -> None:
    if found := positivity.poor_overlap(fitting, record):
        cause, restriction = found
        warn(
            f"Poor overlap: {cause}. The curve then rests on extrapolation, and can be too "
            f"confident. {restriction} Or ask what needs no overlap: shift(add=...), additive() "
            "or null='no-effect' (--shift, --additive, --null).",
            OverlapWarning,
            subject="curve",
        )


def _review_confounding(fitting: FitRecord) -> None:
    """Warn of too many covariates, or of a pattern that both models miss."""
    nuisances = fitting.nuisances
    n, q = nuisances.sample.covariates.shape
    if not nuisances.known and q * _ROWS_A_COVARIATE > n:
        sign = f"{n:,} rows are too few to adjust for {q:,} covariates"
        advice = "Drop covariates that cannot matter, or merge rare categories."
    elif (z := positivity.leftover_confounding(nuisances)) > _LEFTOVER_Z:
        sign = (
            "after adjustment, the outcome still goes with the doses of rows whose covariates are "
            f"alike (z = {z:.1f}), so both models miss the same pattern"
        )
        advice = "Add derived covariates, such as products or regions."
    else:
        return
    warn(
        f"Confounding is left over: {sign}. The p-value and the band can then be far too "
        f"confident. {advice}"
    )


def _review_noise(fitting: FitRecord, record: DataRecord) -> None:
    """Warn if the model leaves so little noise that its own errors may decide."""
    if _follows_dose_exactly(fitting.nuisances.sample):
        warn(
            f"The outcome {record.outcome!r} follows the order of {record.exposure!r} in every "
            "row, as if it were computed from it. With no noise, p-values and bands mean little. "
            "Check that the outcome is a measurement of its own."
        )
        return
    if (share := _determined_share(fitting)) is None:
        return
    message = (
        f"The dose and covariates determine {record.outcome!r} almost exactly (over "
        f"{share:.0%} of its variance), so the learners' own errors can decide the p-value. "
        "Remove any covariate that is computed from the outcome or measured after the exposure, "
        "and give the others on the scale on which they act."
    )
    if fitting.n_folds == 1:
        message += " The learner may also have memorized the rows: use folds=5 (--folds 5)."
    warn(message)


def _review_tail(fitting: FitRecord, record: DataRecord) -> None:
    """Warn if a count or cost has too long a tail for its means to be normal.

    The test errs when the doses with the largest means happen to lack large values, and then no row
    is influential. So residuals are scaled to one spread, which lets every dose show the tail.
    """
    sample, fitted = fitting.nuisances.sample, fitting.raw_regression
    if fitted is None or sample.family != "gaussian" or sample.bounds != (0, np.inf):
        return
    # The spread is midway between a count's and a cost's, and never near 0.
    spreads = (fitted.clip(0) / mean(sample.outcome, sample.weights) + 0.25) ** 0.75
    noise = (sample.outcome - fitted) / spreads
    # Weights that oversample large values thin the tail. Uneven weights alone are another matter.
    skewness = min(_skewness_of_mean(noise), _skewness_of_mean(sample.weights * noise))
    cap = np.sort(sample.outcome)[-_CAPPED_ROWS:][0]
    if skewness > _MOST_SKEWNESS and cap > np.median(sample.outcome):
        warn(
            f"The outcome {record.outcome!r} has a very long tail, so p-values can be too small: "
            "at doses that happen to lack its few large values, its mean and standard error are "
            "both too low. Check those values for errors. If they are right, also analyze it "
            f"capped at {cap:.3g}, and report that as a capped mean."
        )


def _skewness_of_mean(values: Floats) -> float:
    """Without the largest value. One alone is no tail, and the check of influence names it."""
    values = np.delete(values, values.argmax())
    deviations = (values - values.mean()) / (np.ptp(values) or 1)
    return float(np.sum(deviations**3) / (np.sum(deviations**2) ** 1.5 or 1))


def review_events(sample: Sample, record: DataRecord) -> None:
    """Warn if most rows share an outcome, and too few of the others tell doses apart.

    Rows at a dose that most people share only set the baseline, so their events do not count.
    """
    rows = described_rows(sample)
    outcome, dose = sample.outcome[rows], sample.dose[rows]
    if (usual := _majority_value(outcome)) is None:
        return
    where = ""
    if (baseline := _majority_value(dose)) is not None:
        outcome = outcome[dose != baseline]
        where = f" where {record.exposure!r} is not {baseline:g}"
    if (count := np.count_nonzero(outcome != usual)) < _FEW_EVENTS:
        warn(
            f"The outcome {record.outcome!r} has very few events: it leaves its usual value in "
            f"{count} of {len(outcome):,} rows{where}. With fewer than {_FEW_EVENTS}, p-values "
            "and limits are unreliable. Get more data, or use a more common outcome."
        )


def _majority_value(values: Floats) -> float | None:
    """The value that at least half of the rows have, if there is one."""
    middle = [(len(values) - 1) // 2, len(values) // 2]
    for value in np.partition(values, middle)[middle]:
        if 2 * np.count_nonzero(values == value) >= len(values):
            return float(value)
    return None


def _follows_dose_exactly(sample: Sample) -> bool:
    """Whether the outcome is a function of the dose that only rises, or only falls."""
    steps, tied = np.diff(sample.outcome), np.diff(sample.dose) == 0  # rows are sorted by dose
    return not steps[tied].any() and bool((steps > 0).any() != (steps < 0).any())


def _determined_share(fitting: FitRecord) -> float | None:
    """A share of the outcome's variance that the model exceeds, if its own errors may dominate.

    Only errors in the covariates' part can confound, so what the curve explains does not count.
    """
    nuisances, sample = fitting.nuisances, fitting.nuisances.sample
    if not sample.covariates.size:
        return None
    columns = np.array([sample.outcome, nuisances.regression, nuisances.curve])
    if sample.bounds == (0, np.inf):  # a few large counts would hold all of the variance
        columns = np.sqrt(columns.clip(0))
    weights = sample.weights
    outcome, regression, curve = columns / spread(columns[0], weights)
    left, beside_curve = float(mean((outcome - regression) ** 2, weights)), outcome - curve
    to_explain = min(float(spread(beside_curve, weights)) ** 2, 1)
    if left < (1 - _OUTCOME_EXPLAINED) * to_explain:
        return _OUTCOME_EXPLAINED
    if (
        not nuisances.known
        and left < (1 - _CURVED_EXPLAINED) * to_explain
        and dose_explained(fitting.raw_ratio, weights) > _DOSE_EXPLAINED
        and positivity.error_of_a_line(sample, beside_curve) > _LINE_IS_WORSE * left
    ):
        return _CURVED_EXPLAINED
    return None

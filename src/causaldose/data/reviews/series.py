"""Rows that form a series, whose doses and noise both persist from each row to the next.

For such rows a slope's variance is the sum, over all lags, of the product of the two
autocovariances. The variance in use leaves out the pairs of rows that lie in different clusters.
"""

import numpy as np

from causaldose.core.sample import DataRecord, Sample
from causaldose.data.factors import LEAST_GROUPS
from causaldose.numerics.arrays import Floats, Ints
from causaldose.tables.column import Mask
from causaldose.tables.text import quote

_LEAST_Z = 3.0  # of both the dose and the noise, between neighbors in different clusters
_LEAST_RATIO = 1.3  # a variance so many times too small gives a size of 0.085
# A table that is sorted within groups has like neighbors too. A series often rises and often falls.
_LEAST_MOVES = 0.25
_LEFT_OUT = 0.05  # the share of the variance that the advised blocks may miss
_TREND_TERMS, _ROWS_A_TERM = 4, 90  # learners fit a trend, and the seasons of a daily series
_MOST_LAGS = 100
_DAYS = {"year": 365, "quarter": 91, "month": 30, "week": 7, "day": 1}


def orders(sample: Sample, data: DataRecord) -> dict[str | None, Ints]:
    """The rows in the order of each covariate that may be their time, or else in the table's."""
    found: dict[str | None, Ints] = {}
    for name, values in zip(sample.covariate_names, sample.covariates.T, strict=True):
        steps = np.diff(np.sort(values))
        usual = np.median(steps)
        # Months differ in length by a tenth, and a series may skip weekends or seasons.
        is_regular = np.mean(np.abs(steps - usual) < 0.15 * usual) > 0.6
        if is_regular or (usual > 0 and name in data.dates):
            found[name] = np.argsort(values, kind="stable")
    if not found and sample.strata is None and data.frequency_weights is None:
        order = np.argsort(sample.rows)
        moves = (np.diff(x[order]) for x in (sample.dose, sample.outcome))
        if all(min(np.mean(x > 0), np.mean(x < 0)) > _LEAST_MOVES for x in moves):
            found[None] = order
    return {k: x for k, x in found.items() if _persist(sample.dose, sample.outcome, x, sample)}


def persistence(
    change: Floats, noise: Floats, order: Ints, sample: Sample
) -> tuple[float, int] | None:
    """How many times too small the variance is, if clearly so, and the rows that a block needs."""
    n, pair = len(order), (sample.weights * change, noise)
    # Slow waves alone are no evidence. But where there is other evidence, they add to the variance.
    change, noise = (_detrended(x, order, _TREND_TERMS + n // _ROWS_A_TERM) for x in pair)
    if not _persist(change, noise, order, sample):
        return None
    change, noise = (_detrended(x, order, _TREND_TERMS) for x in pair)
    in_use, missed, parted = (change @ change) * (noise @ noise) / n, 0.0, 0.0
    for lag in range(1, min(n // LEAST_GROUPS, _MOST_LAGS) + 1):
        apart = _are_apart(order, lag, sample)
        one, other = (x[order[lag:]] * x[order[:-lag]] for x in (change, noise))
        across, within = (
            2 * one[x].sum() * other[x].sum() / (x.sum() or 1) for x in (apart, ~apart)
        )
        if across <= 0:  # later lags add only noise
            break
        # Blocks of m rows part the share lag / m of these pairs.
        in_use, missed, parted = in_use + within, missed + across, parted + lag * (across + within)
    if missed <= (_LEAST_RATIO - 1) * in_use:
        return None
    size = min(float(parted / (_LEFT_OUT * (in_use + missed))), n / LEAST_GROUPS)
    return float(1 + missed / in_use), int(size)


def blocks(size: int, time: str | None, sample: Sample, data: DataRecord) -> str:
    """Blocks of `size` rows, or a unit of the calendar that is about as long."""
    if time is not None and time in data.dates:
        span = np.ptp(sample.covariates[:, sample.covariate_names.index(time)])
        days = span * size / len(sample)
        for unit, length in _DAYS.items():
            if days / 2 < length < min(1.6 * days, span / LEAST_GROUPS):
                return f"each {unit} of the series"
    order = "" if time is None else f", in the order of {quote(time)}"
    return f"each block of {size:,} consecutive rows{order}"


def _detrended(values: Floats, order: Ints, n_terms: int) -> Floats:
    """The values less their slowest waves."""
    from scipy.fft import dct, idct

    waves = dct(values[order])
    waves[:n_terms] = 0
    return np.asarray(idct(waves)[np.argsort(order)])


def _are_apart(order: Ints, lag: int, sample: Sample) -> Mask:
    """Which pairs of rows, so far apart in this order, share no cluster."""
    differ = [way[order[lag:]] != way[order[:-lag]] for way in sample.dependence.ways]
    return np.asarray(np.all(differ, axis=0))


def _persist(dose: Floats, outcome: Floats, order: Ints, sample: Sample) -> bool:
    """Whether both are clearly correlated between neighbors that share no cluster."""
    apart = _are_apart(order, 1, sample)
    # The few days of one heat wave would otherwise make up the standard error.
    centered = (np.clip(x[order] - x.mean(), -3 * x.std(), 3 * x.std()) for x in (dose, outcome))
    products = ((x[1:] * x[:-1])[apart] for x in centered)
    return all(x.sum() > _LEAST_Z * np.linalg.norm(x) for x in products)

"""Groups of rows that depend on each other, and whether the clusters account for them.

There is one rule. A variance is too small where rows of different clusters share both their dose's
variation and their outcome's noise. So for each grouping that the data reveal, the variance with
those groups as clusters is compared with the variance in use, as in MacKinnon et al. (2023).

References
----------
MacKinnon, Nielsen and Webb (2023). Testing for the appropriate level of clustering in linear
regression models.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from causaldose.core.sample import DataRecord, Sample, described_rows
from causaldose.data.factors import LEAST_GROUPS, crosses, is_time
from causaldose.data.reviews import series
from causaldose.numerics.arrays import Floats, Ints, center, cross_moment, varies_within
from causaldose.numerics.least_squares import Within
from causaldose.tables.text import option, quote


class _Evidence(NamedTuple):
    """What a warning needs: a z above `z`, and a variance more than `ratio` times too small."""

    z: float
    ratio: float


_MOST_A_GROUP = 4  # standard deviations, so that a few heaps of doses cannot make the evidence
# The more the grouping itself suggests that doses went to whole groups, the less the outcomes
# must show.
_ANY_GROUPS = _Evidence(z=4.0, ratio=2.0)
_REGULAR_DOSES = _Evidence(z=3.0, ratio=2.0)
_TELLING_DOSES = _Evidence(z=2.0, ratio=1.5)
# The median deviation of the changes in the logarithm of the gap between neighboring doses. It is 0
# on a regular scale and in a dilution series, and 1.1 for doses drawn at random.
_IRREGULAR = 0.6
# On a regular scale the groups must hold this share of the noise. In a large sample, less than
# that can be the curve's own small steps, as at the years of schooling that end in a degree.
_LEAST_SHARE = 0.05
# Whole groups on a regular scale leave no dose rare, and make the counts ragged: their logarithms'
# second differences average about 1. Heaped doses are ragged too, but some are rare.
_LEAST_ROWS, _RAGGED, _RAGGED_Z = 4, 0.5, 1.5
_DOSES_A_KNOT, _KNOTS = 6, (4, 20)
_ONE_STEP = 0.75  # of the variation between doses; shocks of a dozen groups seldom look so
_ROUNDING = 1e-10  # of a column's variance
_PROBES = 5  # rows that rule out most covariates before any sorting


def review_groups(
    sample: Sample, data: DataRecord, categories: Mapping[str, Ints]
) -> Iterator[str]:
    """Warn of the first grouping that the clusters miss.

    `categories` has the codes of the factors and categorical covariates, in their labels' order.
    """
    rows = np.flatnonzero(described_rows(sample))
    sample = sample if len(rows) == len(sample) else sample.take(rows)
    named = {name: codes[rows] for name, codes in categories.items()} | _finer_than_dose(sample)
    named = {name: groups for name, groups in named.items() if _is_missed(groups, sample)}
    doses = np.cumsum(np.diff(sample.dose, prepend=sample.dose[0]) != 0)  # the rows are sorted
    paths = _paths(sample)
    orders = series.orders(sample, data)
    if not (named or orders or _is_missed(doses, sample) or paths is not None):
        return
    change, noise = _residuals(sample, doses)
    scores = sample.weights * change * noise
    if sample.strata is not None:  # a slope may differ between strata at no cost
        scores -= (np.bincount(sample.strata, scores) / np.bincount(sample.strata))[sample.strata]

    def understated(groups: Ints, needed: _Evidence) -> float:
        """How many times too small the variance is, or 0 without the evidence that is needed."""
        z, ratio = _excess(scores, groups, sample)
        # A group's own constant makes its m scores alike, which adds 1 / (m - 1) to the ratio.
        mechanical = 1 + 1 / max(len(groups) / (groups.max() + 1) - 1, 1)
        return ratio if z > needed.z and ratio > needed.ratio * mechanical else 0

    dose = quote(data.exposure)
    # A column of times says more than any grouping, and the table's order says less.
    if None not in orders and (note := _review_series(orders, change, noise, sample, data)):
        yield note
        return
    for name, groups in named.items():
        # A few periods differ where the effect changes over time, which no cluster mends.
        few = groups.max() < sample.units.max() and name in (x.name for x in data.fixed_effects)
        if few and crosses(sample.units, groups) and is_time(groups, sample.units, change):
            continue
        if ratio := understated(groups, _ANY_GROUPS):
            fix = _remedy(name, groups, sample, data)
            if not crosses(groups, doses):  # a covariate that is the cluster is a fixed effect
                fix = f"the groups' labels as {option('cluster')}, and not as a covariate"
            yield (
                f"Rows with the same {quote(name)} depend on each other in both {dose} and the "
                f"outcome, {_harm(ratio, data)} Give {fix}."
            )
            return
    ratio = _shared_doses(sample, doses, noise) if _is_missed(doses, sample) else 0
    if ratio:
        yield (
            f"Rows with the same {dose} have like outcomes, as if whole schools or regions each "
            f"got one dose, {_harm(ratio, data)} Give such groups as {option('cluster')}, or else "
            f"{_remedy(data.exposure, doses, sample, data)}."
        )
        return
    ratio = 0 if paths is None else understated(paths, _TELLING_DOSES)
    if ratio:
        yield (
            f"Clusters of {quote(str(data.cluster))} that go through the same values of {dose} "
            f"have like outcomes, as if whole regions got their doses together, "
            f"{_harm(ratio, data)} Give those larger groups as {option('cluster')}."
        )
    elif None in orders and (note := _review_series(orders, change, noise, sample, data)):
        yield note


def _review_series(
    orders: Mapping[str | None, Ints],
    change: Floats,
    noise: Floats,
    sample: Sample,
    data: DataRecord,
) -> str | None:
    """The warning for the first of these orders in which the rows form a series."""
    if not orders:
        return None
    # What a covariate explains along a curve, as the day of the year does, is no noise.
    centered = center(sample.covariates, sample.weights)
    powers = np.hstack([centered, centered**2, centered**3])
    change, noise = (_partial_out(x, powers, sample) for x in (change, noise))
    for time, order in orders.items():
        if found := series.persistence(change, noise, order, sample):
            ratio, size = found
            where, units = "the table", ", or any units that the rows belong to"
            if time is not None:
                where, units = quote(time), ""
            return (
                f"Neighbors in {where} are alike in both {quote(data.exposure)} and the outcome, "
                f"as in a time series, {_harm(ratio, data)} Give {option('cluster')} a column that "
                f"labels {series.blocks(size, time, sample, data)}{units}."
            )
    return None


def _excess(scores: Floats, groups: Ints, sample: Sample) -> tuple[float, float]:
    """Evidence that a group's clusters depend on each other, and the variance's factor if so.

    The evidence is a z statistic, exact in its variance if the clusters' signs are independent.
    """
    found = []
    for way in sample.dependence.ways:
        cells, cell = np.unique(groups * (way.max() + 1) + way, return_inverse=True)
        totals, group = np.bincount(cell, scores), cells // (way.max() + 1)
        totals = totals / (np.abs(totals).max() or 1)
        first, second, fourth = (np.bincount(group, totals**k) for k in (1, 2, 4))
        products, variances = first**2 - second, 2 * (second**2 - fourth)
        mixed = variances > 1e-12 * second**2
        each = np.minimum(products[mixed] / np.sqrt(variances[mixed]), _MOST_A_GROUP)
        in_use = np.sum(np.bincount(way[np.unique(cell, return_index=True)[1]], totals) ** 2)
        in_use = max(in_use, second.sum())  # a fixed effect makes its level's residuals sum to 0
        found.append((each.sum() / np.sqrt(len(each) or 1), 1 + products.sum() / (in_use or 1)))
    z, ratio = np.min(found, axis=0)
    return float(z), float(ratio)


def _shared_doses(sample: Sample, doses: Ints, noise: Floats) -> float:
    """How many times too small repeated doses make the variance of a curve, or 0 if they do not."""
    z, ratio = _excess(sample.weights * noise, doses, sample)
    sizes, gaps = np.bincount(doses), np.diff(np.unique(sample.dose))
    # Each of the spline's terms fits about one group's shock away.
    fitted = min((_n_knots(len(sizes)) + 2) / len(sizes), 0.5)
    z, ratio = z + fitted * np.sqrt(np.count_nonzero(sizes > 1) / 2), ratio / (1 - fitted)
    if _is_one_curve(sample, doses, noise):
        return 0
    growth = np.diff(np.log(gaps))
    if np.median(np.abs(growth - np.median(growth))) > _IRREGULAR:
        return ratio if z > _TELLING_DOSES.z and ratio > _TELLING_DOSES.ratio else 0
    if sizes.min() >= _LEAST_ROWS and np.abs(np.diff(np.log(sizes), 2)).mean() > _RAGGED:
        share = (ratio - 1) / (sizes @ sizes / sizes.sum() - 1)
        is_large = ratio > _TELLING_DOSES.ratio and share > _LEAST_SHARE / 2
        return ratio if z > _RAGGED_Z and is_large else 0
    several = sizes[sizes > 1]
    totals, squares = (np.bincount(doses, noise**k)[sizes > 1] for k in (1, 2))
    # The median of a squared normal variable is 0.455 of its mean.
    between = np.median((totals**2 / (0.455 * (1 - fitted)) - squares) / (several**2 - several))
    is_large = ratio > _REGULAR_DOSES.ratio and between > _LEAST_SHARE * np.mean(noise**2)
    return ratio if z > _REGULAR_DOSES.z and is_large else 0


def _is_one_curve(sample: Sample, doses: Ints, noise: Floats) -> bool:
    """Whether the doses' means lie on a curve that turns at most once, but for their noise.

    Such a curve can be too steep for the spline, as in a dilution series.
    """
    from scipy.optimize import isotonic_regression

    sizes = np.bincount(doses)
    means = np.bincount(doses, _partial_out(sample.outcome, sample.covariates, sample)) / sizes
    misfits = []
    for values in (means, -means):
        peak = values.argmax() + 1
        rise = isotonic_regression(values[:peak], weights=sizes[:peak]).x
        fall = isotonic_regression(
            values[peak - 1 :], weights=sizes[peak - 1 :], increasing=False
        ).x
        misfits.append(sizes @ (values - np.append(rise, fall[1:])) ** 2)
    between = np.sum(np.bincount(doses, noise) ** 2 / sizes)
    variance = (noise @ noise - between) / (len(noise) - len(sizes))
    return bool(min(misfits) < min(len(sizes) * variance, between / 2))


def _n_knots(n_doses: int) -> int:
    return min(n_doses, int(np.clip(n_doses // _DOSES_A_KNOT, *_KNOTS)))


def _residuals(sample: Sample, doses: Ints) -> tuple[Floats, Floats]:
    """The dose less the levels and covariates, and the outcome less those and a spline of it."""
    count = int(doses.max()) + 1
    # A cubic spline of the rank, made orthonormal, so that it has no more columns than doses.
    rank, knots = np.linspace(0, 1, count)[:, None], np.linspace(0, 1, _n_knots(count))[2:-2]
    spline = np.linalg.qr(np.hstack([rank ** np.arange(4), (rank - knots).clip(0) ** 3]))[0]
    # The curve may jump at the lowest dose, which is often none, and at the highest.
    ends = np.arange(count)[:, None] == [0, count - 1]
    shapes = np.hstack([spline, ends])
    controls = np.column_stack([sample.covariates, sample.dose, shapes[doses, 1:]])
    noise = _partial_out(sample.outcome, controls, sample)
    first = _jump(noise, doses, shapes)
    if first is not None:
        noise = _partial_out(sample.outcome, np.column_stack([controls, doses >= first]), sample)
    return _partial_out(sample.dose, sample.covariates, sample), noise


def _jump(noise: Floats, doses: Ints, shapes: Floats) -> int | None:
    """The dose at which one step explains most of what the smooth `shapes` left between doses."""
    sizes = np.bincount(doses)
    root = np.sqrt(sizes)[:, None]
    totals, basis = np.bincount(doses, noise), np.linalg.qr(shapes * root)[0]

    def above(values: Floats) -> Floats:
        return np.asarray(np.cumsum(values[::-1], axis=0)[::-1])

    left = above(sizes.astype(float)) - np.sum(above(basis * root) ** 2, axis=1)
    gains = above(totals.astype(float)) ** 2 / np.where(left > 1e-8 * len(noise), left, np.inf)
    return int(gains.argmax()) if gains.max() > _ONE_STEP * np.sum(totals**2 / sizes) else None


def _partial_out(values: Floats, controls: Floats, sample: Sample) -> Floats:
    """The residuals of weighted least squares on the controls and any fixed effects."""
    weights = sample.weights
    if sample.fixed_effects is not None:
        return Within.of(sample.fixed_effects, weights).partial(values[:, None], controls)[0][:, 0]
    values, controls = center(values, weights), center(controls, weights)
    gram = cross_moment(controls, controls, weights)
    sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    moments = (weights * values) @ controls / (weights.sum() * sizes)
    slopes = np.linalg.lstsq(gram / np.outer(sizes, sizes), moments, rcond=1e-11)[0] / sizes
    left = values - controls @ slopes
    return left if left @ left > _ROUNDING * (values @ values) else np.zeros(len(left))


def _finer_than_dose(sample: Sample) -> dict[str, Ints]:
    """The covariates whose equal values always have one dose, as a school's size would."""
    probes = np.linspace(0, len(sample) - 1, _PROBES).astype(np.intp)
    found: dict[str, Ints] = {}
    columns = map(np.ascontiguousarray, sample.covariates.T)
    for name, values in zip(sample.covariate_names, columns, strict=True):
        twins = (sample.dose[values == values[row]] for row in probes)
        if sum(len(x) > 1 and not np.ptp(x) for x in twins) > _PROBES / 2:
            # Two groups may have the same value by chance, and then differ in their dose.
            pairs = np.column_stack([values, sample.dose])
            found[name] = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
    return found


def _paths(sample: Sample) -> Ints | None:
    """In a panel, groups of the clusters that have the same doses in the same periods."""
    if sample.fixed_effects is None or sample.clusters is None:
        return None
    periods = [x for x in sample.fixed_effects.T if crosses(sample.units, x)]
    cells = np.unique(np.column_stack([sample.dose, *periods]), axis=0, return_inverse=True)[1]
    # Whole marks add up exactly, and two different paths are all but sure to differ in their sum.
    marks = np.random.default_rng(0).integers(2**32, size=cells.max() + 1)[cells.ravel()]
    paths = np.unique(np.bincount(sample.units, marks), return_inverse=True)[1][sample.units]
    return paths if _is_missed(paths, sample) else None


def _is_missed(groups: Ints, sample: Sample) -> bool:
    """Whether enough of the groups span several clusters."""
    ways = sample.dependence.ways
    return all(np.count_nonzero(varies_within(groups, way)) >= LEAST_GROUPS for way in ways)


def _harm(ratio: float, data: DataRecord) -> str:
    counted = (
        "the rows count" if data.cluster is None else f"clusters of {quote(data.cluster)} count"
    )
    times = np.sqrt(ratio)
    return f"but {counted} as independent. Standard errors may be {times:.1f} times too small."


def _remedy(name: str, groups: Ints, sample: Sample, data: DataRecord) -> str:
    """Cluster on the groups, and on the clusters in use too where those cross them."""
    names = [name]
    if data.cluster is not None and sample.strata is None and crosses(sample.units, groups):
        names.insert(0, data.cluster)
    spelled = {x.name for x in data.fixed_effects if x.indicators}
    known = {data.exposure, data.cluster, *data.covariates, *(x.name for x in data.fixed_effects)}
    if not set(names) <= known - spelled:  # one came as indicators
        return f"{option('cluster')} a column for {' and one for '.join(map(quote, names))}"
    if len(names) == 1:
        return option("cluster", name)
    return f"cluster={names!r} (--cluster {quote(','.join(names))})"

"""A band that assumes only that the curve never falls, or never rises."""

from typing import ClassVar, Literal

import attrs
import numpy as np

from causaldose.plugin import (
    EmptyBandError,
    Envelope,
    Floats,
    Inquiry,
    Ints,
    Target,
    chunks,
    critical_values,
    mean,
    options,
    quantile_bins,
    warn,
)

# A window's variance borrows so many rows from the whole sample's. Without them, t limits on a
# handful of rows reach hundreds of standard errors.
_BORROWED_ROWS = 10
_CHECK_LEVEL = 0.99  # of the test of the assumption, so that a flat curve is seldom warned of
_CHECK_DRAWS = 2_000  # they give that level to within 0.002, and more would only cost time


@attrs.frozen
class MonotoneBand:
    """Limits that hold for every monotone curve, however steep, and at jumps.

    They are infinite toward the end doses, unless one fills a cell or the outcome is bounded. If
    no monotone curve fits, it raises `EmptyBandError`. If the data only go the wrong way somewhere,
    at p < 0.01, it warns and names the doses.

    Parameters
    ----------
    direction
        "increasing" if the curve never falls, or "decreasing" if it never rises. Choose it before
        looking at the data.
    n_cells
        The rows are pooled into at most this many cells of about equal counts, by their doses.

    Notes
    -----
    For an increasing curve, a weighted mean over doses up to a is at most theta(a), and one over
    doses from a on is at least theta(a). Each such mean is a score of Hudson et al. (2024), so the
    bootstrap bounds them all at once. The band is the best of those limits at each dose. The
    weights are triangles. After Dümbgen (2003), a window with a share p of the people gets the
    critical value c + sqrt(2 log(e / (p (1 - p)))). Small windows are widened, by Student's t and
    for a skewed outcome. Those corrections are ours, and vanish in large samples. The estimate is
    the isotonic regression of the cells' means.

    References
    ----------
    Dümbgen (2003). Optimal confidence bands for shape-restricted curves. Bernoulli 9, 423-449.

    Hudson, Geng, Odeny, Bukusi, Petersen and van der Laan (2024). An approach to nonparametric
    inference on the causal dose-response function. Journal of Causal Inference. Lemma 2.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> fit = cd.fit(outcome=2 * (a > 0) + w + noise, exposure=a, covariates=w, rng=0)
    >>> band = fit.band(method="monotone('increasing')", target="curve", at=[-0.5, 0.5])
    >>> (band.lower < [0, 2]) & ([0, 2] < band.upper)
    array([ True,  True])
    """

    targets: ClassVar[frozenset[str]] = frozenset({"centered", "curve", "contrast"})
    uses: ClassVar[frozenset[str]] = frozenset({"estimator", "bootstrap", "n_resamples"})

    direction: Literal["increasing", "decreasing"] = attrs.field(
        default="increasing", validator=options.one_of("increasing", "decreasing")
    )
    n_cells: int = attrs.field(default=60, kw_only=True, validator=options.count(2, 500))

    methods_guarantee = (
        "The windows are finitely many, so their limits hold together in large samples wherever "
        "the estimator is asymptotically linear (Hudson et al. 2024, Lemma 2)."
    )
    methods_departure = "the widening of the band's small windows"

    @property
    def assumption(self) -> str:
        """What it assumes of the curve."""
        move = "falls" if self.direction == "increasing" else "rises"
        return f"the curve never {move} as the dose grows"

    @property
    def methods_text(self) -> tuple[str, ...]:
        """For the methods paragraph."""
        return (
            "bounding the curve's means over windows of doses (Dümbgen 2003), "
            f"assuming only that {self.assumption}",
            "Dümbgen L (2003). Optimal confidence bands for shape-restricted curves. Bernoulli "
            "9(3):423-449.",
        )

    def band(self, inquiry: Inquiry, target: Target) -> Envelope:
        """Bound the windows' means, and take the best limit at each dose."""
        from scipy.optimize import isotonic_regression

        sign = 1 if self.direction == "increasing" else -1
        cells = _Cells(inquiry, self.n_cells, sign)
        windows = _Windows.of(cells)
        # Checked at the cells' ends too, so that the verdict does not depend on the doses asked.
        doses = np.concatenate([target.doses, cells.first, cells.last])
        lower, upper = _limits(cells, windows, target, doses)
        advice = "Check the direction, or use method='spline', which lets the curve turn."
        if (lower > upper).any():
            raise EmptyBandError(f"The data reject that {self.assumption}. {advice}")
        if place := _wrong_way(cells, windows):
            warn(
                f"The band assumes that {self.assumption}, but between the doses {place[0]:.4g} "
                f"and {place[1]:.4g} the data go the other way (p < {1 - _CHECK_LEVEL:.2g}). So "
                f"the band may miss the curve. {advice}"
            )

        fitted = isotonic_regression(cells.means, weights=cells.share).x
        estimate = np.interp(doses, cells.dose, fitted)
        if target.name == "centered":
            estimate -= cells.share @ fitted
        elif target.reference is not None:
            estimate -= np.interp(target.reference, cells.dose, fitted)
        lines = sign * np.array([lower, estimate.clip(lower, upper), upper]) + 0.0
        lower, estimate, upper = np.sort(lines, axis=0)[:, : len(target.doses)]
        return Envelope(
            estimate=estimate,
            lower=lower,
            upper=upper,
            assumption=self.assumption,
            details=cells.details,
        )


class _Cells:
    """The means of `sign` times the curve in C cells of rows, in the order of their doses.

    Attributes
    ----------
    first, dose, last
        Each cell's least, mean and greatest dose.
    share, means
        Its share of the people, and the estimate of its mean.
    draws
        The bootstrap's draws of those estimates' errors, shape (M, C).
    details
        What the estimator reports.
    """

    def __init__(self, inquiry: Inquiry, count: int, sign: int) -> None:
        from scipy import sparse

        nuisances, sample = inquiry.nuisances, inquiry.nuisances.sample
        dose, weights, n = sample.dose, sample.weights / sample.weights.sum(), len(sample)
        self.last = quantile_bins(dose, count)
        index = np.searchsorted(self.last, dose)
        self.share = np.bincount(index, weights)
        self.dose = np.bincount(index, weights * dose) / self.share
        self.first = np.sort(dose)[np.cumsum(np.bincount(index)) - np.bincount(index)]

        # A cell's mean is its score plus the mean over all doses.
        scores = inquiry.scores((np.diag(1 / self.share) - 1)[index])
        influence = sign * (scores.influence + nuisances.influence(np.ones((n, 1))))
        self.means = sign * (scores.estimate + mean(nuisances.pseudo_outcome, weights))
        self.draws, self.details = inquiry.resample(influence), dict(scores.details)
        self._covariance = sample.dependence.covariance(influence)

        # Each residual counts by its load in its cell's mean. Few or uneven loads leave few
        # degrees of freedom, as in Satterthwaite's formula.
        loads = weights * nuisances.ratio * sample.seen
        own = loads / self.share[index]
        self._squares = np.bincount(index, own**2)
        ways = np.arange(n), *sample.dependence.ways
        by_unit = (sparse.csr_array((own**2, (way, index))) for way in ways)
        self._pairs, self._copies = [(x.T @ x).toarray() for x in by_unit], sample.n_imputations
        self._most_freedom = sample.dependence.freedom(np.zeros((n, 1)))[0]
        # By how much each cell's variance is below what it would be if all rows varied alike.
        variances = np.diag(self._covariance)
        usual = self.share @ variances / (self.share @ self._squares)
        self._shortfall = usual * self._squares - variances

        # A window may have seen none of the rare large values, so skewness is taken from all rows.
        # A risk is skewed toward the middle, so those on each side of that are taken apart.
        parts = sign * weights * nuisances.correction * sample.seen
        middle = sum(sample.bounds) / 2 if np.isfinite(sample.bounds).all() else np.inf
        is_high = sign * self.means > middle
        self._cubes = np.bincount(index, own**3) * self._copies
        for side in np.unique(is_high):
            x, load = parts[is_high[index] == side], loads[is_high[index] == side]
            if np.isfinite(middle):  # one more event, of the least weight, as a side may have none
                event = np.ptp(sample.bounds) * weights.min()
                x = np.append(x, -sign * event if side else sign * event)
            scale = np.sum(x**2) * np.sum(load**3)
            self._cubes[is_high == side] *= np.sum(x**3) * np.sum(load**2) / scale if scale else 0

    def least(self, sums: Floats, share: Floats, draws: Floats, level: float) -> Floats:
        """Lower limits that all hold at once, for K weighted sums of the cells' means.

        `sums` has their weights, shape (K, C), and `share` the people in each one's window.
        """
        from scipy.special import ndtr, stdtrit

        variance = np.vecdot(sums @ self._covariance, sums).clip(0)
        standard = sums / np.where(variance > 0, np.sqrt(variance), np.inf)[:, None]
        balance = np.maximum(share * (1 - share), self.share.min() / 2)
        normal = _critical(draws, standard, np.sqrt(2 * np.log(np.e / balance)), level)

        squares = sums**2
        load = (squares @ self._squares).clip(1e-100)
        rows, *units = (load**2 / np.vecdot(squares @ x, squares).clip(1e-200) for x in self._pairs)
        borrowed = _BORROWED_ROWS * self._copies / rows.clip(1)
        variance += borrowed / (1 + borrowed) * (squares @ self._shortfall).clip(0)
        freedom = np.min(units, axis=0) * (1 + borrowed) - 1
        t = -stdtrit(np.clip(freedom, 1, self._most_freedom), ndtr(-normal))
        # `skew` is the third cumulant over the second. It moves a t limit by about z^2 skew / 3,
        # even where no event was seen. Skewness that would narrow the band is ignored.
        skew = np.maximum(-squares * sums * self._cubes, 0).sum(axis=1) / load
        shift = normal**2 * skew / 3
        return np.asarray(sums @ self.means - shift - np.sqrt(shift**2 + t**2 * variance))


def _critical(draws: Floats, sums: Floats, penalty: Floats, level: float) -> Floats:
    """c + penalty for each row of `sums`, where all of `sums @ draw` stay below at this level."""
    # One product in single precision is quickest, and errs far less than the bootstrap does.
    scale = np.abs(draws).max() or 1.0
    left = np.column_stack([scale * sums, -penalty]).astype(np.float32)
    right = np.column_stack([draws / scale, np.ones(len(draws))]).astype(np.float32)
    largest = [(left @ right[rows].T).max(axis=0) for rows in chunks(len(right), 4 * len(left))]
    c = critical_values(np.concatenate(largest, dtype=float)[None], level)[0]
    return np.asarray(np.maximum(c + penalty, 0))


@attrs.frozen(eq=False)
class _Windows:
    """K runs of 1, 2, 3, 4, 6, 8, 12, ... cells, from the cell `start` to the cell `end`.

    `early` and `late` have the weights of two means over each, shape (K, C): triangles that peak
    at its start and at its end. `share` is that of the people in it.
    """

    start: Ints
    end: Ints
    early: Floats
    late: Floats
    share: Floats

    @classmethod
    def of(cls, cells: _Cells) -> "_Windows":
        """Every run of each length."""
        count = len(cells.share)
        lengths = np.unique(np.outer([1, 3], 2 ** np.arange(count.bit_length() + 1)).clip(1, count))
        runs = [(k, k + length - 1) for length in lengths for k in range(count - length + 1)]
        start, end = np.array(runs).T
        after, before = np.arange(count) - start[:, None], end[:, None] - np.arange(count)
        inside = np.where((after >= 0) & (before >= 0), cells.share, 0)
        early, late = (inside * (steps + 1) for steps in (before, after))
        early, late = (x / x.sum(axis=1, keepdims=True) for x in (early, late))
        return cls(start, end, early, late, inside.sum(axis=1))


def _limits(
    cells: _Cells, windows: _Windows, target: Target, doses: Floats
) -> tuple[Floats, Floats]:
    """The lower and upper limits at these doses, for an increasing curve."""
    reference, count = target.reference, len(cells.share)
    # What is taken from each window: a mean that is at least the target's origin, or at most.
    above = below = cells.share[None] if target.name == "centered" else np.zeros((1, count))
    if reference is not None:  # every fourth length will do, since each pairs with all windows
        start = np.searchsorted(cells.first, reference)
        end = np.searchsorted(cells.last, reference, "right") - 1
        above = windows.early[windows.start == start][::4]
        below = windows.late[windows.end == end][::4]
        # One that holds the reference says little more than the contrast's sign does.
        is_apart = (cells.last[windows.end] < reference) | (cells.first[windows.start] > reference)
        windows = _Windows(*(x[is_apart] for x in attrs.astuple(windows)))
    sums = np.hstack([windows.late[:, None] - above, below - windows.early[:, None]])
    share = np.repeat(windows.share, sums.shape[1])
    least = cells.least(sums.reshape(-1, count), share, cells.draws, target.level)
    least = least.reshape(sums.shape[:2])

    # The best limit of the windows that end at each cell, or start at it; then of those beyond too.
    ending, starting = np.full((2, count + 1), -np.inf)
    np.maximum.at(ending, windows.end + 1, least[:, : len(above)].max(axis=1, initial=-np.inf))
    np.maximum.at(starting, windows.start, least[:, len(above) :].max(axis=1, initial=-np.inf))
    lower = np.maximum.accumulate(ending)[np.searchsorted(cells.last, doses, "right")]
    upper = -np.maximum.accumulate(starting[::-1])[::-1][np.searchsorted(cells.first, doses)]
    if reference is not None:  # the assumption gives a contrast's sign
        lower = np.where(doses >= reference, lower.clip(min=0), lower)
        upper = np.where(doses <= reference, upper.clip(max=0), upper)
    return lower, upper


def _wrong_way(cells: _Cells, windows: _Windows) -> tuple[float, float] | None:
    """The ends of the window over which the curve most clearly falls, if it significantly does."""
    draws = cells.draws[:_CHECK_DRAWS]
    least = cells.least(windows.early - windows.late, windows.share, draws, _CHECK_LEVEL)
    worst = least.argmax()
    if least[worst] <= 0:
        return None
    return float(cells.first[windows.start[worst]]), float(cells.last[windows.end[worst]])

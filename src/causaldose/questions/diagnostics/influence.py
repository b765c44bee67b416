"""Whether a few rows or clusters decide an answer, from its influence values and with no refit.

To first order, dropping rows takes their influence values out of an estimate and of its variance.
Some small set can overturn any answer that is near its threshold, so only units that stand far out
count. A move is measured in the mean of the standard errors with and without them: one row swells
the first by more than it moves the estimate, so that alone would never tell.

References
----------
Broderick, Giordano and Meager (2020), "An automatic finite-sample robustness metric".
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.polynomial import legendre

from causaldose.core.hypothesis import Null
from causaldose.core.inquiry import Decision, Envelope, Inquiry, Target
from causaldose.core.interfaces import Estimator
from causaldose.core.members import Functions
from causaldose.core.nuisances import Nuisances, Scores
from causaldose.core.sample import Sample
from causaldose.data.index import RowLabels
from causaldose.errors import CausalDoseError, silenced_warnings, warn
from causaldose.numerics.arrays import Floats, Ints, center
from causaldose.numerics.doses import mid_ranks

# The share of a variance that one, two or three units must hold. With less, the ordinary tail of a
# cost or a count would raise the warning in a fifth of sound samples.
_LEAST_SHARES = (0.5, 0.6, 0.7)
_STANDS_OUT = 5.0  # root mean squares of the other units, which normal noise does not reach
_ALPHA = 0.05
_LEAST_CHANGE = 1.0  # in the p-value's z score, as from 0.01 to 0.11 or from 0.04 to 0.29
# A row this wild also spoils the other rows' residuals, which only a refit could undo.
_DOMINANT_SHARE = 0.8
_DEGREE = 3  # of the polynomials whose scores point to the suspects
_CENTRAL = (0.05, 0.95)  # beyond these quantiles of the dose, few rows always decide the curve


@attrs.frozen(eq=False)
class InfluentialUnits:
    """The sample's `rows` that make up a few units, and what dropping them would do."""

    rows: Ints
    consequence: str

    def warn(
        self, sample: Sample, labels: RowLabels | None, cluster: str | None, clusters: Sequence[str]
    ) -> None:
        """Warn, naming each unit by its label in `clusters`, or else by its first row."""
        units = np.unique(sample.units[self.rows])
        firsts = sorted(int(sample.rows[sample.units == unit].min()) for unit in units)
        s = "s" if len(units) > 1 else ""
        if labels is None:
            who = f"the row{s} at position{s} {', '.join(map(str, firsts))}"
        else:
            names = labels.index[np.searchsorted(np.unique(sample.rows), firsts)].tolist()
            listed = ", ".join(repr(x) if isinstance(x, str) else str(x) for x in names)
            who = f"the row{s} labelled {listed}"
        if clusters:
            listed = ", ".join(sorted(clusters[unit] for unit in units))
            who = f"the cluster{s} of {cluster!r} labelled {listed}"
        elif cluster is not None:
            who = f"the cluster{s} of {cluster!r} with {who}"
        warn(
            f"A few {'rows' if cluster is None else 'clusters'} decide the answer: without {who}, "
            f"{self.consequence}. Check for errors there. If the values are right, keep them, "
            "since dropping extremes biases the answer, and report the change."
        )


def of_estimates(
    scores: Scores, sample: Sample, allowance: Floats, freedom: Floats, level: float
) -> InfluentialUnits | None:
    """For K numbers, with the standard deviations allowed for their bias, and their t tails."""
    from scipy.special import stdtr

    def errors_and_pvalues(found: Scores) -> tuple[Floats, Floats]:
        errors = np.sqrt(np.diag(sample.dependence.covariance(found.influence)) + allowance**2)
        tails = sample.dependence.freedom(found.influence, freedom)
        return errors, 2 * stdtr(tails, -_in_errors(found.estimate, errors))

    for rows in _suspects(scores.influence, sample):
        again = without(scores, rows, sample.weights)
        (errors, before), (errors_again, after) = map(errors_and_pvalues, (scores, again))
        moves = _in_errors(again.estimate - scores.estimate, (errors + errors_again) / 2)
        for k in np.argsort(-moves):
            what = f"estimate number {k + 1}" if len(moves) > 1 else "the estimate"
            if moves[k] > 1:
                return InfluentialUnits(rows, _move(what, scores.estimate[k], again.estimate[k]))
            if change := _verdict_change(before[k], after[k], 1 - level):
                return InfluentialUnits(rows, f"the p-value of {what} {change}")
    return None


def of_test(
    inquiry: Inquiry, null: Null, found: Decision, run: Callable[[Inquiry], Decision]
) -> InfluentialUnits | None:
    """`run` gave `found` for the inquiry, and is run again without the units that stand out."""
    for rows, share, again in _reruns(inquiry, run, conditional=null == "no-effect"):
        if change := _verdict_change(found.pvalue, again.pvalue, _ALPHA):
            return InfluentialUnits(rows, f"the p-value {change}")
        if share > _DOMINANT_SHARE and found.pvalue > _ALPHA:
            return InfluentialUnits(
                rows, "the test would have under half the noise, and might reject"
            )
    return None


def of_band(
    inquiry: Inquiry, target: Target, found: Envelope, run: Callable[[Inquiry], Envelope]
) -> InfluentialUnits | None:
    """The same for a band, whose pointwise limits give its standard errors."""
    from scipy.special import ndtri

    def errors(band: Envelope) -> Floats:
        lower = band.lower if band.pointwise_lower is None else band.pointwise_lower
        upper = band.upper if band.pointwise_upper is None else band.pointwise_upper
        return np.asarray((upper - lower) / (2 * ndtri((1 + target.level) / 2)))

    low, high = np.quantile(inquiry.nuisances.sample.dose, _CENTRAL)
    for rows, share, again in _reruns(inquiry, run, conditional=False):
        moves = _in_errors(again.estimate - found.estimate, (errors(found) + errors(again)) / 2)
        moves[(target.doses < low) | (target.doses > high)] = 0
        k = moves.argmax()
        if moves[k] > 1:
            what = f"the estimate at the dose {target.doses[k]:.3g}"
            return InfluentialUnits(rows, _move(what, found.estimate[k], again.estimate[k]))
        if share > _DOMINANT_SHARE:
            return InfluentialUnits(rows, "the curve would have under half the noise")
    return None


def without(scores: Scores, rows: Ints, weights: Floats) -> Scores:
    """The scores as they would be, to first order, if these rows were dropped."""
    growth = weights.sum() / (weights.sum() - weights[rows].sum())
    move = -growth * (weights[rows] @ scores.influence[rows]) / weights.sum()
    influence = growth * (scores.influence - move)
    influence[rows] = 0
    return attrs.evolve(scores, estimate=scores.estimate + move, influence=influence)


def _suspects(influence: Floats, sample: Sample) -> list[Ints]:
    """For one unit, then two and three, the rows of the set with most of some column's variance.

    The units of a set move the estimate the same way.
    """
    units, few = sample.units, len(_LEAST_SHARES)
    shares, best = list(_LEAST_SHARES), {}
    for column in influence.T:
        parts = np.asarray(np.bincount(units, sample.weights * column), dtype=float)
        if len(parts) <= 2 * few or not parts.any():
            continue
        parts /= np.abs(parts).max()
        parts /= np.linalg.norm(parts)
        for signed in (parts, -parts):
            top = np.argpartition(-signed, few)[:few]
            top = top[np.argsort(-signed[top])]
            for k, share in enumerate(np.cumsum(signed[top] ** 2)):
                others = np.sqrt(max(1 - share, 0) / (len(parts) - k - 1))
                stands_out = signed[top[k]] > _STANDS_OUT * others
                if stands_out and share > shares[k]:
                    shares[k], best[k] = share, top[: k + 1]
    return [np.flatnonzero(np.isin(units, best[k])) for k in sorted(best)]


def _reruns(
    inquiry: Inquiry, run: Callable[[Inquiry], Any], *, conditional: bool
) -> Iterator[tuple[Ints, float, Any]]:
    """Each set of suspects by a few smooth scores, how wild it is, and the answer without it.

    How wild is its rows' share of a sum of squares. A cluster's share of the variance would not do:
    ten ordinary rows that pull together can hold most of that.
    """
    sample = inquiry.nuisances.sample
    degree = min(_DEGREE, len(inquiry.nuisances.grid.doses) - 1)
    powers = legendre.legvander(2 * mid_ranks(sample.dose, sample.weights) - 1, degree)
    basis = center(powers[:, 1:], sample.weights)
    if conditional:
        influence = inquiry.conditional_scores(basis).influence
    else:
        influence = inquiry.nuisances.influence(basis)
    for rows in _suspects(influence, sample):
        # What the method says of data that no one gave it would only confuse.
        with silenced_warnings():
            try:
                again = run(_without_rows(inquiry, rows))
            except CausalDoseError:
                continue
        squares = (sample.weights[:, None] * influence) ** 2
        yield rows, (squares[rows].sum(axis=0) / squares.sum(axis=0).clip(1e-300)).max(), again


def _without_rows(inquiry: Inquiry, rows: Ints) -> Inquiry:
    """The inquiry whose scores, of either kind, are as if these rows were dropped."""
    sample = inquiry.nuisances.sample
    dropping: Any = _EstimatorWithout(inquiry.estimator.value, sample.rows[rows])
    estimator = attrs.evolve(inquiry.estimator, value=dropping)
    revise = functools.partial(without, rows=rows, weights=sample.weights)
    return attrs.evolve(inquiry, estimator=estimator, revise_conditional=revise)


@attrs.frozen(eq=False)
class _EstimatorWithout:
    """An estimator that drops the caller's rows at these positions, also from a subgroup."""

    estimator: Estimator
    positions: Ints

    def scores(self, nuisances: Nuisances, functions: Functions) -> Scores:
        rows = np.flatnonzero(np.isin(nuisances.sample.rows, self.positions))
        return without(self.estimator.scores(nuisances, functions), rows, nuisances.sample.weights)


def _verdict_change(before: float, after: float, alpha: float) -> str | None:
    from scipy.special import ndtri

    z = ndtri(np.maximum([before, after], 1e-300) / 2)
    if (before <= alpha) == (after <= alpha) or np.ptp(z) < _LEAST_CHANGE:
        return None
    return f"would go from {before:.2g} to about {after:.2g}"


def _in_errors(values: Floats, errors: Floats) -> Floats:
    """The values' sizes in standard errors, or 0 where there is no error."""
    return np.asarray(np.abs(values) / np.where(errors > 0, errors, np.inf))


def _move(what: str, before: float, after: float) -> str:
    digits = 3 + max(int(np.log10(max(abs(before), abs(after)) / abs(after - before))), 0)
    return (
        f"{what} would move by more than a standard error, from {before:.{digits}g} to about "
        f"{after:.{digits}g}"
    )

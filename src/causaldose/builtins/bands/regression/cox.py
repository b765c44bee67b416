"""Proportional hazards for each kind of event, standardized to a risk or a restricted mean.

Tied events are handled as by Efron (1977): each is a step of its own, and the tied rows leave the
risk set evenly over those steps. Events of both kinds share the steps.
"""

from typing import NamedTuple

import numpy as np

from causaldose.builtins.bands.regression.models import TOLERANCE, Standardized, Terms
from causaldose.builtins.outcomes.time_to_event.hazards import COMPETING, EVENT, NO_EVENT
from causaldose.plugin import Floats, OptionError, Sample, chunks, mean

# Each row's curve is integrated over this many periods with equally many events. Within one the
# order of the events is ignored, which moves an estimate by under a tenth of its standard error.
_PERIODS = 16
_FARTHEST = 100  # a log hazard ratio; only a fit with no maximum gets there, and must not overflow


def proportional_hazards(terms: Terms, given: Sample, weights: Floats) -> Standardized:
    """Fit with the `given` sample's weights, and average the predictions with these.

    They differ with delayed entry, where a row also stands for those who could not enter. A
    restricted mean is given as a share of the horizon.
    """
    terms.check_rank(given.weights)
    status, event_free = _status(given)
    risk_sets = _RiskSets(given, status != NO_EVENT)
    causes = [status == x for x in (EVENT, COMPETING) if (status == x).any()]
    fits = [_cox(terms, risk_sets, happened, given.weights) for happened in causes]

    # What an event in each period adds to the outcome: 1 for a risk, or else less the time lost.
    ended, n = risk_sets.ended, len(given)
    count = min(len(ended), _PERIODS) if event_free or len(causes) > 1 else 1
    periods = np.eye(count)[np.arange(len(ended)) * count // len(ended)]
    gains = np.ones(count)
    if event_free:
        mass = periods * given.weights[ended, None]
        gains = given.outcome[ended] @ mass / mass.sum(axis=0) - event_free

    k, size = terms.spline.shape[1], len(terms.on_grid)
    baselines = np.array([fit.hazard @ periods for fit in fits])
    of_dose = np.exp([terms.on_grid @ fit.beta[:k] for fit in fits])
    of_row = np.exp([terms.covariates @ fit.beta[k:] for fit in fits])
    means, by_row = np.empty((n, size)), np.empty((len(fits), n, size))
    by_period = np.zeros((len(fits), count, size))
    for rows in chunks(n, 8 * count * size):
        relative = of_row[:, rows, None] * of_dose[:, None]
        means[rows], slopes = _expected(baselines[..., None, None] * relative[:, None], gains)
        by_row[:, rows] = slopes.sum(axis=1)
        by_period += weights[rows] @ slopes / n

    scale, influence = (given.weights / weights)[:, None], means.copy()
    for fit, baseline, of_rows, of_periods in zip(fits, baselines, by_row, by_period, strict=True):
        by_step = periods @ (of_periods / np.where(baseline > 0, baseline, 1)[:, None])
        gradient = np.vstack(
            [terms.on_grid.T * mean(of_rows, weights), terms.covariates.T * weights @ of_rows / n]
        )
        gradient -= fit.average.T * fit.hazard @ by_step  # the baseline moves with the coefficients
        of_baseline = risk_sets.martingale(fit, by_step / fit.at_risk)
        influence += scale * (fit.influence @ gradient + of_baseline)
    curve, most = event_free + mean(means, weights), given.bounds[1]
    of_spline = scale * fits[0].influence[:, :k]
    return Standardized(fits[0].beta[:k], of_spline, curve / most, influence / most)


def _status(given: Sample) -> tuple[Floats, float]:
    """What befell each row by the horizon, and the outcome of one to whom nothing did.

    For a risk, follow-up ends at the last event that counts, as nothing later can change it.
    """
    if {"time", "event"} <= given.columns.keys():
        time, status, most = given.columns["time"], given.columns["event"], given.bounds[1]
        if np.array_equal(given.outcome, np.where(status == EVENT, np.minimum(time, most), most)):
            return np.where(time <= most, status, NO_EVENT), most
        status = np.where(time <= time[given.outcome == 1].max(initial=0), status, NO_EVENT)
        if np.array_equal(given.outcome, status == EVENT):
            return status, 0.0
    raise OptionError(
        "This outcome has a model of its own, and is no risk or restricted mean of a time to "
        "event. The band 'regression' has no model for it. Use another band."
    )


class _Fit(NamedTuple):
    """One cause's model. The last three have a row for each step."""

    beta: Floats
    influence: Floats
    happened: Floats
    relative: Floats
    at_risk: Floats  # the mean relative hazard, with 0 for a row that is not at risk
    average: Floats  # of the columns, among those at risk
    hazard: Floats


class _RiskSets:
    """Sums over the rows at risk in each step, and over each row's steps. `ended` is by time."""

    def __init__(self, sample: Sample, has_ended: np.ndarray) -> None:
        from scipy.sparse import eye_array

        time, entry = sample.columns["time"], sample.columns.get("entry", np.zeros(len(sample)))
        self.ended = np.flatnonzero(has_ended)[np.argsort(time[has_ended], kind="stable")]
        times, first, ties = np.unique(time[self.ended], return_index=True, return_counts=True)
        # Slot j is the j-th time, from 1. A row is at risk after one slot and up to another.
        slots = eye_array(len(times) + 1, format="csr")
        start = np.where(entry > 0, np.searchsorted(times, entry, "right"), 0)
        stop = np.searchsorted(times, time, "right")
        self._span, self._steps = slots[stop] - slots[start], slots[stop[self.ended]]
        self._tied = slots[stop].multiply(has_ended[:, None]).tocsr()
        self._ties = np.repeat(ties, ties)[:, None]
        self._gone = (np.arange(len(self.ended)) - np.repeat(first, ties))[:, None] / self._ties

    def at_risk(self, values: Floats) -> Floats:
        """For each step, the total of the rows' values."""
        totals = np.cumsum((self._span.T @ values)[::-1], axis=0)[::-1]
        return np.asarray(self._steps @ totals - self._gone * self.ending(values) * self._ties)

    def ending(self, values: Floats) -> Floats:
        """For each step, the mean value of the rows that end at its time."""
        return np.asarray(self._steps @ (self._tied.T @ values) / self._ties)

    def accrued(self, values: Floats) -> Floats:
        """For each row, the total of its steps' values."""
        totals = self._span @ np.cumsum(self._steps.T @ values, axis=0)
        return np.asarray(totals - self._tied @ (self._steps.T @ (self._gone * values)))

    def martingale(self, fit: _Fit, values: Floats) -> Floats:
        """For each row, the steps' values at its event, less those that its hazard expects."""
        own = fit.happened * (self._tied @ (self._steps.T @ (values / self._ties)))
        return np.asarray(own - fit.relative * self.accrued(fit.hazard[:, None] * values))


def _cox(terms: Terms, risk_sets: _RiskSets, happened: Floats, weights: Floats) -> _Fit:
    """Maximize the partial likelihood."""
    from scipy.optimize import minimize

    columns, shares = terms.columns, weights / len(weights)
    events = risk_sets.ending((shares * happened)[:, None])[:, 0]
    observed = (shares * happened) @ columns

    def at(beta: Floats) -> _Fit:
        relative = np.exp((columns @ beta).clip(-_FARTHEST, _FARTHEST))[:, None]
        at_risk = risk_sets.at_risk(shares[:, None] * relative).clip(np.exp(-_FARTHEST))
        average = risk_sets.at_risk(shares[:, None] * relative * columns) / at_risk
        hazard = events / at_risk[:, 0]
        return _Fit(beta, np.empty(0), happened[:, None], relative, at_risk, average, hazard)

    def loss(beta: Floats) -> tuple[float, Floats]:
        fit = at(beta)
        value = float(events @ np.log(fit.at_risk[:, 0]) - observed @ beta)
        return value, events @ fit.average - observed

    def information(beta: Floats) -> Floats:
        fit = at(beta)
        expected = shares * (fit.relative * risk_sets.accrued(fit.hazard[:, None]))[:, 0]
        return np.asarray(columns.T * expected @ columns - fit.average.T * events @ fit.average)

    start, stop = np.zeros(columns.shape[1]), {"gtol": TOLERANCE, "maxiter": 100}
    fit = at(
        minimize(loss, start, jac=True, hess=information, method="trust-exact", options=stop).x
    )
    scores = columns * risk_sets.martingale(fit, np.ones_like(fit.at_risk))
    scores -= risk_sets.martingale(fit, fit.average)
    return fit._replace(influence=scores @ terms.inverted(information(fit.beta), shares @ scores))


def _expected(hazards: Floats, gains: Floats) -> tuple[Floats, Floats]:
    """The expected gain from the first cause, and its derivative by the log of each hazard.

    `hazards` has shape (causes, periods, rows, doses).
    """
    total = hazards.sum(axis=0)
    shares = hazards / np.maximum(total, np.finfo(float).tiny)
    before = np.exp(total - np.cumsum(total, axis=0))  # the chance of no event so far
    worth, ending = gains[:, None, None] * shares[0], before * -np.expm1(-total)
    gained = worth * ending
    expected = gained.sum(axis=0)
    later = expected - np.cumsum(gained, axis=0)
    slopes = hazards * (worth * (before - ending) - later) - shares * gained
    slopes[0] += gained
    return expected, slopes

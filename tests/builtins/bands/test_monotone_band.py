"""The monotone band, against a plain transcription and exact limits."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import causaldose as cd

UP, DOWN = "monotone('increasing')", "monotone('decreasing')"
QUICK = {"outcome_learner": "glm", "exposure_learner": "randomized", "rng": 0}
LEVEL = cd.KnownOutcome(lambda a, w: np.zeros(len(a)))


def trial(outcome, dose, **options):
    return cd.fit(outcome=outcome, exposure=dose, **QUICK | options)


def transcribed(means, errors, shares, target):
    """The limits at each of four doses, from independent normal means."""
    origin = shares if target == "centered" else 0
    statements = []  # the side, the dose, the weights on the means and the penalty
    for start, length in itertools.product(range(4), (1, 2, 3, 4)):
        inside = np.arange(start, start + length)
        if inside[-1] > 3:
            continue
        for side, peak in (1, inside[-1]), (-1, start):
            weights = np.zeros(4)
            weights[inside] = shares[inside] * (length - np.abs(inside - peak))
            p = shares[inside].sum()
            penalty = np.sqrt(2 * np.log(np.e / max(p * (1 - p), shares.min() / 2)))
            statements.append((side, peak, weights / weights.sum() - origin, penalty))
    noise = np.random.default_rng(0).normal(size=(200_000, 4)) * errors
    excess = [s * (noise @ w) / np.linalg.norm(w * errors) - p for s, _, w, p in statements]
    c = np.quantile(np.max(excess, axis=0), 0.95)
    limits = [
        (s, peak, w @ means - s * (c + p) * np.linalg.norm(w * errors))
        for s, peak, w, p in statements
    ]
    lower = [max(x for s, peak, x in limits if s == 1 and peak <= a) for a in range(4)]
    upper = [min(x for s, peak, x in limits if s == -1 and peak >= a) for a in range(4)]
    return lower, upper


@pytest.mark.parametrize("target", ["curve", "centered"])
def test_it_agrees_with_a_transcription_under_uneven_weights_and_spread(target):
    rng = np.random.default_rng(1)
    dose, weights = rng.choice(4, 20_000, p=[0.4, 0.3, 0.2, 0.1]), rng.uniform(0.5, 2, 20_000)
    y = 0.05 * (dose > 1) + (1 + dose / 2) * rng.normal(size=len(dose))
    groups = [(y[dose == k], weights[dose == k]) for k in range(4)]
    means = np.array([np.average(x, weights=w) for x, w in groups])
    errors = np.array([np.linalg.norm(w * (x - x.mean())) / w.sum() for x, w in groups])
    shares = np.bincount(dose, weights) / weights.sum()
    band = trial(y, dose, weights=weights).band(method=UP, target=target)
    assert_allclose(
        [band.lower, band.upper], transcribed(means, errors, shares, target), atol=errors.min() / 6
    )


def test_two_arms_have_about_welchs_interval():
    dose, noise = np.arange(600) % 2, np.random.default_rng(0).normal(size=600)
    y = dose + noise * (1 + dose)
    band = trial(y, dose).band(method=UP, target="contrast", reference=0)
    welch = stats.ttest_ind(y[dose == 1], y[dose == 0], equal_var=False).confidence_interval()
    assert band.lower[0] == band.estimate[0] == band.upper[0] == 0
    assert (band.lower[1], band.upper[1]) == pytest.approx(welch, abs=0.03)


@pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
@pytest.mark.parametrize("events", [0, 1, 3, 10])
def test_few_events_get_at_least_the_exact_limit(events):
    dose, y = np.arange(3000) % 3, np.zeros(3000)
    y[: 3 * events : 3], y[1:300:3], y[2:600:3] = 1, 1, 1
    exact = stats.beta.ppf(0.975, events + 1, 1000 - events)
    assert exact < trial(y, dose).band(method=UP, target="curve").upper[0] < 2.5 * exact


@pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
@pytest.mark.parametrize("method", [UP, DOWN])
def test_a_quantal_assay_that_goes_from_none_to_all_keeps_its_doubt(method):
    dose = np.arange(80) % 4
    responds = (dose > 1) == (method == UP)
    band = trial(responds, dose, outcome_learner="stack").band(method=method, target="curve")
    assert (band.upper - band.lower)[1:3].min() > stats.beta.ppf(0.95, 1, 20)


@settings(derandomize=True, max_examples=10, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([1e-9, 3.0, 1e12]))
def test_it_mirrors_and_rescales_and_ignores_the_doses_scale(seed, factor):
    dose, noise = np.random.default_rng(seed).normal(size=(2, 200))
    y, at = dose + noise, np.sort(dose)[::20]

    def band(outcome, exposure, method, at):
        fit = trial(outcome, exposure, outcome_learner=LEVEL)
        return fit.band(method=method, target="curve", at=at, n_resamples=3999)

    one, other = band(y, dose, UP, at), band(-factor * y, np.exp(dose), DOWN, np.exp(at))
    assert_allclose(-other.upper / factor, one.lower, rtol=0.03, atol=0.05)
    assert_allclose(-other.lower / factor, one.upper, rtol=0.03, atol=0.05)


def test_it_holds_on_both_sides_of_a_jump_and_is_infinite_at_the_ends():
    dose, noise = np.random.default_rng(0).normal(size=(2, 1000))
    at = np.array([dose.min(), -1e-6, 1e-6, dose.max()])
    band = trial(5 * (dose > 0) + noise, dose).band(method=UP, target="curve", at=at)
    assert ((band.lower < 5 * (at > 0)) & (5 * (at > 0) < band.upper)).all()
    assert (band.lower[0], band.upper[-1]) == (-np.inf, np.inf)
    assert np.isfinite([band.lower[1:], band.upper[:-1]]).all()
    for text in band.summary(), band.to_latex():
        assert "assumes that the curve never falls" in " ".join(text.split())


def test_data_that_go_the_other_way_are_refused_or_warned_of():
    dose, noise = np.random.default_rng(0).normal(size=(2, 1000))
    with pytest.raises(cd.EmptyBandError, match="never rises"):
        trial(dose + noise, dose).band(method=DOWN, at=[0])
    with pytest.raises(cd.EmptyBandError, match="never falls"):
        trial(np.abs(dose) + noise, dose).band(method=UP, target="contrast", reference=0)
    with pytest.warns(cd.CausalDoseWarning, match="go the other way"):
        trial(dose / 10 + noise, dose).band(method=DOWN, target="curve")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
@pytest.mark.parametrize("outcome", ["rare", "cost", "clustered"])
def test_it_covers_a_step(outcome):
    covered = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        dose, site = rng.uniform(size=1000), np.arange(1000) % 25
        mean = 0.02 + 0.04 * (dose > 0.5)
        y = {
            "rare": rng.binomial(1, mean),
            "cost": rng.exponential(mean),
            "clustered": mean + 0.1 * (rng.normal(size=25)[site] * dose + rng.normal(size=1000)),
        }[outcome]
        fit = trial(y, dose, cluster=site if outcome == "clustered" else None)
        band = fit.band(method=UP, target="curve", n_resamples=499)
        truth = 0.02 + 0.04 * (band.dose > 0.5)
        covered += ((band.lower <= truth) & (truth <= band.upper)).all()
    assert covered >= 91

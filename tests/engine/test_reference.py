"""Agreement with the authors' R script and with Westling's ctsCausal, on given nuisances."""

import numpy as np
import pytest
from support import transcription as paper
from support.known import known_fit, reference, true_density, wrong_outcome

SOBOLEV = [
    ("flat", 160, 0.1772106662, 0.184),
    ("flat", 1600, 0.2000139871, 0.183),
    ("flat", 16000, 0.2347255726, 0.212),
    ("cubic", 160, 0.6239178745, 0.609),
    ("cubic", 1600, 0.6554321653, 0.633),
    ("cubic", 16000, 0.6784813898, 0.648),
]
INDICATOR = [
    (1, 0.0453109118, 0.054, 0.1642581994),
    (2, 0.0535603383, 0.051, 0.1911628637),
    ("inf", 0.1094655100, 0.034, 0.3024174438),
]


def script_class(a, kappa):
    low, high = float(a.min()), float(a.min() + (len(a) + 1) / len(a) * np.ptp(a))
    return f"sobolev(kappa={kappa}, n_basis=20, polynomial=1, support=({low!r}, {high!r}))"


def monte_carlo_error(p, *n_draws):
    """Three standard errors of the difference between two bootstrap p-values."""
    return 3 * np.sqrt(p * (1 - p) * sum(1 / m for m in n_draws))


@pytest.mark.parametrize(("name", "kappa", "one_step", "tml"), SOBOLEV)
def test_sobolev_statistics_match_the_authors_script(name, kappa, one_step, tml):
    y, a, w = reference(name)
    fit, options = known_fit(y, a, w), {"function_class": script_class(a, kappa), "n_resamples": 1}
    assert fit.test(**options).statistic == pytest.approx(one_step, abs=1e-8)
    assert fit.test(**options, estimator="tmle(path='paper')").statistic == pytest.approx(
        tml, abs=0.003
    )


def test_sobolev_pvalue_matches_the_authors_script():
    y, a, w = reference("flat")
    test = known_fit(y, a, w).test(function_class=script_class(a, 1600), n_resamples=20_000)
    assert test.pvalue == pytest.approx(0.121, abs=monte_carlo_error(0.121, 5_000, 20_000))


@pytest.mark.parametrize(("norm", "flat", "pvalue", "cubic"), INDICATOR)
def test_indicator_tests_match_ctscausal(norm, flat, pvalue, cubic):
    spec = f"indicator(norm={norm!r}, n_thresholds=None)"
    test = known_fit(*reference("flat")).test(function_class=spec, n_resamples=20_000)
    assert test.statistic == pytest.approx(flat, abs=1e-8)
    assert test.pvalue == pytest.approx(pvalue, abs=monte_carlo_error(pvalue, 20_000, 20_000))
    test = known_fit(*reference("cubic")).test(function_class=spec, n_resamples=1)
    assert test.statistic == pytest.approx(cubic, abs=1e-8)


def test_the_whole_test_matches_one_solve_a_draw():
    y, a, w = reference("flat")
    statistic, pvalue = paper.plain_test(
        y, a, w, wrong_outcome, true_density, kappa=1600, n_draws=1500, rng=np.random.default_rng(0)
    )
    test = known_fit(y, a, w).test(function_class="sobolev(kappa=1600, polynomial=1)")
    assert test.statistic == pytest.approx(statistic, abs=1e-8)
    assert test.pvalue == pytest.approx(pvalue, abs=monte_carlo_error(pvalue, 1500, 9999))

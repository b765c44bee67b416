import cvxpy
import numpy as np
import pytest
from causaldose_shapes import Concave, Convex, GaussianKernel, Matern
from scipy.special import gamma, kv

import causaldose as cd
from causaldose.plugin import Design
from causaldose.testing import conformance_tests

NAMES = ["convex", "concave", "gaussian-kernel", "matern"]

test_conformance = conformance_tests(
    "function-class", *NAMES, "matern(nu=0.5, kappa=30, scale='quantile')"
)


def design_on(dose):
    n = len(dose)
    return Design(
        dose=dose,
        weights=np.ones(n),
        units=np.arange(n),
        pseudo_outcome=np.zeros(n),
        null_curve=np.zeros(n),
        linear_null=False,
        rng=np.random.default_rng(0),
    )


def supremum(function_class, dose, response):
    space = function_class.prepare(design_on(dose))
    score = (response - response.mean()) @ space.basis / len(dose)
    return score @ space.maximizer(score)


def best(response, values, *constraints):
    """The same supremum by a general solver, over a function's values at the doses."""
    n = len(response)
    variance = cvxpy.sum_squares(values - cvxpy.sum(values) / n) / n
    goal = cvxpy.Maximize((response - response.mean()) @ values / n)
    return cvxpy.Problem(goal, [variance <= 1, *constraints]).solve(solver="CLARABEL")


@pytest.mark.parametrize(("shape", "sign"), [(Convex, 1), (Concave, -1)])
@pytest.mark.parametrize("n", [2, 3, 12])
def test_the_cone_is_that_of_ordered_slopes(shape, sign, n):
    rng = np.random.default_rng(n)
    dose, response = np.sort(rng.random(n)), rng.standard_normal(n)
    values = cvxpy.Variable(n)
    bends = [sign * cvxpy.diff(cvxpy.diff(values) / np.diff(dose)) >= 0] if n > 2 else []
    expected = best(response, values, *bends)
    assert supremum(shape(n_knots=n), dose, response) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kernel", [GaussianKernel, Matern])
def test_the_ball_is_that_of_the_gram_matrix(kernel):
    dose, response = np.linspace(0, 1, 8), np.random.default_rng(0).standard_normal(8)
    function_class = kernel(kappa=6, n_knots=8)
    gram = function_class.correlation(np.abs(np.subtract.outer(dose, dose)) / 0.25)
    amounts = cvxpy.Variable(8)
    expected = best(response, gram @ amounts, cvxpy.quad_form(amounts, gram) <= 6)
    assert supremum(function_class, dose, response) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_equals_its_bessel_form(nu):
    distance = np.linspace(0.1, 3, 10)
    x = np.sqrt(2 * nu) * distance
    expected = 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)
    np.testing.assert_allclose(Matern(nu=nu).correlation(distance), expected)


@pytest.fixture(scope="module")
def valley():
    rng = np.random.default_rng(0)
    dose, covariate = rng.uniform(-1, 1, (2, 500))
    outcome = 2 * dose**2 + covariate + 0.5 * rng.standard_normal(500)
    learners = {"outcome_learner": "spline", "exposure_learner": "normal"}
    fit = cd.fit(outcome=outcome, exposure=dose, covariates=covariate[:, None], **learners, rng=0)
    return fit, np.mean(2 * dose**2)


@pytest.mark.parametrize("estimator", ["one-step", "tmle"])
@pytest.mark.parametrize("name", NAMES)
def test_only_the_concave_class_misses_a_valley(valley, name, estimator):
    test = valley[0].test(function_class=name, estimator=estimator, null="linear")
    assert test.pvalue > 0.5 if name == "concave" else test.pvalue < 0.01


@pytest.mark.parametrize("name", NAMES)
def test_the_band_holds_the_curve_and_excludes_a_flat_one(valley, name):
    fit, level = valley
    band = fit.band(function_class=name, at=[-0.9, 0.0, 0.9])
    truth = 2 * band.dose**2 - level
    assert np.all((band.lower <= truth) & (truth <= band.upper))
    assert band.upper[1] < 0

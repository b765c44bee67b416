"""The benchmarks' shares, against least squares, where a covariate's share is a formula."""

import attrs
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit
from support.tables import quick_fit

TARGETS = {"slope": {}, "contrast": {"contrast": (-1, 1)}, "shift": {"estimand": "shift(add=0.5)"}}
COVARIATES = ["strong", "weak", "idle"]


def drawn(kind, seed, n=2_000):
    rng = np.random.default_rng(seed)
    w = rng.normal(size=(n, 3))
    a = w @ [0.3, 0.15, 0] + rng.normal(size=n)
    signal = w @ [0.3, 0.15, 0] + 0.3 * a
    y = rng.binomial(1, expit(2 * signal)) if kind == "binary" else rng.normal(signal)
    weight = rng.lognormal(0, 0.5, n) if kind == "weighted" else np.ones(n)
    return pd.DataFrame(w, columns=COVARIATES).assign(y=y, a=a, weight=weight)


def linear_share(data, column, controls, name):
    """R^2 / (1 - R^2), for the partial R^2 of `name` with the column."""

    def left(names):
        root = np.sqrt(data.weight.to_numpy())
        design = data[names].assign(one=1).to_numpy() * root[:, None]
        return np.linalg.lstsq(design, data[column] * root)[1][0]

    return left([x for x in controls if x != name]) / left(controls) - 1


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
@pytest.mark.parametrize("kind", ["normal", "binary", "weighted"])
@pytest.mark.parametrize("target", TARGETS)
def test_shares_are_near_the_linear_ones_and_an_idle_covariates_are_small(target, kind, seed):
    data = drawn(kind, seed)
    weights = "weight" if kind == "weighted" else None
    fit = quick_fit(data, outcome="y", exposure="a", covariates=COVARIATES, weights=weights)
    found = fit.sensitivity(**TARGETS[target]).to_frame().set_index("covariate")
    for name in ("strong", "weak"):
        outcome = linear_share(data, "y", ["a", *COVARIATES], name)
        assert 0.6 < found.outcome_share[name] / outcome < 1.6
        # A contrast's weights vary with the covariate more than the slope's, by the doses' squares.
        assert 0.6 < found.dose_share[name] / linear_share(data, "a", COVARIATES, name) < 3
    assert found.outcome_share["idle"] < 0.01
    assert found.dose_share["idle"] < 0.02


@pytest.mark.parametrize(("apart", "named"), [(0.1, {"a", "b"}), (0.001, {"b"})])
def test_the_plot_names_each_benchmark_that_has_room(apart, named):
    fit = quick_fit(drawn("normal", 0, 400), outcome="y", exposure="a", covariates=COVARIATES)
    found = fit.sensitivity(benchmarks=["weak"])
    marks = tuple(
        attrs.evolve(found.benchmarks[0], covariate=name, dose_share=share, outcome_share=0.001)
        for name, share in (("a", 0.01), ("b", 0.01 + apart))
    )
    ax = attrs.evolve(found, benchmarks=marks).plot(Figure().add_subplot())
    assert {text.get_text() for text in ax.texts} & {"a", "b"} == named


@pytest.mark.parametrize("target", TARGETS)
def test_noise_never_takes_a_weak_confounders_bounds_onto_the_estimate(target):
    for seed in range(5):
        fit = quick_fit(
            drawn("binary", seed, 400), outcome="y", exposure="a", covariates=COVARIATES
        )
        (like,) = fit.sensitivity(**TARGETS[target], benchmarks=["weak"]).benchmarks
        assert min(like.outcome_share, like.dose_share) > 0

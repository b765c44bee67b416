"""Bootstraps and folds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from causaldose.builtin.bootstraps import Gaussian, Mammen, Rademacher
from causaldose.builtin.folds import KFold
from causaldose.plugin import Sample


@pytest.mark.parametrize("bootstrap", [Gaussian(), Rademacher(), Mammen()], ids=repr)
def test_draws_have_the_covariance_of_the_mean_even_if_it_is_singular(bootstrap):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2, 75))
    influence, sizes = np.column_stack([x, x + y, y, 0 * x]), np.array([1e-9, 1, 1e9, 1])
    influence -= influence.mean(axis=0)
    draws = bootstrap.draw(influence * sizes, 40_000, rng) / sizes
    assert_allclose(75 * draws.T @ draws / 40_000, influence.T @ influence / 75, atol=0.05)
    assert_allclose(draws[:, 1], draws[:, 0] + draws[:, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("bootstrap", "third", "fourth"), [(Gaussian(), 0, 3), (Rademacher(), 0, 1), (Mammen(), 1, 2)]
)
def test_multipliers_have_their_moments(bootstrap, third, fourth):
    multipliers = 11 * bootstrap.draw(np.eye(11), 40_000, np.random.default_rng(0))
    moments = [np.mean(multipliers**power) for power in (1, 2, 3, 4)]
    assert_allclose(moments, [0, 1, third, fourth], atol=0.05)


@given(
    st.integers(0, 10**6), st.integers(20, 90), st.integers(2, 9), st.none() | st.integers(2, 15)
)
def test_folds_partition_the_units_evenly(seed, n, n_folds, n_clusters):
    rng = np.random.default_rng(seed)
    clusters = n_clusters and np.append(range(n_clusters), rng.integers(2, size=n - n_clusters))
    sample = Sample(
        outcome=np.zeros(n),
        dose=rng.integers(9, size=n),
        covariates=np.ones((n, 0)),
        clusters=clusters,
    )
    splits, units = KFold(n_folds).split(sample, rng), sample.units
    assert len(splits) == min(n_folds, n_clusters or n)
    assert sorted(np.concatenate([held for _, held in splits])) == list(range(n))
    assert np.ptp([len(set(units[held])) for _, held in splits]) <= 1
    for train, held in splits:
        assert len(train) + len(held) == n
        assert not set(units[train]) & set(units[held])


def test_folds_share_out_the_doses_and_rare_events():
    rng = np.random.default_rng(0)
    events = rng.permutation(100) < 5
    sample = Sample(
        outcome=events, dose=np.arange(100), covariates=np.ones((100, 0)), family="binomial"
    )
    for _, held in KFold(5).split(sample, rng):
        assert events[held].sum() == 1
        assert np.diff([-1, *held, 100]).max() < 15

"""`Estimate.influence` gives back the standard error, by the textbook's formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.tables import quick_fit, table

import causaldose as cd
from causaldose.plugin import Quantities

pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")


class Means:
    """The means of the outcome and the dose, whose influence values are known."""

    def estimate(self, regressions):
        sample = regressions.sample
        values = np.column_stack([sample.outcome, sample.dose])
        means = np.average(values, axis=0, weights=sample.weights)
        return Quantities(estimate=means, influence=values - means)


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    return table().assign(weight=rng.uniform(1, 5, 200), site=rng.integers(30, size=200))


def by_hand(rows, weights):
    values, weights = rows[["y", "a"]].to_numpy(), np.asarray(weights, dtype=float)
    return (values - np.average(values, 0, weights)) * (weights / weights.mean())[:, None]


def clustered_error(values, clusters):
    totals = pd.DataFrame(values).groupby(np.asarray(clusters)).sum()
    return np.sqrt((totals**2).sum() * len(totals) / (len(totals) - 1)) / len(values)


def test_they_are_in_the_order_of_the_rows_analyzed(data):
    data = data.assign(y=100 * data.y.mask(data.index % 9 == 0)).sample(frac=1, random_state=0)
    fit = quick_fit(data, weights="weight", missing="drop")
    kept = data.loc[fit.rows().index]
    assert_allclose(fit.estimate(Means()).influence, by_hand(kept, kept.weight))


@pytest.mark.parametrize("estimand", ["slope", Means()])
def test_they_give_the_standard_error_with_weights_and_clusters(data, estimand):
    found = quick_fit(data, weights="weight", cluster="site").estimate(estimand)
    assert found.influence.shape == (200, *np.shape(found.estimate))
    assert_allclose(clustered_error(found.influence, data.site), found.std_error)


def test_a_row_is_repeated_as_its_frequency_weight_says(data):
    data["count"] = data.site % 3
    people = data.loc[data.index.repeat(data["count"])]
    found = quick_fit(data, frequency_weights="count").estimate(Means())
    assert_allclose(found.influence, by_hand(people, np.ones(len(people))))


def test_subgroups_have_their_own_rows_and_together_all(data):
    data["w2"] = 1 * (data.w2 > 0)
    found = quick_fit(data, weights="weight", cluster="site").estimate(Means(), by="w2")
    own = data[data.w2 == 1]
    assert_allclose(found[1].influence, by_hand(own, own.weight))
    assert_allclose(clustered_error(found.influence, data.site), found.std_error)


def test_with_imputations_they_give_rubins_variance(data):
    rng = np.random.default_rng(2)
    sets = [data.assign(y=data.y + rng.normal(size=200), m=m) for m in (1, 2, 3)]
    fit = quick_fit(pd.concat(sets), imputation="m", weights="weight", cluster="site")
    found = fit.estimate("slope")
    assert found.influence.shape == (3, 200)
    within = np.mean([clustered_error(x - x.mean(), data.site) ** 2 for x in found.influence])
    between = found.influence.mean(axis=1).var(ddof=1)
    assert_allclose(within + (1 + 1 / 3) * between, found.std_error**2)


def test_no_file_holds_them(tmp_path):
    analysis = quick_fit().analyze(estimands=["shift(add=1)"], n_resamples=199)
    (shift,) = analysis.estimates
    assert 0 < shift.influence.std() / np.sqrt(200) <= shift.std_error
    assert "influence" not in shift.to_dict()
    analysis.save(tmp_path / "a.json")
    assert cd.load_result(tmp_path / "a.json").estimates[0].influence is None

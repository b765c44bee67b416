"""Every count is of people, and a crude risk is the product-limit estimate."""

import re

import numpy as np
import pandas as pd
import pytest
from support.tables import flowing, quick_fit, table

import causaldose as cd
from causaldose.api import outline
from causaldose.numerics.survival import aalen_johansen

FEW = {"n_resamples": 199}
pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")


@pytest.fixture
def people():
    data = table(300)
    signs = {name: 1 * (data[name] > 0) for name in ("y", "w1", "w2")}
    return data.assign(a=data.a.round().clip(-2, 2), **signs)


@pytest.mark.parametrize("options", [{}, {"exposure_range": (-1, 2)}])
def test_cells_give_the_counts_of_the_people_in_them(people, options, tmp_path):
    counts = people.value_counts()
    every = pd.MultiIndex.from_product(counts.index.levels).union(counts.index)
    cells = counts.reindex(every, fill_value=0).reset_index()
    cells = pd.concat([cells.assign(count=0)] * 9 + [cells], ignore_index=True)
    fit = quick_fit(cells, frequency_weights="count", **options)
    data, expected = fit.provenance.data, quick_fit(people, **options).provenance.data
    assert (data.n_input, data.n, data.exclusions) == (300, expected.n, expected.exclusions)
    assert fit.by_dose(**FEW).events.sum() == fit.rows().outcome @ cells["count"][fit.rows().index]
    fit.save(tmp_path / "a.fit")  # the table has more rows than there are people
    assert cd.load_fit(tmp_path / "a.fit").rows().equals(fit.rows())


def test_counts_are_means_over_the_imputations(people):
    rng = np.random.default_rng(0)
    sets = [
        people.assign(
            y=people.y.mask(people.index < 90, 1 * (rng.random(300) < chance)),
            a=people.a.mask(people.index > 280, rng.choice([-1.0, 0.0, 1.0], 300)),
            m=m,
        )
        for m, chance in enumerate([0.2, 0.5, 0.9], 1)
    ]
    long = pd.concat(sets, ignore_index=True)
    analysis = quick_fit(long, imputation="m").analyze(by_dose=True, **FEW)
    expected = long.groupby("a").y.agg(["size", "sum"]) / 3
    np.testing.assert_allclose(analysis.by_dose()[["n", "events"]], expected)
    told = re.search(r"There were (\S+) events, on average over the imp", analysis.methods())
    assert float(told[1]) == round(long.y.sum() / 3, 1)


def test_imputed_covariates_leave_the_counts_whole(people):
    data = people.assign(w1=table(300).w1.mask(people.index < 9))
    analysis = quick_fit(data, missing="adjust").analyze(by_dose=True, **FEW)
    assert analysis.by_dose().n.tolist() == people.groupby("a").size().tolist()
    assert analysis.by_dose().n.dtype.kind == "i"
    assert f"There were {people.y.sum()} events." in analysis.methods()


def test_the_share_lost_from_a_subset_is_of_the_subset():
    data = table(400)
    data = data.assign(adult=data.index < 200, y=data.y.mask(data.index < 50))
    analysis = quick_fit(data, subset="adult", missing="drop").analyze(**FEW)
    assert outline.worries(analysis)[0].startswith("25% of the rows were left out")


def test_a_subgroup_says_which_counts_are_not_its_own():
    data = table(300).assign(person=lambda x: x.index // 5, w2=lambda x: x.person % 2)
    fit = quick_fit(data, strata="w2", cluster="person")
    text = flowing(fit.estimate("slope", by="w2")[1].summary())
    assert all(x in text for x in ("150 of 300", "30 clusters", "strata are for all subgroups"))


def test_a_missing_outcome_is_not_worded_as_its_absence(people):
    data = people.assign(y=people.y.mask(people.index < 7)).rename(columns={"y": "diabetes"})
    text = flowing(quick_fit(data, missing="adjust").average_slope().summary())
    assert "7 observations with diabetes missing" in text


def test_the_product_limit_of_the_textbook():
    """The 6-MP arm of the leukemia trial, whose survival at 23 weeks is 0.448."""
    time = np.array([6, 6, 6, 7, 10, 13, 16, 22, 23, 6, 9, 10, 11, 17, 19, 20, 25, 32, 32, 34, 35])
    chances = aalen_johansen(time, np.arange(21) < 9, np.zeros(21), np.ones(21))
    by_hand = 18 / 21 * 16 / 17 * 14 / 15 * 11 / 12 * 10 / 11 * 6 / 7 * 5 / 6
    assert 1 - chances.sum() == pytest.approx(by_hand)


def step_by_step(rows, horizon):
    """The risk of cause 1, and the area under the chance of no event."""
    free, risk, area, before = 1.0, 0.0, 0.0, 0.0
    for time in sorted(set(rows.time[rows.time <= horizon])):
        at_risk = rows.weight[(rows.time >= time) & (rows.entry < time)].sum()
        now = rows[rows.time == time]
        area, before = area + free * (time - before), time
        risk += free * now.weight[now.event == 1].sum() / at_risk
        free *= 1 - now.weight[now.event > 0].sum() / at_risk
    return {"risk": risk, "restricted-mean": area + free * (horizon - before)}


@pytest.mark.parametrize(
    ("measure", "competing", "late"),
    [("risk", 0, 0), ("risk", 0.3, 0.4), ("restricted-mean", 0, 0.4)],
)
def test_the_crude_value_of_a_time_to_event_is_the_product_limit(measure, competing, late):
    rng, data = np.random.default_rng(0), table(400)
    death, loss = rng.exponential(15 * np.exp(-data.a - data.w1)), rng.uniform(0, 8, 400)
    data = data.assign(
        time=np.ceil(4 * np.minimum(death, loss)) / 4,  # with ties
        event=(death < loss) * (1 + (rng.random(400) < competing)),
        entry=(rng.random(400) < late) * rng.integers(0, 8, 400) / 4,
        weight=rng.uniform(1, 3, 400),
    ).query("entry < time")
    more = {"cause": 1} if competing else {}
    outcome = cd.TimeToEvent(horizon=5, measure=measure, entry="entry", **more)
    groups = quick_fit(data, outcome=outcome, weights="weight").by_dose(**FEW)
    for group in groups.itertuples():
        expected = step_by_step(data[data.a.between(group.low, group.high)], 5)[measure]
        assert group.crude == pytest.approx(expected)

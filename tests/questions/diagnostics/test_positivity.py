"""The warning of poor overlap: hard limits, and advice that works when it is followed."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support.tables import quick_fit, table

import causaldose as cd
from causaldose.plugin import resolve

LEARNED = {"exposure_learner": "location-scale('spline')", "folds": 5}


def said(data, **options):
    with warnings.catch_warnings(action="ignore"):
        found = [x for x in quick_fit(data, **options).warnings if x.startswith("Poor overlap")]
    return found[0] if found else ""


def offered(message):
    return tuple(map(float, re.search(r"exposure_range=\((.+?), (.+?)\)", message).groups()))


def predictable(strength):
    data = table(1_000)
    return data.assign(a=data.a + strength * data.w1)


def limited(n=1_000):
    """No one over 70 gets more than 3."""
    rng = np.random.default_rng(0)
    age, other = rng.uniform(0, 100, (2, n)).round()
    dose = np.minimum(rng.gamma(3, size=n), np.where(age > 70, 3, np.inf))
    return pd.DataFrame({"y": rng.normal(size=n), "a": dose, "age": age, "other": other})


@pytest.mark.parametrize(
    "data",
    [
        predictable(1.2),
        predictable(2.5),
        predictable(1.2).eval("a = 1990 + a / 1000"),
        predictable(1.2).eval("a = exp(a) * 1e9"),
        limited(),
    ],
    ids=["mild", "strong", "far from zero", "skewed and huge", "hard limit"],
)
def test_the_offered_range_clears_the_warning(data):
    message = said(data, **LEARNED)
    low, high = offered(message)
    assert f"--exposure-range={low:.12g},{high:.12g}" in message
    assert f"the {data.a.between(low, high).mean():.0%} of rows" in message
    assert not said(data, exposure_range=(low, high), **LEARNED)


def test_worse_overlap_keeps_fewer_rows():
    mild, strong = (x.a.between(*offered(said(x))).mean() for x in map(predictable, (1.2, 2.5)))
    assert 0.25 <= strong < 0.5 < mild


def test_no_range_is_offered_where_none_helps():
    message = said(predictable(20))
    assert "No exposure_range" in message
    assert all(other in message for other in ("shift(add=", "null='no-effect'", "additive()"))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("strays", [0, 2])
def test_a_hard_limit_is_named(sign, strays):
    data = limited()
    data.loc[data.index[data.age > 70][:strays], "a"] = 6
    message = said(data.assign(a=sign * data.a, age=sign * data.age), **LEARNED)
    side = "above" if sign > 0 else "at most"
    found = re.search(f"'age' is {side} (.+?), hardly any have 'a' {side} (.+?)\\. The", message)
    assert sign * float(found[1]) == pytest.approx(70, abs=6)
    assert sign * float(found[2]) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("name", ["changing-spread", "changing-modes", "zero-mass", "clustered"])
def test_a_smooth_dependence_is_no_hard_limit(name):
    drawn = resolve("scenario", name).value.draw(2_000, np.random.default_rng(0))
    data = {"outcome": drawn.outcome, "exposure": drawn.dose, "covariates": drawn.covariates}
    with warnings.catch_warnings(action="error", category=cd.OverlapWarning):
        cd.fit(**data, cluster=drawn.clusters, outcome_learner="glm", repeats=1, rng=0)


def test_no_one_in_nhefs_cuts_more_than_they_smoked():
    people = pytest.importorskip("causaldata").nhefs_complete.load_pandas().data
    data = people.query("smokeintensity <= 25")[
        ["wt82_71", "smkintensity82_71", "smokeintensity", "age"]
    ]
    message = said(data, **LEARNED)
    assert re.search("impossible for some people.*'smokeintensity' is at most", message)
    assert not said(data, exposure_range=offered(message), **LEARNED)


def test_a_count_warns_if_those_who_hold_its_total_seldom_get_some_doses():
    rng = np.random.default_rng(0)
    size, noise = rng.normal(size=(2, 2_000))
    counts = pd.DataFrame(
        {"y": rng.poisson(np.exp(1.5 * size)), "a": 0.7 * size + noise, "w": size}
    )
    options = {"outcome_learner": "glm(link='log')", **LEARNED}
    assert not said(counts.assign(y=rng.poisson(3, 2_000)), **options)
    message = said(counts, **options)
    # Each person's share of the total, and the ratio of two normal densities, are both known.
    doses, spread = counts.a.to_numpy()[::10, None], np.hypot(0.7, 1)
    ratio = np.exp(((doses - 0.7 * size) ** 2 - (doses / spread) ** 2) / 2) / spread
    expected = np.average(ratio > 10, axis=1, weights=np.exp(1.5 * size)).mean()
    found = re.search(r"(\d+)% of the total of 'y'", message)
    assert int(found[1]) / 100 == pytest.approx(expected, abs=0.04)
    assert not said(counts, exposure_range=offered(message), **options)

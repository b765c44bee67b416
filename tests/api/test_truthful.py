"""Results say what was done: the steps that ran, and the method behind each number."""

import html
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy.stats import pearsonr

import causaldose as cd
from causaldose.plugin import Decision

N = 240
ROW = np.arange(N)
W, CHANCE, NOISE = np.random.default_rng(0).normal(size=(3, N))
DOSE = 0.5 * W + CHANCE
TABLE = pd.DataFrame({"w": W, "a": DOSE, "y": W + 0.5 * DOSE + NOISE})
QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "folds": 2, "rng": 0}


def fit(table=TABLE, **options):
    return cd.fit(table, **{"outcome": "y", "exposure": "a", "covariates": ["w"]} | QUICK | options)


def boosted(objective):
    return f"lightgbm(params={{'objective': {objective!r}}})"


@pytest.mark.parametrize("dose", [DOSE, 1.0 * (DOSE > 0)], ids=["any dose", "two doses"])
def test_an_objective_reaches_only_the_outcomes_model(dose):
    table = TABLE.assign(a=dose, y=TABLE.y > 0)
    plain, told = (fit(table, outcome_learner=x) for x in ("lightgbm", boosted("binary")))
    assert told.average_slope().estimate == pytest.approx(plain.average_slope().estimate)


@pytest.mark.parametrize("objective", ["tweedie", "gamma", "poisson"])
def test_an_objective_with_a_log_link_fits_a_positive_outcome(objective):
    table = TABLE.assign(y=1_000 * (8 + TABLE.y))
    slope = fit(table, outcome_learner=boosted(objective)).average_slope()
    assert slope.estimate == pytest.approx(1_000 * fit().average_slope().estimate, abs=70)


@pytest.mark.parametrize(
    ("objective", "message"),
    [("gamma", "needs positive"), ("binary", "needs only 0 and 1"), ("multiclass", "no mean")],
)
def test_an_objective_that_does_not_suit_the_outcome_is_refused(objective, message):
    with pytest.raises(cd.OptionError, match=message):
        fit(outcome_learner=boosted(objective))


@pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
def test_the_slope_gets_the_second_order_step_only_as_it_was_asked_for(tmp_path):
    table = TABLE.assign(a=DOSE + W**2, y=TABLE.y + 1.5 * W**2)  # which a linear model misses
    steps = [[], ["truncate"], ["truncate", "second-order"]]
    fits = [fit(table, adjustments=x) for x in steps]
    none, truncated, mended = (x.average_slope().estimate for x in fits)
    assert none == truncated > 0.9
    assert mended == pytest.approx(0.5, abs=0.15)
    fits[-1].save(tmp_path / "a.fit")
    assert cd.load_fit(tmp_path / "a.fit").average_slope().estimate == mended


def test_a_contrasts_sensitivity_names_the_spline_that_it_rests_on():
    found, asked = fit(), {"target": "contrast", "reference": 0, "at": [0.5], "n_resamples": 199}
    bias = found.analyze(
        band_method="inversion", sensitivity=True, contrast=(0, 0.5), benchmarks=[], **asked
    ).sensitivity
    assert bias.estimate == pytest.approx(found.band(**asked).estimate[0])
    assert bias.provenance.settings["contrast_method"] == "spline"
    assert "rests on the default spline" in " ".join(bias.summary().split())


class Correlation:
    """Pearson's test, which ignores the covariates.

    More for its author.
    """

    nulls, uses = frozenset({"no-effect"}), frozenset()

    def test(self, inquiry, null):
        found = pearsonr(inquiry.nuisances.sample.dose, inquiry.nuisances.sample.outcome)
        return Decision(statistic=abs(found.statistic), pvalue=found.pvalue)


def test_a_plugins_test_is_told_in_its_own_words(tmp_path):
    found = fit()
    found.analyze(null="no-effect", method=Correlation(), n_resamples=99).save(tmp_path / "a.json")
    cd.load_result(tmp_path / "a.json").report(tmp_path / "a.html")
    page = html.unescape((tmp_path / "a.html").read_text(encoding="utf-8"))
    for shown in (found.test(null="no-effect", method=Correlation()).summary(), page):
        text = " ".join(shown.split())
        assert "Pearson's test, which ignores the covariates." in text
        assert "its author" not in text
        assert "test compares rows" not in text
        assert "compare only rows" not in text
    assert "test compares rows" in found.test(null="no-effect", n_resamples=99).summary()


@pytest.mark.parametrize("more", [{}, {"by": "w"}])
def test_parallel_curves_cannot_be_calibrated(more):
    with pytest.raises(cd.OptionError, match="cannot be calibrated") as caught:
        fit().calibrate(null="parallel", **more)
    assert "--by" not in str(caught.value)


def test_a_damaged_file_that_will_not_be_overwritten_says_so(tmp_path):
    (path := tmp_path / "a.fit").write_bytes(b"PK" + bytes(99))
    with pytest.raises(cd.DataError, match=r"Save the fit again\. Move this file away first"):
        cd.load_fit(path)


DAYS = pd.Series(pd.to_datetime(["2020-01-01", "2020-07-01"] * (N // 2)))


@pytest.mark.parametrize(
    "days",
    [DAYS, DAYS.dt.date, DAYS.astype(str), DAYS.astype("category")],
    ids=["datetime", "date", "text", "category"],
)
def test_subgroups_by_a_date_are_named_for_it(days):
    bands = fit(TABLE.assign(day=days), covariates=["w", "day"]).band(by="day", n_resamples=99)
    assert list(bands) == ["2020-01-01", "2020-07-01"]
    assert "2020-07-01 (120 observations)" in bands.summary()
    for key in (date(2020, 7, 1), DAYS[1], DAYS.to_numpy()[1], 18_444):
        np.testing.assert_array_equal(bands[key].estimate, bands["2020-07-01"].estimate)

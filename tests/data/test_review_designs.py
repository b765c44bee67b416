"""Covariates that restate another column, designs that were not declared, and ordinary designs."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support.prepared import prepare

import causaldose as cd

pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")

ROLES = {"outcome": "y", "exposure": "dose", "covariates": ["w"]}
QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "repeats": 1, "rng": 0}
SURVIVAL = cd.TimeToEvent(horizon=1)


def said(table, about, **options):
    return " ".join(x for x in prepare(table, **ROLES | options)[1].warnings if about in x)


def cohort(n=400):
    rng = np.random.default_rng(0)
    w, own, noise = rng.normal(size=(3, n))
    table = pd.DataFrame({"w": w, "dose": np.exp(w / 2 + own), "y": w + own + noise})
    return table.assign(time=rng.exponential(2, n), event=rng.integers(2, size=n))


def restated(table, extra, **options):
    return said(table.assign(extra=extra), "restated", covariates=["w", "extra"], **options)


@pytest.mark.parametrize(("source", "role"), [("dose", "exposure"), ("y", "outcome")])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x > x.quantile(0.97),
        lambda x: pd.qcut(x, 4, labels=list("cadb")),
        lambda x: pd.qcut(x, 20, labels=list("qwertyuiopasdfghjklz")),  # becomes a fixed effect
        lambda x: pd.qcut(x, 4, labels=False) == 1,
        lambda x: np.log(x + 10).round(2),
        lambda x: (x - x.mean()) ** 2,
        lambda x: (-x).mask(x.index % 9 == 0),
    ],
)
def test_a_function_of_the_dose_or_the_outcome_is_named(change, source, role):
    table = cohort()
    note = restated(table, change(table[source]), missing="drop")
    assert note.startswith(f"The {role} '{source}'")
    assert "by 'extra'" in note


@pytest.mark.parametrize("missing", ["drop", "adjust"])
def test_a_dose_that_was_rounded_after_it_was_cut_is_still_restated(missing):
    table = cohort()
    bands = pd.cut(table.dose, [0, 0.5, 1, 2, np.inf]).astype(str).mask(table.index % 9 == 0)
    assert restated(table.assign(dose=table.dose.round(2)), bands, missing=missing)


def test_a_rare_flag_is_found_in_a_large_table():
    table = cohort(20_000)
    assert restated(table, table.dose.rank() > 19_992)


def test_the_measurement_that_the_outcome_was_cut_from_is_named():
    table = cohort()
    assert restated(table.assign(y=table.y > 1), table.y)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: np.where(x.event, "dead", "alive"),
        lambda x: np.where(x.event, np.where(x.w > 0, "heart", "cancer"), "does not apply"),
        lambda x: 1 - x.event,
        lambda x: (365.25 * x.time).round(),
        lambda x: x.time > 3,
    ],
)
def test_a_part_of_a_censored_outcome_is_named(change):
    table = cohort()
    assert restated(table, change(table), outcome=SURVIVAL)


def test_the_age_at_entry_may_be_adjusted_for_but_not_that_at_exit():
    table = cohort().assign(entered=lambda x: 50 + 5 * x.w, left=lambda x: x.entered + x.time)
    outcome = cd.TimeToEvent(time="left", start="entered", horizon=1)
    assert not restated(table, table.entered, outcome=outcome)
    with pytest.raises(cd.DataError, match="'left' equals the outcome"):
        prepare(table, **ROLES | {"outcome": outcome, "covariates": ["left"]})


def test_a_rates_count_is_a_part_of_it_and_its_person_time_is_not():
    table = cohort().assign(y=np.random.default_rng(1).poisson(2, 400))
    assert restated(table, table.y > 2, person_time="time")
    assert not restated(table, np.log(table.time), person_time="time")


def test_strong_confounders_and_a_groups_own_covariates_restate_nothing():
    table, rng = cohort(), np.random.default_rng(1)
    assert not restated(table, table.y + 0.05 * rng.normal(size=400))
    assert not restated(table, table.dose == table.dose.max())
    group = table.index % 12
    for _ in range(10):
        grouped = table.assign(dose=rng.normal(size=12)[group])
        assert not restated(grouped, rng.normal(size=12)[group], cluster=group)


@pytest.mark.parametrize(
    ("name", "labels", "warns"),
    [
        ("y", ("control", "case"), True),
        ("y", ("Controls", "Cases"), True),
        ("is_case", (0, 1), True),
        ("CaseControl", (False, True), True),
        ("y", (0, 1), False),
        ("controlled", ("no", "yes"), False),
        ("birth_control", ("no", "yes"), False),
    ],
)
def test_cases_and_controls_are_warned_of_until_they_are_weighted(name, labels, warns):
    table = cohort().assign(**{name: lambda x: np.array(labels)[x.event]})
    assert bool(said(table, "prevalence=", outcome=name)) == warns
    assert not said(table, "prevalence=", outcome=name, prevalence=0.01)
    assert not said(table, "prevalence=", outcome=name, weights="time")


def series(n, persistence=(0.8, 0.8), seed=0):
    draws = np.random.default_rng(seed).normal(size=(3, n))
    dose, noise = (lfilter([1], [1, -x], y) for x, y in zip(persistence, draws, strict=False))
    return pd.DataFrame({"w": draws[2], "dose": dose, "y": draws[2] + noise})


def blocks_advised(note, when):
    if unit := re.search(r"each (\w+) of the series", note):
        return when.dt.to_period(unit[1][0].upper()).astype(str)
    return (when.rank() - 1) // int(re.search(r"block of (\d+)", note)[1])


@pytest.mark.parametrize("step", ["D", "B", "W", "MS", 1, 1 / 12])
def test_a_series_is_warned_of_until_it_has_the_clusters_advised(step):
    is_dated = isinstance(step, str)
    when = (
        pd.date_range("1980-01-01", periods=400, freq=step) if is_dated else np.arange(400) * step
    )
    table = series(400).assign(time=when).sample(frac=1, random_state=0)
    note = said(table, "", covariates=["w", "time"])
    assert note.startswith("Neighbors in 'time'")
    advised = blocks_advised(note, table.time)
    assert not said(table, "as independent", covariates=["w", "time"], cluster=advised)


def test_the_warning_says_how_much_a_series_misses():
    times = float(said(series(5000), "time series").split("may be ")[1].split()[0])
    assert times == pytest.approx(np.sqrt((1 + 0.8**2) / (1 - 0.8**2)), rel=0.1)


def test_a_spell_of_extreme_outcomes_does_not_hide_a_series():
    table = series(2000, (0.8, 0.4))
    table.loc[1000:1002, "y"] += 25
    assert said(table, "time series")


def test_clusters_that_are_too_short_for_a_series_are_warned_of():
    table = series(1000, (0.9, 0.9))
    assert said(table, "time series", cluster=table.index // 5)


@pytest.mark.parametrize("persistence", [(0, 0), (0.9, 0), (0, 0.9)])
def test_a_trend_and_one_persistent_column_are_harmless(persistence):
    table = series(400, persistence).assign(day=np.arange(400))
    trend = 3 * np.linspace(-1, 1, 400) ** 2
    table = table.assign(dose=table.dose + trend, y=table.y + trend)
    assert not said(table, "time series", covariates=["w", "day"])


@pytest.mark.parametrize(("period", "covariates"), [(365, ["day"]), (12, ["day", "season"])])
def test_seasons_that_can_be_learned_are_harmless(period, covariates):
    table = series(1100, (0, 0)).assign(day=np.arange(1100), season=np.arange(1100) % period)
    wave = 2 * np.sin(2 * np.pi * table.day / period)
    table = table.assign(dose=table.dose + wave, y=table.y + wave)
    assert not said(table, "time series", covariates=["w", *covariates])


@pytest.mark.parametrize("by", [["y"], ["dose"], ["w"], ["event", "y"]])
def test_a_sorted_table_is_no_series(by):
    assert not said(cohort(2000).sort_values(by), "time series")


@pytest.mark.slow
def test_the_advice_on_a_series_restores_the_flat_tests_size():
    rejected = []
    for seed in range(60):
        table = series(400, seed=seed).assign(date=pd.date_range("2020-01-01", periods=400))
        roles = ROLES | {"covariates": ["w", "date"]}
        advised = blocks_advised(said(table, "time series", **roles), table.date)
        fits = (cd.fit(table, **roles, **QUICK, cluster=x) for x in (None, advised))
        rejected.append([fit.test().pvalue <= 0.05 for fit in fits])
    before, after = np.sum(rejected, axis=0)
    assert after <= 8 < before  # 8 of 60 is the 99.7th percentile at a size of 0.05


@pytest.mark.parametrize("logged", [False, True])
@pytest.mark.parametrize(
    "curve",
    [
        lambda x: 100 / (1 + x / 0.1),
        lambda x: 100 / (1 + (x / 3) ** 3),
        lambda x: 100 * x / (0.05 + x) / (1 + (x / 20) ** 2),
    ],
)
def test_a_dilution_series_is_not_clustered_unless_its_doses_share_noise(curve, logged):
    rng, level = np.random.default_rng(0), np.repeat(np.arange(16), 6)
    dose = 1e4 / 3.0**level
    table = pd.DataFrame({"dose": np.log10(dose) if logged else dose, "y": rng.normal(0, 3, 96)})
    assert not said(table.assign(y=table.y + curve(dose)), "cluster", covariates=None)
    assert said(table.assign(y=table.y + rng.normal(0, 6, 16)[level]), "cluster", covariates=None)


@pytest.mark.parametrize(("n_strata", "warns"), [(14, False), (10, True)])
def test_a_survey_with_two_units_a_stratum_warns_only_with_very_few(n_strata, warns):
    table = cohort()
    design = {"strata": table.index % n_strata, "cluster": table.index // n_strata % 2}
    assert bool(said(table, "caution", **design)) == warns


def test_many_units_that_leave_few_degrees_of_freedom_are_warned_of():
    table = cohort().assign(unit=np.arange(400) % 30)
    assert said(table, "only 10 degrees", cluster="unit", strata=table.unit % 20)

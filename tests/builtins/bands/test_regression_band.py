"""The band `regression`, against R and against formulas, and in each design."""

import json
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest

import causaldose as cd
from causaldose.builtins.bands.regression import cox
from causaldose.builtins.bands.regression.band import _pooled

FOLDER = Path(__file__).parents[2] / "reference"
FROM_R = json.loads((FOLDER / "regression.json").read_text())
SURVEY = pd.read_csv(FOLDER / "designs.csv").assign(high=lambda d: d.y > 1.5)
COHORT = pd.read_csv(FOLDER / "censored.csv").query("time > entry")
UNTIED = COHORT.assign(time=lambda d: d.time - np.arange(1, len(d) + 1) / 1e5)
KNOTS = np.array([-1.5, -0.4, 0.4, 1.5])
AT_KNOTS = {"method": f"regression(knots={KNOTS.tolist()})", "at": KNOTS, "target": "curve"}
QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "repeats": 1, "rng": 0}
CENSORED = {
    "risk": {"censored": 0},
    "late": {"censored": 0, "entry": "entry"},
    "restricted": {"censored": 0, "measure": "restricted-mean"},
    "competing": {"cause": 1},
}


def fit_cohort(table=COHORT, **options):
    outcome = cd.TimeToEvent(event="status", horizon=5, **options)
    return cd.fit(table, outcome=outcome, exposure="w", covariates=["dose"], **QUICK)


def at_knots(model, sample):
    """The curve and its influence values."""
    curve, _ = _pooled(model, KNOTS, sample, sample.weights)
    columns = np.searchsorted(curve.grid, KNOTS)
    means, slope = curve.means(curve.eta[columns])
    return means, curve.influence[:, columns] * slope


def errors(influence, sample):
    return np.sqrt(np.diag(sample.dependence.covariance(influence)))


def drawn(n=400, seed=0):
    w, u, noise = np.random.default_rng(seed).normal(size=(3, n))
    return pd.DataFrame({"w": w, "a": u + w / 2, "y": u + 1.5 * w + noise})


def band_of(table, method="regression", target="curve", reference=None, at=None, **roles):
    roles = {"outcome": "y", "exposure": "a", "covariates": ["w"], **QUICK, **roles}
    return cd.fit(table, **roles).band(method=method, target=target, reference=reference, at=at)


@pytest.mark.parametrize(
    ("model", "outcome"), [("linear", "y"), ("logistic", "high"), ("poisson", "count")]
)
def test_a_survey_agrees_with_r(model, outcome):
    design = {"weights": "wt", "cluster": "psu", "strata": "stratum"}
    fit = cd.fit(SURVEY, outcome=outcome, exposure="dose", covariates=["w"], **design, **QUICK)
    band, sample, known = fit.band(**AT_KNOTS), fit._state.record.given, FROM_R[model]
    assert band.details["model"] == model
    assert band.estimate == pytest.approx(known["curve"], rel=1e-6)
    # R's errors are not corrected for the clusters' leverage, which is about 5 terms in 40.
    excess = errors(at_knots(model, sample)[1], sample) / known["error"] - 1
    assert ((excess > 0) & (excess < 0.06)).all()
    value, influence = _pooled(model, KNOTS, sample, sample.weights)[1]
    wald = value @ np.linalg.solve(sample.dependence.covariance(influence), value)
    assert 0.85 < wald / known["wald"] < 1


@pytest.mark.parametrize("case", ["risk", "late"])
def test_coxs_risks_agree_with_r(case):
    sample = fit_cohort(**CENSORED[case])._state.record.given
    curve, influence = at_knots("cox", sample)
    assert curve == pytest.approx(FROM_R[case]["curve"], rel=1e-6)
    assert errors(influence, sample) == pytest.approx(FROM_R[case]["error"], rel=1e-3)


@pytest.mark.parametrize("case", ["restricted", "competing"])
def test_integrals_over_time_agree_with_r(case, monkeypatch):
    fit = fit_cohort(UNTIED if case == "competing" else COHORT, **CENSORED[case])
    band = fit.band(**AT_KNOTS)
    error = (band.pointwise_upper - band.pointwise_lower) / 4
    assert (np.abs(band.estimate - FROM_R[case]["curve"]) < 0.1 * error).all()
    monkeypatch.setattr(cox, "_PERIODS", len(COHORT))  # what is left is due to the periods
    assert fit.band(**AT_KNOTS).estimate == pytest.approx(FROM_R[case]["curve"], rel=1e-6)


def test_the_restricted_means_errors_agree_with_r():
    sample = fit_cohort(**CENSORED["restricted"])._state.record.given
    found = errors(at_knots("cox", sample)[1], sample)
    assert found == pytest.approx(FROM_R["restricted"]["error"], rel=0.01)


def test_influence_values_with_competing_events_and_late_entry_are_derivatives():
    sample = fit_cohort(cause=1, entry="entry")._state.record.given
    weights, direction = np.random.default_rng(0).uniform(0.5, 2, (2, len(sample)))
    weights /= weights.mean()
    curve, influence = at_knots("cox", attrs.evolve(sample, weights=weights))
    moved = at_knots("cox", attrs.evolve(sample, weights=weights + 1e-4 * direction))[0]
    assert (moved - curve) / 1e-4 == pytest.approx(direction @ influence / len(sample), rel=0.01)


def test_few_doses_each_get_their_own_mean_and_its_error():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": np.arange(3000) % 3, "y": rng.normal(size=3000)})
    table["y"] *= 1 + table.a
    band, groups = band_of(table, covariates=[]), table.groupby("a").y
    assert band.estimate == pytest.approx(groups.mean())
    assert band.pointwise_upper - band.estimate == pytest.approx(1.96 * groups.sem(), rel=3e-3)


def test_a_line_has_the_errors_of_leaving_out_each_cluster():
    table = drawn().assign(c=lambda d: d.index % 100)
    sample = cd.fit(table, outcome="y", exposure="a", cluster="c", **QUICK)._state.record.given
    influence = _pooled("linear", np.array([0.0, 1.0]), sample, sample.weights)[1].influence
    slopes = [np.polyfit(*table[table.c != c][["a", "y"]].T.values, 1)[0] for c in range(100)]
    jackknife = np.sqrt(100**2 / 99) * np.std(slopes)
    assert table.y.abs().mean() * errors(influence, sample) == pytest.approx([jackknife], rel=5e-3)


def test_each_target_is_its_function_of_the_curve():
    table = drawn().assign(y=lambda d: d.y > 0)
    fit = cd.fit(table, outcome="y", exposure="a", covariates=["w"], **QUICK)

    def estimate(target, at, reference=None):
        return fit.band(method="regression", target=target, at=at, reference=reference).estimate

    base, risk, before, after = estimate("curve", [0, 1, 0.999, 1.001])
    for target, value in {
        "contrast": risk - base,
        "ratio": risk / base,
        "odds-ratio": risk / (1 - risk) / (base / (1 - base)),
        "hazard-ratio": np.log1p(-risk) / np.log1p(-base),
    }.items():
        assert estimate(target, 1, 0) == pytest.approx([value])
    assert estimate("slope", 1) == pytest.approx([(after - before) / 0.002], rel=1e-4)
    assert estimate("centered", 1) == pytest.approx([risk - estimate("curve", table.a).mean()])


def test_rates_are_events_over_person_time():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": np.arange(300) % 2, "years": rng.uniform(1, 900, 300)})
    table["y"] = rng.poisson(table.years * (1 + table.a) / 1000)
    band, totals = band_of(table, covariates=[], person_time="years"), table.groupby("a").sum()
    assert band.estimate == pytest.approx(totals.y / totals.years)
    assert band.details["nonlinearity_pvalue"] is None


def test_fixed_effects_and_clusters_agree_with_r():
    known = json.loads((FOLDER / "designs.json").read_text())["panel"]
    design = {"exposure": "dose", "fixed_effects": ["firm", "year"], "cluster": "firm"}
    band = band_of(SURVEY, "regression(knots=2)", "slope", at=0, **design)
    assert band.estimate == pytest.approx([known["estimate"][1]])
    assert 2 < (band.pointwise_upper - band.estimate) / np.sqrt(known["covariance"][1][1]) < 2.4
    with pytest.raises(cd.OptionError, match="fixed effects"):
        band_of(SURVEY, outcome="high", **design)


def test_imputations_are_pooled_by_rubins_rules():
    known = json.loads((FOLDER / "designs.json").read_text())["imputations"]
    copies = pd.concat([SURVEY.assign(y=SURVEY[f"y{k}"], m=k) for k in (1, 2, 3)])
    fit = cd.fit(copies, outcome="y", exposure="dose", covariates=["w"], imputation="m", **QUICK)
    sample = fit._state.record.given
    value, influence = _pooled("linear", np.array([0.0, 1.0]), sample, sample.weights)[1]
    unit = np.abs(sample.outcome).mean()  # in which the model is fitted
    value, influence = unit * value, unit * influence
    assert value == pytest.approx([known["estimate"][1]])
    assert errors(influence, sample) == pytest.approx([known["covariance"][1][1] ** 0.5], rel=0.01)


def test_rows_with_no_outcome_count_in_the_average_but_not_in_the_fit():
    table = drawn()
    seen = table[(table.w < 0) | (table.index % 2 == 0)]
    beta = np.linalg.lstsq(np.column_stack([np.ones(len(seen)), seen.a, seen.w]), seen.y)[0]
    band = band_of(table.assign(y=seen.y), "regression(knots=2)", at=1, missing="adjust")
    assert band.estimate == pytest.approx([beta @ [1, 1, table.w.mean()]])


@pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
class TestAwkwardData:
    def test_redundant_covariates_change_nothing(self):
        table = drawn().assign(twice=lambda d: 1e6 + 2 * d.w)
        once, twice = band_of(table), band_of(table, covariates=["w", "twice"])
        assert twice.pointwise_upper == pytest.approx(once.pointwise_upper)

    def test_a_category_with_no_events_only_scales_the_risk(self):
        table = drawn().assign(spared=lambda d: d.index < 40, y=lambda d: (d.y > 0) & ~d.spared)
        asked = {"method": "regression(knots=[-1, 0, 1])", "at": [0, 1]}
        whole = band_of(table, covariates=["w", "spared"], **asked)
        assert whole.estimate == pytest.approx(0.9 * band_of(table[40:], **asked).estimate)

    @pytest.mark.parametrize(
        "outcome", ["y", "count", cd.TimeToEvent(time="time", event="y", horizon=1)]
    )
    def test_a_dose_with_no_events_is_refused(self, outcome):
        table = drawn().assign(a=lambda d: d.index % 3, time=lambda d: 0.1 + d.index / 300)
        table = table.assign(y=(table.y > 0) & (table.a > 0), count=lambda d: d.y * (d.index % 5))
        with pytest.raises(cd.DataError, match="separation"):
            band_of(table, outcome=outcome)

    def test_a_far_dose_with_only_events_is_refused(self):
        table = drawn().assign(a=lambda d: 10.0 ** (d.index % 4), y=lambda d: d.y + d.a / 99 > 0)
        with pytest.raises(cd.DataError, match="separation"):
            band_of(table)

    def test_a_risk_that_rounds_to_1_keeps_its_odds_ratio(self):
        table = drawn().assign(y=lambda d: (d.y > 0) | (d.index == 0))
        table.loc[0, "a"] = 100
        band = band_of(table, "regression(knots=2)", "odds-ratio", 0, [1, 100], covariates=[])
        for line in np.log([band.estimate, band.lower]):
            assert line[1] == pytest.approx(100 * line[0])

    def test_a_covariate_that_fixes_part_of_the_dose_is_refused(self):
        table = drawn().assign(a=lambda d: d.index % 4, top=lambda d: d.a == 3)
        with pytest.raises(cd.DataError, match="cannot tell its terms apart"):
            band_of(table, covariates=["w", "top"])

    @pytest.mark.parametrize(("zeros", "n_knots"), [(0, 4), (0.5, 3), (0.9, 4)])
    def test_heaped_doses_still_let_the_curve_bend(self, zeros, n_knots):
        table = drawn().assign(a=lambda d: (d.a - d.a.quantile(zeros)).clip(0))
        assert len(band_of(table).details["knots"]) == n_knots

    def test_a_ratio_needs_a_log_link_where_a_line_falls_below_0(self):
        table = drawn().assign(y=lambda d: np.exp(d.y))
        with pytest.raises(cd.DataError, match="out of bounds"):
            band_of(table, "regression(knots=2, model='linear')", "ratio", 0)
        assert band_of(table, "regression(knots=2)", "ratio", 0).details["model"] == "poisson"

    def test_one_competing_event_is_too_few_for_a_model(self):
        table = drawn().assign(time=lambda d: np.exp(-d.y), event=lambda d: d.index % 2)
        table.loc[table.time.idxmin(), "event"] = 2
        with pytest.raises(cd.DataError, match="separation"):
            band_of(table, outcome=cd.TimeToEvent(horizon=1, cause=1))


@pytest.mark.parametrize("options", ["knots=1", "knots=[1, 1]", "knots=2.5", "model='logistic'"])
def test_bad_options_are_refused(options):
    with pytest.raises(cd.OptionError, match=r"knots|model"):
        band_of(drawn(), f"regression({options})")

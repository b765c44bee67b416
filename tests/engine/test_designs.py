"""Missing values, imputations, rates and strata."""

import json
import warnings

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtri
from support.prepared import prepare
from support.reports import reported

import causaldose as cd
from causaldose.api.fit import state_of
from causaldose.api.reproduce import python_code
from causaldose.api.scenario_data import arguments_of
from causaldose.core.inquiry import resample
from causaldose.data.impute import Donors
from causaldose.plugin import Sample, by_unit, resolve
from causaldose.study import truth

ROLES = {"outcome": "y", "exposure": "a", "covariates": ["w", "g"]}
QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "rng": 0}
RATE = {"covariates": ["w"], "person_time": "years"}


def people(n=300, seed=0):
    rng = np.random.default_rng(seed)
    w, e, noise = rng.normal(size=(3, n))
    g = rng.choice(["u", "v", "x"], n)
    a = 0.5 * w + e
    return pd.DataFrame(
        {
            "a": a,
            "w": w,
            "g": g,
            "y": 0.3 * a + w + 2 * (g == "v") + noise,
            "site": np.arange(n) // 5,
            "region": np.arange(n) // 50,
            "wt": rng.uniform(0.5, 2, n),
            "years": rng.uniform(0.5, 3, n),
            "events": rng.poisson(2, n),
        },
        index=pd.Index(np.arange(n) + 100, name="person"),
    )


def holed(table, *columns, seed=1):
    rng = np.random.default_rng(seed)
    return table.assign(**{x: table[x].mask(rng.random(len(table)) < 0.2) for x in columns})


def fit(table, **options):
    return cd.fit(table, **{**ROLES, **QUICK, **options})


def imputations(table, columns=("w",), count=3):
    rng = np.random.default_rng(2)
    return [
        table.assign(**{x: table[x] + rng.normal(size=len(table)) / 2 for x in columns})
        for _ in range(count)
    ]


def stacked(sets, start=1, names=(".imp", ".id")):
    marks = [{names[0]: k, names[1]: np.arange(len(x))} for k, x in enumerate(sets, start)]
    return pd.concat([x.assign(**mark) for x, mark in zip(sets, marks, strict=True)])


def covariance(influence, sample):
    units = by_unit(influence, sample)
    return units.T @ units / len(units) ** 2


def mean_and_variance(nuisances):
    """Of the curve's covariance with the dose."""
    sample = nuisances.sample
    basis = (sample.dose - np.average(sample.dose, weights=sample.weights))[:, None]
    estimate = np.average(nuisances.pseudo_outcome * basis[:, 0], weights=sample.weights)
    return estimate, covariance(nuisances.influence(basis), sample)[0, 0]


# Missing outcomes


def lost_outcomes(n, seed=0):
    rng = np.random.default_rng(seed)
    w, dose, noise = rng.normal(size=(3, n))
    seen = rng.random(n) < expit(0.5 + 1.5 * w)
    outcome = np.where(seen, w + 0.7 * w * dose + noise, np.nan)
    return {"outcome": outcome, "exposure": dose, "covariates": w}


def test_adjusting_removes_the_effect_that_dropping_makes():
    data = lost_outcomes(2000)
    with pytest.warns(cd.CausalDoseWarning, match="differ from those kept in 'w0'"):
        assert cd.fit(**data, missing="drop", **QUICK).test().pvalue < 0.001
    adjusted = cd.fit(**data, missing="adjust", **QUICK)
    assert adjusted.n == 2000
    assert adjusted.test().pvalue > 0.05


def test_the_weights_alone_mend_a_wrong_regression():
    data = lost_outcomes(3000)
    useless = cd.KnownOutcome(lambda dose, w: 0 * dose)
    found = cd.fit(**data, missing="adjust", **QUICK | {"outcome_learner": useless}, repeats=1)
    assert np.nanmean(data["outcome"]) > 0.3
    assert found.nuisances.pseudo_outcome.mean() == pytest.approx(0, abs=0.12)


def test_outcomes_may_be_lost_by_the_sampling_weights():
    rng = np.random.default_rng(0)
    w, dose, noise = rng.normal(size=(3, 4000))
    heavy = rng.random(4000) < 0.5  # three quarters of the population
    outcome = np.where(rng.random(4000) < 0.6 * heavy, np.nan, 2 * (heavy - 0.75) * dose + noise)
    data = {"outcome": outcome, "exposure": dose, "covariates": w, "weights": 1 + 2 * heavy}
    found = cd.fit(**data, missing="adjust", repeats=1, **QUICK)
    # Among the rows seen, the slope is -0.4.
    assert mean_and_variance(found.nuisances)[0] == pytest.approx(0, abs=0.1)
    assert found.average_slope().estimate == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("estimator", ["one-step", "tmle"])
def test_fillers_do_not_reach_the_scores(estimator):
    found = fit(holed(people(), "y"), missing="adjust")
    nuisances, sample = found.nuisances, found.nuisances.sample
    assert (nuisances.ratio > 0).tolist() == sample.observed.tolist()
    other = attrs.evolve(sample, outcome=np.where(sample.observed, sample.outcome, 1.0))
    record = attrs.evolve(state_of(found).record, nuisances=attrs.evolve(nuisances, sample=other))
    refilled = attrs.evolve(found, state=state_of(found).refitted(record))
    tests = [x.test(estimator=estimator) for x in (found, refilled)]
    assert tests[0].statistic == pytest.approx(tests[1].statistic)


def test_adjustments_take_no_residual_from_a_filler():
    found = fit(holed(people(), "y"), missing="adjust", adjustments=[]).nuisances
    other = np.where(found.sample.observed, found.sample.outcome, 50.0)
    pair = [found, attrs.evolve(found, sample=attrs.evolve(found.sample, outcome=other))]
    for name in ("truncate", "balance", "repair", "second-order"):
        pair = [resolve("adjustment", name).value.adjust(x, np.random.default_rng(0)) for x in pair]
    np.testing.assert_allclose(pair[0].pseudo_outcome, pair[1].pseudo_outcome, atol=1e-8)


@pytest.mark.parametrize("values", [("yes", "no"), (0.7, 0.1)])
def test_an_outcome_with_two_values_keeps_them(values):
    table = people()
    found = fit(holed(table.assign(y=np.where(table.y > 0.5, *values)), "y"), missing="adjust")
    assert len(np.unique(found.nuisances.sample.outcome)) == 2
    assert found.provenance.data.event == str(values[0])


def test_one_missing_outcome_changes_little():
    table = people()
    one = table.assign(y=table.y.mask(table.index == 100))
    bands = [cd.fit(x, **ROLES, missing="adjust", rng=0).band() for x in (table, one)]
    assert np.abs(bands[0].estimate - bands[1].estimate).max() < 0.15


def test_rows_that_are_never_seen_are_warned_of():
    table = people()
    with pytest.warns(cd.OverlapWarning, match="that 'y' is observed"):
        fit(table.assign(y=table.y.mask(table.w > 0.5)), missing="adjust")


def test_dropping_at_random_seldom_warns():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(100):
            prepare(holed(people(seed=seed), "y", "g", seed=seed + 100), **ROLES, missing="drop")
    assert len(caught) <= 3


@pytest.mark.parametrize("shape", [np.asarray, lambda dose: dose**2 - 1])
def test_dropping_by_the_dose_and_outcome_together_warns(shape):
    rng = np.random.default_rng(0)
    dose, outcome, w = rng.normal(size=(3, 500))
    w[rng.random(500) < expit(np.tanh(shape(dose) * outcome) * 1.5 - 1)] = np.nan
    with pytest.warns(cd.CausalDoseWarning, match="how 'outcome' goes with 'exposure'"):
        prepare(outcome=outcome, exposure=dose, covariates=w, missing="drop")


def test_a_weak_link_warns_where_rows_are_many_enough_for_it_to_matter():
    rng = np.random.default_rng(0)
    dose, outcome, w = rng.normal(size=(3, 40_000))
    lost = rng.random(40_000) < expit(0.08 * dose * outcome - 1)
    assert np.corrcoef(dose[~lost], outcome[~lost])[0, 1] * np.sqrt(np.sum(~lost)) < -2
    with pytest.warns(cd.CausalDoseWarning, match="goes with"):
        prepare(
            outcome=outcome, exposure=dose, covariates=np.where(lost, np.nan, w), missing="drop"
        )


def test_dropping_by_the_weights_warns():
    table = people()
    with pytest.warns(cd.CausalDoseWarning, match="differ from those kept in 'wt'"):
        prepare(table.assign(y=table.y.mask(table.wt > 1.6)), **ROLES, weights="wt", missing="drop")


def test_the_summary_offers_adjusting_where_many_rows_are_dropped():
    table = people()
    tables = [holed(table, "y"), table.assign(y=table.y.mask(table.index < 105)), holed(table, "a")]
    summaries = [fit(x, missing="drop").test().summary() for x in tables]
    assert ["'adjust'" in x for x in summaries] == [True, False, False]


def test_a_missing_dose_leaves_its_row_out():
    table = holed(people(), "a", "y")
    data = fit(table, missing="adjust").provenance.data
    assert [(x.n_rows, x.reason) for x in data.exclusions] == [
        (table.a.isna().sum(), "missing 'a'")
    ]
    assert data.n_missing_outcomes == (table.y.isna() & table.a.notna()).sum()


# Imputation


def test_imputations_keep_what_was_seen_and_the_links_to_the_outcome():
    whole = people(2000).sort_values("a")
    table = holed(whole, "w", "g")
    sample, record = prepare(table, **ROLES, missing="adjust")
    sets = sample.covariates.reshape(record.n_imputations, 2000, 3)
    assert record.n_imputations == 8  # 36% of the rows are incomplete
    assert (sets[:, table.w.notna(), 0] == table.w.dropna().to_numpy()).all()
    drawn = sets[:, table.w.isna(), 0]
    assert np.isin(drawn, table.w.dropna()).mean() > 0.98  # the others are in the tails
    assert set(sets[:, :, 1:].sum(axis=2).ravel()) == {0, 1}
    assert (sets[0, table.w.isna(), 0] != sets[1, table.w.isna(), 0]).mean() > 0.9
    slopes = [np.linalg.lstsq(np.c_[whole.a, x, np.ones(2000)], whole.y)[0] for x in sets]
    np.testing.assert_allclose(np.mean(slopes, axis=0), [0.3, 1, 2, 0, 0], atol=0.12)


def test_imputations_keep_a_confounder_that_acts_through_its_square():
    rng = np.random.default_rng(0)
    w, e, noise = rng.normal(size=(3, 3000))
    table = pd.DataFrame({"w": w, "a": 0.5 * w**2 + e, "y": w**2 + noise})
    lost = table.assign(w=table.w.mask(rng.random(3000) < 0.4))
    sample, _ = prepare(lost, **ROLES | {"covariates": ["w"]}, missing="adjust")
    terms = np.c_[sample.dose, sample.covariates**2, np.ones(len(sample))]
    # Draws from a regression of w on the rest would leave the dose a slope of about 0.3.
    np.testing.assert_allclose(np.linalg.lstsq(terms, sample.outcome)[0], [0, 1, 0], atol=0.08)


def test_imputations_keep_the_bends_of_the_curve():
    rng = np.random.default_rng(0)
    w, e, noise = rng.normal(size=(3, 4000))
    dose = 0.5 * w + e
    table = pd.DataFrame({"w": w, "a": dose, "y": np.sin(3 * dose) + w + noise / 2})
    lost = table.assign(w=table.w.mask(rng.random(4000) < 0.4))
    sample, _ = prepare(lost, **ROLES | {"covariates": ["w"]}, missing="adjust")
    terms = np.c_[np.sin(3 * sample.dose), sample.covariates, np.ones(len(sample))]
    np.testing.assert_allclose(np.linalg.lstsq(terms, sample.outcome)[0], [1, 1, 0], atol=0.05)


@pytest.mark.parametrize("side", [1, -1])
def test_imputations_reach_a_long_tail_that_is_missing_but_keep_to_a_floor(side):
    rng = np.random.default_rng(0)
    w, (e, noise) = rng.lognormal(size=3000), rng.normal(size=(2, 3000))
    table = pd.DataFrame({"w": side * w, "a": 0.7 * w + e, "y": w + noise})
    lost = table.assign(w=table.w.mask(rng.random(3000) < expit(table.y / 2 - 2)))
    sample, _ = prepare(lost, **ROLES | {"covariates": ["w"]}, missing="adjust")
    drawn = side * sample.covariates[:, 0]
    assert drawn.min() > 0
    assert drawn.max() > 0.7 * w.max() > (side * lost.w).max()
    terms = np.c_[sample.dose, drawn, np.ones(len(sample))]
    np.testing.assert_allclose(np.linalg.lstsq(terms, sample.outcome)[0], [0, 1, 0], atol=0.1)


def test_donors_follow_a_normal_law_where_that_is_the_truth():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 20_000))
    model = Donors.fit(np.c_[0.8 * x, 0.8 * x], 0.8 * x + 0.6 * noise, np.ones(20_000))
    drawn = model.draw(np.full((20_000, 2), 0.8), rng)
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    np.testing.assert_allclose(np.quantile(drawn, levels), 0.8 + 0.6 * ndtri(levels), atol=0.04)


def test_imputations_carry_the_uncertainty_of_their_model():
    table = people(1000)
    table = table.assign(w=table.w.where(table.index < 200))
    sample, _ = prepare(table, **ROLES, missing="adjust")
    means = sample.covariates[:, 0].reshape(-1, 1000).mean(axis=1)
    assert means.std() > 1.5 * 0.65 * np.sqrt(900) / 1000  # the draws' noise alone


def test_a_scenario_may_stack_proper_imputations():
    scenario = resolve("scenario", "missing-covariates(effect=2, imputations=4)")
    sample, record = prepare(**arguments_of(truth.draw(scenario, 5000, np.random.default_rng(0))))
    assert (record.n, record.n_imputations, record.imputed) == (5000, 4, ())
    assert np.mean(np.ptp(sample.covariates[:, 0].reshape(4, -1), axis=0) > 0) == pytest.approx(
        0.3, abs=0.02
    )
    terms = np.c_[np.sin(sample.dose), sample.dose, sample.covariates]
    np.testing.assert_allclose(
        np.linalg.lstsq(terms, sample.outcome)[0], [0.6, 0, 1, 0.5], atol=0.1
    )


def test_the_survey_scenario_is_a_sample_of_clusters_with_30_percent_incomplete():
    whole, holes = (
        resolve("scenario", f"{name}(effect=2)").value.draw(10_000, np.random.default_rng(0))
        for name in ("sampled-clusters", "missing-survey")
    )
    np.testing.assert_array_equal(holes.outcome, whole.outcome)
    complete = holes.observed & ~np.isnan(holes.covariates[:, 0])
    assert complete.mean() == pytest.approx(0.7, abs=0.02)


def test_the_scenarios_lose_30_percent_and_imputing_finds_the_curve():
    rng = np.random.default_rng(0)
    seen = resolve("scenario", "missing-outcomes").value.draw(5000, rng).observed
    sample = resolve("scenario", "missing-covariates(effect=2)").value.draw(5000, rng)
    lost = np.isnan(sample.covariates[:, 0])
    np.testing.assert_allclose([1 - seen.mean(), lost.mean()], 0.3, atol=0.02)
    filled, _ = prepare(**arguments_of(sample), missing="adjust")
    terms = np.c_[np.sin(filled.dose), filled.dose, filled.covariates]
    found = np.linalg.lstsq(terms, filled.outcome)[0]
    np.testing.assert_allclose(found, [0.6, 0, 1, 0.5], atol=0.1)


def test_the_order_of_rows_does_not_change_the_imputations():
    table = holed(people(), "w", "g", "y").round(1)
    one, other = (
        prepare(x, **ROLES, cluster="site", missing="adjust")[0] for x in (table, table[::-1])
    )
    np.testing.assert_array_equal(one.covariates, other.covariates)


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"weights": "wt", "cluster": "site", "strata": "region"},
        {"fixed_effects": "site"},
        {"cluster": "site", "adjustments": ["second-order"]},
    ],
)
def test_pooling_is_by_rubins_rules(design):
    sets = imputations(people())
    estimates, variances = np.transpose(
        [mean_and_variance(fit(x, **design).nuisances) for x in sets]
    )
    pooled = fit(stacked(sets), imputation=".imp", **design)
    estimate, variance = mean_and_variance(pooled.nuisances)
    assert pooled.n == 300
    assert estimate == pytest.approx(estimates.mean())
    within = variances.mean() * (1 if design else 300 / 299)
    assert variance == pytest.approx(within + 4 / 3 * estimates.var(ddof=1), rel=1e-4)


def test_few_imputations_give_t_tails():
    from scipy.stats import t

    rng, sets = np.random.default_rng(0), np.repeat([0, 1, 2], 100)
    sample = Sample(
        outcome=sets,
        dose=sets,
        covariates=np.empty((300, 0)),
        clusters=np.tile(np.arange(100), 3),
        imputations=sets,
    )
    values = np.tile(rng.normal(size=100), 3) + 0.1 * sets
    between, within = 4 / 3 * 0.01, values[:100].var(ddof=1) / 100
    draws = resample(
        resolve("bootstrap", "gaussian"), (values - values.mean())[:, None], sample, 100_000, 0
    )
    expected = t.ppf(0.975, 2 * (1 + within / between) ** 2) * np.sqrt(within + between)
    assert np.quantile(np.abs(draws), 0.95) == pytest.approx(expected, rel=0.02)


def test_the_layouts_of_mice_and_stata_agree():
    table = people()
    sets = imputations(table)
    with_original = [holed(table, "w"), *sets]
    stata = stacked(with_original, 0, ("_mi_m", "_mi_id")).sample(frac=1, random_state=0)
    fits = [
        fit(stacked(sets), imputation=".imp"),
        fit(stacked(with_original, 0).drop(columns=".id"), imputation=".imp"),
        fit(stata, imputation="_mi_m"),
    ]
    for other in fits:
        assert (other.n, other.provenance.data.n_input) == (300, 300)
        assert other.test().pvalue == fits[0].test().pvalue
        np.testing.assert_array_equal(other.rows().dose.sort_index(), table.a)


def test_imputed_doses_and_outcomes_are_pooled():
    sets = imputations(people(), ("a", "y"))
    alone = np.mean([mean_and_variance(fit(x).nuisances)[0] for x in sets])
    pooled = fit(stacked(sets), imputation=".imp")
    assert mean_and_variance(pooled.nuisances)[0] == pytest.approx(alone, rel=0.03)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda x: x.iloc[:-1], {}, "is 3 in 299 rows but 1 in 300"),
        (lambda x: x.iloc[:300], {}, "marks 1 imputation"),
        (lambda x: x.assign(**{".id": x[".id"] // 2}), {}, "every '.id' exactly once"),
        (lambda x: x.assign(w=x.w.mask(x[".imp"] == 2)), {}, "in some imputations only"),
        (lambda x: x.assign(wt=x.wt + x[".imp"]), {"weights": "wt"}, "design must be the same"),
        (lambda x: x.assign(a=x.a + x[".imp"]), {"exposure_range": (0, 3)}, "before imputing"),
        (lambda x: x, {"covariates": [".imp"]}, "is the imputation and is also listed"),
    ],
)
def test_a_broken_stack_is_refused(spoil, options, message):
    with pytest.raises(cd.DataError, match=message):
        fit(spoil(stacked(imputations(people()))), imputation=".imp", **options)


@pytest.mark.parametrize("column", ["y", "w"])
def test_adjusting_refuses_fixed_effects(column):
    with pytest.raises(cd.OptionError, match="does not work with fixed effects"):
        prepare(holed(people(), column), **ROLES, fixed_effects="site", missing="adjust")


# Rates


def test_the_curve_is_events_over_person_time():
    table = people(600)
    rate = np.exp(0.5 * (table.a > 0))
    table = table.assign(
        a=1 * (table.a > 0), y=np.random.default_rng(0).poisson(rate * table.years)
    )
    found = fit(table, covariates=None, person_time="years", exposure_learner="randomized", folds=1)
    totals = table.groupby("a")[["y", "years"]].sum()
    nuisances, sample = found.nuisances, found.nuisances.sample
    for dose, (events, years) in totals.iterrows():
        weights = sample.weights * (sample.dose == dose)
        assert np.average(nuisances.pseudo_outcome, weights=weights) == pytest.approx(
            events / years
        )
    assert sample.family == "poisson"
    assert "rate of y per unit of years" in found.test().summary()


def test_labelled_events_are_counted():
    table = people()
    dead = table.events > 2
    sample, _ = prepare(
        table.assign(y=np.where(dead, "yes", "no")), **ROLES, person_time="years", weights="wt"
    )
    expected = (dead * table.wt).sum() / (table.years * table.wt).sum()
    assert np.average(sample.outcome, weights=sample.weights) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"years": -1.0}, "'years' is negative"),
        ({"events": -1}, "is negative"),
        ({"years": 0}, "is 0"),
    ],
)
def test_impossible_counts_and_times_are_refused(change, message):
    with pytest.raises(cd.DataError, match=message):
        fit(people().assign(**change), outcome="events", person_time="years")


def followed(n=1_000, seed=0):
    """Each person is followed to the event or to the study's end, so some times are tiny."""
    rng = np.random.default_rng(seed)
    w, e = rng.normal(size=(2, n))
    dose, end = 0.5 * w + e, rng.uniform(1, 6, n)
    time = rng.exponential(1 / (0.2 * np.exp(0.7 * w + 0.25 * dose)))
    return pd.DataFrame({"y": time < end, "years": np.minimum(time, end), "a": dose, "w": w})


def test_imputations_keep_a_covariates_link_to_early_events():
    table = followed(6_000).sort_values("a")
    lost = holed(holed(table, "w"), "w", seed=2)
    sample, record = prepare(lost, **ROLES | RATE, missing="adjust")
    drawn = sample.covariates.reshape(record.n_imputations, -1).mean(axis=0)
    for rows in (table.years < 0.5, ~table.y):
        rows &= lost.w.isna()
        assert drawn[rows].mean() == pytest.approx(table.w[rows].mean(), abs=0.1)
        assert abs(table.w[rows].mean()) > 0.4


def test_the_first_event_scenario_has_its_curve():
    scenario = resolve("scenario", "first-event(0.3)").value
    sample = scenario.draw(200_000, np.random.default_rng(0))
    base = np.average(sample.outcome * np.exp(-0.3 * sample.dose), weights=sample.weights)
    np.testing.assert_allclose(scenario.curve(np.arange(2)), base * np.exp([0, 0.3]), rtol=0.01)


def test_times_to_an_event_give_about_the_precision_of_a_poisson_regression():
    table = followed()
    found = fit(table, **RATE)
    # A rate's slope from d events in a time t, on a dose of variance 1, has the error sqrt(d) / t.
    error = np.sqrt(table.y.sum()) / table.years.sum()
    assert found.average_slope().std_error == pytest.approx(error, rel=0.2)
    assert max(found.test(null=null).pvalue for null in ("flat", "no-effect")) < 0.01
    bands = [x.band(at=[0]) for x in (found, fit(table, **RATE, adjustments=["truncate"]))]
    corrected, plain = (band.upper[0] - band.lower[0] for band in bands)
    assert corrected == pytest.approx(plain, rel=0.2)


def test_one_event_after_a_moment_hardly_changes_an_answer():
    table = followed()
    soonest = table.years == table.years.min()
    answers = []
    for years in (1e-3, 1e-8):
        found = fit(table.assign(years=table.years.mask(soonest, years)), **RATE)
        band = found.band(target="curve", at=[1])
        robust = [found.sensitivity(contrast=x, benchmarks=[]).scale for x in (None, (0, 1))]
        slope = found.average_slope()
        answers.append([band.estimate[0], band.upper[0], slope.estimate, slope.std_error, *robust])
    # That row's rate grows 100,000-fold. It may only make the learner shrink a little more.
    np.testing.assert_allclose(*answers, rtol=0.1)


def test_rows_without_time_at_risk_are_counted_out():
    table = people()
    table.loc[:104, ["years", "events"]] = 0
    found = fit(table, outcome="events", person_time="years", fixed_effects="site")
    assert "5 with no time at risk in 'years'" in found.test().summary()


# Strata


@pytest.mark.parametrize("cluster", [None, "site"])
def test_the_variance_of_a_stratified_mean_is_the_textbooks(cluster):
    table = people().assign(y=lambda x: x.y + x.region)
    sample, _ = prepare(table, **ROLES, weights="wt", cluster=cluster, strata="region")
    level = np.average(table.y, weights=table.wt)
    linearized = table.wt * (table.y - level) / table.wt.sum()
    totals = linearized.groupby([table.region, table[cluster] if cluster else table.index]).sum()
    expected = sum(len(x) * x.var(ddof=1) for _, x in totals.groupby(level=0))
    assert covariance(sample.outcome[:, None] - level, sample)[0, 0] == pytest.approx(expected)


def test_each_stratum_may_number_its_own_clusters():
    table = people()
    one, other = (
        prepare(x, **ROLES, cluster="site", strata="region")[0]
        for x in (table, table.assign(site=table.site % 10))
    )
    np.testing.assert_array_equal(one.clusters, other.clusters)
    with pytest.raises(cd.DataError, match="not nested in the strata"):
        fit(table.assign(site=table.site % 45), cluster="site", strata="region")


def test_a_stratums_only_unit_is_compared_with_the_overall_mean():
    table = people().assign(region=lambda x: (x.index == 100) * 1)
    with pytest.warns(cd.CausalDoseWarning, match="only one sampling unit in '1'"):
        sample, _ = prepare(table, **ROLES, strata="region")
    expected = 299 * table.y.iloc[1:].var() + (table.y.iloc[0] - table.y.mean()) ** 2
    found = covariance(sample.outcome[:, None] - table.y.mean(), sample)
    assert found[0, 0] == pytest.approx(expected / 300**2)
    with pytest.raises(cd.DataError, match="leave 0 degrees of freedom"):
        fit(table.assign(region=table.site), cluster="site", strata="region")


# Everything at once


@pytest.mark.parametrize("design", [{"imputation": ".imp"}, {"strata": "region"}])
def test_the_default_test_has_the_designs_variance(design):
    table = people().assign(y=lambda x: x.y + 2 * (-1) ** x.region * x.a * ("strata" in design))
    if "imputation" in design:
        table = stacked([table.assign(y=table.y + k * table.a / 5) for k in range(5)])
    given = []

    class Watched:
        def draw(self, influence, n_draws, rng):
            given.append(influence)
            return rng.normal(size=(n_draws, len(influence))) @ influence / len(influence)

    found = fit(table, **design)
    found.test(bootstrap=Watched(), n_resamples=9)
    if "imputation" in design:
        assert len(given[0]) == 5 * 300 + 5
    else:
        totals = pd.DataFrame(given[0]).groupby(found.nuisances.sample.strata).sum()
        np.testing.assert_allclose(totals, 0, atol=1e-8)


def test_rows_and_diagnostics_count_each_person_once():
    table = holed(people(), "y", "w")
    found = fit(table, missing="adjust")
    rows, diagnostics = found.rows(), found.diagnostics()
    pd.testing.assert_series_equal(rows.outcome, table.y, check_names=False)
    assert rows.pseudo_outcome.mean() == pytest.approx(found.nuisances.pseudo_outcome.mean())
    assert sum(x.n for x in diagnostics.along_dose) == table.y.count() > diagnostics.effective_n
    assert sum(found.band().histogram.counts) == 300


def test_a_whole_design_is_reported_saved_and_reproduced(tmp_path):
    table = holed(people(), "events", "w")
    design = {"weights": "wt", "cluster": "site", "strata": "region", "person_time": "years"}
    found = fit(table, outcome="events", missing="adjust", **design)
    analysis = found.analyze()
    for phrase in ("Stratified by region (6 strata)", "imputed 5 times", "rate of events"):
        assert phrase in reported(analysis)
    data = json.loads(json.dumps(analysis.to_dict()))["data"]
    assert data["imputed"] == [{"name": "w", "n_rows": table.w.isna().sum()}]
    assert data["n_missing_outcomes"] == table.events.isna().sum()
    found.save(tmp_path / "fit.zip")
    assert cd.load_fit(tmp_path / "fit.zip").to_dict() == analysis.to_dict()
    scope = {"data": table}
    exec(python_code(analysis.provenance), scope)
    np.testing.assert_array_equal(scope["analysis"].band.upper, analysis.band.upper)


def test_the_command_takes_the_same_options(tmp_path):
    from typer.testing import CliRunner

    from causaldose.cli import app

    table = stacked(imputations(people())).sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "long.csv", index=False)
    options = {"outcome": "events", "strata": "region", "person_time": "years"}
    expected = fit(table, imputation=".imp", **options).test().pvalue
    flags = (
        "--outcome events --exposure a --covariates w,g --strata region --person-time years "
        "--imputation .imp --outcome-learner glm --exposure-learner normal --seed 0 --json"
    )
    words = ["analyze", str(tmp_path / "long.csv"), *flags.split(), str(tmp_path / "out.json")]
    assert CliRunner().invoke(app, words).exit_code == 0
    assert json.loads((tmp_path / "out.json").read_text())["test"]["pvalue"] == expected

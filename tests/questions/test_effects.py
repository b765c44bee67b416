"""The test of no effect, the average slope and their sensitivity."""

import json
import shlex
import warnings

import attrs
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from support.tables import HOSTILE, QUICK, QUICK_FLAGS, flowing, quick_fit, table
from typer.testing import CliRunner

import causaldose as cd
from causaldose.api.fit import state_of
from causaldose.api.reproduce import python_code
from causaldose.api.scenario_data import arguments_of
from causaldose.cli import app
from causaldose.plugin import resolve
from causaldose.questions.sensitivity.refits import learned_terms
from causaldose.study import run_study

pytestmark = pytest.mark.filterwarnings("ignore::causaldose.OverlapWarning")


def drawn(name, n=400, seed=0, **options):
    scenario = resolve("scenario", name).value
    data = arguments_of(scenario.draw(n, np.random.default_rng(seed)))
    return cd.fit(**data, **QUICK | getattr(scenario, "fit_options", {}) | options, rng=seed)


@pytest.mark.parametrize("family", ["adaptive", "sobolev", "indicator", "monotone"])
@pytest.mark.parametrize("bootstrap", ["gaussian", "rademacher"])
def test_every_class_tells_an_effect_from_confounding(family, bootstrap):
    options = {"function_class": family, "bootstrap": bootstrap, "n_resamples": 199}
    found = [quick_fit(table(effect=x)).test(null="no-effect", **options) for x in (0, 0.6)]
    assert found[0].pvalue > 0.05 > found[1].pvalue
    assert "evidence of an effect of a on the mean y" in flowing(found[1].summary())


def test_a_bend_with_no_slope_is_found():
    fit = drawn("predictable-dose(0.4, shape='quadratic')")
    assert fit.test(null="no-effect").pvalue < 0.001 < fit.average_slope().pvalue


def test_the_regressions_are_fitted_once_and_only_when_asked_for():
    calls = []

    class Counting:
        def fit(self, sample, rng):
            calls.append(np.ptp(sample.dose))
            return resolve("outcome-learner", "glm").value.fit(sample, rng)

    fit = quick_fit(outcome_learner=Counting())
    fit.analyze(n_resamples=99)
    assert all(calls)
    calls.clear()
    fit.test(null="no-effect"), fit.average_slope(), fit.sensitivity(benchmarks=[])
    assert calls == [0] * 4  # two regressions in two folds, blind to the dose


@pytest.fixture(scope="module")
def pair():
    """A fit and DoubleML's, with one learner and the same folds."""
    doubleml = pytest.importorskip("doubleml")
    data = table(300, effect=0.3)
    fit = quick_fit(data, outcome_learner=LinearRegression(), folds=5, adjustments=[])
    fold = fit.rows()["fold"].to_numpy()
    model = doubleml.DoubleMLPLR(
        doubleml.DoubleMLData(data, "y", "a"), LinearRegression(), LinearRegression()
    )
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
    return fit, model.set_sample_splitting(splits).fit()


def test_the_slope_agrees_with_doubleml(pair):
    slope, model = pair[0].average_slope(), pair[1]
    ours = slope.estimate, slope.std_error, slope.lower, slope.upper, slope.pvalue
    theirs = model.coef[0], model.se[0], *model.confint().iloc[0], model.pval[0]
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_the_sensitivity_agrees_with_doubleml(pair):
    found, model = pair[0].sensitivity(), pair[1]
    theirs = model.sensitivity_analysis(cf_y=0.04, cf_d=0.07).sensitivity_params
    bounds = found.bounds(outcome_share=0.04, dose_share=0.07)
    expected = [theirs["theta"][end][0] for end in ("lower", "upper")]
    np.testing.assert_allclose(list(bounds), expected, rtol=1e-6)
    assert found.robustness_value == pytest.approx(theirs["rv"][0], abs=1e-5)
    # DoubleML's influence values of the estimate have the opposite sign, which swaps the margins.
    margins = bounds.lower - bounds.lower_limit, bounds.upper_limit - bounds.upper
    swapped = theirs["ci"]["upper"][0] - expected[1], expected[0] - theirs["ci"]["lower"][0]
    np.testing.assert_allclose(margins, swapped, rtol=1e-6)
    assert found.robustness_value_interval == pytest.approx(theirs["rva"][0], abs=0.01)
    like, ours = model.sensitivity_benchmark(["w1"]).iloc[0], found.to_frame().iloc[0]
    np.testing.assert_allclose(
        [ours.outcome_share, ours.dose_share, ours.estimate_without - found.estimate],
        [like.cf_y, like.cf_d, like.delta_theta],
        rtol=1e-6,
    )


def test_a_bound_moves_with_a_row_as_its_influence_says():
    """The margins' signs, against a jackknife of least squares."""
    rng = np.random.default_rng(0)
    dose, noise = rng.normal(size=400), rng.exponential(size=400) - 1
    outcome = np.sign(dose) * noise  # large residuals raise the slope and its bias bound together
    fit = cd.fit(outcome=outcome, exposure=dose, **QUICK, adjustments=[], rng=0)
    found = fit.sensitivity().bounds(outcome_share=0.5, dose_share=0.5)

    def ends(a, y):
        slope, level = np.polyfit(a, y, 1)
        return slope + np.array([-1, 1]) * 0.5**0.5 * np.std(y - slope * a - level) / a.std()

    left_out = [ends(np.delete(dose, i), np.delete(outcome, i)) for i in range(400)]
    margins = found.lower - found.lower_limit, found.upper_limit - found.upper
    np.testing.assert_allclose(margins, 1.645 * np.std(left_out, axis=0) * 399**0.5, rtol=0.05)


def test_the_bound_reaches_the_truth_under_a_known_confounder():
    found = drawn("hidden-confounder(0.5, outcome_share=0.3, dose_share=0.2)", 8000).sensitivity(
        benchmarks=[]
    )
    bounds = found.bounds(outcome_share=0.3, dose_share=0.2)
    assert found.estimate > 0.7
    assert bounds.lower == pytest.approx(0.5, abs=3 * found.std_error)
    for share, end in (("robustness_value", "lower"), ("robustness_value_interval", "lower_limit")):
        both = dict.fromkeys(["outcome_share", "dose_share"], getattr(found, share))
        assert getattr(found.bounds(**both), end) == pytest.approx(0, abs=1e-8)


def test_a_contrast_is_the_bands_and_its_benchmark_finds_the_confounder():
    fit = quick_fit(table(600))
    found = fit.sensitivity(contrast=(-1, 1))
    band = fit.band(target="contrast", reference=-1, at=[1], method="spline")
    assert found.estimate == pytest.approx(band.estimate[0], rel=1e-6)
    strong, weak = found.benchmarks
    assert (strong.covariate, weak.covariate) == ("w1", "w2")
    assert strong.outcome_share * strong.dose_share > 0.05 > weak.outcome_share * weak.dose_share
    assert strong.estimate_without > found.estimate + 0.4
    # A line's contrast over two units is twice its slope, at the cost of the ratio's variance.
    assert 1.5 < found.scale / fit.sensitivity(benchmarks=[]).scale < 3.5


def test_a_contrasts_benchmark_averages_the_squared_ratio_without_its_outliers():
    record = quick_fit(table(5_000), repeats=1, adjustments=[])._state.record
    nuisances = record.nuisances
    kernel = np.sin(nuisances.sample.dose) * (abs(nuisances.sample.dose) < 1.5)
    found = learned_terms(record, kernel)[1]
    # The dose is N(0, 1.25), and N(w / 2, 1) given w, which gives E[r^2 | dose] in closed form.
    exact = np.exp(nuisances.sample.dose**2 * (1 / 1.5 - 1 / 2.5)) / np.sqrt(1.25 * 0.75)
    assert found[1] == pytest.approx(np.mean(exact * kernel**2), rel=0.08)
    outlier = np.where(kernel == kernel.max(), 100, nuisances.ratio)
    record = attrs.evolve(record, nuisances=attrs.evolve(nuisances, ratio=outlier))
    np.testing.assert_array_equal(learned_terms(record, kernel)[1], found)


def test_the_plot_names_a_benchmark_that_is_too_strong_to_draw():
    found = drawn("predictable-dose(0.3, n_covariates=3, explained=0.9)").sensitivity()
    assert [x.dose_share for x in found.benchmarks] == [1, 1, 1]
    said = flowing(" ".join(text.get_text() for text in found.plot().texts))
    assert f"strong enough to hide any effect: {found.benchmarks[0].covariate}, " in said


def test_a_categorys_columns_are_benchmarked_together_and_the_strongest_first():
    rng = np.random.default_rng(1)
    data = table(300, effect=0).assign(site=rng.choice(list("abc"), 300))
    noise = pd.DataFrame(rng.normal(size=(300, 10))).add_prefix("x")
    data = pd.concat([noise, data], axis=1)
    data[["a", "y"]] += (data[["site"]] == "c").to_numpy() * 1.5
    fit = quick_fit(data, outcome="y", exposure="a", covariates=[*noise, "site", "w1"])
    names = fit.sensitivity().to_frame()["covariate"].tolist()
    assert (len(names), set(names[:2])) == (10, {"site", "w1"})


def test_with_fixed_effects_the_slope_is_near_least_squares():
    gaps = []
    for seed in range(8):
        fit = drawn("panel(effect=0.3)", seed=seed)
        sample, slope = fit.nuisances.sample, fit.average_slope()
        indicators = sample.clusters[:, None] == np.unique(sample.clusters)
        design = np.column_stack([sample.dose, sample.covariates, indicators])
        expected = np.linalg.lstsq(design, sample.outcome)[0][0]
        gaps.append((slope.estimate - expected) / slope.std_error)
    assert np.sqrt(np.mean(np.square(gaps))) < 0.3
    assert drawn("panel(effect=0.3)").test(null="no-effect").pvalue < 0.001


@pytest.mark.parametrize("name", ["informative-sampling", "stratified"])
def test_with_weights_the_slope_is_near_weighted_least_squares(name):
    fit = drawn(name, 1500)
    sample, slope = fit.nuisances.sample, fit.average_slope()
    design = np.column_stack([sample.dose, np.ones(1500), sample.covariates])
    line = LinearRegression().fit(design, sample.outcome, sample.weights)
    assert slope.estimate == pytest.approx(line.coef_[0], abs=0.5 * slope.std_error)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["missing-outcomes", "missing-covariates", "rates"])
def test_missing_values_and_person_time_fake_no_slope(name):
    fit = drawn(name, 1500)
    slope = fit.average_slope()
    assert abs(slope.estimate) < 3 * slope.std_error < 0.2
    assert fit.test(null="no-effect", n_resamples=499).pvalue > 0.002


def test_strata_narrow_the_slope_and_every_tests_draws():
    fits = drawn("stratified"), drawn("stratified")
    sample = attrs.evolve(fits[1].nuisances.sample, strata=None)
    record = attrs.evolve(
        state_of(fits[1]).record, nuisances=attrs.evolve(fits[1].nuisances, sample=sample)
    )
    told, untold = fits[0], cd.Fit(state_of(fits[1]).refitted(record))
    assert told.average_slope().std_error < 0.85 * untold.average_slope().std_error
    for null in ("flat", "no-effect"):
        options = {"null": null, "function_class": "sobolev(kappa=100)"}
        draws = [x.test(**options).null_distribution.mean() for x in (told, untold)]
        assert draws[0] < 0.95 * draws[1]


def test_imputations_are_pooled_by_rubins_rules():
    sets = [table().assign(w1=lambda x, k=k: x.w1 + table(seed=k).w2 / 2, m=k) for k in (1, 2, 3)]
    options = {"folds": 1, "adjustments": []}
    each = [quick_fit(x, **options).average_slope() for x in sets]
    pooled = quick_fit(pd.concat(sets), imputation="m", **options).average_slope()
    estimates, within = [x.estimate for x in each], np.mean([x.std_error**2 for x in each])
    assert pooled.estimate == pytest.approx(np.mean(estimates))
    variance = within * 200 / 199 + 4 / 3 * np.var(estimates, ddof=1)
    assert pooled.std_error**2 == pytest.approx(variance)


def test_the_slope_follows_the_units():
    data = table()
    other = data.assign(a=3 + 10 * data.a, y=5 - 2 * data.y, w1=data.w1 * 7)
    first, second = (quick_fit(x, folds=1).average_slope() for x in (data, other))
    assert second.estimate == pytest.approx(-first.estimate / 5, rel=1e-5)
    assert second.pvalue == pytest.approx(first.pvalue, rel=1e-3)


@pytest.mark.parametrize(
    "learner", [LogisticRegression(), cd.KnownOutcome(lambda a, w: 0.5 + 0 * a)]
)
def test_a_learner_that_cannot_regress_the_dose_gives_way_and_says_so(learner):
    fit = quick_fit(table().assign(y=lambda x: x.y > 0), outcome_learner=learner)
    for _ in range(2):
        with pytest.warns(cd.CausalDoseWarning, match="default stack regressed the"):
            assert fit.average_slope().lower > 0


def test_a_reloaded_fit_answers_alike_or_says_why_not(tmp_path):
    fit = quick_fit()
    expected = fit.sensitivity().to_dict()
    fit.save(tmp_path / "fit")
    assert cd.load_fit(tmp_path / "fit").sensitivity().to_dict() == expected
    quick_fit(outcome_learner=LinearRegression()).save(tmp_path / "fit")
    loaded = cd.load_fit(tmp_path / "fit")
    for call in (loaded.average_slope, loaded.sensitivity, lambda: loaded.test(null="no-effect")):
        with pytest.raises(cd.OptionError, match="given as a Python object"):
            call()
    with pytest.warns(cd.CausalDoseWarning, match="no benchmarks"):
        assert loaded.sensitivity(contrast=(0, 1)).benchmarks == ()


def test_the_flags_reach_the_json_the_report_and_the_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = table().rename(columns={"w1": HOSTILE[2], "w2": HOSTILE[1]})
    data.to_csv("data.csv", index=False)
    words = ["analyze", "data.csv", "--outcome", "y", "--exposure", "a", *QUICK_FLAGS]
    words += ["--covariates", f"{HOSTILE[2]},{HOSTILE[1]}", "--null", "no-effect", "--sensitivity"]
    shown = CliRunner().invoke(app, [*words, "--json", "a.json", "--report", "a.html"]).stdout
    saved, page = cd.load_result("a.json"), (tmp_path / "a.html").read_text()
    assert saved.summary() + "\n" == shown
    assert saved.sensitivity.bounds(outcome_share=0, dose_share=0).lower == pytest.approx(
        saved.average_slope.estimate
    )
    order = ["evidence of an effect", "one more unit of a", "<img", "unmeasured confounder explain"]
    assert [page.index(x) for x in order] == sorted(page.index(x) for x in order)
    assert HOSTILE[2] not in page
    again = CliRunner().invoke(app, [*shlex.split(saved.command)[1:], "--json", "-"]).stdout
    assert json.loads(again)["sensitivity"] == saved.to_dict()["sensitivity"]
    scope = {"data": cd.read_table("data.csv")}
    exec(python_code(saved.provenance), scope)
    assert scope["analysis"].to_dict()["sensitivity"] == saved.to_dict()["sensitivity"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.test(null="no-effect", estimator="tmle"), "estimates no curve"),
        (lambda fit: fit.average_slope(level=95), "level must"),
        (lambda fit: fit.sensitivity(contrast=1), "two doses"),
        (lambda fit: fit.sensitivity(contrast=(1, 1)), "two different doses"),
        (lambda fit: fit.sensitivity(contrast=(0, 99)), "observed range"),
        (lambda fit: fit.sensitivity(benchmarks=["w3"]), "among the covariates"),
        (lambda fit: fit.sensitivity(benchmarks=["a"]), "Name one of them"),
        (
            lambda _: quick_fit(table().eval("a = 1 * (a > 0)")).sensitivity(contrast=(0, 0.5)),
            "two of 0, 1",
        ),
        (lambda fit: fit.sensitivity().bounds(outcome_share=0.1, dose_share=1), "below 1"),
        (lambda fit: fit.analyze(contrast=(0, 1)), "only for sensitivity"),
        (lambda _: drawn("panel").sensitivity(contrast=(0, 1)), "fixed effects"),
        (lambda _: drawn("missing-outcomes").sensitivity(contrast=(0, 1)), "missing outcomes"),
    ],
)
def test_bad_options_are_refused(call, message):
    with pytest.raises(cd.OptionError, match=message):
        call(quick_fit())


def test_a_dose_that_the_covariates_determine_is_refused():
    with warnings.catch_warnings(action="ignore"):
        fit = quick_fit(table().assign(a=lambda x: x.w1 + x.w2), outcome_learner=LinearRegression())
    with pytest.raises(cd.DataError, match="covariates determine 'a'"):
        fit.average_slope()


def test_studies_know_that_a_flat_average_is_not_no_effect(tmp_path):
    study = {
        "seed": 0,
        "replicates": 1,
        "sample_sizes": [150],
        "scenarios": ["setting-1", "predictable-dose", "predictable-dose(1)"],
        "methods": [{"label": "any", "fit": QUICK, "test": {"null": "no-effect"}}],
    }
    summary = run_study(study, output=tmp_path, n_jobs=1).summary
    assert summary["measure"].tolist() == ["power", "size", "power"]
    assert not summary["failures"].any()

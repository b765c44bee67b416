import json
import shlex

import numpy as np
import pytest
from support.tables import QUICK, QUICK_FLAGS, flowing, quick_fit, table
from typer.testing import CliRunner

import causaldose as cd
from causaldose.api.fit import state_of
from causaldose.cli import app
from causaldose.engine.refit import refit, sharing_exposure_models
from causaldose.plugin import Runner
from causaldose.questions.calibration import Placebo

pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")

FAST = {"n_resamples": 199, "function_class": "sobolev(kappa=100)"}


@pytest.fixture(scope="module")
def fit():
    return quick_fit()


@pytest.mark.slow
def test_a_real_effect_in_an_easy_world_is_no_trouble():
    found = quick_fit(table(effect=2.0)).calibrate(n_replicates=60, **FAST)
    assert found.rejection_rate == np.mean(found.pvalues <= 0.05) <= 0.12
    assert found.verdict != "inflated"
    assert "cannot see confounding" in flowing(found.summary())


def test_learners_that_miss_a_confounder_are_caught():
    data = table(400, effect=0)
    data = data.assign(a=data.a + data.w2**2 / 2, y=data.y + data.w2**2)
    fit = quick_fit(data, max_ratio=10)
    with pytest.warns(cd.CausalDoseWarning, match="overstates the evidence"):
        found = fit.calibrate(n_replicates=10, **FAST)
    assert (found.verdict, found.to_frame()["verdict"][0]) == ("inflated", "inflated")
    assert "overstates" in found.provenance.warnings[-1]


def test_threads_and_reloading_change_nothing(fit, tmp_path):
    fit.save(tmp_path / "fit")
    first = fit.calibrate(n_replicates=4, **FAST).pvalues
    again = cd.load_fit(tmp_path / "fit").calibrate(n_replicates=4, n_jobs=2, **FAST).pvalues
    assert first.tolist() == again.tolist()
    assert first.tolist() != fit.calibrate(n_replicates=4, rng=1, **FAST).pvalues.tolist()


@pytest.mark.parametrize("design", [{}, {"fixed_effects": ["unit"], "weights": "weight"}])
def test_a_refit_to_the_real_outcomes_is_the_fit(design):
    data = table().assign(unit=np.arange(200) // 5, weight=1 + np.arange(200) % 3)
    fit = quick_fit(data, repeats=2, **design)
    plan = sharing_exposure_models(state_of(fit).learners(), 2)
    for _ in range(2):
        again = refit(fit.nuisances.sample, plan, fit.seed).nuisances
        np.testing.assert_allclose(again.pseudo_outcome, fit.nuisances.pseudo_outcome)
    assert len(fit.calibrate(n_replicates=2, alpha=0.01, **FAST).pvalues) == 2


@pytest.mark.slow
@pytest.mark.parametrize("binary", [False, True])
def test_simulated_outcomes_keep_the_spread_and_the_clusters(binary):
    rng = np.random.default_rng(1)
    clusters = np.arange(1000) // 5
    w, dose, noise = rng.normal(size=(3, 1000))
    outcome = w + noise + 1.5 * rng.normal(size=200)[clusters]
    outcome = 3.0 + (outcome > 0) if binary else outcome
    fit = cd.fit(outcome=outcome, exposure=dose, covariates=w, cluster=clusters, **QUICK, rng=0)
    world, order = Placebo.of(fit.nuisances, rng, Runner()), fit.nuisances.sample.rows
    outcome, w, clusters = outcome[order], w[order], clusters[order]

    def features(y):
        left = y - world.expected
        return y.std(), np.bincount(clusters, left).std(), np.corrcoef(y, w)[0, 1]

    drawn = [world.draw(rng).outcome for _ in range(40)]
    simulated = np.mean([features(y) for y in drawn], axis=0)
    np.testing.assert_allclose(simulated, features(outcome), rtol=0.15)
    assert not binary or set(drawn[0]) == {3, 4}


def test_the_flag_reaches_the_json_the_report_and_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table().to_csv("data.csv", index=False)
    words = ["analyze", "data.csv", "--outcome", "y", "--exposure", "a", "--covariates", "w1"]
    words += [*QUICK_FLAGS, "--n-resamples", "199", "--calibrate", "--n-replicates", "3"]
    shown = CliRunner().invoke(app, [*words, "--seed", "0", "--json", "a.json"]).stdout
    saved = cd.load_result("a.json")
    assert saved.summary() + "\n" == shown
    saved.report("a.html")
    assert "keep its level" in shown
    assert "keep its level" in (tmp_path / "a.html").read_text()
    again = CliRunner().invoke(app, [*shlex.split(saved.command)[1:], "--json", "-"]).stdout
    assert json.loads(again)["calibration"]["pvalues"] == saved.calibration.pvalues.tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.calibrate(null=np.sin), "given curve is false"),
        (lambda fit: fit.calibrate(n_replicates=0), "n_replicates must"),
        (lambda fit: fit.calibrate(alpha=5), "alpha must"),
        (lambda fit: fit.calibrate(n_resamples=9), "no p-value can reach"),
        (lambda fit: fit.analyze(n_replicates=5), "only for calibrate"),
        (lambda fit: fit.analyze(calibrate=50), "True or False"),
    ],
)
def test_bad_options_are_refused(fit, call, message):
    with pytest.raises(cd.OptionError, match=message):
        call(fit)


def test_a_known_regression_is_refused():
    fit = quick_fit(outcome_learner=cd.KnownOutcome(lambda a, w: a + w[:, 0]))
    with pytest.raises(cd.OptionError, match="real outcomes only"):
        fit.calibrate()


def test_missing_outcomes_stay_missing_and_imputations_and_rates_are_refused():
    data = table().assign(years=2.0)
    data.loc[::5, "y"] = np.nan
    found = quick_fit(data, missing="adjust").calibrate(n_replicates=20, null="no-effect", **FAST)
    assert found.rejection_rate <= 0.25
    with pytest.raises(cd.OptionError, match="Imputations depend"):
        quick_fit(
            data.assign(y=table().y, w1=data.w1.where(data.y.notna())), missing="adjust"
        ).calibrate()
    with pytest.raises(cd.OptionError, match="person-time"):
        quick_fit(data.assign(y=np.arange(200) % 4), person_time="years").calibrate()

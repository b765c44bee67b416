"""Outcome learners against least squares and against known regressions."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.cluster import KMeans
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import causaldose as cd
from causaldose.builtins.learners.outcome import boosting
from causaldose.builtins.learners.stacks import OutcomeStack
from causaldose.core.registry import resolve
from causaldose.plugin import Fitted, Sample

LEARNERS = ["glm", "spline", "lightgbm", "stack"]
LINKS = {"gaussian": lambda x: x, "binomial": expit, "poisson": np.exp}


def fitted(spec, **columns):
    return Fitted.of(resolve("outcome-learner", spec), Sample(**columns), np.random.default_rng(0))


def draw(n, family, predictor):
    rng = np.random.default_rng(0)
    a, w = rng.uniform(-1, 1, n), rng.uniform(-1, 1, (n, 2))
    mean = LINKS[family](predictor(a, w))
    noisy = {
        "gaussian": rng.normal,
        "binomial": lambda p: rng.binomial(1, p),
        "poisson": rng.poisson,
    }
    return {"outcome": noisy[family](mean), "dose": a, "covariates": w, "family": family}, mean


@pytest.mark.parametrize("family", LINKS)
@pytest.mark.parametrize("spec", LEARNERS)
def test_learners_recover_the_regression_and_agree_with_their_own_grid(spec, family):
    def predictor(a, w):
        return a + w[:, 0] if spec == "glm" else np.sin(3 * a) + w[:, 0] ** 2 + a * w[:, 1]

    columns, mean = draw(4000, family, predictor)
    model, a, w = fitted(spec, **columns), columns["dose"], columns["covariates"]
    assert np.mean((model.at(a, w) - mean) ** 2) < 0.25 * mean.var()
    pairs = model.at(np.tile(a[:4], 6), np.repeat(w[:6], 4, axis=0)).reshape(6, 4)
    assert_allclose(model.on_grid(a[:4], w[:6]), pairs, atol=1e-10)


@pytest.mark.parametrize(
    "spec", [*LEARNERS, "hal", make_pipeline(StandardScaler(), LinearRegression())], ids=str
)
def test_learners_heed_weights(spec):
    columns, _ = draw(200, "gaussian", lambda a, w: a)
    heavy = np.arange(200) % 2 == 0
    columns["outcome"] = columns["outcome"] / 4 + 2 * heavy
    model = fitted(spec, **columns, weights=np.where(heavy, 1.8, 0.2))
    assert model.at(columns["dose"], columns["covariates"]).mean() == pytest.approx(1.8, abs=0.15)


@pytest.mark.parametrize(
    ("family", "plain"), [("gaussian", LinearRegression()), ("binomial", LogisticRegression(C=1e9))]
)
def test_glm_is_close_to_maximum_likelihood_when_effects_are_clear(family, plain):
    columns, _ = draw(3000, family, lambda a, w: a + 2 * w[:, 0] - w[:, 1])
    ours, theirs = (
        fitted(spec, **columns).at(columns["dose"], columns["covariates"])
        for spec in ("glm", plain)
    )
    assert_allclose(ours, theirs, atol=0.01)


def test_the_stack_finds_the_convex_combination_with_the_least_error():
    columns, _ = draw(300, "gaussian", lambda a, w: 3 * a + 7 * w[:, 0])
    one, other = 10 * columns["dose"], 10 * columns["covariates"][:, 0]
    library = [cd.KnownOutcome(lambda a, w: 10 * a), cd.KnownOutcome(lambda a, w: 10 * w[:, 0])]
    share = (columns["outcome"] - other) @ (one - other) / np.sum((one - other) ** 2)
    scores = fitted(OutcomeStack(library), **columns).library
    assert_allclose([score.weight for score in scores], [share, 1 - share], atol=1e-8)
    assert scores[0].loss == pytest.approx(np.mean((columns["outcome"] - one) ** 2))


def test_unsuitable_scikit_learn_estimators_are_refused():
    columns, _ = draw(40, "gaussian", lambda a, w: a)
    with pytest.raises(cd.OptionError, match="is a classifier"):
        fitted(LogisticRegression(), **columns)
    with pytest.raises(cd.OptionError, match="does not predict a response"):
        fitted(KMeans(2), **columns)
    columns, _ = draw(40, "binomial", lambda a, w: a)
    with pytest.raises(cd.OptionError, match="gives no probabilities"):
        fitted(RidgeClassifier(), **columns)


@pytest.mark.parametrize(
    ("params", "same"),
    [
        ({"num_iterations": 1}, "n_estimators=1"),
        ({"n_estimators": 1}, "n_estimators=1"),
        ({"eta": 0.9}, "learning_rate=0.9"),
        ({"max_leaves": 9}, "num_leaves=9"),
        ({"min_child_samples": 60}, "params={'min_data_in_leaf': 60}"),
        ({"monotone_constraints": "0, 1, 1"}, "params={'monotone_constraints': [0, 1, 1]}"),
        ({"interaction_constraints": "[1], [0]"}, "params={'interaction_constraints': [[1], [0]]}"),
        ({"max_bins": 3}, "params={'max_bin': 3}"),
    ],
)
def test_an_alias_of_lightgbm_takes_effect(params, same):
    columns, _ = draw(200, "gaussian", lambda a, w: a)
    plain, one, other = (
        fitted(f"lightgbm({arguments})", **columns).at(columns["dose"], columns["covariates"])
        for arguments in ("", f"params={params}", same)
    )
    assert_allclose(one, other)
    assert not np.allclose(one, plain)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"lerning_rate": 1}, "Did you mean 'learning_rate'"),
        ({"eta": 1, "learning_rate": 1}, "Give only one"),
        ({"monotone_constraints": "1 0 0"}, "at the space"),
        ({"num_trees": 0}, "positive whole number"),
        ({"early_stopping_rounds": 5}, "held-out rows"),
    ],
)
def test_a_bad_parameter_of_lightgbm_is_refused_before_any_fit(params, message):
    with pytest.raises(cd.OptionError, match=message):
        resolve("outcome-learner", f"lightgbm(params={params})")


def test_every_parameter_and_alias_of_the_installed_lightgbm_is_known():
    from lightgbm.basic import _ConfigAliases

    installed = _ConfigAliases._get_all_param_aliases()
    expected = {alias: name for name, aliases in installed.items() for alias in aliases}
    assert expected.items() <= boosting._main_names().items()


def test_a_parameter_of_lightgbm_that_the_table_lacks_is_still_known(monkeypatch):
    monkeypatch.setattr(boosting.tomllib, "loads", lambda text: {})
    assert boosting._main_names.__wrapped__()["max_depth"] == "max_depth"


def test_a_lightgbm_that_cannot_load_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(cd.PluginError, match="libomp"):
        fitted("lightgbm", **draw(40, "gaussian", lambda a, w: a)[0])

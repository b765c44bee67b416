import numpy as np
import pytest
from support.plugins import SIGNS, isolated_site

import causaldose as cd
from causaldose.plugin import FunctionSpace, Scores, resolve
from causaldose.testing.common import quick_fit
from causaldose.testing.samples import confounded


@pytest.fixture(autouse=True)
def site(tmp_path):
    with isolated_site(tmp_path / "site") as site:
        yield site


class Fixed:
    """Answers every method with one value."""

    def __init__(self, answer=None):
        self.answer = answer

    def fit(self, sample, rng):
        return self

    def _answer(self, *args):
        return self.answer(*args)

    predict = density = prepare = scores = draw = split = _answer


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("sobolov", "Did you mean 'sobolev'.*Valid names: adaptive, "),
        ("sobolev(kapa=1)", "Did you mean 'kappa'.*Valid arguments: kappa, "),
        ("sobolev(n_basis=0)", r"sobolev\(n_basis=0\).*n_basis must be"),
        ("absent:sobolev", "no function class 'sobolev' in absent"),
        (Fixed, r"not a class: write Fixed\(\)"),
        (3, r"no prepare\(\) method"),
    ],
)
def test_a_bad_request_says_what_would_do(spec, message):
    with pytest.raises(cd.OptionError, match=message):
        resolve("function-class", spec)


def test_registering_again_replaces():
    cd.register("bootstrap", "mine", lambda: Fixed(1))
    cd.register("bootstrap", "mine", Fixed)
    assert resolve("bootstrap", "mine(answer=2)").value.answer == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("bootstraps", "mine", Fixed), "Did you mean 'bootstrap'"),
        (("bootstrap", "gaussian", Fixed), "causaldose already has"),
        (("bootstrap", "my own", Fixed), "cannot name a component"),
        (("bootstrap", "mine", Fixed()), "as a class or a function"),
    ],
)
def test_a_bad_registration_is_refused(arguments, message):
    with pytest.raises(cd.CausalDoseError, match=message):
        cd.register(*arguments)


def test_a_failing_factory_is_named():
    cd.register("bootstrap", "mine", lambda: {}["key"])
    with pytest.raises(cd.PluginError, match="bootstrap 'mine' could not be made: KeyError"):
        resolve("bootstrap", "mine")


def test_a_factory_need_not_have_a_signature():
    cd.register("bootstrap", "mine", dict)
    with pytest.raises(cd.OptionError, match=r"no draw\(\) method"):
        resolve("bootstrap", "mine")


def test_a_name_may_stand_for_a_scikit_learn_estimator():
    from sklearn.linear_model import Ridge

    cd.register("outcome-learner", "ridge", Ridge)
    by_name, by_object = (
        quick_fit(confounded(), outcome_learner=spec).test(n_resamples=99).statistic
        for spec in ("ridge(alpha=50)", Ridge(alpha=50))
    )
    assert by_name == by_object


def test_plugins_change_no_default_and_are_recorded_when_used(site):
    before = quick_fit(confounded()).test(n_resamples=99)
    site.install("rival", SIGNS.replace('"signs"', '"gaussian"'))
    site.install("bad", "raise RuntimeError")
    fit = quick_fit(confounded())
    assert fit.test(n_resamples=99).to_dict() == before.to_dict()
    with pytest.warns(cd.CausalDoseWarning, match="'bad' is not loaded"):
        used = fit.test(bootstrap="rival:gaussian", n_resamples=99)
    assert used.provenance.distributions["rival"] == "1.2"


def line(maximizer):
    return lambda design: FunctionSpace(basis=design.dose[:, None], maximizer=maximizer)


@pytest.mark.parametrize(
    ("kind", "answer", "message"),
    [
        ("outcome-learner", lambda dose, w: dose * np.nan, "NaN"),
        ("outcome-learner", lambda dose, w: dose[:, None], "shape"),
        ("exposure-learner", lambda dose, w: dose * np.nan, "NaN"),
        ("exposure-learner", lambda dose, w: -np.abs(dose), "negative"),
        ("folds", lambda sample, rng: [([0], [1])], "exactly once"),
        ("function-class", line(lambda score: score * np.nan), "NaN"),
        ("function-class", line(lambda score: 1.0), "shape"),
        ("estimator", lambda _, f: Scores(estimate=f.basis, influence=f.basis), "shape"),
        ("estimator", lambda _, f: Scores(estimate=f.basis[0], influence=f.basis * np.nan), "NaN"),
        ("bootstrap", lambda influence, *_: influence, "shape"),
        ("bootstrap", lambda *_: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_bad_answer_is_caught_at_the_boundary_and_named(kind, answer, message):
    cd.register(kind, "culprit", lambda: Fixed(answer))
    option = {kind.replace("-", "_"): "culprit"}
    of_fit, of_test = (option, {}) if kind.endswith(("learner", "folds")) else ({}, option)
    with pytest.raises(cd.PluginError, match=f"'culprit'.*{message}"):
        quick_fit(confounded(60), **of_fit).test(**of_test, n_resamples=99)

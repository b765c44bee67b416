import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from causaldose_mixtures import JointShift, Mixture
from scipy.special import expit

import causaldose as cd
from causaldose.study import run_study
from causaldose.testing import conformance_tests

test_estimand = conformance_tests(
    "estimand",
    "joint-shift(['a', 'b'], add=0.3)",
    "joint-shift(['a', 'b', 'c'], multiply=[0.95, 1.05], curve=True)",
)
test_scenario = conformance_tests(
    "scenario", "mixture", "mixture(3, outcome='binary', design='survey')"
)

NAMES = ["a", "b", "c"]
SLOPES = np.array([1.0, -0.5, 0.25])
QUICK = {"outcome": "y", "covariates": ["w"], "outcome_learner": "glm", "rng": 0}


def linear(n=1000, seed=0):
    rng = np.random.default_rng(seed)
    w, source, noise = rng.normal(size=(3, n))
    exposures = 6 + (w / 2 + source)[:, None] + rng.normal(size=(n, 3))
    return pd.DataFrame(exposures, columns=NAMES).assign(w=w, y=exposures @ SLOPES + w + noise)


def ask(data, names=NAMES, options=None, **rule):
    return cd.estimate(data, JointShift(names, **rule), **QUICK | (options or {}))


def raised(data, amount):
    """The exposures with the amount added, within their ranges."""
    own = data[NAMES].to_numpy()
    return (own + amount).clip(own.min(axis=0), own.max(axis=0))


def linear_truth(data, moved, weights=None):
    own = np.average(moved - data[NAMES].to_numpy(), axis=0, weights=weights) * SLOPES
    return np.array([own.sum(), *own])


def assert_covers(found, truth):
    assert np.all(found.simultaneous_lower < truth)
    assert np.all(truth < found.simultaneous_upper)


def test_where_a_line_is_right_it_is_near_least_squares():
    data = linear()
    with warnings.catch_warnings(action="error"):
        found = ask(data, add=0.3)
    design = np.column_stack([data[[*NAMES, "w"]], np.ones(len(data))])
    moves = np.diag((raised(data, 0.3) - data[NAMES]).mean())
    solver = np.vstack([moves.sum(axis=0), moves]) @ np.linalg.pinv(design)[:3]
    errors = np.linalg.norm(solver, axis=1)  # the noise has a variance of 1
    assert found.names == ("all together", *NAMES)
    assert np.all(np.abs(found.estimate - solver @ data["y"]) < errors)
    assert np.all((found.std_error > 0.9 * errors) & (found.std_error < 1.3 * errors))


def test_bends_are_balanced_less_only_where_the_outcome_rules_them_out():
    data = linear()
    data[NAMES] = np.exp((data[NAMES] - 6) / 2)
    noise, logs = np.random.default_rng(1).normal(size=len(data)), np.log(data[NAMES])
    straight = ask(data.assign(y=data[NAMES] @ SLOPES / 4 + noise), add=0.2)
    bent = ask(data.assign(y=logs @ SLOPES + logs["a"] * logs["b"] + noise), add=0.2)
    design = np.column_stack([data[[*NAMES, "w"]], np.ones(len(data))])
    least_squares = np.linalg.norm(0.2 * np.linalg.pinv(design)[:3].sum(axis=0))
    assert least_squares < straight.std_error[0] < 0.8 * bent.std_error[0]


def test_a_product_is_found_though_the_learner_has_none():
    data = linear(3000)
    data["y"] += 0.5 * (data["a"] - 6) * (data["b"] - 6)
    found = ask(data, add=0.4)
    test = found.details["interaction"]
    assert test["estimate"] == pytest.approx(found.estimate[0] - found.estimate[1:].sum())
    assert test["estimate"] == pytest.approx(0.5 * 0.4**2, abs=0.01)
    assert test["pvalue"] < 1e-4
    assert "interact" in found.summary()


def test_a_bend_is_no_interaction():
    data = linear()
    data["y"] += 0.3 * (data["a"] - 6) ** 2
    found = ask(data, add=0.4, options={"outcome_learner": "spline"})
    assert found.details["interaction"]["pvalue"] > 0.05


def test_the_order_of_the_exposures_hardly_matters():
    data = linear()
    amounts = {"a": 0.3, "b": -0.2, "c": 0.1}
    one, other = ask(data, add=amounts), ask(data, NAMES[::-1], add=pd.Series(amounts))
    order = [0, 3, 2, 1]
    assert np.all(np.abs(one.estimate - other.estimate[order]) < one.std_error / 5)
    assert one.std_error == pytest.approx(other.std_error[order], rel=0.03)
    assert ask(data, add=[0.3, -0.2, 0.1]).estimate == pytest.approx(one.estimate)


def test_a_curve_has_each_shifts_joint_effect():
    data = linear()
    curve = ask(data, multiply=[0.95, 1, 1.05], curve=True)
    assert curve.at == (0.95, 1, 1.05)
    assert curve.estimate[1] == curve.std_error[1] == 0
    assert curve.estimate[2] == pytest.approx(ask(data, multiply=1.05).estimate[0])
    assert ask(data, add=[[0.1, 0, 0], [0.1, 0.2, 0]], curve=True).at == (1, 2)


def test_an_exposure_that_stays_has_no_effect():
    found = ask(linear(), add=[0.3, 0, 0])
    assert found.estimate.tolist() == pytest.approx([found.estimate[1]] * 2 + [0, 0])
    assert "interaction" not in found.details


@pytest.mark.parametrize("amount", [0.1, -0.1])
def test_a_quantile_shift_trades_one_tail_for_the_other(amount):
    data = linear()
    ordered = np.sort(data[NAMES], axis=0)
    own = amount * (ordered[-100:].mean(axis=0) - ordered[:100].mean(axis=0)) * SLOPES
    known = cd.KnownOutcome(lambda a, w: a + w @ [1, -0.5, 0.25])
    data["y"] = data[NAMES] @ SLOPES + data["w"]
    with warnings.catch_warnings(action="ignore"):  # of an outcome without noise
        found = ask(data, quantile=amount, options={"outcome_learner": known})
    assert found.estimate == pytest.approx([own.sum(), *own])
    assert found.details["share_moved"] == pytest.approx([0.9] * 3)


@pytest.mark.parametrize("gap", [0.05, 1e-3, 1e-7])
def test_one_of_two_nearly_identical_exposures_gets_no_confident_answer(gap):
    data = linear()
    twin = data["a"] + gap * np.random.default_rng(1).normal(size=len(data))
    data["y"] += SLOPES[1] * (twin - data["b"])
    data["b"] = twin
    with pytest.warns(cd.OverlapWarning, match="'a' and 'b' alone"):
        found = ask(data, add=0.3)
    assert found.details["poor_overlap"] == ["a", "b"]
    assert np.all(found.std_error[1:3] > 10 * found.std_error[0])
    assert_covers(found, linear_truth(data, raised(data, 0.3)))


def test_a_bent_copy_of_an_exposure_is_warned_of():
    data = linear()
    data["b"] = (data["a"] - 6) ** 3
    with pytest.warns(cd.OverlapWarning, match="Poor overlap"):
        found = ask(data, add=0.1)
    assert found.details["poor_overlap"] == ["all together", "a", "b"]


def test_a_large_shift_is_held_at_the_edge_with_warnings():
    data = linear()
    with pytest.warns(cd.OverlapWarning) as said:
        found = ask(data, add=3)
    assert any("held at that edge" in str(x.message) for x in said)
    assert "all together" in found.details["poor_overlap"]
    assert found.details["share_held_at_edge"][0] == np.mean(data["a"] + 3 > data["a"].max())
    assert_covers(found, linear_truth(data, raised(data, 3)))


def test_a_shift_between_levels_is_warned_of():
    data = linear()
    data["c"] = data["c"].round()
    with pytest.warns(cd.OverlapWarning, match="'c' that no one has"):
        ask(data, add=0.3)


def test_weights_choose_the_population():
    data = linear(3000)
    data["y"] += data["a"] * data["w"] / 2
    data["weight"], data["site"] = np.exp(data["w"] / 2), np.arange(3000) // 10
    data["stratum"] = data["site"] % 4
    design = {"weights": "weight", "cluster": "site", "strata": "stratum"}
    found = ask(data, add=0.3, options=design | {"outcome_learner": "spline"})
    plain = linear_truth(data, raised(data, 0.3), data["weight"])
    more = 0.3 * np.average(data["w"], weights=data["weight"]) / 2
    assert more > 4 * found.std_error[0]
    assert_covers(found, plain + np.array([more, more, 0, 0]))


def test_missing_outcomes_and_imputed_covariates():
    data, rng = linear(), np.random.default_rng(1)
    data.loc[rng.random(1000) < expit(data["b"] - 8), "y"] = np.nan
    data["v"] = np.where(rng.random(1000) < 0.2, np.nan, data["w"] + rng.normal(size=1000))
    found = ask(data, add=0.3, options={"missing": "adjust", "covariates": ["w", "v"]})
    assert found.provenance.data.n == 1000
    assert_covers(found, linear_truth(data, raised(data, 0.3)))


def test_a_censored_outcome_gives_changes_in_risk():
    data, rng = linear(3000), np.random.default_rng(1)

    def hazard(exposures):
        return np.exp((exposures - 6) @ SLOPES / 2)

    own, moved = data[NAMES].to_numpy(), raised(data, 0.3)
    time, lost = rng.exponential([1 / hazard(own), 2 / np.exp((own[:, 1] - 6) / 4)])
    data = data.assign(time=np.minimum(time, lost), event=time < lost)
    outcome = cd.TimeToEvent(time="time", event="event", horizon=0.5)
    found = ask(data, add=0.3, options={"outcome": outcome})
    changed = [np.where(which, moved, own) for which in [np.ones(3), *np.eye(3)]]
    free = np.array([np.exp(-0.5 * hazard(x)).mean() for x in [own, *changed]])
    assert_covers(found, free[0] - free[1:])
    assert found.lower[0] > 0


def test_the_scenarios_truth_is_that_of_its_own_draws():
    scenario = Mixture(3, world=4, design="weights")
    sample = scenario.draw(200_000, np.random.default_rng(0))
    changed = sample.covariates.copy()
    changed[:, -1] = np.maximum(0.7 * changed[:, -1], changed[:, -1].min())
    before, after = (scenario.outcome_mean(sample.dose, x) for x in (sample.covariates, changed))
    shift = JointShift(["x3", "x1"], multiply=0.7)
    truth = scenario.true_value(SimpleNamespace(value=shift))
    assert abs(truth[1]) > 0.02
    assert truth[1] == pytest.approx(np.average(after - before, weights=sample.weights), abs=0.003)


@pytest.mark.parametrize(
    ("exposures", "rule", "reason"),
    [
        (NAMES, {"add": [1, 2]}, "one for each, and has 2"),
        (NAMES, {"add": [1]}, "one for each, and has 1"),
        (NAMES, {"add": {"a": 1, "b": 1, "d": 1}}, "one for each"),
        (NAMES, {"add": [[1, 1, 1], [2, 2, 2]]}, "curve=True"),
        (NAMES, {"add": 1, "curve": True}, "a list of 2"),
        (NAMES, {"add": [[1, 2], [1, 2]], "curve": True}, "has 2"),
        (NAMES, {"add": np.nan}, "add must"),
        (NAMES, {"multiply": "half"}, "multiply must"),
        (NAMES, {"quantile": 1}, "quantile must"),
        (NAMES, {}, "exactly one"),
        (NAMES, {"add": 1, "multiply": 2}, "exactly one"),
        ("ab", {"add": 1}, "a list of"),
        (["a"], {"add": 1}, "two or more"),
    ],
)
def test_bad_arguments_are_refused(exposures, rule, reason):
    with pytest.raises(cd.OptionError, match=reason):
        JointShift(exposures, **rule)


@pytest.mark.parametrize("name", ["a", "w", "copy", "constant"])
def test_an_exposure_that_adds_nothing_is_refused_by_name(name):
    data = linear(200).assign(copy=lambda x: x["a"], constant=1.0)
    with pytest.raises(cd.CausalDoseError, match=repr(name)):
        ask(data, ["a", "b", name], add=0.1)


def test_a_study_finds_its_truth_and_covers_it(tmp_path):
    method = {
        "label": "shift",
        "fit": {"outcome_learner": "spline"},
        "estimate": {"estimand": "joint-shift(['x1', 'x2'], multiply=0.8)"},
    }
    study = {"format_version": 1, "seed": 1, "replicates": 20, "sample_sizes": [500]}
    study |= {"scenarios": ["mixture(2)"], "methods": [method]}
    frame = run_study(study, output=tmp_path, n_jobs=1).estimates
    assert len(frame) == 3
    assert frame["coverage"].min() >= 0.8


def test_a_saved_result_keeps_its_words_and_can_be_rescaled(tmp_path):
    data = linear().assign(y=lambda x: x["y"] > 5)
    found = ask(data, add=0.3)
    found.save(tmp_path / "result.json")
    opened = cd.load_result(tmp_path / "result.json")
    assert opened.summary() == found.summary()
    interaction = 1000 * found.details["interaction"]["estimate"]
    assert f"own is {interaction:.3g}," in " ".join(opened.summary(per=1000).split())

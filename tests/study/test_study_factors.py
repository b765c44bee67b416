"""Factors: their columns, their shared random numbers, and what is refused."""

import re

import numpy as np
import pytest
from support.studies import CHEAP, FEW, assert_same, design, method

import causaldose as cd
from causaldose.builtins.scenarios.paper import Paper
from causaldose.study import load_study
from causaldose.study.plan import Schedule
from causaldose.study.spec import read_study

SIZED = "paper('{shape}', effect={effect})"


def test_each_factor_becomes_a_column_of_every_table(run):
    factors = {"shape": ["sine", "step"], "effect": np.array([0, 0.5]), "draws": [19, 99]}
    methods = [method("a", test={"n_resamples": "{draws}"}), method("b", band=FEW)]
    scenarios = [{"scenario": SIZED, "label": "curves"}, "setting-2"]
    result = run(design(factors=factors, scenarios=scenarios, methods=methods, replicates=1))
    labels = ["scenario", "shape", "effect", "draws", "n", "method"]
    for table in (result.summary, result.replicates, result.bands, result.differences):
        assert list(table)[:6] == labels
    summary = result.summary
    assert len(summary) == (2 * 2 + 1) * (2 + 1)
    assert summary["scenario"].unique().tolist() == ["curves", "setting-2"]
    assert summary["draws"].isna().eq(summary["method"] == "b").all()
    assert summary["effect"].isna().eq(summary["scenario"] == "setting-2").all()
    assert summary["measure"].eq("size").eq(summary["effect"] == 0).all()
    coarse = result.replicates.query("draws == 19")["pvalue"]
    assert np.allclose(20 * coarse, np.round(20 * coarse))
    step = result.bands.query("shape == 'step' and effect == 0.5")["truth"]
    assert np.ptp(step) == pytest.approx(0.5 * 0.55)
    assert_same(load_study(result.folder).summary, summary)


def test_levels_share_their_random_numbers(run):
    drawn = {}

    class Watched:
        def __init__(self, effect):
            self.paper = Paper("linear", effect)
            self.curve = self.paper.curve

        def draw(self, n, rng):
            sample = self.paper.draw(n, rng)
            drawn.setdefault(self.paper.effect, []).append(sample)
            return sample

    cd.register("scenario", "watched", Watched)
    study = design(factors={"effect": [0, 2]}, scenarios=["watched({effect})"])
    result = run(study)
    flat, steep = drawn[0][-1], drawn[2][-1]
    assert np.array_equal(flat.dose, steep.dose)
    assert steep.outcome - flat.outcome == pytest.approx(2 * 0.35 * flat.dose)
    assert result.replicates.groupby("replicate")["seed"].nunique().tolist() == [1, 1]
    assert result.replicates["seed"].nunique() == 2
    alone = run(study | {"factors": {"effect": [2]}})
    assert_same(alone.replicates, result.replicates.query("effect == 2"))


def test_a_level_of_a_method_equals_that_method_written_out(run):
    factors = {"kind": ["indicator", "sobolev(kappa=50)"], "error": [[], ["truncate(2)"]]}
    crossed = method(
        fit=CHEAP | {"adjustments": "{error}"}, test=FEW | {"function_class": "{kind}"}
    )
    rows = run(design(factors=factors, methods=[crossed, method("other", band=FEW)])).replicates
    assert rows.query("method == 'other'")["error"].isna().all()
    plain = method(fit=CHEAP | {"max_ratio": 2}, test=FEW | {"function_class": "indicator"})
    chosen = rows[(rows["kind"] == "indicator") & (rows["error"] == "['truncate(2)']")]
    assert_same(chosen.drop(columns=list(factors)), run(design(methods=[plain])).replicates)


def test_a_factor_of_a_scenario_and_a_method_has_one_level_in_both():
    methods = [method(test={"function_class": "sobolev(kappa={size})"}), method("other")]
    study = design(factors={"size": [1, 2]}, scenarios=["paper(effect={size})"], methods=methods)
    cases = Schedule.of(read_study(study)).cases.values()
    assert [[arm.levels for arm in x.arms] for x in cases] == [[{"size": k}, {}] for k in (1, 2)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"factors": ["effect"]}, "Write factors as a table"),
        ({"factors": {"effect": 1}}, "effect must be a list"),
        ({"factors": {"effect": []}}, "at least one entry"),
        ({"factors": {"effect": [1, 1.0]}}, "appears twice"),
        ({"factors": {"effect": [1, "1"]}}, "appears twice"),
        ({"factors": {"effect": [np.nan]}}, "finite numbers"),
        ({"factors": {"effect": [Paper()]}}, "causaldose.register"),
        ({"factors": {"effect": [1, "big"]}}, "effect = big"),
        ({"factors": {"effect": [1], "Effect size": [1]}}, "lower case"),
        ({"factors": {"effect": [1], "n": [100]}}, "already have 'n'"),
        ({"factors": {"effect": [1], "kappa": [1]}}, "Write {kappa} where"),
        ({"factors": {}}, "{effect}"),
        ({"factors": {"efect": [1]}}, "{effect} is no factor"),
        ({"baseline": "chaep"}, "'cheap'"),
        ({"baseline": {"method": "cheap", "effect": 1}}, "No method has the levels"),
        ({"figure": {"against": "efect"}}, "'effect'"),
        ({"figure": {"measure": "speed"}}, "'coverage'"),
        ({"figure": {"width": 100}}, "inches"),
        ({"methods": [method(fit={}, nuisances={"density": True})]}, "in quotes"),
        ({"methods": [method(fit={}, nuisances={"density": -1})]}, "density, if not"),
        ({"methods": [method(fit={}, nuisances={"ratio": 1})]}, "no key 'ratio'"),
        ({"methods": [method(nuisances={"density": 1})]}, "both exposure_learner"),
        (
            {"methods": [method(fit={}, nuisances={"density": 1}, true_nuisances=["density"])]},
            "in both",
        ),
    ],
)
def test_a_bad_design_is_refused_before_it_runs(run, tmp_path, change, message):
    study = design(factors={"effect": [0, 1]}, scenarios=["paper(effect={effect})"]) | change
    with pytest.raises(cd.OptionError, match=re.escape(message)):
        run(study)
    assert not list(tmp_path.iterdir())

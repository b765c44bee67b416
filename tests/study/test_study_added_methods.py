"""Adding a method to a study that has already run."""

import json
import subprocess
import sys
import time
import warnings

import attrs
import numpy as np
import pytest
from support.studies import CHEAP, FEW, assert_same, design, method

import causaldose as cd
from causaldose.plugin import resolve
from causaldose.study import load_study, replicate, run_study

SHIFT = {"estimand": "shift(add=0.1)"}
OLD = method("old", band=FEW, estimate=SHIFT)
NEW = [
    method("same fit", test=FEW | {"null": "no-effect"}, estimate=SHIFT),
    method("own fit", fit=CHEAP | {"grid": 9}, band=FEW | {"target": "curve"}),
]


def test_only_the_new_methods_run_and_every_table_is_that_of_a_whole_study(run, monkeypatch):
    monkeypatch.setattr("causaldose.study.manifest._TRUTH_ROWS", 2_000)
    study = design(replicates=2, scenarios=["setting-1", "setting-2"], baseline="old")
    folder = run(study | {"methods": [OLD]}).folder
    before, asked, ask = (folder / "store.jsonl").read_bytes(), [], replicate._ask
    monkeypatch.setattr(replicate, "_ask", lambda *x: asked.append(x[1].label) or ask(*x))
    study["methods"] = [NEW[0], OLD, NEW[1]]
    added = run(study, output=folder)
    assert asked.count("old") == 1  # which checks that it still gives the stored numbers
    assert asked[-2:] == ["same fit", "own fit"]
    assert (folder / "store.jsonl").read_bytes().startswith(before)
    whole = run(study)
    assert added.complete
    for name in ("replicates", "summary", "bands", "estimates", "differences"):
        assert_same(getattr(added, name), getattr(whole, name))


def test_methods_levels_and_replicates_may_be_added_together(run):
    crossed = method("crossed", test={"n_resamples": "{draws}"})
    folder = run(design(factors={"draws": [19]}, methods=[crossed])).folder
    study = design(factors={"draws": [19, 99]}, methods=[crossed, method()], replicates=4)
    run(study, output=folder, replicates=1)
    assert_same(run(study, output=folder).replicates, run(study).replicates)


class Wary:
    """A learner that warns when it regresses the dose, as it does only for a later question."""

    def fit(self, sample, rng):
        if sample.auxiliary:
            warnings.warn("slow to converge", stacklevel=1)
        return resolve("outcome-learner", "glm").value.fit(sample, rng)


def test_a_method_has_its_own_warnings_though_it_shares_a_fit(run):
    options = {"fit": CHEAP | {"outcome_learner": Wary()}, "test": FEW | {"null": "no-effect"}}
    rows = run(design(methods=[method(x, **options) for x in "ab"])).replicates
    assert rows["warnings"].str.contains("slow to converge", na=False).all()


def test_a_new_method_may_bring_a_package_and_leave_again_before_it_has_run(run):
    first = run(design())
    plugin = attrs.evolve(resolve("function-class", "indicator"), distribution="x", version="1")
    study = design(methods=[method(), method("new", test=FEW | {"function_class": plugin})])
    assert not run(study, output=first.folder, max_minutes=0).complete
    assert_same(run(design(), output=first.folder).replicates, first.replicates)
    assert run(study, output=first.folder).complete
    with pytest.raises(cd.OptionError, match="'new' was removed"):
        run(design(), output=first.folder)


@pytest.mark.slow
def test_a_kill_while_a_method_is_added_loses_nothing(tmp_path):
    study, store = design(replicates=40, methods=[method()]), tmp_path / "a" / "store.jsonl"
    first = run_study(study, output=store.parent, n_jobs=1)
    before = store.read_bytes()
    study["methods"].append(NEW[1])
    code = "import json, sys; from causaldose.study import run_study as run; "
    code += "run(json.loads(sys.argv[1]), output=sys.argv[2], n_jobs=1)"
    with subprocess.Popen([sys.executable, "-c", code, json.dumps(study), store.parent]) as process:
        while store.read_bytes().count(b"\n") < 43 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert store.read_bytes().startswith(before)
    stopped = load_study(store.parent)
    assert 3 <= stopped.summary["replicates"][1] < 40
    assert_same(stopped.replicates.query("method == 'cheap'"), first.replicates)
    resumed = run_study(study, output=store.parent, n_jobs=1)
    assert_same(resumed.replicates, run_study(study, output=tmp_path / "b", n_jobs=1).replicates)
    assert np.array_equal(resumed.summary["replicates"], [40, 40])

"""Resuming, extending, stopping, and refusing to mix designs."""

import json
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from support.studies import CHEAP, FEW, assert_same, design, method

import causaldose as cd
from causaldose.builtins.bands.spline.band import SplineBand
from causaldose.builtins.scenarios.paper import Paper
from causaldose.core.registry import REGISTRY
from causaldose.questions.recipes import RECIPES
from causaldose.study import load_study, workers
from causaldose.study.identity import identify
from causaldose.study.store import open_store, read_manifest

SAVED = Path(__file__).parent / "saved"


@pytest.mark.parametrize("cut", [1, 30])
def test_a_store_cut_in_mid_line_resumes(run, cut):
    whole = run(design(replicates=3))
    store = whole.folder / "store.jsonl"
    before = store.read_bytes()
    store.write_bytes(before[:-cut])
    assert len(load_study(whole.folder).replicates) == 2
    assert_same(run(design(replicates=3), output=whole.folder).replicates, whole.replicates)
    lines = store.read_bytes().splitlines()
    assert len(lines) == 3
    assert lines[:2] == before.splitlines()[:2]


def test_a_larger_count_extends_and_a_smaller_one_loses_nothing(run):
    first = run(design())
    store = first.folder / "store.jsonl"
    before = store.read_bytes()
    more = run(design(), output=first.folder, replicates=4)
    assert_same(more.replicates, run(design(replicates=4)).replicates)
    assert store.read_bytes().startswith(before)
    assert_same(run(design(), output=first.folder).replicates, first.replicates)
    assert len(store.read_bytes().splitlines()) == 4


def test_a_study_stopped_early_is_balanced(run, monkeypatch):
    clock = iter([0] * 6 + [np.inf])
    monkeypatch.setattr(workers, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    study = design(replicates=50, sample_sizes=[60, 70], scenarios=["setting-1", "setting-2"])
    result = run(study, max_minutes=60)
    assert not result.complete
    assert result.summary["replicates"].tolist() == [2, 2, 1, 1]


def test_batches_grow_to_a_second_and_hand_out_every_task_once():
    queue, handed = workers.Batches(iter(range(500)), 500, np.inf), []
    for batch in queue:
        handed.append(batch)
        queue.observe(len(batch), 0.125 * len(batch))
    assert [task for batch in handed for task in batch] == list(range(500))
    assert (len(handed[0]), max(map(len, handed)), len(handed[-1])) == (1, 8, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 8}, "seed was 7 and is now 8"),
        ({"alpha": 0.1}, "alpha was 0.05 and is now 0.1"),
        ({"sample_sizes": [60, 70]}, "sample_sizes was [60] and is now [60, 70]"),
        ({"scenarios": ["setting-1", "setting-2"]}, "scenario 'setting-2' was added"),
        ({"scenarios": [{"scenario": "setting-2", "label": "setting-1"}]}, "shape='cubic'"),
        ({"methods": [method("new")]}, "method 'cheap' was removed"),
        ({"methods": [method(fit=CHEAP | {"grid": 9})]}, "fit.grid was 8 and is now 9"),
        ({"methods": [method(band=FEW)]}, "band.n_resamples was added"),
    ],
)
def test_a_changed_design_is_refused_by_name(run, change, message):
    folder = run(design(replicates=1)).folder
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(cd.OptionError, match=re.escape(message)):
        run(design(**change), output=folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_changed_version_or_default_is_refused(run, monkeypatch):
    folder = run(design(replicates=1)).folder
    builtin = REGISTRY._builtin
    entries = tuple(attrs.evolve(entry, version="99") for entry in builtin.entries)
    monkeypatch.setattr(REGISTRY, "_builtin", attrs.evolve(builtin, entries=entries))
    monkeypatch.setitem(RECIPES, "default", attrs.evolve(RECIPES["default"], repeats=7))
    with pytest.raises(cd.OptionError, match=r"(?s)version of causaldose was .* 99.*fit.repeats"):
        run(design(), output=folder)


def test_a_scenario_whose_code_changed_is_refused(run, monkeypatch):
    folder = run(design(replicates=1)).folder
    monkeypatch.setattr(Paper, "curve", lambda self, dose: dose)
    with pytest.raises(cd.OptionError, match="trial draw was"):
        run(design(), output=folder)


def test_order_title_and_spelling_are_not_design(run):
    methods = [method("a"), method("b")]
    folder = run(design(methods=methods)).folder
    again = design(title="New", methods=[method("b", fit=CHEAP | {"repeats": "auto"}), methods[0]])
    assert run(again, output=folder).summary["method"].tolist() == ["b", "a"]


def test_unpackaged_code_is_identified_by_what_it_does():
    def define(body, height=1):
        scope = {"__name__": "__main__", "HEIGHT": height}
        exec(f"class Mine:\n def curve(self, a): return {body}", scope)
        return identify(scope["Mine"]())

    assert define("HEIGHT * a") == define("HEIGHT  *  a  # a comment")
    assert len({define("HEIGHT * a"), define("HEIGHT + a"), define("HEIGHT * a", 2)}) == 3
    assert identify(np.sin) != identify(np.cos)


def test_a_second_run_on_a_busy_folder_is_refused(run):
    folder = run(design()).folder
    with open_store(folder, read_manifest(folder), (), lambda _: None):
        with pytest.raises(cd.CausalDoseError, match="Another run is using"):
            run(design(), output=folder, replicates=3)
        assert load_study(folder).complete
    assert len(run(design(), output=folder, replicates=3).replicates) == 3


def test_someone_elses_files_are_not_overwritten(run, tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(cd.OptionError, match="not a study's folder"):
        run(design(), output=tmp_path)
    with pytest.raises(cd.OptionError, match="Cannot write to"):
        run(design(), output=tmp_path / "summary.csv")
    assert (tmp_path / "summary.csv").read_text() == "mine"


def test_the_saved_format_is_read_and_summarized():
    result = load_study(SAVED)
    records = [json.loads(line) for line in (SAVED / "store.jsonl").read_text().splitlines()]
    assert result.complete
    assert len(result.replicates) == 2 * len(records) == 16
    for row in result.summary.itertuples():
        own = [r["methods"][row.method] for r in records if r["scenario"] == row.scenario]
        rate = np.mean([x["pvalue"] <= 0.05 for x in own])
        assert row.measure == {"setting-1": "size", "setting-2": "power"}[row.scenario]
        assert row.rejection_rate == rate
        assert row.rejection_rate_se == pytest.approx(np.sqrt(rate * (1 - rate) / 4))
        assert row.failures == (4 if row.method == "failing band" else 0)
        if row.method == "working":
            assert row.coverage == np.mean([x["covered"] for x in own])
            assert row.width_se == pytest.approx(np.std([x["width"] for x in own], ddof=1) / 2)
    assert result.bands["dose"].tolist() == [-0.5, 0, 0.5] * 2
    assert result.bands.eval("lower < estimate < upper").all()


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("study.json", '"format_version": 1', '"format_version": 2', "format version 2"),
        ("study.json", "{", "", "is damaged"),
        ("store.jsonl", '"seed"', "\0", "Line 1 of"),
    ],
)
def test_a_damaged_or_later_folder_is_refused(tmp_path, name, old, new, message):
    folder = shutil.copytree(SAVED, tmp_path / "copy")
    (folder / name).write_text((folder / name).read_text().replace(old, new, 1))
    with pytest.raises(cd.DataError, match=message):
        load_study(folder)


def test_an_edit_that_no_digest_sees_is_refused(run, monkeypatch):
    study = design(methods=[method("test"), method("band", band=FEW)])
    folder = run(study).folder
    before = {path: path.read_bytes() for path in folder.iterdir()}
    band = SplineBand.band

    def wider(*arguments):
        found = band(*arguments)
        return attrs.evolve(found, upper=found.upper + 0.01)

    monkeypatch.setattr(SplineBand, "band", wider)
    with pytest.raises(cd.OptionError, match=r"'band' no longer gives .* differs in width, .*band"):
        run(study, output=folder, replicates=3)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_method_that_ignores_the_seed_resumes_with_a_warning(run, monkeypatch):
    calls = iter(range(1, 100))
    monkeypatch.setattr("causaldose.study.replicate._test", lambda *_: {"pvalue": 1 / next(calls)})
    folder = run(design()).folder
    with pytest.warns(cd.CausalDoseWarning, match="other numbers each time"):
        assert len(run(design(), output=folder, replicates=3).replicates) == 3

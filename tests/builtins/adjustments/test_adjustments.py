"""What happens between the learners and the nuisances: folds, then adjustments."""

import attrs
import numpy as np
import pytest
from support.reports import reported
from support.tables import quick_fit, table

import causaldose as cd
from causaldose.plugin import CannotAdjust, resolve


class Step:
    def __init__(self, change):
        self.change = change

    def adjust(self, nuisances, rng):
        return self.change(nuisances)


def setting(**changes):
    """A step that applies a function to each named field."""
    return Step(lambda x: attrs.evolve(x, **{k: f(getattr(x, k)) for k, f in changes.items()}))


def decline(nuisances):
    raise CannotAdjust("the moon is full")


class Spy:
    """A learner that notes the rows that it trains on."""

    def __init__(self, kind, name):
        self.learner, self.seen = resolve(kind, name).value, []

    def fit(self, sample, rng):
        self.seen.append(frozenset(sample.rows))
        return self.learner.fit(sample, rng)


def test_steps_run_in_the_order_given():
    raw, double = quick_fit(adjustments=[]).nuisances.ratio, setting(ratio=lambda r: 2 * r)
    assert raw.max() > 1.5
    first = quick_fit(adjustments=["truncate(1.5)", double]).nuisances.ratio
    last = quick_fit(adjustments=[double, "truncate(1.5)"]).nuisances.ratio
    assert first == pytest.approx(2 * np.minimum(raw, 1.5))
    assert last == pytest.approx(np.minimum(2 * raw, 1.5))


def test_a_skipped_step_is_named_and_the_rest_run(tmp_path):
    fit = quick_fit(adjustments=[Step(decline), "truncate(1.5)"])
    assert fit.nuisances.ratio.max() == 1.5
    fit.analyze(function_class="sobolev", at=[0], n_resamples=99).save(tmp_path / "saved.json")
    text = reported(cd.load_result(tmp_path / "saved.json"))
    assert "Step" in text
    assert "the moon is full" in text


@pytest.mark.parametrize(("max_ratio", "steps"), [(None, []), (2, ["truncate(2)"])])
def test_max_ratio_is_short_for_adjustments(max_ratio, steps):
    short, long = quick_fit(max_ratio=max_ratio), quick_fit(adjustments=steps)
    assert np.array_equal(short.nuisances.pseudo_outcome, long.nuisances.pseudo_outcome)
    with pytest.raises(cd.OptionError, match="not both"):
        quick_fit(max_ratio=max_ratio, adjustments=steps)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (Step(lambda x: 1 / 0), "failed with ZeroDivisionError"),
        (Step(lambda x: None), "must return Nuisances"),
        (setting(sample=lambda s: attrs.evolve(s, outcome=-s.outcome)), "same sample"),
        (setting(ratio=lambda r: -r), "negative"),
        (setting(ratio=lambda r: r * np.inf), "infinite"),
        (setting(ratio=lambda r: 0 * r), "every ratio 0"),
        (setting(ratio_grid=lambda r: None), "shape of ratio_grid"),
        (setting(outcome_grid=lambda q: q * np.nan), "NaN"),
        (setting(folds=lambda folds: folds[::-1]), "changed folds"),
        (setting(details=lambda _: None), "details"),
        (setting(details=lambda _: {"x": np.nan}), "details"),
    ],
)
def test_a_fault_is_blamed_on_its_step(step, message):
    with pytest.raises(cd.PluginError, match=f"The adjustment 'Step' .*{message}"):
        quick_fit(adjustments=[step])


@pytest.mark.parametrize("cluster", [None, "site"])
def test_double_folds_train_the_learners_on_disjoint_rows(cluster):
    data = table().assign(site=np.arange(200) % 40 if cluster else np.arange(200))
    outcome, exposure = Spy("outcome-learner", "glm"), Spy("exposure-learner", "normal")
    learners = {"outcome_learner": outcome, "exposure_learner": exposure}
    fit = quick_fit(data, **learners, cluster=cluster, folds="double", repeats=1, n_jobs=1)
    folds, rows = fit.nuisances.folds, fit.nuisances.sample.rows
    assert list(np.bincount(folds)) == [40] * 5
    for fold, (first, second) in enumerate(zip(outcome.seen, exposure.seen, strict=True)):
        sites = [set(data["site"][list(part)]) for part in (first, second, rows[folds == fold])]
        assert sum(map(len, sites)) == len(set.union(*sites)) == data["site"].nunique()


def test_each_row_knows_the_fold_that_predicted_it():
    class Thirds:
        def split(self, sample, rng):
            fold = sample.rows % 3
            return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(3)]

    nuisances = quick_fit(folds=Thirds()).nuisances
    assert np.array_equal(nuisances.folds, nuisances.sample.rows % 3)
    assert not quick_fit(folds=1).nuisances.folds.any()

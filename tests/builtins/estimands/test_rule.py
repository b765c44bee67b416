"""A user's function sees the user's rows and columns, and a shift speaks in the dose's labels."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import PredefinedSplit

import causaldose as cd
from causaldose.cli import flags

pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")


def people(n=400):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"w": rng.normal(size=n), "old": rng.integers(0, 2, n)})
    table["sex"], table["clinic"] = rng.choice(["F", "M"], n), rng.integers(100, 130, n)
    table["dose"] = 0.4 * table.w + rng.normal(size=n)
    table["y"] = table.old * table.dose + table.w + rng.normal(size=n)
    return table.set_axis(rng.permutation(n))


def fit(table, covariates=("w", "old", "sex"), **options):
    options = {"outcome_learner": "glm", "exposure_learner": "normal", "rng": 0} | options
    return cd.fit(table, outcome="y", exposure="dose", covariates=list(covariates), **options)


def seen_by(found):
    """The arguments of each call of a rule."""
    calls = []
    found.shift(lambda dose, w: calls.append((dose.copy(), w.copy())) or dose - 0.1)
    return calls


def by_column(dose, w):
    return dose - 0.5 * w[:, 1]


@pytest.mark.parametrize("options", [{}, {"frequency_weights": 1 + np.arange(400) % 3}])
def test_a_rule_may_read_the_table_in_every_refit(options):
    table = people()
    found = fit(table, **options)

    def by_table(dose, w):
        return dose - 0.5 * table["old"]

    assert found.estimate(by_table).estimate == found.shift(by_column).estimate
    own, right = (found.shift(x, by="sex").estimate for x in (by_table, by_column))
    np.testing.assert_array_equal(own, right)
    own, right = (
        found.sensitivity(estimand=x, benchmarks=["w", "old"]) for x in (by_table, by_column)
    )
    assert own.benchmarks == right.benchmarks


def test_an_analysis_takes_a_rule():
    found = fit(people())
    analysis = found.analyze(estimands=[by_column], n_resamples=99)
    assert analysis.estimates[0].estimate == found.shift(by_column).estimate


def test_rows_left_out_are_refused_with_advice_that_works():
    table = people()
    found = fit(table, subset=table.w > -1)
    with pytest.raises(cd.OptionError, match=rf"{found.n} rows of fit\.rows"):
        found.shift(lambda dose, w: dose - 0.5 * table["old"])
    old = table["old"][found.rows().index]
    advised = found.shift(lambda dose, w: dose - 0.5 * old)
    assert advised.estimate == found.shift(by_column).estimate


@pytest.mark.parametrize("options", [{"cluster": "clinic"}, {"fixed_effects": "clinic"}])
@pytest.mark.parametrize("categorical", [[], ["clinic"]])
def test_a_fixed_effect_keeps_its_columns(options, categorical, tmp_path):
    table, listed = people(), ["w", "clinic", "old"]
    found = fit(table, listed, categorical=categorical, **options)
    assert found.provenance.data.covariates == ("w", "old")
    clinic = pd.get_dummies(table.clinic, drop_first=True) if categorical else table.clinic
    found.save(tmp_path / "fit.zip")
    for dose, w in seen_by(found) + seen_by(cd.load_fit(tmp_path / "fit.zip")):
        np.testing.assert_array_equal(dose, table.dose)
        np.testing.assert_array_equal(w, np.column_stack([table.w, clinic, table.old]))


def test_a_rule_sees_each_imputation():
    table = people()
    sets = [table.assign(w=table.w + k / 10, m=k) for k in (1, 2, 3)]
    calls = seen_by(fit(pd.concat(sets), imputation="m"))
    np.testing.assert_array_equal([w[:, 0] for _, w in calls], [x.w for x in sets])


def test_copies_of_a_row_are_moved_by_their_own_imputed_values():
    table = people(150).assign(count=2)
    table.iloc[:10, 0] = np.nan
    counted = fit(table, frequency_weights="count", missing="adjust")
    repeated = fit(table.iloc[np.repeat(np.arange(150), 2)], missing="adjust")
    one, other = (x.shift(lambda a, w: a - 0.1 * w[:, 0]).estimate for x in (counted, repeated))
    assert one == pytest.approx(other, rel=1e-9)


def test_a_null_curve_cannot_read_the_table():
    table = people()
    with pytest.raises(cd.OptionError, match="order of the rows"):
        fit(table).test(null=lambda dose: table["dose"] / 2)


def test_folds_by_position_are_refused():
    with pytest.raises(cd.OptionError, match="table's order"):
        fit(people(), folds=PredefinedSplit(np.arange(400) % 3))


@pytest.mark.parametrize("folds", [1, 5])
def test_a_known_nuisance_cannot_read_the_table(folds):
    table = people()
    for known in (
        {"outcome_learner": cd.KnownOutcome(lambda a, w: a + table.w)},
        {"exposure_learner": cd.KnownDensity(lambda a, w: np.exp(-((a - 0.4 * table.w) ** 2) / 2))},
    ):
        with pytest.raises(cd.CausalDoseError, match="Known"):
            fit(table, folds=folds, **known)


def test_a_shift_of_an_ordered_dose_speaks_in_labels():
    table = people()
    table["dose"] = pd.qcut(table.dose, 4, labels=["1", "2", "3", "4+"])
    found = fit(table)
    capped = found.shift(at_most=2)
    assert "above '3'" in capped.description
    assert capped.details["share_moved"] == 0.25
    assert found.shift(at_most="3").estimate == capped.estimate
    assert found.shift(at_least=["2", "4+"]).names == ("at_least='2'", "at_least='4+'")
    assert found.estimate(flags.shift("at_least=4+")).details["share_moved"] == 0.75
    assert "3 for '4+'" in found.shift(add=-1).notes[-1]
    with pytest.raises(cd.OptionError, match="label of one dose"):
        found.shift(at_most="5")


def test_a_summary_of_the_doses_counts_frequency_weights():
    table = people().assign(count=lambda x: np.where(x.dose < 0, 3, 1))
    median = np.median(np.repeat(table.dose, table["count"]))
    found = fit(table, frequency_weights="count")
    capped = found.shift(lambda dose, w: np.minimum(dose, np.median(dose)))
    assert capped.estimate == pytest.approx(found.shift(at_most=median).estimate)

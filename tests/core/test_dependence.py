"""Two-way clusters, frequency weights and domains, against R's survey, sandwich and mitools."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigh
from support.prepared import prepare
from typer.testing import CliRunner

import causaldose as cd
from causaldose.api.reproduce import python_code
from causaldose.cli import app
from causaldose.core.dependence import Dependence
from causaldose.engine.refit import part_of
from causaldose.plugin import by_unit, resolve

pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")

FILE = Path(__file__).parents[1] / "reference" / "designs.csv"
TABLE, PEERS = pd.read_csv(FILE), json.loads(FILE.with_suffix(".json").read_text())
IMPUTED = pd.concat(TABLE.assign(y=TABLE[f"y{k}"], copy=k) for k in (1, 2, 3))
ROLES = {"outcome": "y", "exposure": "dose", "covariates": ["w"]}
QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "repeats": 1, "rng": 0}
SURVEY = {"weights": "wt", "cluster": "psu", "strata": "stratum"}
DESIGNS = {
    "survey": SURVEY,
    "domain": SURVEY | {"subset": "domain"},
    "unclustered-domain": SURVEY | {"subset": "domain", "cluster": None},
    "one-way": {"cluster": "firm"},
    "two-way": {"cluster": ["firm", "year"]},
    "weighted-two-way": {"cluster": ["year", "firm"], "weights": "wt"},
    "frequencies": {"frequency_weights": "count"},
    "clustered-frequencies": {"frequency_weights": "count", "cluster": "firm"},
    "imputations": {"imputation": "copy"},
    "imputed-domain": SURVEY | {"subset": "domain", "imputation": "copy"},
}


def sampled(table=TABLE, **options):
    return prepare(IMPUTED if "imputation" in options else table, **ROLES | options)[0]


def fit(table=TABLE, **options):
    return cd.fit(table, **ROLES | QUICK | options)


def line(sample):
    """Weighted least squares in each imputation: the pooled coefficients, and their influence."""
    x = np.column_stack([np.ones(len(sample)), sample.dose, sample.covariates])
    influence, estimates = np.empty(x.shape), []
    for rows in sample.dependence.copies:
        weighted = x[rows].T * sample.weights[rows]
        bread = np.linalg.inv(weighted @ x[rows])
        estimates.append(own := bread @ weighted @ sample.outcome[rows])
        residuals = sample.outcome[rows] - x[rows] @ own
        influence[rows] = own + len(rows) * residuals[:, None] * x[rows] @ bread
    return np.mean(estimates, axis=0), influence - np.mean(estimates, axis=0)


def assert_agrees(sample, design):
    estimate, influence = line(sample)
    size = 2 if "two-way" in design else 3  # with the third, the floor binds: see below
    units, theirs = by_unit(influence[:, :size], sample), np.array(PEERS[design]["covariance"])
    assert_allclose(estimate, PEERS[design]["estimate"], rtol=1e-8)
    assert_allclose(units.T @ units / len(units) ** 2, theirs[:size, :size], rtol=1e-8)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_covariance_is_that_of_the_peer(design):
    assert_agrees(sampled(**DESIGNS[design]), design)


def test_a_two_way_variance_is_at_least_a_third_of_the_two_one_way_ones():
    sample = sampled(cluster=["firm", "year"])
    first, second, both = (
        np.array(PEERS[x]["covariance"]) for x in ("one-way", "other-way", "two-way")
    )
    ours = sample.dependence.covariance(line(sample)[1])
    theirs, ours = (eigh(x, first + second, eigvals_only=True) for x in (both, ours))
    assert theirs[0] < 1 / 3 < theirs[1]
    assert_allclose(ours, np.maximum(theirs, 1 / 3))


@pytest.mark.parametrize("design", ["survey", "imputations"])
def test_the_degrees_of_freedom_are_those_of_the_peer(design):
    sample = sampled(**DESIGNS[design])
    assert_allclose(sample.dependence.freedom(line(sample)[1]), PEERS[design]["freedom"], rtol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"subset": TABLE.domain == 1},
        {"subset": np.where(TABLE.domain, "TRUE", "FALSE")},
        {"weights": TABLE.wt * TABLE.domain},
        {"outcome": TABLE.y.where(TABLE.domain == 1), "missing": "drop"},
        {"outcome": TABLE.y.where(TABLE.domain == 1), "subset": "domain"},
    ],
)
def test_a_domain_keeps_its_design_however_its_rows_are_chosen(options):
    assert_agrees(sampled(**SURVEY | options), "domain")


def test_a_subgroup_keeps_the_whole_design():
    whole = sampled(**SURVEY)
    assert_agrees(part_of(whole, np.flatnonzero(TABLE.domain.to_numpy()[whole.rows])), "domain")


def test_a_subgroups_band_is_that_of_the_same_subset():
    options, asked = SURVEY | {"covariates": ["w", "domain"]}, {"target": "curve", "at": [0]}
    group = fit(**options).band(by="domain", **asked)[1]
    alone = fit(**options, subset="domain").band(**asked)
    assert_allclose(group.upper - group.lower, alone.upper - alone.lower, rtol=0.1)


def test_a_domain_may_have_one_cluster_in_each_stratum():
    sample, record = prepare(TABLE, **ROLES, **SURVEY, subset=TABLE.psu == 0)
    assert not any("only one sampling unit" in note for note in record.warnings)
    # Of a stratum's four totals one is t and three are 0, so their variance is t^2.
    centered = sample.outcome - np.average(sample.outcome, weights=sample.weights)
    totals = np.bincount(sample.strata, sample.weights * centered) / len(sample)
    assert_allclose(sample.dependence.covariance(centered[:, None]), totals @ totals)
    assert sample.dependence.freedom(centered[:, None]) == [10]


@pytest.mark.parametrize("design", ["two-way", "survey", "domain", "panel"])
def test_the_average_slope_is_near_the_peers(design):
    found = fit(**DESIGNS.get(design, {"fixed_effects": ["firm", "year"]})).average_slope()
    error = np.sqrt(PEERS[design]["covariance"][1][1])
    assert found.estimate == pytest.approx(PEERS[design]["estimate"][1], abs=error / 2)
    assert found.std_error == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("bootstrap", ["gaussian", "rademacher", "mammen"])
@pytest.mark.parametrize("design", ["two-way", "domain"])
def test_a_bootstrap_draws_with_the_designs_variance(design, bootstrap):
    sample = sampled(**DESIGNS[design])
    units = by_unit(line(sample)[1][:, :2], sample)
    draws = resolve("bootstrap", bootstrap).value.draw(units, 20_000, np.random.default_rng(0))
    assert_allclose(draws.var(axis=0), np.diag(PEERS[design]["covariance"])[:2], rtol=0.04)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), width=st.integers(1, 15))
def test_a_two_way_variance_is_positive_and_follows_a_change_of_basis(seed, width):
    rng, (first, second) = np.random.default_rng(seed), np.divmod(np.arange(30), 5)
    influence, weights = rng.normal(size=(30, width)), np.ones(30)
    mixing = np.linalg.qr(rng.normal(size=(width, width)))[0] * 10 ** rng.uniform(-4, 4, width)
    both = Dependence(weights=weights, clusters=first, second_clusters=second)
    found, back = both.covariance(influence), np.linalg.inv(mixing)
    assert_allclose(back.T @ both.covariance(influence @ mixing) @ back, found, atol=1e-7)
    each = sum(Dependence(weights=weights, clusters=x).covariance(influence) for x in both.ways)
    assert min(np.linalg.eigvalsh(x)[0] for x in (found - each / 3, each - found)) > -1e-9
    assert both.nominal_freedom == 4


@pytest.mark.parametrize(
    "cluster",
    [
        ("year", "firm"),
        [TABLE.firm, TABLE.year.to_numpy()],
        TABLE[["firm", "year"]],
        TABLE[["firm", "year"]].to_numpy(),
    ],
)
def test_two_clusters_may_come_in_any_form(cluster):
    assert_agrees(sampled(cluster=cluster), "two-way")


@pytest.mark.parametrize("cluster", [["firm"], list(TABLE.firm), [TABLE.index // 5, "firm"]])
def test_one_cluster_stays_one_and_so_do_nested_ones(cluster):
    assert_agrees(sample := sampled(cluster=cluster), "one-way")
    assert sample.designs == {"clusters"}


def people(n=1500):
    rng = np.random.default_rng(0)
    w, dose = rng.integers(4, size=n), rng.integers(5, size=n)
    return pd.DataFrame({"w": w, "dose": dose, "y": rng.binomial(1, 0.2 + 0.1 * w + 0.03 * dose)})


def test_frequency_weights_give_the_answers_of_the_expanded_rows():
    table = people().value_counts().reset_index()
    counted, whole = fit(table, frequency_weights="count"), fit(people())
    assert counted.test().pvalue == whole.test().pvalue
    assert_array_equal(counted.band().upper, whole.band().upper)
    assert counted.n == 1500
    assert_array_equal(counted.rows().dose, table.dose)


def test_frequency_weights_are_counted_in_each_imputation():
    sample, record = prepare(IMPUTED, **ROLES, frequency_weights="count", imputation="copy")
    assert (record.n, record.n_table_rows) == (TABLE["count"].sum(), 480)
    copies = [TABLE[f"y{k}"].to_numpy()[sample.rows[: record.n]] for k in (1, 2, 3)]
    assert_array_equal(sample.outcome, np.concatenate(copies))


@pytest.mark.parametrize(
    ("table", "warns"),
    [
        (people().value_counts().rename("persons").reset_index(), True),
        (people().assign(v=np.arange(1500) % 2).value_counts().rename("n").reset_index(), True),
        (people().assign(pw=np.arange(1500) % 7 + 100), False),
        (people().groupby(["w", "dose"]).y.agg(y="mean", n="size").reset_index(), False),
    ],
)
def test_counts_given_as_weights_are_told_from_a_surveys(table, warns):
    notes = prepare(table, **ROLES, weights=table.columns[-1])[1].warnings
    assert any(f"frequency_weights={table.columns[-1]!r}" in note for note in notes) == warns


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": ["firm", "year", "psu"]}, "one column, or two"),
        ({"cluster": ["firm", "firm"]}, "listed twice"),
        ({"cluster": ["firm", "psu"]}, "Too few clusters: 'psu' has 4"),
        ({"cluster": ["firm", "year"], "strata": "stratum"}, "cannot both lie within strata"),
        ({"frequency_weights": "wt"}, "must be whole numbers"),
        ({"frequency_weights": -TABLE["count"]}, "must be whole numbers"),
        ({"frequency_weights": TABLE["count"] * 10**9}, "the limit is 5,000,000"),
        ({"frequency_weights": TABLE["count"].mask(TABLE.index == 7)}, "missing .* index 7\\."),
        ({"weights": "count", "subset": TABLE.index < 15}, "Too few rows.*frequency_weights="),
        ({"subset": "psu"}, "must be true or false"),
        ({"subset": TABLE.psu > 9}, "true in no row"),
        ({"subset": TABLE.domain.mask(TABLE.index == 7)}, "missing in the row with index 7"),
    ],
)
def test_a_design_that_cannot_be_meant_is_refused(options, message):
    with pytest.raises(cd.CausalDoseError, match=message):
        sampled(**options)


def test_two_way_clusters_cannot_be_calibrated():
    with pytest.raises(cd.OptionError, match="in two ways"):
        fit(cluster=["firm", "year"]).calibrate()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "flags", "phrase"),
    [
        ("two-way", "--cluster firm,year", "by firm (24 clusters) and by year (20 clusters)"),
        ("frequencies", "--frequency-weights count", "480 rows counts as many times as count"),
        ("domain", "--weights wt --cluster psu --strata stratum --subset domain", "domain is true"),
    ],
)
def test_a_design_is_reported_saved_reproduced_and_has_flags(design, flags, phrase, tmp_path):
    found = fit(**DESIGNS[design])
    analysis = found.analyze()
    assert phrase in " ".join(analysis.band.summary().split())
    found.save(tmp_path / "saved.fit")
    assert_array_equal(cd.load_fit(tmp_path / "saved.fit").band().upper, found.band().upper)
    scope = {"data": TABLE}
    exec(python_code(analysis.provenance), scope)
    assert_array_equal(scope["analysis"].band.upper, analysis.band.upper)
    flags += " --outcome y --exposure dose --covariates w --outcome-learner glm --repeats 1"
    flags += " --exposure-learner normal --seed 0 --json"
    words = ["analyze", str(FILE), *flags.split(), str(tmp_path / "out.json")]
    assert CliRunner().invoke(app, words).exit_code == 0
    loaded = cd.load_result(tmp_path / "out.json")
    assert_allclose(loaded.band.upper, analysis.band.upper)
    assert loaded.provenance.data == analysis.provenance.data


def test_a_clusters_name_may_hold_a_comma(tmp_path):
    TABLE.rename(columns={"firm": "firm, id"}).to_csv(tmp_path / "in.csv", index=False)
    flags = "--outcome y --exposure dose --outcome-learner glm --exposure-learner normal --cluster"
    done = CliRunner().invoke(
        app, ["analyze", str(tmp_path / "in.csv"), *flags.split(), "firm, id"]
    )
    assert "Clustered by firm, id." in " ".join(done.output.split())

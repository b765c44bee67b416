import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support.prepared import prepare

from causaldose.core.sample import Exclusion
from causaldose.errors import CausalDoseWarning, DataError, OptionError

pytestmark = pytest.mark.filterwarnings("error")
N = 120


def table(**changes):
    rng = np.random.default_rng(0)
    columns = {
        "y": rng.normal(size=N),
        "a": np.arange(N) / 4,
        "age": rng.normal(50, 10, N),
        "race": ["White", "black", "Asian"] * (N // 3),
    }
    return pd.DataFrame(columns | changes)


def run(data, **options):
    return prepare(
        data, **{"outcome": "y", "exposure": "a", "covariates": ["age", "race"]} | options
    )


def with_cell(name, value, row=7):
    cells = table()[name].tolist()
    cells[row] = value
    return table(**{name: cells})


def assert_same(left, right, fields=("outcome", "dose", "covariates", "weights", "clusters")):
    for field in fields:
        assert_array_equal(getattr(left, field), getattr(right, field))


def test_numbers_stay_raw_and_categories_become_indicators():
    data = table()
    sample, record = run(data[::-1])
    assert_array_equal(sample.rows, np.arange(N)[::-1])
    assert_array_equal(sample.outcome, data.y)
    expected = np.column_stack([data.age, data.race == "black", data.race == "White"])
    assert_array_equal(sample.covariates, expected)
    assert record.encoded == ("age", "race=black", "race=White")
    assert (record.categorical, record.n, record.event) == (("race",), N, None)


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.to_dict("list"),
        lambda data: pl.DataFrame(data.to_dict("list")),
        lambda data: pl.DataFrame(data.to_dict("list"), schema_overrides={"race": pl.Categorical}),
        lambda data: data.convert_dtypes(),
        lambda data: data.astype(object),
        lambda data: data.astype({"race": "category"}),
        lambda data: data.to_records(index=False),
        lambda data: data.rename(columns={"age": " A ge", "y": "Y"}),
        lambda data: data.assign(race=["WHITE ", "Black", " asian", *data.race[3:]]),
        lambda data: data.assign(age=[repr(age) for age in data.age]),
    ],
)
def test_every_kind_of_table_gives_the_same_sample(convert):
    assert_same(run(convert(table()))[0], run(table())[0])


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.to_numpy(),
        lambda frame: frame.to_numpy().tolist(),
        lambda frame: [frame.age, frame.race],
    ],
)
def test_arrays_give_the_same_sample(convert):
    data = table()
    covariates = convert(data[["age", "race"]])
    sample, _ = prepare(outcome=data.y, exposure=data.a.tolist(), covariates=covariates)
    assert_same(sample, run(data)[0])


@pytest.mark.parametrize(("covariates", "width"), [(None, 0), ([], 0), ("age", 1)])
def test_no_covariates_or_one(covariates, width):
    assert run(table(), covariates=covariates)[0].covariates.shape == (N, width)


def test_categorical_by_position_sorts_numerically_and_keeps_constants():
    data = table()
    matrix = np.column_stack([np.tile([10, 2, 1], N // 3), np.ones(N), np.ones(N)])
    sample, record = prepare(outcome=data.y, exposure=data.a, covariates=matrix, categorical=[0, 2])
    assert record.encoded == ("w0=2", "w0=10", "w1", "w2=1")
    assert_array_equal(sample.covariates[:3], [[0, 1, 1, 1], [1, 0, 1, 1], [0, 0, 1, 1]])


def test_arrays_need_no_pandas_and_polars_needs_no_pyarrow():
    code = """
import sys
sys.modules["pandas"] = sys.modules["pyarrow"] = None
from causaldose.data.prepare import prepare
from causaldose.data.roles import Roles
x = [i / 7 for i in range(30)]
assert prepare(None, Roles(outcome=x, exposure=x[::-1])).record.n == 30
import polars as pl
frame = pl.DataFrame({"y": x, "a": x[::-1], "g": ["u", "v", None] * 10})
roles = Roles(outcome="y", exposure="a", covariates="g")
assert prepare(frame, roles, missing="drop").record.n == 20
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 2**32), st.floats(0.01, 100), st.floats(-100, 100))
def test_order_is_lexicographic_and_ignores_input_order_and_units(seed, scale, shift):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.integers(1, 3, (400, 4)), columns=["a", "x", "y", "w"])
    data["c"] = rng.integers(0, 50, 400)
    options = {"covariates": "x", "weights": "w", "cluster": "c"}
    sample, _ = run(data, **options)
    assert_array_equal(sample.rows, np.lexsort(data.to_numpy().T[::-1]))
    assert_array_equal(sample.clusters, pd.factorize(data.c.to_numpy()[sample.rows])[0])
    assert_same(run(data.iloc[rng.permutation(400)], **options)[0], sample)
    rescaled = data.assign(a=data.a * scale + shift, y=data.y * scale - shift)
    assert_array_equal(run(rescaled, **options)[0].rows, sample.rows)


@pytest.mark.parametrize(
    ("labels", "event"),
    [
        (["yes", "no", " Yes", "NO"], "Yes"),
        (["TRUE", "FALSE"], "TRUE"),
        ([True, False], "True"),
        (["Dead", "Alive"], "Dead"),
        (["Cured", "Not cured"], "Cured"),
        (["1", "0"], "1"),
    ],
)
def test_two_labels_become_one_and_zero(labels, event):
    sample, record = run(table(y=labels * (N // len(labels))))
    assert_array_equal(sample.outcome, [1, 0] * (N // 2))
    assert record.event == event


def test_exclusions_are_counted_under_the_first_reason():
    data = table(w=np.r_[np.full(10, 3.0), 0, 0, np.ones(N - 12)])
    data.loc[[0, 10, 20, 21], "age"] = np.nan
    data.loc[[21, 22], "race"] = None
    sample, record = run(data, weights="w", exposure_range=(1, 25), missing="drop")
    assert record.exclusions == (
        Exclusion(n_rows=4, reason="'a' below 1"),
        Exclusion(n_rows=19, reason="'a' above 25"),
        Exclusion(n_rows=2, reason="zero weight in 'w'"),
        Exclusion(n_rows=2, reason="missing 'age'", missing="age"),
        Exclusion(n_rows=1, reason="missing 'race'", missing="race"),
    )
    rows = sorted(set(range(4, 101)) - {10, 11, 20, 21, 22})
    assert_array_equal(sample.rows, rows)
    assert_array_equal(sample.weights, data.w[rows] / data.w[rows].mean())
    assert (record.n_input, record.n) == (N, len(rows))


def test_a_row_outside_the_range_needs_no_values_and_adds_no_level():
    data = with_cell("age", np.nan, row=0)
    data.loc[0, "race"] = "Other"
    assert run(data, exposure_range=(0.1, None))[1].encoded == ("age", "race=black", "race=White")


def test_masked_values_are_missing():
    data = table()
    outcome = np.ma.masked_array(data.y, mask=np.arange(N) == 3)
    with pytest.raises(DataError, match="'outcome' is missing in row 3"):
        prepare(outcome=outcome, exposure=data.a.to_numpy())


def test_long_cluster_identifiers_stay_distinct():
    ids = pd.array([None, *(2**60 + i // 2 for i in range(1, N))], dtype="Int64")
    assert run(table(c=ids), cluster="c", missing="drop")[1].n_clusters == N // 2


DATES = pd.date_range("2020-01-01", periods=N)
REFUSALS = [
    (with_cell("age", np.nan), {}, "'age' is missing in the row with index 7.*--missing drop"),
    (with_cell("age", "."), {}, "'age' is missing"),
    (with_cell("race", " "), {}, "'race' is missing"),
    (table(age=np.nan), {"missing": "drop"}, "'age' is missing in every row"),
    (with_cell("y", np.inf), {"missing": "drop"}, "'y' is infinite.*index 7"),
    (with_cell("age", "old"), {}, "'age' has the text 'old' in the row with index 7"),
    (with_cell("a", "\x1b[2J"), {}, r"'a' has the text '\\x1b\[2J'"),
    (with_cell("age", [1]), {}, "'age' holds lists"),
    (table(age=["?"] + [0, 1, 1] * 39 + [0, 0]), {}, "'age' has the text '[?]'"),
    (table(age=["1,5", "2,5"] * 60), {}, "'1,5'.*--decimal"),
    (table(age=[f"{i % 30} kg" for i in range(N)]), {}, "'age' has the text '0 kg'"),
    (table(age=1j), {}, "'age' holds complex"),
    (table(), {"covariates": np.array(3.0)}, "shape"),
    (table(a=2.0), {}, "exposure 'a' is constant"),
    (table(y=[0.3, 0.1 + 0.2] * 60), {}, "outcome 'y' is constant"),
    (table(y=np.arange(N) > 100), {"exposure_range": (None, 20)}, "constant.*after leaving out"),
    (table(y=["red", "blue"] * 60), {}, "'blue', 'red'.*Recode"),
    (table(y=["N", "T"] * 60), {}, "not evident"),
    (table(), {"covariates": "agee"}, "no column 'agee'. Did you mean 'age'"),
    (table(AGE=1), {"covariates": "Age"}, "matches 2 columns"),
    (table().set_axis(["y", "a", "age", "age"], axis=1), {}, "Rename"),
    (table(), {"covariates": ["Y"]}, "'y' is the outcome and is also listed"),
    (table(), {"covariates": ["a"]}, "'a' is the exposure and is also listed"),
    (table(age=table().a), {}, "'age' equals the exposure"),
    (table(), {"covariates": ["age", "age"]}, "'age' is listed twice"),
    (table(), {"exposure": "y"}, "both the outcome and the exposure"),
    (table(), {"categorical": "y"}, "must also be a covariate"),
    (table(), {"categorical": [2]}, "position 2"),
    (table()[:19], {}, "Too few rows"),
    (table()[:0], {}, "Too few rows"),
    (table(), {"cluster": "race"}, "Too few clusters: 'race' has 3"),
    (table(), {"weights": -np.ones(N)}, "negative"),
    (table(), {"weights": np.ones(5)}, "'weights' has 5 rows"),
    (table(), {"weights": np.ones((N, 2))}, "one column"),
    (table(), {"weights": table().age[::-1]}, "different indexes"),
    (table(race=[f"P{i}" for i in range(N)]), {}, "'race'.*identifier"),
    (table(person_id=range(N)), {"covariates": "person_id"}, "'person_id' is an identifier"),
    (table(a=DATES), {}, "'a' holds dates"),
    (table(age=DATES.strftime("%d/%m/%Y")), {}, "'age' holds dates"),
    (table(a=DATES - DATES[0]), {}, "'a' holds dates or times"),
    (None, {}, "no table"),
    ("file.csv", {}, "read_table"),
    (pl.LazyFrame({"y": [1]}), {}, "collect"),
]


@pytest.mark.parametrize(("data", "options", "message"), REFUSALS, ids=[r[2] for r in REFUSALS])
def test_bad_data_are_refused(data, options, message):
    with pytest.raises(DataError, match=message):
        run(data, **options)


@pytest.mark.parametrize(
    "options",
    [{"missing": "omit"}, *({"exposure_range": x} for x in [(2, 1), 5, "12", (np.nan, 1)])],
)
def test_bad_options_are_refused(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        run(table(), **options)


@pytest.mark.parametrize(
    ("covariates", "categorical", "message"),
    [
        (np.broadcast_to(0.0, (1000, 10**7)), None, "10,000,000 covariates"),
        (np.arange(1000) % 201, 0, "201 levels"),
        (np.tile(np.arange(1000)[:, None] % 200, 11), range(11), "2,189 columns"),
    ],
)
def test_limits(covariates, categorical, message):
    x = np.linspace(0, 1, 1000)
    with pytest.raises(DataError, match=message):
        prepare(
            outcome=x,
            exposure=-x,
            covariates=covariates,
            categorical=categorical,
            find_factors=False,
        )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (table(age=np.arange(N) * 7 % N), {}, "'age' looks like an identifier"),
        (table(siteID=np.arange(N) % 9), {"covariates": "siteID"}, "looks like an identifier"),
        (
            table(age=DATES[np.arange(N) * 7 % N].strftime("%Y%m%d").astype(int)),
            {},
            "looks like dates",
        ),
        (with_cell("race", "NA"), {}, "'NA', which is treated as a category"),
        (table(c=np.arange(N) % 39), {"cluster": "c"}, "only 39 clusters"),
        (table(c=["A0", *(f"a{i // 2}" for i in range(1, N))]), {"cluster": "c"}, "letter case"),
    ],
)
def test_doubtful_data_are_warned_of_and_recorded(data, options, message):
    with pytest.warns(CausalDoseWarning, match=message) as caught:
        _, record = run(data, **options)
    assert record.warnings == tuple(str(item.message) for item in caught)

import json
import pickle

import numpy as np
import pytest
from support.tables import QUICK, flowing, quick_fit, table

import causaldose as cd


@pytest.fixture(scope="module")
def fit():
    data = table()
    data.loc[:2, "w1"] = np.nan
    data.loc[3:4, "a"] = 50
    return quick_fit(data, missing="drop", exposure_range=(None, 10))


@pytest.fixture(
    scope="module", params=["test", "band", "effect_size", "diagnostics", "analyze", ""]
)
def result(request, fit):
    return getattr(fit, request.param)() if request.param else fit


def test_every_output_accounts_for_the_rows(result):
    reasons = "2 with 'a' above 10; 3 with missing 'w1'"
    account = f"195 of 200 observations analyzed; 5 left out ({reasons})."
    assert account in flowing(result.summary())
    assert result.to_frame().attrs["rows"] == account
    assert account.replace("'", "&#39;") in result._repr_html_()
    content = result.to_dict()
    assert (content["n"], content["n_left_out"]) == (195, 5)
    assert [item["n_rows"] for item in content["data"]["exclusions"]] == [2, 3]


def test_dicts_are_strict_json_with_provenance(result):
    content = result.to_dict()
    assert json.loads(json.dumps(content, allow_nan=False)) == content
    assert (content["format_version"], content["seed"]) == (1, 0)
    assert content["settings"]["exposure_range"] == [None, 10]
    assert content["distributions"] == {"causaldose": cd.__version__}
    assert content["versions"]["numpy"] == np.__version__


def test_results_pickle(result):
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_an_analysis_does_not_grow_with_the_rows():
    small, large = (len(pickle.dumps(quick_fit(table(n)).analyze())) for n in (200, 4000))
    assert large < 1.02 * small


def test_an_analysis_holds_what_the_single_calls_give(fit):
    method = {"function_class": "indicator(norm=2)", "n_resamples": 499, "rng": 3}
    where = {"level": 0.9, "at": [0, 1], "target": "contrast", "reference": -1}
    analysis = fit.analyze(null="linear", **method, **where)
    assert analysis.test.pvalue == fit.test(null="linear", **method).pvalue
    assert analysis.to_frame().equals(fit.band(**method, **where).to_frame())
    assert analysis.effect_size.upper == fit.effect_size(level=0.9, n_resamples=499, rng=3).upper
    settings = analysis.to_dict()["settings"]
    assert settings.items() >= {**where, "null": "linear", "resampling_seed": 3}.items()


def test_a_band_at_new_doses_is_the_same_band(fit):
    band = fit.band()
    again = fit.band(at=[band.dose[70], 0.123, band.dose[5]])
    for name in ("estimate", "lower", "upper"):
        assert getattr(again, name)[[0, 2]] == pytest.approx(getattr(band, name)[[70, 5]], abs=1e-9)
    with pytest.raises(cd.OptionError, match="outside the observed range"):
        fit.band(at=[9])


def test_an_empty_band_does_not_lose_the_test():
    data = table()
    fit = quick_fit(data.assign(y=data.y + 5 * np.cos(2 * data.a)))
    with pytest.warns(cd.CausalDoseWarning, match="There is no band"):
        analysis = fit.analyze(roughness=0, band_method="inversion")
    assert analysis.band is None
    assert analysis.to_dict()["settings"]["roughness"] == 0
    assert "p < 0.001 for any effect" in analysis.summary()
    assert "reject every curve" in flowing(analysis.summary())
    with pytest.raises(cd.EmptyBandError):
        analysis.to_frame()


def test_a_plugin_object_is_recorded_as_one():
    data = table()
    options = {**QUICK, "outcome_learner": cd.KnownOutcome(lambda a, w: a)}
    fit = cd.fit(outcome=data.y, exposure=data.a, **options)
    assert fit.test(null=np.sin).provenance.objects == (
        "outcome",
        "exposure",
        "outcome_learner",
        "null",
    )


def test_compare_rows_equal_the_tests(fit):
    frame = fit.compare(null="linear", n_resamples=299)
    assert list(frame.function_class) == ["adaptive", "sobolev", "indicator", "monotone"]
    for row in frame.itertuples():
        test = fit.test(null="linear", function_class=row.function_class, n_resamples=299)
        assert (row.statistic, row.pvalue) == (test.statistic, test.pvalue)
    assert not frame.isna().any(axis=None)


def test_compare_draws_one_seed_from_a_generator(fit):
    frame = fit.compare(["indicator"] * 2, null="linear", rng=np.random.default_rng(5))
    test = fit.test(function_class="indicator", null="linear", rng=np.random.default_rng(5))
    assert list(frame.pvalue) == [test.pvalue] * 2


@pytest.mark.filterwarnings("error")
def test_compare_shows_its_caution_without_warning(fit):
    frame = pickle.loads(pickle.dumps(fit.compare("indicator", n_resamples=99)))
    for shown in (repr(frame), str(frame), frame._repr_html_()):
        assert "smallest p-value afterwards" in flowing(shown)
        assert "combine(" in shown
        assert "5 left out" in shown


@pytest.mark.parametrize(
    ("classes", "message"),
    [([], "at least one"), (["sobolov"], "sobolev"), (["sobolev", "supremum"], "test.* method=")],
)
def test_compare_refuses_bad_lists(fit, classes, message):
    with pytest.raises(cd.OptionError, match=message):
        fit.compare(classes)


@pytest.mark.parametrize("other", [{"rng": 1}, {"outcome_learner": "spline"}])
def test_diagnostics_refuse_the_test_of_another_fit(other):
    with pytest.raises(cd.OptionError, match="this fit's test"):
        quick_fit().diagnostics(test=quick_fit(**other).test(n_resamples=99))


def test_a_numpy_count_is_a_setting_and_not_an_object():
    assert quick_fit(folds=np.int64(2)).provenance.objects == ("data",)


def test_a_row_of_a_multiindex_is_named_plainly():
    data = table().assign(site="north", visit=range(200)).set_index(["site", "visit"])
    data.iloc[7, 2] = np.nan
    with pytest.raises(cd.DataError, match=r"the row with index 'north', 7\."):
        quick_fit(data)


def test_effect_sizes_with_the_same_numbers_are_equal(fit):
    size = fit.effect_size()
    assert {size, fit.effect_size(), pickle.loads(pickle.dumps(size))} == {size}
    assert size != fit.effect_size(level=0.9)


@pytest.mark.parametrize("method", ["test", "compare", "analyze"])
def test_an_array_is_refused_as_the_null(fit, method):
    with pytest.raises(cd.OptionError, match="null"):
        getattr(fit, method)(null=np.zeros(2))

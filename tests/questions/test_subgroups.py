import numpy as np
import pandas as pd
import pytest
from support.tables import QUICK, QUICK_FLAGS, flowing, quick_fit, table
from typer.testing import CliRunner

import causaldose as cd
from causaldose.cli import app

FAST = {"n_resamples": 499}


def grouped(n=400, steeper=0.0, shift=0.7):
    """One bent curve, at doses and heights that differ by `g`."""
    data = table(n, effect=0).assign(g=np.arange(n) % 2)
    dose = data.a + shift * data.g
    return data.assign(a=dose, y=data.y + dose**2 / 2 + data.g * (2 + steeper * dose))


def fit(data, **options):
    roles = {"outcome": "y", "exposure": "a", "covariates": ["w1", "g"]}
    return cd.fit(data, **roles | QUICK | {"outcome_learner": "spline"} | options, rng=0)


def test_each_band_is_that_of_the_subgroup_alone():
    data = grouped()
    bands = fit(data).band(by="g", target="curve", **FAST)
    assert (list(bands), len(bands), 2 in bands) == ([0, 1], 2, False)
    for level, band in bands.items():
        alone = fit(data[data.g == level]).band(target="curve", **FAST)
        np.testing.assert_allclose([band.dose, band.upper], [alone.dose, alone.upper])
        assert "200 of 400 observations analyzed" in band.summary()
    assert bands.to_frame().groupby("subgroup").size().tolist() == [100, 100]
    names = [x.get_text() for x in bands.plot().get_legend().texts]
    assert names == [f"{bands.by} = {level} (200 observations)" for level in (0, 1)]


@pytest.mark.parametrize("family", ["adaptive", "sobolev", "indicator", "monotone"])
def test_shapes_are_compared_and_not_heights_or_doses(family):
    options = {"null": "parallel", "by": "g", "function_class": family, "n_resamples": 199}
    same, other = (fit(grouped(steeper=x)).test(**options) for x in (0, -0.8))
    assert same.pvalue > 0.01 >= other.pvalue
    assert "effect of a on the mean y differs by g" in flowing(other.summary())


@pytest.mark.parametrize(
    "design", [{"cluster": "unit", "weights": "weight"}, {"fixed_effects": ["unit"]}]
)
@pytest.mark.filterwarnings("ignore:The effect of 'a' differs between levels")
@pytest.mark.parametrize("spanning", [True, False])
def test_clusters_weights_and_fixed_effects(design, spanning):
    rows = np.arange(400)
    columns = {"unit": rows // 8 if spanning else rows % 50, "weight": 1 + rows % 3}
    same, other = (fit(grouped(steeper=x).assign(**columns), **design) for x in (0, 0.8))
    p = [x.test(null="parallel", by="g", **FAST).pvalue for x in (same, other)]
    assert p[0] > 0.01 > p[1]
    assert len(other.band(by="g", **FAST)) == 2


def test_what_a_cluster_does_in_both_subgroups_cancels():
    data = grouped(800).assign(unit=np.arange(800) // 20)
    data["y"] += 2 * np.random.default_rng(1).normal(size=40)[data.unit] * (data.a - data.w1 / 2)
    options = {"null": "parallel", "by": "g", "function_class": "sobolev(kappa=10)"}
    joint, apart = (
        fit(data.assign(unit=unit), cluster="unit").test(**options).null_distribution.mean()
        for unit in (data.unit, 2 * data.unit + data.g)
    )
    assert joint < 0.75 * apart


@pytest.mark.parametrize("column", ["y", "w1"])
def test_missing_values_are_adjusted_for_in_each(column):
    data = grouped(steeper=0.8)
    data.loc[::7, column] = np.nan
    found = fit(data, missing="adjust", outcome_learner="glm")
    assert found.test(null="parallel", by="g", **FAST).pvalue < 0.01
    assert [x.provenance.data.n for x in found.band(by="g", **FAST).values()] == [200, 200]


def test_categories_are_looked_up_by_label():
    data = grouped(450).assign(g=np.array(["a", "b", "c"])[np.arange(450) % 3])
    bands = fit(data).band(by="g", **FAST)
    assert list(bands) == ["a", "b", "c"]
    assert bands["c"].dose.max() == pytest.approx(data.a[data.g == "c"].max())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"by": "w2"}, "must be among the covariates, and 'w2' is not"),
        ({}, {"by": "w1"}, "needs 2 to 10 subgroups, and 'w1' has 400 values"),
        ({}, {"by": None}, "needs by"),
        ({}, {"null": "flat"}, "only for null='parallel'"),
        ({"g": np.arange(400) < 25}, {}, "'g = 1' has too little data.* has 25 rows"),
        ({"a": lambda x: x.a + 20 * x.g}, {}, "'g = 0' has doses from.*cannot be compared"),
    ],
)
@pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
def test_what_cannot_be_compared_is_refused(change, options, message):
    with pytest.raises(cd.CausalDoseError, match=message):
        fit(grouped().assign(**change)).test(**{"null": "parallel", "by": "g"} | options)


@pytest.mark.filterwarnings("ignore::causaldose.OverlapWarning")
def test_other_doses_are_told_of():
    found = fit(grouped(shift=3))
    with pytest.warns(cd.CausalDoseWarning, match="can be compared only there"):
        assert found.band(by="g", **FAST).provenance.warnings
    with pytest.raises(cd.OptionError, match=r"subgroup 'g = 1': reference .* observed range"):
        found.band(by="g", target="contrast", reference=-2)


def test_an_imputed_subgroup_is_refused():
    sets = [grouped().assign(m=1), grouped().assign(m=2, g=lambda x: x.g.where(x.index > 5, 0))]
    with pytest.raises(cd.DataError, match="'g' is imputed"):
        fit(pd.concat(sets), imputation="m").band(by="g")


def test_the_flag_is_checked_before_fitting_and_its_result_reopens(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grouped().to_csv("data.csv", index=False)
    words = ["data.csv", "--outcome", "y", "--exposure", "a", "--covariates", "w1,g", *QUICK_FLAGS]
    words += ["--null", "parallel", "--n-resamples", "199", "--by"]
    shown = CliRunner().invoke(app, ["analyze", *words, "g", "--json", "a.json"]).stdout
    saved = cd.load_result("a.json")
    assert saved.summary() + "\n" == shown
    assert saved.subgroups[1].provenance.data.n == 200
    saved.report("a.html")
    assert "Plot: The curve by g" in (tmp_path / "a.html").read_text()
    assert "parallel curves by g" in CliRunner().invoke(app, ["compare", *words, "g"]).stdout
    monkeypatch.setattr("causaldose.api.entry.reviewed_fit", None)
    for command in ("analyze", "compare"):
        assert "2 to 10 subgroups" in CliRunner().invoke(app, [command, *words, "w1"]).stderr


@pytest.mark.parametrize("shown", [True, False])
@pytest.mark.parametrize("asked", [{"null": "parallel", "by": "g"}, {"null": "no-effect"}])
def test_later_fitting_shows_progress_if_the_fit_did(asked, shown, capsys):
    fitted = fit(grouped(), progress=shown)
    capsys.readouterr()
    fitted.test(**asked, **FAST)
    assert ("Fitting" in capsys.readouterr().err) == shown


def test_a_covariate_may_have_any_name():
    data = grouped().rename(columns={"g": "stores"})
    first, second = (fit(data, covariates=["w1", "stores"]) for _ in range(2))
    slope, bands = first.average_slope(), second.band(by="stores", **FAST)
    assert second.average_slope().estimate == slope.estimate
    np.testing.assert_array_equal(first.band(by="stores", **FAST)[1].upper, bands[1].upper)


def test_a_subgroups_histogram_counts_each_imputed_row_once():
    sets = [grouped().assign(m=1), grouped().assign(m=2, w1=lambda x: x.w1.where(x.index > 5, 0))]
    bands = fit(pd.concat(sets), imputation="m").band(by="g", **FAST)
    assert [sum(band.histogram.counts) for band in bands.values()] == [200, 200]


def test_the_bands_show_their_levels():
    fit = quick_fit(table().assign(site=np.arange(200) % 2), covariates=["site"])
    assert repr(fit.band(by="site", n_resamples=99)) == "SubgroupBands(by='site', levels=[0, 1])"

"""The band's figure, tables and words, as a reader meets them."""

import io
import re

import attrs
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit
from support.tables import flowing, quick_fit, table

from causaldose.api import spreadsheet
from causaldose.render import canvas, kinds

DATA = table(500)
FEW = {"n_resamples": 199}


@pytest.fixture(scope="module")
def fit():
    return quick_fit(DATA)


def drawn(band):
    ax = band.plot(Figure(figsize=(7.2, 4.6)).add_subplot())
    ax.figure.draw_without_rendering()
    return ax, flowing(" ".join(text.get_text() for text in ax.texts))


def hatched(ax, dose):
    to_data = ax.transData.inverted()
    patches = (patch for patch in ax.patches if patch.get_hatch())
    spans = (to_data.transform(patch.get_window_extent())[:, 0] for patch in patches)
    return any(low < dose < high for low, high in spans)


def test_pointwise_limits_come_last_in_tables_and_are_drawn(fit):
    band, names = fit.band(**FEW), ["pointwise_lower", "pointwise_upper"]
    text = spreadsheet.band_csv(band, fit.provenance.data)
    for frame in (band.to_frame(), pd.read_csv(io.StringIO(text))):
        assert list(frame.columns[-2:]) == names
        np.testing.assert_allclose(frame[names].T, [band.pointwise_lower, band.pointwise_upper])
    assert kinds.TABLE.recognizes(io.BytesIO(text.encode()))
    assert band.to_dict()["pointwise_upper"] == band.pointwise_upper.tolist()
    outline = drawn(band)[0].collections[1].get_paths()[0].vertices[:, 1]
    assert set(outline) == {*band.pointwise_lower, *band.pointwise_upper}
    inverted = fit.band(method="inversion", **FEW)
    assert list(inverted.to_frame()) == ["dose", "estimate", "lower", "upper"]
    assert "pointwise" not in inverted.summary()


def test_a_sparse_tail_sets_neither_axis_and_is_counted():
    data = DATA.assign(a=np.append(np.linspace(0, 10, 497), [14, 15, 16]))
    fit = quick_fit(data, covariates=[])
    band = fit.band(**FEW)
    wide = attrs.evolve(band, upper=np.where(band.dose > 12, 1000, band.upper))
    ax, note = drawn(wide)
    assert 10 <= ax.get_xlim()[1] < 11
    assert ax.get_ylim()[1] < 10
    assert "Beyond the axis: 3 observations at higher doses." in note
    ax, note = drawn(fit.band(at=np.linspace(0, 16, 30), **FEW))
    assert ax.get_xlim()[1] >= 16
    assert "Beyond" not in note
    assert [hatched(ax, dose) for dose in (5, 12)] == [False, True]


def test_doses_out_of_many_peoples_reach_are_marked(fit):
    band = fit.band(at=np.linspace(-2, 2, 41), **FEW)
    band = attrs.evolve(band, extrapolation=np.where(band.dose > 0.95, 0.3, 0.2))
    assert [hatched(drawn(band)[0], dose) for dose in (-1.5, 0.9, 1.5)] == [False, False, True]
    assert "Where a is 1 to 2, the curve is extrapolation" in flowing(band.summary())


def test_limits_that_leave_the_plot_are_owned_up_to(fit):
    band = fit.band(span=0.99, **FEW)
    ax, note = drawn(attrs.evolve(band, upper=np.append(band.upper[:-1], 1000)))
    assert ax.get_ylim()[1] < 20
    assert "Some limits lie beyond the plot." in note


@pytest.mark.parametrize(
    "dose", [np.exp(2 * DATA.a), np.maximum(np.exp(2 * DATA.a) - 0.3, 0), np.sinh(3 * DATA.a)]
)
def test_a_skewed_dose_is_spread_along_the_axis(dose):
    ax, _ = drawn(quick_fit(DATA.assign(a=dose), covariates=[]).band(**FEW))
    places = ax.transLimits.transform(ax.transScale.transform(np.column_stack([dose, dose])))[:, 0]
    assert np.ptp(np.quantile(places, [0.25, 0.75])) > 0.2
    shown = [
        float(x.get_text().replace("\N{MINUS SIGN}", "-").replace(",", ""))
        for x in ax.get_xticklabels()
    ]
    assert len(shown) >= 5
    np.testing.assert_allclose(shown, ax.get_xticks())


def test_a_ratio_has_a_log_axis_through_1():
    event = np.random.default_rng(1).uniform(size=500) < expit(DATA.a - 1)
    ax, _ = drawn(quick_fit(DATA.assign(y=event)).band(target="ratio", reference=0, **FEW))
    assert ax.get_yscale() == "log"
    assert list(ax.lines[1].get_ydata()) == [1, 1]
    assert 1 in ax.get_yticks()


@pytest.mark.parametrize("reach", [1.02, 1.3, 2, 2.2, 4, 10, 30, 1e3, 1e9])
def test_a_log_axis_has_a_few_ticks_whatever_its_length(reach):
    ax = Figure().add_subplot(yscale="log", ylim=(1 / reach, reach))
    canvas.log_ticks(ax.yaxis, 1 / reach, reach)
    ticks = [y for y in ax.get_yticks() if 1 / reach <= y <= reach]
    assert 3 <= len(ticks) <= 9
    assert reach > 1e3 or min(abs(y - 1) for y in ticks) < 1e-12


def test_a_year_has_no_comma():
    assert [canvas.tick(x) for x in (1990, 20_000, -0.0, 0.1 + 0.2)] == [
        "1990",
        "20,000",
        "0",
        "0.3",
    ]


def test_a_bar_that_towers_is_cut_and_counted():
    dose = np.where(np.arange(500) < 400, 0, np.linspace(-4, 1, 500))
    _, note = drawn(quick_fit(DATA.assign(a=dose), covariates=[]).band(**FEW))
    assert f"{(dose < 0.02).sum()} (bar cut)" in note


def test_subgroups_lines_break_at_a_jump():
    data = table(1000).assign(a=np.linspace(0, 10, 1000), w2=np.arange(1000) % 2)
    data["y"] = 3 * (data.a > 4) + np.random.default_rng(1).normal(size=1000)
    ax, _ = drawn(quick_fit(data, covariates=["w2"]).band(by="w2", target="curve", **FEW))
    gaps = [x for line in ax.lines for x, y in line.get_xydata() if np.isnan(y)]
    assert gaps == pytest.approx([4, 4], abs=0.1)
    assert len(ax.get_legend().texts) == 2


def test_a_span_is_stated(fit):
    band = fit.band(span=0.9, **FEW)
    for text in (flowing(band.summary()), drawn(band)[1]):
        assert "over the central 90% of doses" in text
    assert "central" not in fit.band(**FEW).summary()


@pytest.mark.parametrize("method", ["spline", "inversion"])
def test_smoothness_is_stated_as_a_bump_of_that_roughness(fit, method):
    band = fit.band(method=method, roughness=5000, **FEW)
    for text in (flowing(band.summary()), drawn(band)[1]):
        found = re.search(r"bump of (\S+) in the mean outcome, (\S+) dose units", text)
        height, width = float(found[1]), float(found[2]) / np.ptp(DATA.a)
        x = np.linspace(-width / 2, width / 2, 2001)
        bend = np.diff(height * (1 + np.cos(2 * np.pi * x / width)) / 2, 2) / (x[1] - x[0]) ** 2
        assert width * np.mean(bend**2) == pytest.approx(5000, rel=0.15)  # two digits are shown


def test_a_plugins_band_gets_neutral_words(fit):
    whole = fit.analyze(**FEW)
    settings = whole.band.provenance.settings | {"band_method": "theirs"}
    band = attrs.evolve(
        whole.band,
        lower=whole.band.lower - 99,
        upper=whole.band.upper + 99,
        details={"scale": "log"},
        provenance=attrs.evolve(whole.band.provenance, settings=settings),
    )
    text = flowing(attrs.evolve(whole, band=band).summary()) + drawn(band)[1]
    assert "assumes that the curve is smooth" in text
    assert "contains a flat curve although" in text
    assert not re.search("bump|envelope|upper estimate", text)


@pytest.mark.parametrize("method", ["spline", "inversion"])
def test_costs_and_risks_stay_possible(method):
    rng = np.random.default_rng(0)
    event = rng.uniform(size=500) < expit(3 * DATA.a)
    for outcome, most in ((event, 1), (event * np.exp(1.5 * rng.normal(size=500)), np.inf)):
        band = quick_fit(DATA.assign(y=outcome)).band(target="curve", method=method, **FEW)
        assert 0 <= band.lower.min() < 1e-3
        assert band.upper.max() <= most
        assert method == "inversion" or 0 < band.estimate.min() <= band.estimate.max() < most

import base64
import html
import re
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from support.tables import HOSTILE, QUICK, flowing, quick_fit, table

import causaldose as cd
from causaldose.api.reproduce import python_code


@pytest.fixture(scope="module")
def data():
    data = table().set_axis(HOSTILE, axis=1)
    data.iloc[0, 2] = np.nan
    return data


@pytest.fixture(scope="module")
def analysis(data):
    return quick_fit(data, missing="drop").analyze(n_resamples=499)


@pytest.fixture(scope="module")
def page(analysis, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    analysis.report(path)
    return path.read_text(encoding="utf-8")


def new_axes():
    return Figure().add_subplot()


@pytest.mark.parametrize("name", ["band", "test", "effect_size", "overlap", "balance", "dose"])
def test_each_plot_uses_the_given_axes_and_accounts_for_rows(analysis, name):
    ax = new_axes()
    if hasattr(analysis, name):
        assert getattr(analysis, name).plot(ax) is ax
    else:
        assert analysis.diagnostics.plot(ax, kind=name) is ax
    ax.figure.draw_without_rendering()  # fails if a name is read as mathematics
    assert ax.figure.axes == [ax]
    assert "1 left out" in flowing(" ".join(text.get_text() for text in ax.texts))


@pytest.mark.parametrize("inches", [4, 5])
@pytest.mark.parametrize("name", ["band", "test", "overlap", "dose"])
def test_a_narrow_plot_holds_its_text(analysis, name, inches):
    ax = Figure(figsize=(inches, 4), layout="constrained").add_subplot()
    if hasattr(analysis, name):
        getattr(analysis, name).plot(ax)
    else:
        analysis.diagnostics.plot(ax, kind=name)
    ax.figure.draw_without_rendering()
    whole = ax.get_tightbbox()
    assert 0 <= whole.x0 < whole.x1 <= ax.figure.bbox.x1
    if legend := ax.get_legend():
        box = legend.get_window_extent()
        assert ax.bbox.x0 <= box.x0 < box.x1 <= ax.bbox.x1
        top = ax.dataLim.ymax
        if name == "band":  # it may flare out of the plot among the last rows
            dose = analysis.band.dose
            top = analysis.band.upper[np.abs(dose - dose.mean()) < 0.4 * np.ptp(dose)].max()
        assert ax.transData.transform((0, top))[1] <= box.y0
    else:
        level = [x.get_window_extent() for x in ax.get_xticklabels() if not x.get_rotation()]
        assert all(left.x1 < right.x0 for left, right in pairwise(level))


@pytest.mark.parametrize(("high", "said"), [(None, "0"), (1, "0 and 1")])
def test_a_jump_is_told_and_drawn_apart(high, said):
    fit = quick_fit(table().assign(a=lambda d: d.a.clip(0, high)))
    band = fit.band(n_resamples=199)
    assert f"a at exactly {said}, so the band lets the curve jump" in flowing(band.summary())
    ax = band.plot(new_axes())
    apart = np.isin(band.dose, [0, high])
    line, points = (x.get_xydata().T for x in ax.lines[:2])
    assert np.array_equal(line, [band.dose[~apart], band.estimate[~apart]])
    assert np.array_equal(points, [band.dose[apart], band.estimate[apart]])
    intervals = np.array(ax.collections[1].get_segments())[:, :, 1].T
    assert np.array_equal(intervals, [band.lower[apart], band.upper[apart]])

    slope = fit.band(target="slope", n_resamples=199)
    assert "says nothing of a jump" in flowing(slope.summary())
    assert "contains a flat curve" not in flowing(slope.summary())
    assert np.array_equal(slope.plot(new_axes()).lines[0].get_xdata(), slope.dose)


def test_without_axes_a_plot_makes_its_own_figure():
    ax = quick_fit().plot()
    assert plt.fignum_exists(ax.figure.number)
    plt.close(ax.figure)


def test_plots_show_the_results_own_numbers(analysis):
    band, ax = analysis.band, analysis.band.plot(new_axes())
    assert np.array_equal(ax.lines[0].get_xydata().T, [band.dose, band.estimate])
    outline = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(outline) == {*band.lower, *band.upper}
    assert sum(band.histogram.counts) == 199
    assert analysis.test.plot(new_axes()).lines[0].get_xdata()[0] == analysis.test.statistic


def test_violins_of_a_binary_outcome_and_a_skewed_dose():
    data = table()
    data = data.assign(y=np.where(data.y > 0, "yes", "no"), a=np.exp(data.a))
    diagnostics = quick_fit(data, covariates=[]).diagnostics()
    ax = diagnostics.plot(new_axes(), kind="dose")
    events = data.a[data.y == "yes"]
    assert ax.get_yscale() == "log"
    assert ax.get_xticklabels()[1].get_text() == f"yes\nn = {len(events)}"
    assert diagnostics.dose_by_outcome[1].dose.max == events.max()
    assert "no covariates" in diagnostics.plot(new_axes(), kind="balance").texts[0].get_text()


def test_an_unknown_plot_lists_the_kinds(analysis):
    with pytest.raises(cd.OptionError, match="'overlap', 'balance', 'dose'"):
        analysis.diagnostics.plot(kind="violin")


def test_the_page_is_self_contained_and_complete(page):
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    images = [base64.b64decode(x.partition(",")[2]).decode() for x in links if x[0] != "#"]
    assert all(link.startswith(("#", "data:image/svg+xml")) for link in links)
    assert len(images) == 5
    assert "$x_{ $" in images[0]
    assert not any("<script" in image for image in images)
    for phrase in ("strong evidence", "1 left out", "No unmeasured confounding", "roughness"):
        assert phrase in page


def test_names_stay_text(analysis, page):
    for markup in (page, analysis.test._repr_html_(), analysis.diagnostics._repr_html_()):
        assert "<script" not in markup
        assert "&lt;script&gt;" in markup
        assert "\x1b" not in markup
    assert "[bold]\\x1b[31m" in analysis.test.summary()


def test_the_pages_code_reproduces_the_analysis(data, analysis, page):
    namespace = {"data": data}
    exec(html.unescape(re.search(r'"reproduce">(.*?)</pre>', page, re.S)[1]), namespace)
    assert namespace["analysis"].to_dict() == analysis.to_dict()


def test_code_for_arrays_and_objects_reproduces_an_unseeded_analysis():
    data = table()
    given = {
        "outcome": data.y.to_numpy(),
        "exposure": data.a.to_numpy(),
        "covariates": np.column_stack([data.w1, np.arange(200) % 3]),
        "weights": 1 + np.arange(200) % 2,
    }
    fit = cd.fit(**given, **QUICK, categorical=[1], exposure_range=(-2, None))
    analysis = fit.analyze(null=np.sin, at=[0, 1], n_resamples=99, rng=np.random.default_rng())
    namespace = {**given, "null": np.sin}
    exec(python_code(analysis.provenance), namespace)
    assert namespace["analysis"].to_dict() == analysis.to_dict()

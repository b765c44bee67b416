"""The figure for a paper."""

import re

import numpy as np
import pytest
from support.tables import count_table, flowing, quick_fit, table

import causaldose as cd
from causaldose.questions import additive
from causaldose.questions.band.doses import at_whole_doses

FEW = {"n_resamples": 199}
pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")


@pytest.fixture(scope="module")
def counts():
    return count_table()


@pytest.fixture(scope="module")
def rates(counts):
    return quick_fit(counts, person_time="t")


@pytest.fixture(scope="module")
def analysis(rates):
    asked = {"by_dose": True, "average_slope": True, "estimands": ["shift(add=1)"]}
    return rates.analyze(target="curve", **asked, **FEW)


def test_the_figure_is_a_column_wide_with_a_straight_axis(analysis, counts):
    figure = analysis.figure(xlabel="Packs ($)", ylabel="Deaths")
    ax, below = figure.axes
    assert figure.get_figwidth() * 25.4 == pytest.approx(85)
    assert (ax.get_xscale(), below.get_xlabel(), ax.get_ylabel()) == (
        "linear",
        r"Packs (\$)",
        "Deaths",
    )
    heights, edges, _ = below.patches[0].get_data()
    assert edges[0] <= 0
    assert heights[0] >= (counts.a == 0).sum()
    beyond = int(re.search(r"\d+", below.texts[0].get_text())[0])
    assert beyond == pytest.approx((counts.a > ax.get_xlim()[1]).sum(), abs=3)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_log_axis_counts_the_rows_in_its_own_bars(analysis, counts):
    ax, below = analysis.figure(xscale="log", xlim=(1, 50)).axes
    heights, edges, _ = below.patches[0].get_data()
    assert (ax.get_xscale(), heights[0], edges[0]) == ("log", (counts.a == 1).sum(), 1)


@pytest.mark.parametrize("doses", [[0, 0.94, 1.88, 3.75, 30], [1, 2, 4, 8, 16]])
def test_on_a_log_axis_a_few_doses_each_have_a_centered_bar(doses):
    data = table()
    data["a"] = np.resize(np.repeat(doses, [1, 2, 3, 2, 1]), len(data))
    below = quick_fit(data).analyze(**FEW).figure(xscale="log").axes[1]
    heights, edges, _ = below.patches[0].get_data()
    assert edges.reshape(-1, 2).mean(axis=1) == pytest.approx(doses)
    assert heights[::2].tolist() == data.a.value_counts().sort_index().tolist()


@pytest.mark.parametrize(
    ("ylabel", "shown"),
    [
        ("weight (kg)", "Mean weight (kg), less that at dose 0"),
        ("Extra weight (kg)", "Extra weight (kg)"),
        ("difference (kg)", "difference (kg)"),
    ],
)
def test_a_name_in_lower_case_keeps_what_the_axis_measures(ylabel, shown):
    analysis = quick_fit().analyze(target="contrast", reference=0, **FEW)
    assert flowing(analysis.figure(ylabel=ylabel).axes[0].get_ylabel()) == shown


def test_the_line_runs_up_to_a_jump_which_the_caption_explains():
    data = table().assign(y=lambda d: d.y + 10 * (d.a > 0))
    analysis = quick_fit(data).analyze(target="curve", **FEW)
    wide = [x | {"lower": -9, "upper": 9} for x in analysis.band.details["found_jumps"]]
    analysis.band.details["found_jumps"] = wide
    figure = analysis.figure()
    dose, estimate = figure.axes[0].lines[0].get_data()
    assert np.array_equal(dose[~np.isnan(estimate)], analysis.band.dose)
    assert np.isnan(estimate).sum() == len(wide) > 0
    assert "marks a jump" in figure.get_label()


@pytest.mark.parametrize("suffix", ["svg", "pdf", "png"])
def test_the_figure_is_saved_for_a_journal(analysis, tmp_path, suffix):
    path = tmp_path / f"figure.{suffix}"
    analysis.figure(path)
    content = path.read_bytes()
    assert {"svg": b"</text>", "pdf": b"/FontFile2", "png": b"\x89PNG"}[suffix] in content
    assert b"/Type3" not in content


def test_subgroups_get_a_panel_each_on_one_scale(rates):
    analysis = rates.analyze(by="w2", target="ratio", reference=0, **FEW)
    first, _, second, _ = analysis.figure().axes
    assert first.get_title("left").startswith("w2 = 0")
    assert (first.get_ylim(), first.get_yscale()) == (second.get_ylim(), "log")
    assert len(analysis.figure(show="curve").axes) == 2
    narrow = analysis.figure(ylim=(0.9, 1.2))
    assert [ax.get_ylim() for ax in narrow.axes[::2]] == [(0.9, 1.2)] * 2
    assert "Some limits lie beyond the plot." in narrow.get_label()
    with pytest.raises(cd.OptionError, match=r"ylim.* must start above 0"):
        analysis.figure(ylim=(0, 2))


@pytest.mark.parametrize(
    "options",
    [
        *({"xscale": "sqrt"}, {"width": "triple"}, {"width": 85}, {"xlabel": 3}),
        *(
            {"xlim": (2, 1)},
            {"xlim": 3},
            {"xlim": (-9, -8)},
            {"show": "additive"},
            {"path": "a.jpg"},
        ),
    ],
    ids=str,
)
def test_a_bad_option_of_the_figure_is_named(analysis, options):
    with pytest.raises(cd.OptionError, match=next(iter(options))):
        analysis.figure(**options)


def test_the_axes_fit_what_is_drawn_and_the_headline_agrees_with_the_table(counts):
    data = counts.assign(a=counts.a.clip(upper=30) * (counts.index % 3 == 0))
    analysis = quick_fit(data, person_time="t").analyze(target="contrast", reference=0, **FEW)
    ax, below = analysis.figure(xlim=(-0.5, 4)).axes
    drawn = analysis.band.round_doses
    whole = at_whole_doses(analysis.band)
    lowest, highest = whole.lower[whole.dose <= 4].min(), whole.upper[whole.dose <= 4].max()
    assert np.ptp(ax.get_ylim()) <= 1.11 * (highest - lowest)
    assert f" {(data.a == 0).sum()} (bar cut) " in [x.get_text() for x in below.texts]
    quoted = flowing(analysis.summary()).partition(") at ")[2].split()[0].strip(".,")
    assert float(quoted) in drawn["dose"]


def test_doses_rounded_to_fives_are_not_hatched_but_a_real_gap_is():
    data = table(600).assign(w1=np.random.default_rng(1).normal(size=600))
    for step, hatched in ((5, False), (10, True)):
        dose = np.where(data.index < 450, data.index % 15, 15 + step * (data.index % 3))
        figure = quick_fit(data.assign(a=dose)).analyze(**FEW).figure()
        assert ("Hatching" in figure.get_label()) == hatched


def test_no_plot_draws_a_band_between_whole_doses(rates):
    found = rates.analyze(additive=True, by="w2", **FEW)
    both = additive.plot_beside(found.additive, found.band, None)
    for ax in (found.band.plot(), found.subgroups.plot(), both):
        joined = [x.get_xdata() for x in ax.lines if len(x.get_xdata()) > 2]
        assert {x.min() for x in joined} == {1}  # and not joined to the mass at 0
        assert not (np.concatenate(joined) % 1).any()
    marks = [x.get_xydata().tolist() for x in both.lines if x.get_marker() == "_"]
    assert marks == [[[0, found.band.lower[0]]], [[0, found.band.upper[0]]]]

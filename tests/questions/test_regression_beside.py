"""The regression in an analysis's table and figure, and a control on a log axis."""

import attrs
import numpy as np
import pytest

import causaldose as cd
from causaldose.questions import regression
from causaldose.questions.band.doses import at_round_doses

QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "rng": 0}


def analyzed(dose, **options):
    w, noise = np.random.default_rng(1).normal(size=(2, len(dose)))
    outcome = np.tanh(dose / 5) + w + noise > 1
    fit = cd.fit(outcome=outcome, exposure=dose, covariates=w, **QUICK)
    return fit.analyze(regression=True, n_resamples=199, **options)


@pytest.fixture(scope="module")
def analysis():
    return analyzed(np.random.default_rng(0).uniform(1, 9, 600), target="odds-ratio", reference=5)


def test_one_table_has_the_numbers_of_both(analysis):
    table = regression.table(analysis.regression, analysis.band)
    for name, band in {"estimate": analysis.band, "regression": analysis.regression}.items():
        cells = [float(row[table.header.index(name)]) for row in table.rows]
        assert cells == pytest.approx(at_round_doses(band).estimate, abs=0.006)


def test_the_verdict_names_the_doses_outside_the_band(analysis):
    band = analysis.band
    assert "stays inside" in regression.agreement(band, band)
    outside = attrs.evolve(band, estimate=np.where(band.dose > 7, 2 * band.upper, band.estimate))
    where = regression.agreement(outside, band).partition("above it where exposure is ")[2]
    assert [float(x) for x in where[:-1].split(" to ")] == pytest.approx([7, 9], abs=0.1)


def test_the_figure_has_both_on_a_ratios_axis(analysis):
    figure = analysis.figure()
    ax = figure.axes[0]
    (line,) = (x for x in ax.lines if x.get_label() == "Regression")
    assert line.get_ydata() == pytest.approx(analysis.regression.estimate)
    assert (line.get_linestyle(), ax.get_yscale()) == ("--", "log")
    assert "dashed line" in figure.get_label()


@pytest.mark.parametrize("doses", [[1, 10, 100, 1000], np.geomspace(0.01, 50, 100)])
def test_a_control_stands_apart_on_a_log_axis(doses):
    dose = np.append(np.zeros(100), np.resize(doses, 400))
    ax, below = analyzed(dose, target="curve").figure(xscale="log").axes
    least = min(doses)
    zero, *places = ax.xaxis.get_transform().transform([0, least, 10 * least, 100 * least])
    assert ax.get_xlim()[0] < 0
    assert zero < places[0]
    assert places[1] - places[0] == pytest.approx(places[2] - places[1])
    assert below.get_xticks()[0] == 0
    assert below.get_xticks()[1] >= least / 2
    assert below.patches[0].get_data().values[0] == 100
    joined = [x for x in ax.lines if x.get_label() == "Estimate" and x.get_linestyle() == "-"]
    assert all(min(x.get_xdata()) >= least for x in joined)


def test_a_log_axis_refuses_negative_doses():
    with pytest.raises(cd.OptionError, match="only positive doses"):
        analyzed(np.resize([-1.0, 0, 1, 2], 300)).figure(xscale="log")

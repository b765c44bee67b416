"""What a band's sentences and pictures say of its doses, rows, limits and assumption."""

import re

import matplotlib.style
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import causaldose as cd
from causaldose.plugin import Contents, Envelope, Table

QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "rng": 0}
FEW = {"n_resamples": 199}
pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")


def fit_at(dose, slope=0.0, **options):
    w, noise = np.random.default_rng(1).normal(size=(2, len(dose)))
    table = pd.DataFrame({"a": dose, "w": w, "y": slope * dose + w + noise})
    if options.get("missing"):
        table.loc[::15, "w"] = np.nan
    return cd.fit(table, outcome="y", exposure="a", covariates=["w"], **QUICK | options)


def rows_beyond(figure):
    return sum(int(re.search(r"\d+", x.get_text())[0]) for x in figure.axes[1].texts)


def test_rows_beyond_the_axis_are_counted_once_with_imputations():
    dose = np.random.default_rng(0).lognormal(0, 1.4, 400)
    analysis = fit_at(dose, missing="adjust").analyze(**FEW)
    figure, ax = analysis.figure(), analysis.band.plot(Figure().add_subplot())
    assert rows_beyond(figure) == pytest.approx((dose > figure.axes[0].get_xlim()[1]).sum(), abs=2)
    note = " ".join(" ".join(x.get_text() for x in ax.texts).split())
    assert f"{(dose > ax.get_xlim()[1]).sum()} observations at higher doses" in note


@pytest.mark.parametrize("step", [1, 10, 100, 0.5])
@pytest.mark.parametrize(("top", "beyond"), [(3, 0), (2, 50)])
def test_rows_at_the_end_of_the_axis_are_in_view(step, top, beyond):
    analysis = fit_at(np.arange(200) % 4 * step).analyze(**FEW)
    assert rows_beyond(analysis.figure(xlim=(0, top * step))) == beyond


@pytest.mark.parametrize("reference", [36.75, 37, 36.8765432])
def test_no_other_dose_is_called_by_the_references_name(reference):
    fit = fit_at(np.random.default_rng(0).uniform(36, 38, 400), slope=20)
    text = " ".join(fit.band(target="contrast", reference=reference, **FEW).summary().split())
    named, below, above = re.search(r"its value at (\S+) are (\S+) and (\S+)\. ", text).groups()
    assert float(below) < float(named) == reference < float(above)
    assert f"that at dose {reference}." in text


@pytest.mark.parametrize("style", ["dark_background", "ggplot", {"savefig.bbox": "tight"}])
def test_a_saved_figure_is_the_same_under_any_style(style, tmp_path):
    analysis = fit_at(np.linspace(0, 1, 100)).analyze(**FEW)
    analysis.figure(tmp_path / "plain.pdf")
    with matplotlib.style.context(style):
        analysis.figure(tmp_path / "styled.pdf")
    assert (tmp_path / "plain.pdf").read_bytes() == (tmp_path / "styled.pdf").read_bytes()


def test_infinite_limits_are_drawn_to_the_edge_and_saved(tmp_path):
    fit = fit_at(np.linspace(0, 1, 300), slope=2)
    analysis = fit.analyze(band_method="monotone", by_dose=True, additive=True, **FEW)
    ax = analysis.figure().axes[0]
    (bottom, top), outline = ax.get_ylim(), ax.collections[0].get_paths()[0]
    assert -15 < bottom < top < 15
    assert outline.contains_points([(0.005, bottom), (0.995, top)]).all()
    analysis.save(tmp_path / "result.json")
    loaded = cd.load_result(tmp_path / "result.json")
    assert loaded.band.upper[-1] == np.inf
    assert loaded.summary() == analysis.summary()
    assert not re.search(r"\bnan\b", analysis.summary() + analysis.to_latex())


class Given:
    def __init__(self, lower=-1.0, estimate=0.0, **more):
        self.lines, self.more = {"lower": lower, "estimate": estimate, "upper": np.inf}, more

    def band(self, inquiry, target):
        lines = {name: np.full(len(target.doses), x) for name, x in self.lines.items()}
        return Envelope(**lines, **self.more)


def test_a_summary_states_a_plugins_assumption_or_that_it_has_none():
    fit = fit_at(np.linspace(0, 1, 100))
    told = fit.band(method=Given(assumption="the curve is convex"), target="curve")
    assert "The band assumes that the curve is convex." in told.summary()
    assert "does not say what it assumes" in fit.band(method=Given(), target="curve").summary()


@pytest.mark.parametrize("wrong", [{"lower": np.inf}, {"lower": np.nan}, {"estimate": np.inf}])
def test_only_a_limit_may_be_infinite_and_only_outward(wrong):
    with pytest.raises(cd.PluginError, match="NaN or infinite"):
        fit_at(np.linspace(0, 1, 100)).band(method=Given(**wrong), target="curve")


def test_a_section_can_tabulate_infinite_limits(tmp_path):
    class Ends:
        def section(self, fit, context):
            return Contents(title="Ends", blocks=[Table({"least": context.band.lower[[0, -1]]})])

    analysis = fit_at(np.linspace(0, 1, 100)).analyze(
        band_method="monotone", sections=[Ends()], **FEW
    )
    analysis.save(tmp_path / "result.json")
    text = cd.load_result(tmp_path / "result.json").to_markdown()
    assert "-infinity" in text.partition("Ends")[2]

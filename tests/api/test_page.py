"""The whole analysis, as a page and as text."""

import base64
import csv
import html
import io
import json
import re

import attrs
import numpy as np
import pytest
from matplotlib.figure import Figure
from support.reports import reported
from support.tables import flowing, quick_fit, table

import causaldose as cd
from causaldose.api import outline, spreadsheet
from causaldose.api.page import page
from causaldose.api.reproduce import python_code
from causaldose.plugin import warn
from causaldose.questions.band import findings
from causaldose.render import kinds

LEVELS = ["<b>", "$x$", "=1+1", "\x1b[2J"]
PARTS = ["average_slope", "sensitivity", "subgroups"]
FEW = {"n_resamples": 199}


@pytest.fixture(scope="module")
def data():
    data = table(400).assign(w2=np.resize(LEVELS, 400))
    return data.set_axis(["<i>y", "{a}$", "$w$", "=g"], axis=1)


@pytest.fixture(scope="module")
def whole(data):
    return quick_fit(data).analyze(by="=g", sensitivity=True, **FEW)


@pytest.fixture(scope="module")
def whole_page(whole):
    return page(whole)


@pytest.fixture(scope="module")
def fit():
    return quick_fit()


def pictures(markup):
    return [base64.b64decode(x).decode() for x in re.findall(r'base64,([^"]*)', markup)]


def in_order(text, *phrases):
    places = [text.index(phrase) for phrase in phrases]
    return places == sorted(places)


def test_the_answer_comes_first_and_the_details_are_folded(whole, whole_page):
    story = "strong evidence", "one more unit", "The curve, with", "The curve by", "confounder"
    assert in_order(flowing(whole.summary()), *story[:2], "simultaneous band", "by =g", story[-1])
    assert in_order(whole_page.replace("unmeasured confounder that", ""), *story, "<h2>Details")
    assert "The statistic is" not in re.sub("<details>.*?</details>", "", whole_page, flags=re.S)


def test_the_pvalue_is_told_once(whole, whole_page):
    for text in (whole.summary(), whole_page.partition("<h2>Methods")[0]):
        assert flowing(text).count("p = 0.005 for any effect") == 1
    assert "p = 0.005" not in " ".join(pictures(whole_page))


def test_a_phone_gets_narrow_plots(whole_page):
    source, usual = (re.search(r'width="([\d.]+)pt', x)[1] for x in pictures(whole_page)[:2])
    assert float(source) < 320 < float(usual)


def test_names_and_levels_stay_text(whole, whole_page):
    drawn = "".join(pictures(whole_page))
    for markup in (whole_page, drawn, whole._repr_html_()):
        assert not re.search("<b>|<i>|\x1b", markup)
        assert all(x in html.unescape(markup) for x in ("<b>", "$x$", "=1+1", r"\x1b[2J", "{a}$"))
    assert "\x1b" not in whole.summary()


def test_every_part_outlasts_saving(whole, tmp_path):
    whole.save(tmp_path / "result.json")
    loaded = cd.load_result(tmp_path / "result.json")
    assert loaded.to_dict() == whole.to_dict()
    assert loaded.summary() == whole.summary()
    for name in PARTS:
        old, new = getattr(whole, name), getattr(loaded, name)
        assert (new.summary(), new.to_dict()) == (old.summary(), old.to_dict())
        assert new.to_frame().equals(old.to_frame())
        ax = Figure().add_subplot()
        assert new.plot(ax) is ax


def test_the_code_reproduces_every_part(data, whole):
    exec(python_code(whole.provenance), scope := {"data": data})
    assert scope["analysis"].to_dict() == whole.to_dict()


def test_the_table_holds_each_subgroup(whole, tmp_path):
    text = spreadsheet.band_csv(whole.band, whole.provenance.data, whole.subgroups)
    rows = list(csv.DictReader(io.StringIO(text)))
    for name, band in (("all", whole.band), ("'=g = $x$", whole.subgroups["$x$"])):
        assert [float(x["lower"]) for x in rows if x["subgroup"] == name] == band.lower.tolist()
    for _ in range(2):  # it is known again, and so replaced
        kinds.TABLE.write(tmp_path / "table.csv", text)


@pytest.mark.parametrize("target", ["centered", "curve"])
def test_the_size_is_read_off_the_band(fit, target):
    band = fit.band(target=target, at=[-1, 0, 1.5], **FEW)
    found = re.findall(r"-?\d+(?:\.\d+)?", findings.of_doses(band).replace("95%", ""))
    rows = np.array([band.estimate, band.lower, band.upper, band.dose]).T
    np.testing.assert_allclose(np.array(found, dtype=float), rows.ravel(), atol=0.006)


def test_the_size_counts_a_mass_of_unexposed_rows():
    band = quick_fit(table().assign(a=lambda d: d.a.clip(0))).band(**FEW)
    assert re.search(r"\) at 0(\.0+)? and ", findings.of_doses(band))


def test_subgroups_intervals_stand_side_by_side_within_the_plot():
    data = table().assign(a=lambda d: d.a.clip(-1, 1).round(), w2=np.arange(200) % 2)
    ax = quick_fit(data).band(by="w2", **FEW).plot(Figure().add_subplot())
    first, second = (x.get_transform().transform(x.get_xydata())[:, 0] for x in ax.lines[:2])
    assert (second - first > 5).all()
    assert ax.bbox.x0 < first.min() < second.max() < ax.bbox.x1


def test_one_dose_has_a_value_and_no_change(fit):
    assert findings.of_doses(fit.band(at=[1], **FEW)).endswith(") at 1.")


@pytest.mark.parametrize(
    ("pvalue", "lower", "said"),
    [(0.2, 0.1, "excludes 0 although"), (0.01, -0.1, "holds 0 although"), (0.01, 0.1, None)],
)
def test_a_slope_that_disagrees_with_the_test_is_explained(whole, pvalue, lower, said):
    test = attrs.evolve(whole.test, pvalue=pvalue)
    slope = attrs.evolve(whole.average_slope, lower=lower)
    text = " ".join(outline.answer(attrs.evolve(whole, test=test, average_slope=slope)))
    assert said in text if said else "although" not in text


@pytest.mark.parametrize(("null", "leads"), [("flat", True), ("no-effect", False)])
def test_a_warning_stands_by_what_it_concerns(null, leads):
    with pytest.warns(cd.OverlapWarning, match="needs no overlap"):
        fit = quick_fit(table().assign(a=lambda d: d.a / 4 + d.w1))
    analysis = fit.analyze(null=null, **FEW)
    markup = page(analysis)
    assert markup.count("Poor overlap") == 1
    assert in_order(markup, "Poor overlap", "<img") == leads
    assert ("concerns only that figure" in markup) != leads
    assert "Poor overlap" in analysis.summary().split("\n\n")[-1]


def test_a_warning_is_placed_by_its_subject_and_not_its_text(tmp_path):
    class Warns:
        def adjust(self, nuisances, rng):
            warn("Mind the bend.", cd.OverlapWarning, subject="curve")
            warn("In the subgroup of methods, this one is new.")
            return nuisances

    with pytest.warns(cd.CausalDoseWarning):
        fit = quick_fit(table(), adjustments=[Warns()])
    fit.analyze(null="no-effect", **FEW).save(tmp_path / "saved.json")
    analysis = cd.load_result(tmp_path / "saved.json")
    assert [attrs.astuple(topic) for topic in analysis.provenance.warning_topics] == [
        ("OverlapWarning", "curve"),
        ("CausalDoseWarning", "analysis"),
    ]
    assert outline.curves(analysis)[0].warnings == ["Mind the bend."]


def test_an_estimands_warnings_name_it():
    fit = quick_fit(table(400).assign(w2=np.arange(400) % 2))
    asked = {"estimands": ["shift(add=4)", "shift(add=0.1)"], "sensitivity": True, "benchmarks": []}
    with pytest.warns(cd.CausalDoseWarning) as caught:
        analysis = fit.analyze(by="w2", **asked, **FEW)
    said, start = analysis.provenance.warnings, "For the estimand 'shift(add=4)': "
    assert set(said) == {str(x.message) for x in caught}
    assert [x for x in said if not x.startswith(start)] == []
    assert any(x.startswith(f"{start}In the subgroup 'w2 = 1': ") for x in said)
    assert not any(block.warnings for block in outline.curves(analysis))
    assert in_order(html.unescape(page(analysis)), f"{start}Poor overlap", "<img")


def test_a_result_saved_without_topics_keeps_its_warnings_in_place(whole, tmp_path):
    curve = "Poor overlap: x. The curve then rests on extrapolation by the outcome model, so."
    group = f"In the subgroup 'w = 1': {curve}"
    content = whole.to_dict() | {"warnings": [curve, group, "Other."]}
    del content["warning_topics"]
    (tmp_path / "old.json").write_text(json.dumps(content))
    about = cd.load_result(tmp_path / "old.json").provenance.warnings_about
    assert [about(x) for x in ("curve", "subgroups", "analysis")] == [[curve], [group], ["Other."]]


def test_tiny_ratios_do_not_stretch_the_overlap_plot(whole):
    first, *rest = whole.diagnostics.along_dose
    first = attrs.evolve(first, ratio=attrs.evolve(first.ratio, p05=1e-9), low=-1.234, high=-1.111)
    ax = attrs.evolve(whole.diagnostics, along_dose=(first, *rest)).plot(Figure().add_subplot())
    assert ax.get_ylim()[0] > 0.04
    assert "below 0.05 are drawn at that value" in flowing(ax.texts[-1].get_text())
    assert ax.get_xticklabels()[0].get_text() == "-1.23 to -1.11"


def test_a_confounder_that_moves_only_the_limit_is_named(whole):
    found = whole.sensitivity
    share = (found.robustness_value + found.robustness_value_interval) / 2
    like = attrs.evolve(found.benchmarks[0], covariate="z", outcome_share=share, dose_share=share)
    text = flowing(attrs.evolve(found, benchmarks=(like,)).summary())
    assert "could not bring the estimate to 0. One as strong as z could bring the limit" in text


def test_a_rate_is_called_a_rate():
    data = table().assign(y=np.random.default_rng(0).poisson(3, 200), t=np.resize([1, 2], 200))
    analysis = quick_fit(data, person_time="t").analyze(average_slope=True, **FEW)
    assert not re.search("mean y|outcome's units", flowing(analysis.summary()))
    ax = analysis.diagnostics.plot(Figure().add_subplot(), kind="dose")
    assert ax.get_xlabel() == "rate of y per unit of t"
    assert "person_time" in spreadsheet.band_csv(analysis.band, analysis.provenance.data)


def test_a_panel_is_not_said_to_be_weighted():
    fit = quick_fit(table().assign(unit=np.arange(200) // 4), fixed_effects=["unit"])
    analysis = fit.analyze(**FEW)
    text = flowing(analysis.summary()) + reported(analysis).partition("Details")[0]
    assert not re.search("effective sample|weighting|every dose is possible", text)
    assert "beyond what the fixed effects absorb" in text
    assert "Adjusted for 2 covariates and the fixed effects of unit." in text
    checks = flowing(fit.diagnostics().summary())
    assert "max ratio" not in checks
    assert "not comparable" in checks


def test_missing_values_are_told_with_the_answer_and_below_the_plot():
    data = table()
    data.loc[:9, "y"], data.loc[10:19, "w1"] = np.nan, np.nan
    analysis = quick_fit(data, missing="adjust").analyze(**FEW)
    note = analysis.plot(Figure().add_subplot()).texts[-1].get_text()
    for text in (analysis.summary().split("\n\n")[0], note, analysis.to_frame().attrs["rows"]):
        assert re.search(
            r"10 observations with y missing\. Pooled over \d+ imputations", flowing(text)
        )
    assert "of 190 observations" in reported(analysis)

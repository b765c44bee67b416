"""A paper's figure and tables, in Python and on the command line."""

import itertools
import re

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.reports import reported
from support.tables import QUICK_FLAGS, count_table, flowing, quick_fit, table
from typer.testing import CliRunner

import causaldose as cd
from causaldose.cli import app
from causaldose.plugin import Envelope
from causaldose.questions.band import findings
from causaldose.questions.band.doses import at_round_doses, roundest
from causaldose.questions.dose_groups import group_starts
from causaldose.render import kinds, markup
from causaldose.render.blocks import TextTable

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


DOSES = {
    "normal": lambda x: x,
    "tiny": lambda x: 1e-4 * (x + 7),
    "years": lambda x: np.round(1990 + 8 * x),
    "cigarettes": lambda x: np.round(10 * x).clip(0),
    "skewed": lambda x: np.exp(1.5 * x),
    "wide counts": lambda x: np.floor(np.exp(2 * x)),
    "mostly none": lambda x: np.where(x > 2.2, np.exp(x), 0),
    "two heaps": lambda x: x + 40 * (x > 0),
}


@pytest.mark.parametrize("kind", DOSES)
def test_round_doses_are_round_supported_and_on_the_band(kind):
    data = table(500)
    data["a"] = DOSES[kind](data.a)
    fit = quick_fit(data)
    shown = at_round_doses(fit.band(**FEW))
    doses = shown.dose
    assert 3 <= len(doses) <= 12
    assert [x for x in doses if float(f"{x:.2g}") != x and x % 5] == []
    assert (data.a % 1).any() or not (doses % 1).any()
    assert [
        x for x in doses if min((data.a <= x).sum(), (data.a >= x).sum()) < 3
    ] == [] or kind == "mostly none"
    assert not ((doses > 6) & (doses < 38)).any() or kind != "two heaps"
    exact = fit.band(at=doses, **FEW)
    for line in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(getattr(shown, line), getattr(exact, line), atol=1e-9)


def test_every_band_is_quoted_at_round_doses_and_keeps_its_own():
    class Squares:
        targets = frozenset({"centered"})

        def band(self, inquiry, target):
            assert (np.diff(target.doses) > 0).all()
            value = target.doses**2
            return Envelope(estimate=value, lower=value - 1, upper=value + 1, details={"x": value})

    fit = quick_fit()
    default, band = fit.band(**FEW), fit.band(method=Squares())
    doses = default.round_doses["dose"]
    assert fit.band(method="inversion", **FEW).round_doses["dose"] == doses
    assert band.round_doses["estimate"] == tuple(np.square(doses))
    np.testing.assert_array_equal([band.estimate, band.details["x"]], [default.dose**2] * 2)
    assert "| 2 | 4.00 | 3.00 | 5.00 |" in band.to_markdown()


def test_a_whole_dose_is_never_quoted_as_a_fraction(rates):
    band = rates.band(target="contrast", reference=3, **FEW)
    assert len(band.dose) == 100
    assert {0, 3} < set(band.round_doses["dose"])
    said = flowing(band.summary()) + findings.of_doses(band)
    quoted = re.findall(r"(?:\) at|between|differs.*? is|a is) ([\d.]*\d)\b(?! \()", said)
    assert len(quoted) >= 2
    assert all(x.isdecimal() for x in quoted)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3))
def test_the_roundest_number_lies_between(low, width):
    assert low - 1e-9 <= roundest(low, low + width) <= low + width


@settings(derandomize=True, max_examples=80, deadline=None)
@given(st.lists(st.integers(-30, 300), min_size=20, max_size=80), st.integers(2, 20), st.booleans())
def test_no_dose_group_is_empty_and_no_row_is_lost(rates, values, count, whole):
    dose = np.array([*values, 0, 1]) / (1 if whole else 7)
    starts = group_starts(dose, count, rates.provenance.data)
    assert starts[0] == dose.min()
    assert np.histogram(dose, [*starts, np.inf])[0].all()


def test_dose_groups_agree_with_pandas(counts, rates):
    frame = rates.by_dose(groups=[1, 5, 20], per=1000, **FEW)
    groups = counts.groupby(pd.cut(counts.a, [0, 1, 5, 20, np.inf], right=False), observed=True)
    assert frame.group.tolist() == ["0", "1 to 4", "5 to 19", "20 or more"]
    assert frame.n.tolist() == groups.size().tolist()
    assert frame.events.tolist() == groups.y.sum().tolist()
    np.testing.assert_allclose(frame.person_time, groups.t.sum())
    np.testing.assert_allclose(frame.crude, 1000 * groups.y.sum() / groups.t.sum())
    rows = counts[counts.a.between(1, 4)]
    band = rates.band(target="curve", at=rows.a, **FEW)
    assert frame.lower[1] < 1000 * np.average(band.estimate, weights=rows.t) < frame.upper[1]


def test_the_adjusted_column_removes_confounding_and_the_crude_keeps_it():
    frame = quick_fit(table(2000, effect=0)).by_dose(**FEW)
    assert "events" not in frame
    assert np.ptp(frame.crude) > 1
    assert (frame.lower < 0.1).all()
    assert (frame.upper > -0.1).all()
    assert np.ptp(frame.estimate) < 0.25


def test_imputations_and_missing_outcomes_count_each_row_once():
    data = table().assign(y=lambda d: 1.0 * (d.y > 0))
    data.loc[:9, "y"], data.loc[10:19, "w1"] = np.nan, np.nan
    frame = quick_fit(data, missing="adjust").by_dose(groups=[0], **FEW)
    assert (frame.n.sum(), frame.events.sum()) == (200, data.y.sum())
    np.testing.assert_allclose(frame.crude, data.groupby(data.a >= 0).y.mean())


@pytest.mark.parametrize("measure", ["risk", "restricted-mean"])
def test_censoring_counts_events_seen_and_does_not_dilute_the_crude_value(measure):
    time, lost = np.random.default_rng(0).exponential(size=(2, 1500))
    data = table(1500).assign(t=np.minimum(time, lost), died=time < lost)
    outcome = cd.TimeToEvent(time="t", event="died", horizon=1, measure=measure)
    frame = quick_fit(data, outcome=outcome).by_dose(groups=2, **FEW)
    assert frame.events.sum() == (data.died & (data.t <= 1)).sum()
    # Both measures are 1 - 1 / e. The share seen to die is 0.43.
    np.testing.assert_allclose(frame.crude, 1 - np.exp(-1), atol=0.06)
    assert "is corrected for censoring, but not for confounding." in frame.to_markdown()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [1e6]}, "No row is in the dose group that starts at 1,000,000"),
        ({"groups": [-5, 0]}, "starts at -5"),
        ({"groups": 1}, "number of groups"),
        ({"groups": 2.5}, "a whole number of groups, or"),
        ({"per": 0}, "per"),
    ],
)
def test_bad_groups_are_refused(rates, options, message):
    with pytest.raises(cd.OptionError, match=message):
        rates.by_dose(**options)


def test_per_rescales_every_size_and_says_so(analysis):
    text = flowing(analysis.summary(per=1000))
    for start, found in (
        ("one more unit", analysis.average_slope),
        ("if everyone", analysis.estimates[0]),
    ):
        number = re.search(rf"{start}.*? (-?[\d.]+) \(95% interval", text)[1]
        assert float(number) == pytest.approx(1000 * found.estimate, abs=0.01)
    assert "rate of y per 1,000 units of t" in text.partition("p =")[0]
    pd.testing.assert_series_equal(
        analysis.by_dose(per=1000).upper, 1000 * analysis.by_dose().upper
    )
    plain, scaled = (analysis.figure(per=x).axes[0].lines[0].get_ydata() for x in (None, 1000))
    np.testing.assert_allclose(scaled, 1000 * plain)
    with pytest.raises(cd.OptionError, match="is for a rate or a risk"):
        quick_fit().analyze(**FEW).summary(per=1000)


def test_the_dose_groups_outlast_saving(analysis, rates, tmp_path):
    analysis.save(tmp_path / "a.json")
    loaded = cd.load_result(tmp_path / "a.json")
    assert loaded.by_dose().equals(rates.by_dose(**FEW))
    assert loaded.to_latex() == analysis.to_latex()
    assert loaded.provenance.settings["at"] is None


def test_users_text_is_escaped_in_both_languages():
    text = r"[a_b] <i>|$x$ & 5% \input{f} #~^" + "\n"
    tables = [markup.Captioned(text, TextTable([text, "n"], [[text, "-1.5"]]), text)]
    latex = (
        r"{[}a\_b{]} \textless{}i\textgreater{}\textbar{}\$x\$ \& 5\% \textbackslash{}input\{f\} "
        r"\#\textasciitilde{}\textasciicircum{}\textbackslash{}n"
    )
    assert markup.latex(tables).count(latex) == 4
    assert "& $-$1.5 \\\\" in markup.latex(tables)
    from markdown_it import MarkdownIt

    parsed = MarkdownIt("commonmark").enable("table").parse(markup.markdown(tables))
    pieces = itertools.chain.from_iterable(x.children or () for x in parsed)
    assert [x.content for x in pieces].count(text.replace("\n", r"\n")) == 4


def test_every_result_has_tables(analysis):
    for part in (analysis.test, analysis.band, analysis.average_slope, analysis.diagnostics):
        assert "| --: |" in part.to_markdown()
        assert r"\toprule" in part.to_latex()
    assert analysis.to_latex().count(r"\begin{table}") == 4  # curve, groups, slope and shift


def test_a_changed_frame_is_not_set_as_it_was(analysis):
    frame = analysis.by_dose()
    assert r"\caption" in frame.to_latex()
    frame["my_note"] = "x"
    assert r"my\_note" in frame.to_latex()


def test_a_notebook_shows_the_plot(analysis):
    assert all("<img" in x._repr_html_() for x in (analysis, analysis.band))
    assert "<img" not in analysis.test._repr_html_()


def test_the_report_opens_with_the_answer_the_worries_and_the_figure(analysis, tmp_path):
    analysis.report(tmp_path / "a.html", per=1000)
    opening, _, rest = (tmp_path / "a.html").read_text(encoding="utf-8").partition("<h2>")
    assert re.search(
        "(?s)evidence.*per 1,000.*There were.*What to worry about.*not assessed.*<img",
        opening,
    )
    assert "Hudson A" in rest


def test_the_command_line_writes_the_same(counts, analysis, tmp_path):
    counts.to_csv(tmp_path / "d.csv", index=False)
    paths = {"--methods": "m.txt", "--table": "t.tex", "--figure": "f.svg"}
    command = [
        *("analyze", str(tmp_path / "d.csv"), "--outcome", "y", "--exposure", "a", "--seed", "0"),
        *("--covariates", "w1,w2", "--person-time", "t", "--target", "curve", *QUICK_FLAGS),
        *("--by-dose", "--average-slope", "--shift", "add=1", "--n-resamples", "199"),
        *("--per", "1000", "--xlabel", "Packs a year", "--xlim", "0,40"),
        *(x for flag, name in paths.items() for x in (flag, str(tmp_path / name))),
    ]
    assert CliRunner().invoke(app, command).exit_code == 0
    methods, tables = ((tmp_path / x).read_text(encoding="utf-8") for x in ("m.txt", "t.tex"))
    assert methods == analysis.methods(xlabel="Packs a year") + "\n"
    assert tables == analysis.to_latex(per=1000, xlabel="Packs a year")
    assert "Packs a year" in (tmp_path / "f.svg").read_text(encoding="utf-8")
    for flag, kind in (("--table", kinds.PAPER_TABLES), ("--methods", kinds.METHODS)):
        kind.check(path := tmp_path / paths[flag])  # it is replaced, but not a paper around it
        path.write_bytes(path.read_bytes() + b"\nResults\n")
        assert "is not an earlier" in flowing(CliRunner().invoke(app, command).output)
        path.unlink()


def test_single_answers_have_tables_for_a_paper():
    fit = quick_fit()
    analysis = fit.analyze(average_slope=True, estimands=["shift(add=0.5)"], **FEW)
    for found in (analysis.average_slope, *analysis.estimates):
        row = f"| {found.estimate:.3f} | {found.lower:.3f} to {found.upper:.3f} | \\< 0.001 |"
        for text in (found.to_markdown(), analysis.to_markdown()):
            assert f"| estimate | 95% interval | p-value |\n| --: | --: | --: |\n{row}" in text
    assert " & 0.005 \\\\" in analysis.test.to_latex()
    bias = fit.sensitivity(benchmarks=[])
    assert f"| {bias.robustness_value:.1%} |" in bias.to_markdown()
    assert f"{analysis.effect_size.lower:.3f} to" in analysis.effect_size.to_markdown()
    blocks = analysis.diagnostics.to_markdown().split("\n\n")
    assert len(set(blocks)) == len(blocks) == 2 + 4 * 3


def test_the_curves_overlap_is_no_worry_for_answers_that_need_none():
    data = table(600)
    data = data.assign(a=data.a + 3 * data.w1, w2=1 * (data.w2 > 0))
    fit = quick_fit(data.assign(y=data.y + data.a * data.w1))

    def worries(result):
        return "The curve then rests on extrapolation" in flowing(result.summary())

    none = {"benchmarks": []}
    assert all(map(worries, [fit.test(**FEW), fit.sensitivity(contrast=(0, 1), **none)]))
    by = fit.estimate("slope", by="w2")
    assert any("subgroup" in x and "Poor overlap" in x for x in by.provenance.warnings)
    answers = [fit.shift(add=0.1), fit.average_slope(), by, fit.test(null="no-effect", **FEW)]
    answers += [fit.sensitivity(**none), fit.sensitivity(estimand="shift(add=0.1)", **none)]
    assert not any(map(worries, answers))
    assert "Warning: For the estimand" in fit.shift(add=8).summary()


def test_a_likely_keyword_is_answered_with_the_right_call(rates):
    with pytest.raises(cd.OptionError, match=re.escape('fit.estimate("slope", by=')):
        rates.average_slope(by="w2")
    with pytest.raises(cd.OptionError, match=re.escape('estimands=["shift(add=-5)"]')):
        rates.analyze(shift="add=1")


def test_per_rescales_the_least_squares_slope_beside_a_panels_own():
    rng, unit, year = np.random.default_rng(0), np.arange(600) // 6, np.arange(600) % 6
    dose = rng.lognormal(size=100)[unit] * (1 + year / 5) + rng.normal(size=600)
    data = pd.DataFrame(
        {
            "a": dose,
            "unit": unit,
            "year": year,
            "t": 1e4,
        }
    )
    data["y"], data["half"] = rng.poisson(50 + 2 * dose), rng.integers(2, size=600)
    roles = {"outcome": "y", "exposure": "a", "person_time": "t", "fixed_effects": ["unit", "year"]}
    learners = {"outcome_learner": "glm", "exposure_learner": "normal"}
    fit = cd.fit(data, **roles, **learners, covariates=["half"], rng=0)
    found = fit.analyze(average_slope=True, estimands=["slope"], by="half", **FEW)

    def textbook(rows):
        design = np.column_stack([rows.a, rows.half, *map(pd.get_dummies, (rows.unit, rows.year))])
        return np.linalg.lstsq(design.astype(float), rows.y / 10, rcond=None)[0][0]

    slopes = [textbook(x) for x in (data, data, data[data.half == 0], data[data.half == 1])]
    told = re.findall(r"linear covariates gives (\S+)\. ", found.to_markdown(per=1000))
    assert [float(x) for x in told] == pytest.approx(slopes, rel=0.005)

    read = []

    class Reader:
        declares = frozenset({"in outcome units"})

        def estimate(self, regressions):
            read.extend(regressions.partialled().notes)
            found = regressions.debiased(lambda q: q(2) - q(1))
            return attrs.evolve(found, notes=[*read, "A note of its own."])

    passed_on = fit.estimate(Reader()).to_markdown(per=1000)
    told = re.findall(r"linear covariates gives (\S+)\. ", f"{read[0]} {passed_on}")
    assert [float(x) for x in told] == pytest.approx([slopes[0] / 1000, slopes[0]], rel=0.005)


def test_per_names_the_curve_in_one_way(analysis, tmp_path):
    analysis.report(tmp_path / "report.html", per=1000)
    assert "the rate of y per 1,000 units of t changes" in flowing(analysis.summary(per=1000))
    text = (tmp_path / "report.html").read_text()
    assert "The curve is the rate of y per 1,000 units of t." in flowing(text)


def test_tables_and_the_caption_can_be_read_on_their_own(counts):
    fit = quick_fit(counts.assign(w=1 + counts.w2), person_time="t", weights="w")
    found = fit.analyze(target="curve", additive=True, **FEW)
    notes = [x for x in found.to_markdown(per=1000).splitlines() if "observations analyzed" in x]
    assert len(notes) == 2
    for note in notes:
        assert "The estimate is the rate of y per 1,000 units of t." in note
        assert note.endswith("Adjusted for 2 covariates. Weighted by w.")
    assert found.figure().get_label().startswith("The rate of y per unit of t, against a. ")
    assert "hint at them. The data chose the bound on bending;" in reported(found)


def test_the_additive_bands_width_is_compared_at_the_tables_doses(rates):
    found = rates.analyze(target="curve", additive=True, **FEW)
    doses = found.band.round_doses["dose"]
    own, usual = (x.band(target="curve", at=doses, **FEW) for x in (rates.additive(), rates))
    share = np.median((own.upper - own.lower) / (usual.upper - usual.lower))
    assert f"it is {share:.2f} times as wide" in reported(found)


def test_a_computed_dose_is_tabled_as_the_text_names_it():
    data = table(500)
    data["a"] = data.a.clip(np.log(0.7))  # a limit of detection
    fit = quick_fit(data)
    band = fit.band(**FEW)
    assert "at exactly -0.356675," in flowing(band.summary())
    assert "\n| -0.356675 | " in band.to_markdown()
    assert "\n| 0.12345678 | " in fit.band(at=[0.12345678, 1], **FEW).to_markdown()
    close = fit.band(at=1 + np.array([1, 2]) / 3e6, **FEW).to_markdown()
    assert re.findall(r"\n\| ([\d.]+) ", close) == ["1", "1.000001"]


def test_heaped_doses_leave_no_tiny_last_group(rates):
    smoked = [*range(11), 12, 15, 20, 30, 40, 46, 50]  # in Wooldridge's birth weights
    counts = [1176, 3, 4, 7, 9, 19, 6, 4, 5, 1, 55, 5, 19, 62, 5, 6, 1, 1]
    cigarettes = np.repeat(smoked, counts).astype(float)
    assert group_starts(cigarettes, None, rates.provenance.data).tolist() == [0, 1, 10, 15]


def test_subgroups_are_tabled_at_the_same_doses():
    data = table(1000)
    data = data.assign(w2=1 * (data.w2 > 0), a=np.where(data.w2 > 0, 1.7, 1) * data.a)
    fit = quick_fit(data)
    whole = set(fit.band(**FEW).round_doses["dose"])
    narrow, wide = (set(x.round_doses["dose"]) for x in fit.band(by="w2", **FEW).values())
    assert wide == whole
    assert narrow <= whole
    assert len(narrow) >= 4


def test_only_a_curve_from_density_ratios_cites_the_pseudo_outcomes():
    fit = quick_fit(table(400))
    assert "Kennedy" in fit.analyze(**FEW).methods()
    assert "Kennedy" not in fit.additive().analyze(**FEW).methods()


def test_subgroups_have_a_band_over_a_span_of_one_dose():
    data = table(1000)
    data = data.assign(w2=1 * (data.w2 > 0), a=(data.a - data.a.quantile(0.8)).clip(0))
    bands = quick_fit(data).band(by="w2", target="curve", span=0.2, **FEW)
    assert [x.dose.tolist() for x in bands.values()] == [[0], [0]]

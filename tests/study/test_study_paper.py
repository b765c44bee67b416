"""A study's figure and tables for a paper."""

import io
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from support.studies import FEW, design, method

import causaldose as cd
from causaldose.study import load_study, paper, run_study

ROOT = Path(__file__).parents[2]
HOSTILE = r"$x_{ & 5% \input"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    study = design(
        factors={"shape": ["linear", "step"], "effect": [0, 3, 1], "kappa": [10, 1000]},
        scenarios=[{"scenario": "paper('{shape}', {effect})", "label": "paper"}],
        methods=[
            method(HOSTILE),
            method("Sobolev", test=FEW | {"function_class": "sobolev(kappa={kappa})"}),
        ],
        baseline=HOSTILE,
        figure={"against": "effect", "xlabel": "Size"},
        replicates=3,
        alpha=0.2,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("causaldose.study.run.write_outputs", lambda *_: None)
        patch.setattr("causaldose.study.manifest._PILOT_ROWS", 200)
        return run_study(study, output=tmp_path_factory.mktemp("study"), n_jobs=1)


def drawn(ax):
    return [line for line in ax.lines if line.get_marker() != "None"]


def test_the_figure_shows_the_summary_in_lines_that_need_no_color(result):
    figure = result.figure()
    assert [ax.get_title() for ax in figure.axes] == ["shape = linear", "shape = step"]
    ax, rows = figure.axes[1], result.summary.query("shape == 'step' and kappa == 1000")
    rows, lines = rows.sort_values("effect"), drawn(ax)
    assert lines[2].get_xydata().tolist() == rows[["effect", "rejection_rate"]].to_numpy().tolist()
    bars = [np.ptp(x[:, 1]) for x in ax.collections[2].get_segments()]
    assert bars == pytest.approx(2 * 1.96 * rows["rejection_rate_se"].to_numpy())
    assert len({x.get_marker() for x in lines}) == len(lines) == 3
    assert figure.legends[0].texts[2].get_text() == "Sobolev, kappa = 1000"
    assert (ax.get_xlabel(), figure.axes[0].get_ylabel()) == ("Size", "Rejection rate")
    assert figure.get_figwidth() == pytest.approx(174 / 25.4)
    assert "3 replicates" in figure.get_label()


def test_a_method_without_the_factor_is_level_across_it(result):
    figure = result.figure(against="kappa", width=5)
    assert len(figure.axes) == 6
    level, _ = drawn(figure.axes[1])
    assert level.get_xdata().tolist() == [10, 1000]
    assert set(level.get_ydata()) == {result.summary["rejection_rate"][3]}
    ticks = result.figure(against="shape").axes[-1].get_xticklabels()
    assert [x.get_text() for x in ticks] == ["linear", "step"]


def test_the_users_style_changes_nothing(result):
    def pixels():
        figure, file = result.figure(width="single"), io.BytesIO()
        figure.savefig(file, format="raw", dpi=50)
        return file.getvalue()

    plain = pixels()
    with matplotlib.rc_context({"font.size": 20, "lines.linewidth": 5, "axes.grid": True}):
        assert pixels() == plain


@pytest.mark.parametrize(
    ("options", "message"),
    [({"measure": "coverage"}, "has no coverage"), ({"against": "dose"}, "'effect'")],
)
def test_a_figure_of_what_the_study_lacks_is_refused(result, options, message):
    with pytest.raises(cd.OptionError, match=message):
        result.figure(**options)


def test_the_tables_hold_every_rate_and_difference(result, monkeypatch):
    def cells(text):
        return sorted(re.findall(r"& (?:\$-\$)?(\d\.\d{3} \(\d\.\d{3}\))", text))

    expected = sorted(
        f"{abs(row.rejection_rate):.3f} ({row.rejection_rate_se:.3f})"
        for table in (result.summary, result.differences)
        for row in table.itertuples()
    )
    text = result.to_latex()
    assert cells(text) == expected
    assert text.count(r"\begin{table}") == 2
    assert r"\input" not in text
    row = result.summary.iloc[-1]
    assert f"step & 1 & 1000 &  & {row['rejection_rate']:.3f}" in text
    monkeypatch.setattr("causaldose.render.markup._ROWS_A_PAGE", 5)
    monkeypatch.setattr(paper, "_MOST_METHODS", 1)
    assert cells(result.to_latex()) == expected
    assert result.to_latex().count(r"\begin{table}") == 8
    assert result.to_latex().count("rate, for more methods, continued") == 2


def test_a_table_states_only_a_level_that_its_rows_have(result):
    assert "level" not in result.to_latex("seconds")
    assert r"reject at p $\leq$ 0.2" in result.to_latex("silent_rejection_rate")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_tables_compile_and_fit_the_page(result, tmp_path):
    body = result.to_latex() + load_study(ROOT / "tests/released/0.3.0/shifts-results").to_latex()
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(f"{start}\n{body}\\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert "Float too large" not in done.stdout


@pytest.mark.parametrize("file", sorted(ROOT.glob("tests/released/*/*/study.json")))
def test_a_released_folder_gives_a_figure_and_tables(file):
    result = load_study(file.parent)
    assert result.differences.empty
    assert drawn(result.figure().axes[0])
    assert r"\begin{table}" in result.to_latex()

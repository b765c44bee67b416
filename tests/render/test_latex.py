"""The LaTeX compiles with booktabs alone, and the PDF has the text, whatever the names hold."""

# ruff: noqa: RUF001 (the characters are the point)

import inspect
import shutil
import subprocess
import unicodedata
import warnings

import pytest
from support.tables import flowing, quick_fit, table

import causaldose as cd
from causaldose.plugin import Contents
from causaldose.render import markup
from causaldose.render.blocks import TextTable
from causaldose.render.latex import for_latex
from causaldose.render.result import Result

FEW = {"n_resamples": 199}
NAMES = {"y": "Δweight ≤ 5% & #1", "a": "β-carotene_NO₂ (µg m⁻³)", "w1": "âge 血压", "w2": "[płeć]"}
pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")


@pytest.fixture
def compiled(tmp_path):
    """A function from LaTeX to the text of its PDF."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")

    def run(body, preamble=""):
        start = rf"\documentclass{{article}}\usepackage{{booktabs}}{preamble}\begin{{document}}"
        (tmp_path / "a.tex").write_text(f"{start}\n{body}\n\\end{{document}}\n", "utf-8")
        command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "a.tex"]
        code = subprocess.run(command, cwd=tmp_path, capture_output=True).returncode
        log = (tmp_path / "a.log").read_text("latin-1")
        assert code == 0, log[-1500:]
        assert "Missing character" not in log
        subprocess.run(["pdftotext", "-raw", "a.pdf"], cwd=tmp_path, check=True)
        return unicodedata.normalize("NFKC", flowing((tmp_path / "a.txt").read_text("utf-8")))

    return run


def everywhere(text):
    return markup.latex([markup.Captioned(text, TextTable([text, "n"], [[text, "1"]]), text)])


def kinds_of(result):
    return {x for kind in result.__subclasses__() for x in (kind, *kinds_of(kind))}


class Span:
    def section(self, fit, context):
        return Contents(title="Span of {dose}", values={"α_1": 0.5})


@pytest.mark.slow
def test_every_kind_of_result_compiles(compiled):
    data = table(300)
    data["w2"] = data.w2.gt(0).map({True: "♀ <b>", False: "männlich"})
    fit = quick_fit(data.rename(columns=NAMES))
    analysis = fit.analyze(
        by=NAMES["w2"],
        estimands=["shift(add=1)", "shift(add=[0.5, 1])"],
        average_slope=True,
        by_dose=True,
        regression=True,
        sensitivity=True,
        sections=["calibration(20)", Span()],
        **FEW,
    )
    parts = "test", "band", "effect_size", "diagnostics", "average_slope", "subgroups"
    results = [analysis, *(getattr(analysis, x) for x in parts), *analysis.estimates]
    results += [*analysis.sections.values(), fit.target_dose(change=50), fit.best_dose("lowest")]
    shown = {x.__name__ for x in kinds_of(Result) if x.__module__.startswith("causaldose")}
    assert {type(x).__name__ for x in results} == shown - {"Part", "_Numbers"}
    groups = analysis.by_dose()
    tables = [x.to_latex() for x in (*results, groups, fit.compare(["indicator"], **FEW))]
    tables += [groups.to_latex(index=False), fit.covariates_by_dose().to_latex()]  # `_Numbers`
    text = compiled("\\clearpage\n".join(tables))
    assert all(x in text for x in ("β-carotene", "weight ≤ 5% & #1", "U+8840 U+538B", "to <"))
    for result in results:
        for name in ("summary", "to_frame", "to_markdown", "to_latex"):
            assert inspect.signature(getattr(result, name)).parameters["per"].default is None


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("β-carotene, TNF-α", "β-carotene, TNF-α"),
        ("NO₂ in µg m⁻³", "NO2 in μg m−3"),
        ("≤ 5 ± 1 ≥ -2", "≤ 5 ± 1 ≥ −2"),
        ("Größe, été, e\u0301te\u0301", "Größe, été, été"),
        ("dose--response <1>", "dose--response <1>"),
        ("й 压", "[U+0439] [U+538B]"),
        ("%\u0338", "[U+0025 U+0338]"),
    ],
)
def test_the_pdf_has_the_name_in_the_caption_the_heading_the_cell_and_the_note(
    compiled, name, printed
):
    assert compiled(everywhere(name)).replace(" ", "").count(printed.replace(" ", "")) == 4


@pytest.mark.slow
def test_every_character_compiles(compiled):
    codes = [*range(0x3400), *range(0xFB00, 0x10000), *range(0x1D400, 0x1D800), 0x1F600]
    with warnings.catch_warnings(action="ignore"):
        lines = [for_latex(chr(code)) for code in codes]
    assert all(x.strip() or chr(code).isspace() for x, code in zip(lines, codes, strict=True))
    compiled("\\par\n".join(lines))


def test_no_row_of_a_long_table_runs_off_the_page(compiled):
    long = TextTable(["name"], [[f"row{k}x"] for k in range(100)])
    text = compiled(markup.latex([markup.Captioned("Long", long, "A note.")]))
    assert all(name in text for (name,) in long.rows)


def test_infinity_is_a_sign_among_the_numbers_and_a_word_in_a_label():
    limits = TextTable(["name", "limits"], [["infinity norm", "-infinity to 2"]])
    latex = markup.latex([markup.Captioned("Limits", limits, "")])
    assert r"infinity norm & $-$$\infty$ to 2" in latex


def test_a_script_without_a_font_warns_and_the_advice_works(compiled):
    with pytest.warns(cd.CausalDoseWarning, match="no font for '压'.*keepscripts"):
        tables = everywhere("压")
    font = r"\DeclareUnicodeCharacter{538B}{pressure}"
    assert compiled(tables, font + r"\newcommand{\keepscripts}{}").count("pressure") == 4


def test_a_frame_takes_the_options_of_pandas():
    frame = quick_fit().by_dose(**FEW)
    frame["NO₂_max"] = 1.0
    assert frame.to_markdown(index=False).startswith("| group ")
    latex = frame.to_latex(columns=["group", "NO₂_max"], formatters={"NO₂_max": "{:.1f} g".format})
    assert all(x in latex for x in (r"NO\textsubscript{2}\_max", r"\textless", "1.0 g"))
    assert "NO₂_max" in frame.to_latex(escape=False)

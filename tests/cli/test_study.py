"""`causaldose study`, and the files that it writes."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from causaldose.cli import app
from causaldose.study import figures, load_study, run
from causaldose.study.outputs import check_outputs
from causaldose.study.store import read_manifest

STUDY = """
format_version = 1
title = "<script>alert(1)</script>"
seed = 3
replicates = 50
sample_sizes = [60]
scenarios = ["setting-1", { scenario = "setting-2", label = "$x_{ [bold]\\u001b[2J$" }]

[[methods]]
label = "=cmd()<script>"
fit = { outcome_learner = "glm", exposure_learner = "normal", folds = 2 }
test = { n_resamples = 99 }
band = { n_resamples = 99 }

[[methods]]
label = "broken"
fit = { outcome_learner = "glm", exposure_learner = "normal", folds = 2 }
test = { function_class = "sobolev(support=(0, 1))" }
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "trial.toml").write_text(STUDY, encoding="utf-8-sig")
    return tmp_path / "trial.toml"


def study(*arguments):
    return CliRunner().invoke(app, ["study", *map(str, arguments)])


def test_a_study_writes_its_tables_figures_and_page(file, tmp_path):
    done = study(file, "--jobs", 1, "--replicates", 3)
    folder = tmp_path / "trial-results"
    assert done.exit_code == 0, done.output
    assert re.search(r"Size +Power +Coverage +Width", done.stdout)
    assert re.search(r"Bias +RMSE .*Central width +Excludes flat", done.stdout)
    assert "[bold]\\x1b[2J" in done.stdout
    assert "Failed in 6 of 12 analyses: test: OptionError" in done.stderr

    replicates, summary = (pd.read_csv(folder / f"{x}.csv") for x in ("replicates", "summary"))
    assert len(replicates) == 12
    assert summary["method"].tolist() == ["'=cmd()<script>", "broken"] * 2
    assert summary["failures"].tolist() == [0, 3, 0, 3]
    for name in ("pvalues-null", "pvalues-alternative", "bands"):
        assert imread(folder / f"{name}.png").std() > 0
        assert (folder / f"{name}.png").stat().st_size < 100_000

    page = (folder / "report.html").read_text()
    assert "<script" not in page
    assert "=cmd()&lt;script&gt;" in page
    assert "Failed analyses: 6" in page
    assert f"{summary['rmse'][0]:.3f} ({summary['rmse_se'][0]:.3f})" in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 3


def test_no_time_gives_an_empty_summary_that_says_so(file, tmp_path):
    done = study(file, "--max-minutes", 0, "--jobs", 1, "--output", tmp_path / "a" / "b")
    assert done.exit_code == 0, done.output
    assert "again to resume" in done.stderr
    assert "not complete" in (tmp_path / "a" / "b" / "report.html").read_text()


def test_a_released_folder_is_summarized_and_left_alone(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "study" / "saved", tmp_path / "old")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = study(folder)
    assert done.exit_code == 0, done.output
    assert re.search(r"Size +Power +Coverage +Width", done.stdout)
    assert "Bias" not in done.stdout
    assert "only summarized" in study(folder, "--replicates", 9).stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_bad_input_exits_with_status_2(file):
    file.write_text(STUDY.replace("seed", "sead"))
    done = study(file)
    assert done.exit_code == 2
    assert "Did you mean 'seed'?" in done.stderr
    assert not done.stdout


@pytest.mark.parametrize("name", ["summary.csv", "report.html", "bands-2.png"])
def test_data_in_a_studys_folder_is_refused_before_any_replicate(file, tmp_path, name):
    for _ in range(2):  # its own outputs are replaced
        assert study(file, "--max-minutes", 0, "--jobs", 1).exit_code == 0
    folder = tmp_path / "trial-results"
    (folder / name).write_text("scenario,n,method,income\na,1,b,2\n")
    done = study(file, "--jobs", 1, "--replicates", 1)
    assert done.exit_code == 2
    assert re.search(rf"{name}' is not an earlier .* may hold data", done.stderr)
    assert "income" in (folder / name).read_text()
    assert not (folder / "store.jsonl").read_text()


def test_unwritten_outputs_do_not_cancel_the_others(file, tmp_path, monkeypatch):
    def blocked(result, manifest, write=run.write_outputs):
        for name in ("replicates.csv", "bands.png"):
            (result.folder / name).mkdir()
        write(result, manifest)

    drawn = [
        figures.StudyFigure(name=f"{x}.png", caption="", png=b"x") for x in ("bands", "bands-2")
    ]
    monkeypatch.setattr(figures, "draw_figures", lambda *_: drawn)
    monkeypatch.setattr(run, "write_outputs", blocked)
    done = study(file, "--jobs", 1, "--replicates", 1)
    assert done.exit_code == 2
    assert "Coverage" in done.stdout
    assert all(name in done.stderr for name in ("replicates.csv", "bands.png"))
    for name in ("summary.csv", "bands.csv", "bands-2.png", "report.html"):
        assert (tmp_path / "trial-results" / name).is_file()


def test_a_figure_and_tables_come_from_a_file_or_its_folder(file, tmp_path):
    crossed = STUDY.replace('"setting-1"', '"paper(effect={effect})"')
    file.write_text(f'baseline = "broken"\nfactors = {{ effect = [0, 1] }}\n{crossed}')
    figure, table, folder = tmp_path / "a.pdf", tmp_path / "a.tex", tmp_path / "trial-results"
    quick = ("--jobs", 1, "--replicates", 1)
    assert "'effect'" in study(file, *quick, "--figure", figure, "--against", "efect").stderr
    assert "without --figure" in study(file, *quick, "--against", "n").stderr
    assert not folder.exists()
    done = study(file, *quick, "--figure", figure, "--table", table)
    assert done.exit_code == 0, done.output
    assert "Differences from broken" in done.stdout
    assert figure.read_bytes().startswith(b"%PDF")
    assert table.read_text() == load_study(folder).to_latex()
    assert pd.read_csv(folder / "differences.csv")["effect"].tolist()[:2] == [0, 1]
    check_outputs(folder, read_manifest(folder))  # a later run knows its tables again
    done = study(folder, "--table", "-", "--measure", "coverage")
    assert "**Coverage**" in done.stdout
    assert "Width" not in done.stdout

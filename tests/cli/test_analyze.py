import csv
import html
import inspect
import io
import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer
from support.tables import QUICK_FLAGS, flowing, quick_fit, table
from typer.testing import CliRunner

import causaldose as cd
from causaldose.api import entry
from causaldose.cli import app
from causaldose.cli.console import say
from causaldose.core.registry import REGISTRY
from causaldose.files import write_atomically
from causaldose.plugin import resolve

ROLES = ["--outcome", "y", "--exposure", "a", "--covariates", "w1,w2"]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table().to_csv("data.csv", index=False)


def run(*arguments):
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False)


def quick(*flags, command="analyze"):
    return run(command, "data.csv", *ROLES, *QUICK_FLAGS, "--seed", "0", *flags)


def flags_of(command):
    return {flag for p in typer.main.get_command(app).commands[command].params for flag in p.opts}


@pytest.mark.parametrize(
    ("command", "functions"),
    [("analyze", [cd.Fit.test, cd.Fit.band, cd.Fit.analyze]), ("compare", [cd.Fit.compare])],
)
def test_every_python_option_has_a_documented_flag(command, functions):
    names = {
        n for f in (cd.fit, cd.read_table, *functions) for n in inspect.signature(f).parameters
    }
    wanted = {"seed", "jobs", *names} - {"self", "data", "path", "columns", "rng", "n_jobs"}
    assert {f"--{name.replace('_', '-')}" for name in wanted} <= flags_of(command)


def test_the_manual_has_every_flag_and_no_other():
    docs = Path(__file__).parents[2] / "docs"
    build = runpy.run_path(str(docs / "flags.py"))["on_page_markdown"]
    manual = build((docs / "command-line.md").read_text(encoding="utf-8"))
    real = {f for name in typer.main.get_command(app).commands for f in flags_of(name)}
    documented = set(re.findall(r"--[a-z][a-z-]*", manual))
    assert documented == {f for f in real if f[0] == "-"} | {"--no-progress", "--help", "--version"}


def test_the_summary_is_pythons():
    result = quick()
    assert (result.exit_code, result.stderr) == (0, "")
    assert result.stdout == quick_fit(cd.read_table("data.csv")).summary() + "\n"


def test_every_flag_reaches_its_option():
    data = table().assign(w2=lambda d: d.index % 3, wt=lambda d: 1 + d.index % 2)
    data["site"] = data.index % 50
    data.loc[0, "w1"] = -99
    Path("data.csv").write_text(
        "Título\n" + data.to_csv(index=False, sep=";", decimal=","), "cp1252"
    )
    flags = """--encoding cp1252 --delimiter ; --decimal , --thousands . --header-row 2
        --na-values -99 --categorical w2 --weights wt --cluster site --exposure-range -2,
        --missing drop --repeats 2 --grid 12 --max-ratio 3 --jobs 2 --no-progress
        --null linear --level 0.9 --at -1,0.5 --target contrast --reference 0 --roughness 50
        --function-class sobolev(kappa=100) --estimator tmle --bootstrap mammen
        --n-resamples 199 --json -"""
    found = json.loads(quick(*flags.split()).stdout)
    fit = quick_fit(
        cd.read_table("data.csv", encoding="cp1252", na_values=-99),
        categorical=["w2"],
        weights="wt",
        cluster="site",
        exposure_range=(-2, None),
        missing="drop",
        repeats=2,
        grid=12,
        max_ratio=3,
    )
    expected = fit.analyze(
        null="linear",
        level=0.9,
        at=[-1, 0.5],
        target="contrast",
        reference=0,
        roughness=50,
        function_class="sobolev(kappa=100)",
        estimator="tmle",
        bootstrap="mammen",
        n_resamples=199,
    )
    assert {**found, "command": None} == expected.to_dict()


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--max-ratio none --grid exact", {"max_ratio": None, "grid": "exact"}),
        ("--repeats auto", {"repeats": 1}),
        ("--max-ratio auto --folds none", {"max_ratio": "auto", "folds": "none"}),
        (
            "--folds kfold(3) --exposure-range ,2",
            {"folds": "kfold(3)", "exposure_range": [None, 2]},
        ),
    ],
)
def test_flags_take_words_as_well_as_numbers(flags, expected):
    result = quick(*flags.split(), "--n-resamples", "99", "--json", "-")
    assert json.loads(result.stdout)["settings"].items() >= expected.items()


def test_odd_names_stay_text_and_the_pages_command_reproduces():
    names = ["=cmd()", "-dose, $x_{ mg", 'it\'s "a, b"', "[bold] <i> $HOME"]
    table().set_axis(names, axis=1).to_csv("-my data.csv", index=False)
    roles = ["--outcome", names[0], "--exposure", names[1]]
    roles += ["--covariates", '"it\'s ""a, b"""', "--covariates", names[3]]
    outputs = ["--json", "o.json", "--csv", "o.csv", "--report", "o.html", "--plot", "o.png"]
    result = run("analyze", *roles, *QUICK_FLAGS, *outputs, "--at", "-1,1", "--", "-my data.csv")
    assert names[1] in flowing(result.stdout)
    assert html.escape(names[3]) in Path("o.html").read_text(encoding="utf-8")
    assert Path("o.png").read_bytes().startswith(b"\x89PNG")
    saved = cd.load_result("o.json")
    assert saved.summary() + "\n" == result.stdout
    rows = list(csv.DictReader(io.StringIO(Path("o.csv").read_text())))
    assert (rows[0]["outcome"], rows[0]["exposure"]) == ("'=cmd()", "'" + names[1])
    assert [float(row["lower"]) for row in rows] == saved.band.lower.tolist()

    page = Path("o.html").read_text(encoding="utf-8")
    command = html.unescape(re.search(r'"reproduce">(.*?)</pre>', page, re.S)[1])
    shell = f"{shlex.quote(sys.executable)} -m {command} --json -"
    again = subprocess.run(shell, shell=True, capture_output=True, text=True, check=True)
    assert json.loads(again.stdout) == saved.to_dict()


def test_warnings_and_prints_stay_out_of_the_json(monkeypatch):
    def chatty():
        print("hello")
        return resolve("estimator", "plug-in").value

    monkeypatch.setattr(REGISTRY, "local", {})
    cd.register("estimator", "chatty", chatty)
    result = quick("--estimator", "chatty", "--json", "-")
    assert "biased" in json.loads(result.stdout)["warnings"][0]
    assert result.stderr.count("Warning: The plug-in estimator is biased") == 1
    assert ".py" not in result.stderr


def test_an_empty_band_keeps_the_test():
    table().assign(y=lambda d: d.y + 5 * np.cos(2 * d.a)).to_csv("data.csv", index=False)
    outputs = ["--json", "o.json", "--csv", "o.csv", "--report", "o.html", "--plot", "o.svg"]
    result = quick("--roughness", "0", "--band-method", "inversion", *outputs)
    assert result.exit_code == 0
    assert "p < 0.001 for any effect" in result.stdout
    assert "Warning: There is no band" in result.stderr
    assert cd.load_result("o.json").band is None
    assert len(Path("o.csv").read_text().splitlines()) == 1
    assert all("There is no band" in Path(x).read_text("utf-8") for x in ("o.html", "o.svg"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--json data.csv", "overwrite the input"),
        ("--csv ./sub/../data.csv", "overwrite the input"),
        ("--report soft", "overwrite the input"),
        ("--json hard", "overwrite the input"),
        ("--json o --csv sub/../o", "overwrite the output of --json"),
        ("--json o --csv dangling", "overwrite the output of --json"),
        ("--json - --csv -", "standard output"),
        ("--report -", "standard output"),
        ("--json sub", "is a folder"),
        ("--json absent/o", "does not exist"),
        ("--plot o.jpg", ".png, .svg or .pdf"),
        ("--function-class sobolov", "Did you mean 'sobolev'"),
        ("--null curved", "null must be"),
        ("--seed -1", "seed must be"),
        ("--level 95", "level must be"),
        ("--at 1,x", "--at takes doses"),
        ("--target contrast", "--reference"),
        ("--reference 0", "--target contrast"),
        ("--roughness lots", "roughness"),
        ("--roughness none", "'auto', 'plug-in'"),
        ("--recipe papers", "Did you mean 'paper'"),
        ("--n-resamples 10000000000", "1,000,000"),
        ("--exposure-range 3", "LOW,HIGH"),
        ("--covariates '\"a'", "double quotes"),
        ("--covariates w3", "no column 'w3'"),
    ],
)
def test_bad_input_is_refused_before_fitting(flags, message, monkeypatch):
    monkeypatch.setattr("causaldose.api.entry.reviewed_fit", lambda *_, **__: pytest.fail("fitted"))
    Path("sub").mkdir()
    Path("soft").symlink_to("data.csv")
    Path("dangling").symlink_to("o")
    os.link("data.csv", "hard")
    before = Path("data.csv").read_bytes()
    result = quick(*shlex.split(flags))
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("Error: ")
    assert message in result.stderr
    assert Path("data.csv").read_bytes() == before


def test_the_data_are_prepared_once(monkeypatch):
    calls, prepare = [], entry.prepare
    monkeypatch.setattr(entry, "prepare", lambda *a, **k: calls.append(k) or prepare(*a, **k))
    assert quick("--n-resamples", "99").exit_code == 0
    assert len(calls) == 1


def test_a_failed_write_keeps_the_old_file_and_the_summary(monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    old = (Path(__file__).parents[1] / "api" / "result_format_1.json").read_text()
    Path("o.json").write_text(old)
    monkeypatch.setattr(os, "fsync", full)
    result = quick("--json", "o.json")
    assert result.exit_code == 2
    assert "No space left on device: 'o.json'" in result.stderr
    assert "p = " in result.stdout
    assert Path("o.json").read_text() == old
    assert sorted(p.name for p in Path().iterdir()) == ["data.csv", "o.json"]


def test_writing_follows_a_link_and_keeps_permissions():
    Path("link").symlink_to("data.csv")
    Path("data.csv").chmod(0o600)
    write_atomically("link", "é")
    assert Path("data.csv").read_bytes() == "é".encode()
    assert Path("data.csv").stat().st_mode & 0o777 == 0o600


def test_compare_gives_pythons_rows_and_the_caution():
    classes = ["sobolev(kappa=100, n_basis=10)", "indicator", "monotone"]
    flags = ["--function-classes", ",".join(classes[:2]), "--function-classes", classes[2]]
    flags += ["--null", "linear", "--json", "o.json", "--csv", "o.csv"]
    result = quick(*flags, command="compare")
    expected = quick_fit(cd.read_table("data.csv")).compare(classes, null="linear")
    saved = json.loads(Path("o.json").read_text())
    assert [row["pvalue"] for row in saved["tests"]] == list(expected.pvalue)
    rows = csv.DictReader(io.StringIO(Path("o.csv").read_text()))
    assert [row["function_class"] for row in rows] == classes
    assert "combine(" in result.stdout
    assert result.stderr == ""
    assert json.loads(run(*shlex.split(saved["command"])[1:], "--json", "-").stdout) == saved


def test_errors_stay_off_standard_output_when_standard_error_is_closed(capsys, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    say("Error: no such file", err=True)
    assert capsys.readouterr().out == ""


def test_a_closed_pipe_ends_quietly_and_keeps_the_files():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "causaldose", "analyze", "data.csv", *ROLES, *QUICK_FLAGS]
    with os.fdopen(writer, "w") as pipe:
        done = subprocess.run([*command, "--json", "o.json"], stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b"")
    assert cd.load_result("o.json").band is not None


def test_version():
    assert run("--version").stdout == f"causaldose {cd.__version__}\n"


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "causaldose", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    heavy = {"pandas", "sklearn", "lightgbm", "cvxpy", "matplotlib", "jinja2", "joblib"}
    assert "numpy" in loaded
    assert not loaded & {*heavy, "scipy.stats", "scipy.optimize"}
    assert "analyze" in result.stdout


def test_a_text_dose_takes_the_order_that_is_given():
    data, order = table(), ["none", "some", "much", "most"]
    rank = (data.a.rank() - 1).astype(int) // 50
    data.assign(a=np.array(["none", "Some", "much", "most"])[rank]).to_csv("data.csv", index=False)
    assert "--exposure-order" in quick().stderr
    for wrong in ("none,some,much", "none,some,much,most,none"):
        assert "each label of 'a' once" in flowing(quick("--exposure-order", wrong).stderr)
    assert quick("--exposure-order", ",".join(order), "--json", "a.json").exit_code == 0
    found = cd.load_result("a.json")
    assert found.to_frame()["dose_label"].tolist() == order
    assert found.band.estimate == pytest.approx(quick_fit(data.assign(a=rank)).band().estimate)
    assert all(f") at {label!r}" in flowing(found.summary()) for label in order)
    data.to_csv("data.csv", index=False)
    assert "holds numbers" in quick("--exposure-order", "2,1").stderr

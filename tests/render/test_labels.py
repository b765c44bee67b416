"""Every output names the event, and shows the dose by its levels."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support.tables import HOSTILE, QUICK_FLAGS, flowing, quick_fit, table
from typer.testing import CliRunner

import causaldose as cd
from causaldose.api import entry, spreadsheet
from causaldose.cli import app
from causaldose.questions import comparison
from causaldose.render import canvas

LEVELS = ["none", "low", "mid", "high"]
DATA = table(300)
EVENT = DATA.y > 0
ORDERED = DATA.assign(y=EVENT, a=pd.qcut(DATA.a, 4, LEVELS))


def drawn(result, **options):
    ax = result.plot(Figure().add_subplot(), **options)
    texts = [*ax.texts, *ax.get_xticklabels(), *ax.get_yticklabels()]
    return flowing(" ".join(text.get_text() for text in texts))


@pytest.mark.parametrize(
    ("values", "event", "sentence"),
    [
        ((1, 0), "1", "y is 1 (rather than 0)."),
        ((True, False), "True", "y is 'True' (rather than 'False')."),
        (("Dead", "Alive"), "Dead", "y is 'Dead' (rather than 'Alive')."),
        ((7, 2), "7", "y is 7 (rather than 2). The mean y is 2 plus 5 times its chance."),
    ],
)
def test_every_result_names_the_event(values, event, sentence):
    fit = quick_fit(DATA.assign(y=np.where(EVENT, *values)))
    whole = fit.analyze(n_resamples=99)
    for result in (whole, whole.test, whole.band, whole.effect_size, whole.diagnostics):
        for text in (result.summary(), drawn(result), result.to_frame().attrs["event"]):
            assert sentence in flowing(text)
        assert result.to_dict()["data"]["event"] == event
    assert sentence in flowing(repr(fit.compare("indicator", n_resamples=99)))
    for text in (
        spreadsheet.band_csv(whole.band, fit.provenance.data),
        comparison.comparison_csv([whole.test]),
    ):
        assert set(pd.read_csv(io.StringIO(text), dtype=str).event) == {event}


def test_an_ordered_dose_is_shown_saved_and_asked_for_by_level(tmp_path):
    fit = quick_fit(ORDERED)
    options = {"target": "contrast", "n_resamples": 99}
    fit.analyze(reference="Low", **options).save(tmp_path / "a.json")
    loaded = cd.load_result(tmp_path / "a.json")
    assert loaded.to_frame().dose_label.tolist() == LEVELS
    assert loaded.diagnostics.to_frame().low_label.tolist() == LEVELS
    assert "less that at dose 'low'" in flowing(loaded.summary())
    for text in (drawn(loaded), drawn(loaded.diagnostics), drawn(loaded.diagnostics, kind="dose")):
        assert "none low mid high" in text
    by_rank = quick_fit(ORDERED.assign(a=ORDERED.a.cat.codes)).band(reference=1, **options)
    by_label = fit.band(at=["high", "none"], reference="low", **options)
    np.testing.assert_allclose(by_label.upper, by_rank.upper[[3, 0]])
    with pytest.raises(cd.OptionError, match=r"'huge'.*'none', 'low'"):
        fit.band(at="huge")


def test_labels_stay_text():
    whole = quick_fit(DATA.assign(a=pd.qcut(DATA.a, 4, HOSTILE))).analyze(n_resamples=99)
    for draw in (whole.plot, whole.diagnostics.plot):
        assert b"$x_{ $" in canvas.render(draw, "svg")
    assert "\x1b" not in whole.summary()
    assert "<script>" not in whole._repr_html_()
    assert ",'=cmd()," in spreadsheet.band_csv(whole.band, whole.provenance.data)


@pytest.fixture
def analyze(tmp_path):
    pytest.importorskip("pyreadstat")
    data = DATA.assign(y=2 - EVENT, a=ORDERED.a.cat.codes + 1)
    labels = {"y": {1: "Yes", 2: "No"}, "a": dict(enumerate(["0", "1-2", "3", "4+"], 1))}
    data.to_stata(tmp_path / "a.dta", value_labels=labels)
    start = ["analyze", str(tmp_path / "a.dta"), "--outcome", "y", "--exposure", "a", "--seed", "0"]
    return lambda *flags: CliRunner().invoke(app, [*start, *QUICK_FLAGS, *flags])


def test_the_command_takes_labels(analyze):
    result = analyze("--at", "1-2,4+", "--target", "contrast", "--reference", "0", "--csv", "-")
    band = pd.read_csv(io.StringIO(result.stdout))
    assert band[["dose", "dose_label", "reference", "event"]].to_numpy().tolist() == [
        [2, "1-2", 1, "Yes"],
        [4, "4+", 1, "Yes"],
    ]
    assert 0 < band.estimate[0] < band.estimate[1] < 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--at 2,7", "outside the observed range"),
        ("--at lots", "one of the levels"),
        ("--target contrast --reference 4 --exposure-range 1,3", "outside the observed range"),
        ("--null linear --exposure-range 1,2", "two distinct doses"),
        ("--level 0.999 --n-resamples 99", "too few"),
    ],
)
def test_options_are_refused_before_the_fit(analyze, monkeypatch, flags, message):
    monkeypatch.setattr(entry, "reviewed_fit", lambda *_: pytest.fail("A model was fitted."))
    result = analyze(*flags.split())
    assert result.exit_code != 0
    assert message in flowing(f"{result.output} {result.exception}")

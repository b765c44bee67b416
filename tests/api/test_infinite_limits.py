"""Limits that are infinite, in tables and saved files."""

import io
import json

import attrs
import numpy as np
import pandas as pd
import pytest
from support.tables import quick_fit, table

import causaldose as cd
from causaldose.api.spreadsheet import band_csv

pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")


def unbounded(lower, upper):
    return {"lower": (-np.inf, *lower[1:]), "upper": (*upper[:-1], np.inf)}


@pytest.fixture(scope="module")
def analysis():
    """One whose band and dose groups have no floor at the first dose, nor a ceiling at the last."""
    data = table()
    labels = ["-Infinity", "b", "c", "Infinity"]  # as text, these must stay text
    found = quick_fit(data.assign(a=pd.qcut(data.a, 4, labels=labels))).analyze(
        target="curve", by_dose=True, n_resamples=199
    )
    band, columns = found.band, found.dose_groups.columns
    columns = columns | unbounded(columns["lower"], columns["upper"])
    return attrs.evolve(
        found,
        band=attrs.evolve(band, **unbounded(band.lower, band.upper)),
        sections={"dose-groups": attrs.evolve(found.dose_groups, columns=columns)},
    )


def test_tables_spell_them(analysis):
    assert analysis.to_markdown().count("-infinity") == 2
    assert analysis.to_markdown().count(" infinity") == 2
    assert analysis.to_latex().count(r"$\infty$") == 4
    assert analysis.to_latex().count(r"$-$$\infty$") == 2
    assert "(-infinity to " in analysis.dose_groups._repr_html_()
    assert "nan" not in analysis.summary()


def test_csv_reads_back(analysis):
    frame = pd.read_csv(io.StringIO(band_csv(analysis.band, analysis.provenance.data)))
    assert (frame.lower.iloc[0], frame.upper.iloc[-1]) == (-np.inf, np.inf)


def test_they_outlast_saving_as_strict_json(analysis, tmp_path):
    analysis.save(path := tmp_path / "a.json")
    assert json.loads(path.read_text(), parse_constant=pytest.fail) == analysis.to_dict()
    json.dumps(analysis.band.to_dict(), allow_nan=False)
    loaded = cd.load_result(path)
    assert loaded.to_frame().equals(analysis.to_frame())
    assert loaded.by_dose().equals(analysis.by_dose())


def test_only_a_limit_may_be_infinite(analysis, tmp_path):
    content = analysis.to_dict()
    content["band"]["estimate"][0] = "Infinity"
    (path := tmp_path / "a.json").write_text(json.dumps(content))
    with pytest.raises(cd.DataError, match=r"band\.estimate"):
        cd.load_result(path)

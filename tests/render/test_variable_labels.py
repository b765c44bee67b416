from functools import partial

import numpy as np
import pyreadstat
import pytest
from support.prepared import prepare
from support.reports import reported
from support.tables import quick_fit, table

import causaldose as cd
from causaldose.render import canvas

LABELS = {"y": "Cost in $ or $k", "a": "Hours a week"}
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


def labelled(folder, suffix="dta"):
    path = folder / f"table.{suffix}"
    WRITERS[suffix](table(), path, column_labels=LABELS)
    return cd.read_table(path)


def labels(data):
    record = prepare(data, outcome="y", exposure="a")[1]
    return record.outcome_label, record.exposure_label


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_files_variable_labels_outlast_a_filter(tmp_path, suffix):
    assert labels(labelled(tmp_path, suffix).query("a > -1")) == (LABELS["y"], LABELS["a"])


def test_a_changed_column_loses_its_label(tmp_path):
    assert labels(labelled(tmp_path).assign(a=lambda d: np.exp(d.a))) == (LABELS["y"], None)


def test_labels_name_the_plot_as_text(tmp_path):
    band = quick_fit(labelled(tmp_path)).band(n_resamples=99)
    image = canvas.render(band.plot, "svg").decode()
    assert "Effect of Hours a week on Cost in $ or $k" in image
    assert "mean Cost in $ or $k" in image


def test_labels_name_the_diagnostics_and_are_explained(tmp_path):
    analysis = quick_fit(labelled(tmp_path)).analyze(average_slope=True, n_resamples=99)
    plots = [partial(analysis.diagnostics.plot, kind=x) for x in ("overlap", "balance", "dose")]
    for plot in (*plots, analysis.average_slope.plot):
        assert "Hours a week" in canvas.render(plot, "svg").decode()
    assert "a is labelled 'Hours a week'" in reported(analysis)

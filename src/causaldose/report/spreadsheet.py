"""Results as CSV. Each row carries its context, since a CSV file has no place for notes."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from causaldose.core.sample import DataRecord
from causaldose.report import comparison, words
from causaldose.report.frames import BAND_COLUMNS
from causaldose.report.safe import for_csv

if TYPE_CHECKING:
    from causaldose.api.results import Band, TestResult

_BAND_CONTEXT = ("target", "reference", "level", "roughness")


def of_band(band: "Band | None", data: DataRecord) -> str:
    """One row a dose. Without a band there is only the header."""
    rows: Iterable[Sequence[Any]] = []
    if band is not None:
        shared = [getattr(band, name) for name in _BAND_CONTEXT]
        columns = (getattr(band, name).tolist() for name in BAND_COLUMNS)
        rows = ([*row, *shared] for row in zip(*columns, strict=True))
    return _csv([*BAND_COLUMNS, *_BAND_CONTEXT], rows, _about(data))


def of_comparison(tests: Sequence["TestResult"]) -> str:
    """One row a function class."""
    records = comparison.rows(tests)
    shared = {**_about(tests[0].provenance.data), "note": comparison.CAUTION}
    return _csv(list(records[0]), (list(record.values()) for record in records), shared)


def _about(data: DataRecord) -> dict[str, Any]:
    return {
        "outcome": data.outcome,
        "exposure": data.exposure,
        "n": data.n,
        "n_left_out": data.n_input - data.n,
        "left_out": words.reasons_left_out(data),
    }


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]], shared: Mapping[str, Any]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*header, *shared])
    for row in rows:
        writer.writerow(for_csv(x) if isinstance(x, str) else x for x in (*row, *shared.values()))
    return text.getvalue()

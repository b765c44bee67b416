"""A result's numbers for other programs: as a pandas frame, as CSV and as strict JSON."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from causaldose.core.provenance import Provenance
from causaldose.core.sample import DataRecord
from causaldose.render import design, words
from causaldose.render.safe import for_csv

if TYPE_CHECKING:
    import pandas as pd


Rows = list[dict[str, Any]]

FORMAT_VERSION = 1

# Strict JSON has no infinity, so a limit that is infinite is text, which most languages parse.
LIMITS = ("lower", "upper")  # the ends of the names of the fields that hold limits
INFINITIES = {-np.inf: "-Infinity", np.inf: "Infinity"}


def from_columns(columns: Mapping[str, Iterable[Any]]) -> Rows:
    """Rows, from each heading's cells."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def to_frame(rows: Rows, data: DataRecord, columns: list[str] | None = None) -> "pd.DataFrame":
    """A frame whose `attrs["rows"]` accounts for the rows of the data.

    For an outcome with two values, `attrs["event"]` names the event.
    """
    import pandas as pd

    frame = pd.DataFrame(rows, columns=columns)
    frame.attrs["rows"] = design.rows_note(data)
    if data.event is not None:
        frame.attrs["event"] = words.event(data)
    return frame


def about_the_data(data: DataRecord) -> dict[str, Any]:
    """The columns that give each row of a CSV file its context, as it has no place for notes."""
    about = {
        "outcome": data.outcome,
        "exposure": data.exposure,
        "n": data.n,
        "n_left_out": data.n_input - data.n,
        "left_out": words.reasons_left_out(data),
        "event": data.event,
        "person_time": data.person_time,
    }
    return {name: value for name, value in about.items() if value is not None}


def as_csv(rows: Rows, header: Sequence[str] = ()) -> str:
    """CSV in which no text can run as a formula. By default it has the first row's columns."""
    text, header = io.StringIO(), header or list(rows[0])
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow(for_csv(x) if isinstance(x, str) else x for x in map(row.get, header))
    return text.getvalue()


def fields_of(value: Any) -> dict[str, Any]:
    """An attrs value's fields by the names that its constructor takes, less any provenance."""
    fields = attrs.fields(type(value))
    return {x.alias: getattr(value, x.name) for x in fields if x.name != "provenance"}


def plain(value: Any) -> Any:
    """A copy made of dicts, lists, text and numbers. A result's provenance is left out.

    So is a field that is marked as not saved, such as one with a number for each row of the data.
    """
    if attrs.has(type(value)):
        unsaved = {x.alias for x in attrs.fields(type(value)) if not x.metadata.get("saved", True)}
        value = {name: x for name, x in fields_of(value).items() if name not in unsaved}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def document(body: Mapping[str, Any], provenance: Provenance) -> dict[str, Any]:
    """`body`, with the format's version before it and its provenance after it."""
    data = provenance.data
    return {
        "format_version": FORMAT_VERSION,
        "n": data.n,
        "n_left_out": data.n_input - data.n,
        **_with_limits_spelled(plain(body)),
        "seed": provenance.settings["seed"],
        **plain(provenance),
    }


def dumps(content: Mapping[str, Any]) -> str:
    """Indented ASCII JSON in which a list of numbers takes one line. NaN is an error."""
    return _layout(content, "\n") + "\n"


def _with_limits_spelled(value: Any, name: str = "") -> Any:
    """A plain value, with text for each infinite limit. `name` is that of its field."""
    if isinstance(value, dict):
        return {key: _with_limits_spelled(x, str(key)) for key, x in value.items()}
    if isinstance(value, list):
        return [_with_limits_spelled(x, name) for x in value]
    return INFINITIES.get(value, value) if name.endswith(LIMITS) else value


def _layout(value: Any, newline: str) -> str:
    inner = newline + "  "
    if isinstance(value, Mapping) and value:
        items = (f"{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items())
        return f"{{{inner}{(',' + inner).join(items)}{newline}}}"
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        return f"[{inner}{(',' + inner).join(_layout(x, inner) for x in value)}{newline}]"
    return json.dumps(value, allow_nan=False)

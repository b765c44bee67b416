"""The columns of a study's tables, and their cells as text.

A measure's Monte Carlo error is in a column of the same name that ends in "_se".
"""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from causaldose.render import words

if TYPE_CHECKING:
    import pandas as pd

STRONG = 0.002  # a p-value so small that a reader expects the band to agree
OF_ONE_NUMBER = ("estimate", "std_error", "lower", "upper")
_LENGTHS = {"bias", "rmse", "std_error", "width", "median_width", "central_width"}
_LENGTHS |= {"simultaneous_width", "estimate_width"}


def _typed(dtype: str, *names: str) -> dict[str, str]:
    return dict.fromkeys(names, dtype)


def _with_errors(*names: str) -> dict[str, str]:
    return {name + suffix: "float64" for name in names for suffix in ("", "_se")}


# Each table's columns, in order, with their types.
CELL = {"scenario": "string", "n": "int64", "method": "string"}
REPLICATES = {
    **CELL,
    **{"replicate": "int64", "seed": "int64", "null_true": "boolean"},
    **{"statistic": "float64", "pvalue": "float64", "rejected": "boolean", "member": "string"},
    **_typed("boolean", "covered", "empty_band"),
    **_typed("float64", "width", "roughness", "fit_seconds", "test_seconds", "band_seconds"),
    **{"failed": "bool", "errors": "string", "warnings": "string"},
    **_typed("float64", "rmse", "pointwise_coverage", "central_width"),
    **_typed("boolean", "excludes_flat", "excludes_flat_if_strong"),
    **_typed("boolean", "causaldose_warning", "silent_rejection"),
    **_typed("float64", *OF_ONE_NUMBER, "estimate_seconds"),
    **{"estimate_covered": "boolean", "median_width": "float64", "skipped": "string"},
}
SUMMARY = {
    **CELL,
    **_typed("int64", "replicates", "failures", "warned", "tests"),
    **{"measure": "string", "alpha": "float64"},
    **_with_errors("rejection_rate"),
    **{"bands": "int64", "empty_bands": "int64", "target": "string", "level": "float64"},
    **_with_errors("coverage", "width", "seconds", "bias", "rmse", "pointwise_coverage"),
    **_with_errors("central_width", "excludes_flat", "excludes_flat_if_strong"),
    **_with_errors("warning_rate", "silent_rejection_rate", "median_width"),
    "skipped": "string",
}
BANDS = {
    **CELL,
    "target": "string",
    **_typed("float64", "reference", "dose", "truth", "lower", "estimate", "upper"),
    "bands": "int64",
}
ESTIMATES = {
    **CELL,
    **{"estimand": "string", "name": "string", "estimates": "int64", "level": "float64"},
    **_with_errors("truth", "bias", "rmse", "std_error", "coverage", "width"),
    **_with_errors("simultaneous_coverage", "simultaneous_width"),
    "truth_source": "string",
}
DIFFERENCES = {
    **CELL,
    **_typed("string", "baseline", "measure"),
    **_typed("int64", "replicates", "failures", "tests", "bands", "estimates"),
    **_with_errors("rejection_rate", "coverage", "width", "median_width", "central_width"),
    **_with_errors("estimate_coverage", "estimate_width"),
}
COLUMNS = frozenset({*REPLICATES, *SUMMARY, *BANDS, *ESTIMATES, *DIFFERENCES})
# Each has a column of errors, so a figure or a table can show it.
MEASURES = tuple(name for name in SUMMARY | ESTIMATES if f"{name}_se" in SUMMARY | ESTIMATES)


def frame(
    rows: Iterable[Mapping[str, Any]], columns: dict[str, str], factors: Mapping[str, list[Any]]
) -> "pd.DataFrame":
    """The rows as a table, with a column for each factor after the scenario's."""
    import pandas as pd

    types = {"scenario": "string"} | {name: _type_of(x) for name, x in factors.items()} | columns
    return pd.DataFrame(list(rows), columns=list(types), dtype=object).astype(types)


def factors_in(table: "pd.DataFrame") -> list[str]:
    """The names of the table's factors."""
    return [name for name in table if name not in COLUMNS]


def widths_to_show(rows: "pd.DataFrame") -> list[str]:
    """The mean width, with the median where some mean is not finite."""
    is_finite = np.isfinite(rows["width"][rows["median_width"].notna()]).all()
    return ["width"] if is_finite else ["width", "median_width"]


def title_of(name: str) -> str:
    """A column's name, as a heading or as the label of an axis."""
    return "RMSE" if name == "rmse" else words.capitalized(name.replace("_", " "))


def level_text(level: Any) -> str:
    """A cell of a column of labels, as text. It is empty where a factor does not apply."""
    import pandas as pd

    if pd.isna(level):
        return ""
    return f"{level:.12g}" if isinstance(level, float) else str(level)


def names_of(rows: "pd.DataFrame", keys: list[str]) -> list[str]:
    """Each row's values of these columns, as in "sine, n = 300"."""
    parts = []
    for key in keys:
        prefix = "" if key in ("scenario", "method", "name") else f"{key.replace('_', ' ')} = "
        parts.append([text and prefix + text for text in map(level_text, rows[key])])
    return [", ".join(part[k] for part in parts if part[k]) for k in range(len(rows))]


def with_errors(
    rows: "pd.DataFrame", name: str, digits: str = "z.3f", of_se: str = ""
) -> list[str]:
    """Each value with its standard error in brackets, as far as there are any."""
    if name in _LENGTHS:  # in the outcome's units, which three decimals show unless they are small
        widths = rows.filter(["width", "median_width", "estimate_width"]).abs().to_numpy()
        widths = widths[np.isfinite(widths) & (widths > 0)]  # an exact number has no width
        # A difference may be near 0 in any units.
        if widths.size and (widths.max() if "baseline" in rows else widths.min()) < 0.05:
            digits = ".2e"
    cells = []
    for value, se in zip(rows[name], rows[f"{name}_se"], strict=True):
        if np.isfinite(value):
            brackets = f" ({se:{of_se or digits}})" if np.isfinite(se) else ""
            cells.append(f"{value:{digits}}{brackets}")
        else:
            cells.append("" if np.isnan(value) else words.number(value))
    return cells


def _type_of(levels: list[Any]) -> str:
    kinds = {type(level) for level in levels}
    if kinds == {int}:
        return "Int64"
    return "float64" if kinds <= {int, float} else "string"

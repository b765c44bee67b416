"""One column of the user's data as a NumPy array, whichever library it came from."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from causaldose.errors import DataError
from causaldose.numerics.rounding import as_written
from causaldose.tables.labels import Labels, category_labels, number_labels, variable_label
from causaldose.tables.text import plural, quote

Mask = NDArray[np.bool_]

# The readers give the index one of these names, so that an error can point into the file.
FILE_LINE, FILE_ROW = "file line", "file row"
FILE_WARNINGS = "causaldose_warnings"  # the key in a frame's attrs of what its reader warned of

EXACT_INTEGERS = 2**53  # floats hold every integer below this


@attrs.frozen(eq=False)
class Column:
    """A named, one-dimensional array.

    Attributes
    ----------
    name
        The name to use in messages and results.
    values
        The cells, of any dtype.
    index
        The pandas index that labels the rows, or None.
    categorical
        Whether the user or the column's type says that it holds categories.
    labels
        What each code stands for, where that is known.
    order
        The categories from lowest to highest, where the column's type orders them.
    title
        The variable label that its file gave it, or None.
    """

    name: str
    values: NDArray[Any]
    index: Any = None
    categorical: bool = False
    labels: Labels = attrs.field(factory=dict)
    order: tuple[Any, ...] = ()
    title: str | None = None

    def __str__(self) -> str:
        return quote(self.name)

    def place(self, position: int) -> str:
        """Where the user will find a row, as a phrase such as "line 7 of the file"."""
        if self.index is None:
            return f"row {position} (counting from 0)"
        label = self.index[position]
        if self.index.name in (FILE_LINE, FILE_ROW):
            return f"{self.index.name.removeprefix('file ')} {label} of the file"
        levels = label if isinstance(label, tuple) else (label,)
        shown = (str(x) if isinstance(x, int | np.integer) else quote(str(x)) for x in levels)
        return f"the row with index {', '.join(shown)}"

    def places(self, rows: Mask) -> str:
        """Where the first of `rows` is, and how many others there are."""
        others = int(rows.sum()) - 1
        rest = f" and {others:,} other {plural('row', others)}" if others else ""
        return self.place(int(rows.argmax())) + rest


def is_frame(value: object) -> bool:
    """Whether this is a pandas or polars frame, judged without importing either."""
    return hasattr(type(value), "columns")


def to_column(values: Any, name: str) -> Column:
    """Wrap a Series, array or list. `name` is used where it has none of its own."""
    if is_frame(values) and len(values.columns) == 1:
        values = values[values.columns[0]]
    index, categorical, series = None, False, None
    if hasattr(values, "to_numpy") and hasattr(values, "dtype"):
        own = getattr(values, "name", None)
        if own is not None and own != "":
            name = str(own)
        index = getattr(values, "index", None)
        categorical = str(values.dtype).lower().startswith(("categor", "enum", "dictionary"))
        series, values = values, _from_series(values)
    array = to_array(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.dtype.kind == "c":
        raise DataError(f"{quote(name)} holds complex numbers. Give real ones.")
    if array.ndim != 1:
        raise DataError(
            f"{quote(name)} must be one column, with one value a row, but has shape {array.shape}."
        )
    title = variable_label(series) if getattr(index, "name", None) == FILE_ROW else None
    labels, order = _labels_and_order(series, array)
    if array.dtype.kind == "f" and not (labels or order):  # those know the codes as stored
        array = as_written(array)
    return Column(name, array, index, categorical, labels, order, title)


def to_array(values: Any) -> NDArray[Any]:
    """Like `numpy.asarray`, without losing masks or turning None and NaN into labels."""
    if hasattr(values, "mask") and hasattr(values, "filled"):
        return np.where(values.mask, np.array(None), values.data.astype(object))
    if isinstance(values, np.ndarray):
        return np.asarray(values)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError("Rows of unequal length were given. Give each the same length.") from error
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def _labels_and_order(series: Any, array: NDArray[Any]) -> tuple[Labels, tuple[Any, ...]]:
    """The value labels and the order of categories that a pandas or polars Series carries."""
    dtype: Any = getattr(series, "dtype", None)
    if str(dtype).startswith("Enum"):
        return {}, tuple(dtype.categories)
    if str(dtype) == "category":
        labels = category_labels(dtype.categories)
        # A file does not order its codes of text: they are only sorted.
        ordered = dtype.ordered and not labels
        return labels, tuple(dtype.categories) if ordered else ()
    if array.dtype.kind in "iuf" and len(array) and getattr(series, "attrs", None):
        return number_labels(series, array, by_file_row=series.index.name == FILE_ROW), ()
    return {}, ()


def _from_series(series: Any) -> Any:
    if getattr(series.dtype, "tz", None) is not None:
        return series.to_numpy(dtype=f"datetime64[{series.dtype.unit}]")  # in UTC
    array = series.to_numpy()
    if array.dtype.kind != "f" or "float" in str(series.dtype).lower():
        return array
    # Integers with gaps arrive as floats, which would merge long identifiers.
    if (np.abs(array) >= EXACT_INTEGERS).any():
        return np.array(series.to_list(), dtype=object)
    return array

"""The columns' roles: as the user gave them, and as columns out of a frame or separate arrays."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from causaldose.core.component import Component
from causaldose.data.stacked import Copies
from causaldose.errors import DataError
from causaldose.limits import MAX_COLUMNS
from causaldose.tables.column import Column, is_frame, to_array, to_column
from causaldose.tables.imputations import ID_NAMES, NUMBER_NAMES, refuse_wide
from causaldose.tables.text import find, listing, matches, option, quote


@attrs.frozen(eq=False, kw_only=True)
class Roles:
    """Which column plays which part, by name or as values. `causaldose.fit` describes each.

    A new role of one column goes here and in `Selection`. It also needs a field of its name in
    `DataRecord`, an argument of `fit`, and a flag in `cli.source`.
    """

    outcome: Any
    exposure: Any
    covariates: Any = None
    categorical: Any = None
    weights: Any = None
    cluster: Any = None
    strata: Any = None
    frequency_weights: Any = None
    subset: Any = None
    person_time: Any = None
    imputation: Any = None
    fixed_effects: Any = None


ROLE_NAMES = tuple(attrs.fields_dict(Roles))
EXPOSURES = "exposures"  # the role, among an estimand's columns, that lists its own exposures
SEVERAL_EXPOSURES = (
    "A curve has one exposure. For several at once, install the package causaldose-mixtures, and "
    "give its JointShift to cd.estimate (or to `causaldose estimate`)."
)

# Pairs of roles that one column may have, in the order in which they are looked up.
_COMPATIBLE = {
    ("exposure", "cluster"),
    ("exposure", "strata"),
    ("weights", "strata"),
    ("strata", "subset"),
}
_STEMS = {"covariate": "w", "fixed effect": "factor"}  # of the names of columns that have none
_MOST_LISTED = 10  # a longer list holds labels, and is told that it has the wrong length


@attrs.frozen(eq=False, kw_only=True)
class Selection:
    """The columns of an analysis, all of one length. The optional ones are looked up in order."""

    outcome: Column
    outcome_columns: dict[str, Column]  # by the outcome's own roles; the first is `outcome`
    exposure: Column
    listed: tuple[Column, ...]  # as covariates, though some may be fixed effects too
    fixed_effects: tuple[Column, ...]
    fellows: tuple[Column, ...]  # an estimand's exposures after the first
    estimand_columns: dict[str, Column]  # its other columns, by role
    weights: Column | None = None
    frequency_weights: Column | None = None
    cluster: Column | None = None
    second_cluster: Column | None = None
    strata: Column | None = None
    imputation: Column | None = None
    subset: Column | None = None
    ids: Column | None = None  # which rows of the imputations are copies of each other
    unpooled: Column | None = None  # what seems to number imputations, where none were declared

    @property
    def covariates(self) -> list[Column]:
        """Those listed that are not fixed effects."""
        return [x for x in self.listed if not any(_same(x, other) for other in self.fixed_effects)]

    def names(self) -> dict[str, Any]:
        """The name of each optional column, or None, under its field of `DataRecord`."""
        columns = {role: getattr(self, role) for role in _OPTIONAL_COLUMNS}
        columns["person_time"] = self.outcome_columns.get("person_time")
        return {role: None if x is None else x.name for role, x in columns.items()}

    def copies(self) -> Copies:
        """Where each row is in each of the user's imputations."""
        return Copies.of(self.imputation, self.ids, len(self.outcome.values))

    def map(self, change: Callable[[Column], Column]) -> "Selection":
        """The selection with `change` applied to every column."""

        def changed(part: Any) -> Any:
            if isinstance(part, dict):
                return {role: change(column) for role, column in part.items()}
            if isinstance(part, tuple):
                return tuple(change(column) for column in part)
            return None if part is None else change(part)

        return Selection(**{k: changed(x) for k, x in attrs.asdict(self, recurse=False).items()})


_OPTIONAL_COLUMNS = tuple(
    field.name
    for field in attrs.fields(Selection)
    if field.default is None and field.name.removeprefix("second_") in ROLE_NAMES
)


def estimand_roles(estimand: Component[Any]) -> dict[str, Any]:
    """The columns that an estimand names. A `columns` that is no dict by role is its own affair."""
    roles = estimand.call(getattr, estimand.value, "columns", None)
    if not (isinstance(roles, Mapping) and all(isinstance(x, str) for x in roles)):
        return {}
    if EXPOSURES in roles and not (isinstance(roles[EXPOSURES], list | tuple) and roles[EXPOSURES]):
        raise estimand.broke(f"must give columns[{EXPOSURES!r}] as a list of one or more columns.")
    return dict(roles)


def select(
    data: Any, roles: Roles, outcome_roles: Mapping[str, Any], estimand_roles: Mapping[str, Any]
) -> Selection:
    """Resolve each role to aligned columns, with those that the outcome and any estimand name."""
    table = _Table(data)
    if isinstance(roles.imputation, str):
        refuse_wide(table.names, roles.imputation)
    first, *further = outcome_roles
    outcome = table.column(outcome_roles[first], "outcome", first)
    if table.holds_several(roles.exposure):
        raise DataError(f"The exposure is given as several columns. {SEVERAL_EXPOSURES}")
    exposure, *fellows = (
        table.column(x, "exposure", f"exposure{k}" if k else None)
        for k, x in enumerate(estimand_roles.get(EXPOSURES, [roles.exposure]))
    )
    own = {k: table.column(x, k) for k, x in estimand_roles.items() if k != EXPOSURES}
    others = {role: table.column(outcome_roles[role], role) for role in further}
    n_rows = len(outcome.values)
    optional = _optional_columns(table, roles, n_rows)

    covariates = _several(table, roles.covariates, n_rows, "covariate")
    factors = _several(table, roles.fixed_effects, n_rows, "fixed effect")
    unlisted = [x for x in factors if all(x.name != other.name for other in covariates)]
    for position in _categorical_positions(roles.categorical, [*covariates, *unlisted]):
        if position < len(covariates):
            covariates[position] = attrs.evolve(covariates[position], categorical=True)

    single = [outcome, exposure, *fellows, *others.values(), *own.values(), *optional.values()]
    index = _shared_index([*single, *covariates, *factors])
    return Selection(
        outcome=outcome,
        outcome_columns={first: outcome, **others},
        exposure=exposure,
        listed=tuple(covariates),
        fixed_effects=tuple(factors),
        fellows=tuple(fellows),
        estimand_columns=own,
        **optional,
    ).map(lambda column: attrs.evolve(column, index=index))


def _optional_columns(table: "_Table", roles: Roles, n_rows: int) -> dict[str, Column]:
    """Those that were given, and those that mice or Stata added, by their field of `Selection`."""
    given = attrs.asdict(roles, recurse=False)
    given["cluster"], given["second_cluster"] = _ways(roles.cluster, n_rows)
    found = {
        role: table.column(given[role], role.removeprefix("second_"), role)
        for role in _OPTIONAL_COLUMNS
        if given[role] is not None
    }
    if "subset" in found and not _is_name(roles.subset):  # the mask `data.age > 50` is named "age"
        found["subset"] = attrs.evolve(found["subset"], name="subset")
    field, usual = ("ids", ID_NAMES) if "imputation" in found else ("unpooled", NUMBER_NAMES)
    if present := [name for name in usual if name in table.names]:
        found[field] = _Table(table.data).named(present[0], field)  # it may have a role as well
    return found


def _ways(cluster: Any, n_rows: int) -> tuple[Any, Any]:
    """The cluster's one or two columns. A list with an entry for each row is one column."""
    if is_frame(cluster):
        ways = [cluster[name] for name in cluster.columns]
    elif getattr(cluster, "ndim", 1) == 2:
        ways = list(to_array(cluster).T)
    elif isinstance(cluster, list | tuple) and len(cluster) < min(n_rows, _MOST_LISTED):
        ways = list(cluster)
    else:
        return cluster, None
    if not 1 <= len(ways) <= 2:
        raise DataError(
            f"{option('cluster')} takes one column, or two to cluster both ways, and got "
            f"{len(ways):,}. Of nested groups, give only the largest."
        )
    return ways[0], (ways[1] if len(ways) == 2 else None)


def _same(one: Column, other: Column) -> bool:
    return one.name == other.name and list(map(str, one.values)) == list(map(str, other.values))


class _Table:
    """Looks columns up by name, and refuses one column in two roles that conflict."""

    def __init__(self, data: Any) -> None:
        if hasattr(type(data), "collect"):
            raise DataError("The data are a lazy frame. Pass data.collect() instead.")
        if data is None:
            self.keys = []
        elif isinstance(data, Mapping):
            self.keys = list(data)
        elif is_frame(data) and hasattr(data, "__getitem__"):
            self.keys = list(data.columns)
        elif isinstance(data, np.ndarray) and data.dtype.names:
            self.keys = list(data.dtype.names)
        else:
            raise DataError(
                "The data must be a pandas or polars frame or a mapping of columns, not "
                f"{type(data).__name__}. Read a file with read_table, and give arrays as "
                "outcome=, exposure= and covariates=."
            )
        self.data = data
        self.names = [str(key) for key in self.keys]
        self._roles: dict[int, list[str]] = {}

    def column(self, value: Any, role: str, name: str | None = None) -> Column:
        """The column that `value` names or holds. Values with no name get `name`, or the role's."""
        if value is None:
            raise DataError(f"The {role} is None. Give a column's name or its values.")
        if _is_name(value):
            return self.named(value, role)
        if self._lists_names(value):
            raise DataError(
                f"The {role.replace('_', ' ')} must be one column, but is given as a list of "
                f"names: {listing(value)}. Give a single name, and fit again for any other."
            )
        return to_column(value, name or role)

    def holds_several(self, value: Any) -> bool:
        """Whether these are two or more columns: names, arrays, a matrix or a frame."""
        if len(getattr(value, "shape", ())) == 2:
            return bool(1 < value.shape[1] < value.shape[0])
        if isinstance(value, list | tuple) and value and hasattr(value[0], "shape"):
            return len(value) > 1 and value[0].shape != () and len(value[0]) > 1
        return not _is_name(value) and self._lists_names(value) and len(value) > 1

    def _lists_names(self, value: Any) -> bool:
        """Whether these are columns' names and not one column's cells, which would repeat."""
        if not isinstance(value, Collection) or is_frame(value) or getattr(value, "ndim", 1) != 1:
            return False
        if not 0 < len(value) <= 2 * len(self.names) or not all(isinstance(x, str) for x in value):
            return False
        return 2 * sum(bool(matches(x, self.names)) for x in set(value)) >= len(value)

    def named(self, key: Any, role: str) -> Column:
        """The table's column of this name, up to case and spacing."""
        if self.data is None:
            raise DataError(
                f"The name {quote(str(key))} is given for the {role}, but there is no table to "
                "find it in. Pass the table as the first argument, or give the values."
            )
        position = find(str(key), self.names)
        name = self.names[position]
        earlier = self._roles.setdefault(position, [])
        for other in earlier:
            _check_roles(name, other, role)
        earlier.append(role)
        return attrs.evolve(to_column(self.data[self.keys[position]], name), name=name)


def _check_roles(name: str, first: str, second: str) -> None:
    if first == second:
        raise DataError(f"{quote(name)} is listed twice among the {first}s. List it once.")
    if second in _STEMS and first in ("outcome", "exposure", "imputation"):
        raise DataError(
            f"{quote(name)} is the {first} and is also listed as a {second}. "
            f"Remove it from the {second}s."
        )
    # A dose can define the clusters or strata, and a weight or a cluster can be adjusted for.
    if second not in _STEMS and (first, second) not in _COMPATIBLE:
        raise DataError(
            f"{quote(name)} is given as both the {first} and the {second}. "
            "Use a different column for each."
        )


def _is_name(value: object) -> bool:
    return isinstance(value, str | int | np.integer)


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    if _is_name(value) or not isinstance(value, Iterable):
        return [value]
    return sorted(value, key=str) if isinstance(value, set | frozenset) else list(value)


def _several(table: _Table, given: Any, n_rows: int, role: str) -> list[Column]:
    """The covariates or fixed effects, from names, a frame, a matrix, or one or more arrays."""
    stem = _STEMS[role]
    if is_frame(given) or isinstance(given, Mapping):
        table = _Table(given)
        given = table.keys
    if getattr(given, "ndim", 1) == 2:
        return _matrix_columns(given, stem)
    size = math.prod(given.shape) if hasattr(given, "shape") else 0
    if size and (table.data is None or size == n_rows or not given.shape):
        return [to_column(given, f"{stem}0")]
    items = _as_list(given)
    if table.data is None and len(items) == n_rows > 0:
        array = to_array(items)
        return _matrix_columns(array, stem) if array.ndim == 2 else [to_column(array, f"{stem}0")]
    if table.data is None and items and np.isscalar(items[0]) and not isinstance(items[0], str):
        return [to_column(items, f"{stem}0")]
    _check_count(len(items))
    return [
        to_column(item, f"{stem}{j}")
        if isinstance(item, list) or hasattr(item, "to_numpy") or np.ndim(item) > 0
        else table.named(item, role)
        for j, item in enumerate(items)
    ]


def _matrix_columns(matrix: Any, stem: str) -> list[Column]:
    _check_count(matrix.shape[1])
    if hasattr(matrix, "toarray"):
        raise DataError("The covariates are a sparse matrix. Pass covariates.toarray() instead.")
    array = to_array(matrix)
    return [to_column(array[:, j], f"{stem}{j}") for j in range(array.shape[1])]


def _check_count(n_covariates: int) -> None:
    if n_covariates > MAX_COLUMNS:
        raise DataError(
            f"There are {n_covariates:,} covariates, and the limit is {MAX_COLUMNS:,}. Use fewer. "
            "An array needs one row for each observation and one column for each covariate."
        )


def _categorical_positions(categorical: Any, covariates: list[Column]) -> list[int]:
    names = [column.name for column in covariates]
    positions = []
    for key in _as_list(categorical):
        if isinstance(key, bool | np.bool_):
            raise DataError("categorical takes names or positions of covariates, not booleans.")
        if isinstance(key, int | np.integer) and str(key) not in names:
            if not 0 <= key < len(names):
                raise DataError(
                    f"categorical has position {key}, but there are {len(names)} covariates, "
                    "counted from 0."
                )
            positions.append(int(key))
            continue
        try:
            positions.append(find(str(key), names, "covariate"))
        except DataError as error:
            raise DataError(f"Each categorical column must also be a covariate. {error}") from None
    return positions


def _shared_index(columns: list[Column]) -> Any:
    """Check that the columns line up, and return their pandas index if any has one."""
    first = columns[0]
    for column in columns:
        if len(column.values) != len(first.values):
            raise DataError(
                f"{column} has {len(column.values):,} rows but {first} has "
                f"{len(first.values):,}. Give one value for each row."
            )
    indexed = [column for column in columns if column.index is not None]
    for column in indexed[1:]:
        if not column.index.equals(indexed[0].index):
            raise DataError(
                f"{column} and {indexed[0]} have different indexes, so their rows may not "
                "correspond. Put them in one frame, or pass .to_numpy() to pair rows by position."
            )
    return indexed[0].index if indexed else None

"""Having an outcome read its columns, and holding its answer to the contract."""

from collections.abc import Mapping
from typing import Any, get_args

import attrs
import numpy as np

from causaldose.core.answers import Response
from causaldose.core.component import Component
from causaldose.core.registry import REGISTRY, parse
from causaldose.core.sample import Family
from causaldose.data.cells import Levels, find_event, holds_times, to_covariate, to_numbers
from causaldose.errors import DataError, OptionError
from causaldose.numerics.arrays import Floats
from causaldose.tables.column import Column, Mask
from causaldose.tables.text import option


@attrs.frozen(eq=False)
class OutcomeColumn:
    """One of an outcome's columns, with every row of the user's table. It prints as its name.

    Examples
    --------
    An outcome's `read` is given one for each of its `columns`.

    >>> import causaldose as cd
    >>> from causaldose.plugin import Response
    >>> class Logged:
    ...     columns = {"cost": "cost"}
    ...
    ...     def read(self, columns):
    ...         cost = columns["cost"].numbers()
    ...         columns["cost"].refuse(cost <= 0, "is not positive", "Leave those rows out.")
    ...         return Response(values=np.log(cost), measure="mean log of {outcome}")
    >>> try:
    ...     cd.fit({"cost": [3, 0, 5], "dose": [1, 2, 3]}, outcome=Logged(), exposure="dose")
    ... except cd.DataError as error:
    ...     print(error)
    'cost' is not positive in row 1 (counting from 0). Leave those rows out.
    """

    _column: Column
    _role: str
    _is_first: bool
    _kept: Mask
    _parsed: dict[str, Column]  # by role, the outcome's columns that have been read as numbers
    _labelled: list[Column]  # those that have been read as labels

    def __str__(self) -> str:
        return str(self._column)

    @property
    def name(self) -> str:
        """Its name in the table, or else its role."""
        return self._column.name

    @property
    def kept(self) -> Mask:
        """The rows that nothing else has left out so far. Refuse bad values in these alone."""
        return self._kept.copy()

    @property
    def kind(self) -> str:
        """One of "dates", "durations", or "values" for anything else."""
        if self._column.values.dtype.kind == "m":
            return "durations"
        return "dates" if holds_times(self._column) else "values"

    def numbers(self) -> Floats:
        """Its numbers, with NaN where one is missing. The first column may have two labels."""
        noun = "outcome" if self._is_first else self._role.replace("_", "-")
        self._parsed[self._role] = to_numbers(self._column, noun)
        return np.array(self._parsed[self._role].values, dtype=float)

    def counts(self) -> Floats:
        """Like `numbers`, but two labels, such as "alive" and "dead", become 0 and 1."""
        counts = self.numbers()
        seen = ~np.isnan(counts)
        if len(np.unique(counts[seen])) > 2:  # further codes may be only in rows left out
            seen &= self._kept
        if seen.any() and np.ptp(counts[seen]) > 0:
            coded, event = find_event(self._parsed[self._role], counts[seen])
            if event.is_coded:
                return np.where(np.isnan(counts), np.nan, counts == counts[seen][coded.argmax()])
        return counts

    def days(self) -> Floats:
        """Dates as days since 1970, and durations as days. Other values are read as `numbers`."""
        if self.kind == "values":
            return self.numbers()
        days = to_covariate(self._column)
        return self.numbers() if isinstance(days, Levels) else np.array(days, dtype=float)

    def labels(self) -> list[str | None]:
        """Each cell as text, under the file's label for it if it has one; None if missing."""
        levels = to_covariate(attrs.evolve(self._column, categorical=True))
        assert isinstance(levels, Levels)
        self._labelled.append(self._column)
        names: list[str | None] = [*levels.labels, None]
        return [names[code] for code in levels.codes]

    def refuse(self, rows: Mask, problem: str, advice: str) -> None:
        """If any of `rows` is kept, raise "<name> <problem> in <where>. <advice>"."""
        rows = np.asarray(rows, dtype=bool) & self._kept
        if rows.any():
            raise DataError(f"{self} {problem} in {self._column.places(rows)}. {advice}")


@attrs.frozen(eq=False)
class Reading:
    """An outcome's answer, with its columns as messages and the record need them.

    Attributes
    ----------
    main
        The first column, as numbers with their labels if it was read so.
    numeric, labelled
        The other columns that were read as numbers, and all that were read as labels.
    further
        Each of `response.columns`, with the user's column that it comes from.
    modelled
        Whether the outcome has a model of its own.
    """

    response: Response
    main: Column
    numeric: list[Column]
    labelled: list[Column]
    further: list[tuple[Column, Floats]]
    modelled: bool


def is_request(outcome: object, data: Any = None) -> bool:
    """Whether `outcome=` names a kind of outcome, as "rate(events='y')" does, and no column."""
    if not isinstance(outcome, str):
        return isinstance(outcome, Component) or hasattr(type(outcome), "read")
    try:
        request = parse(outcome)
    except OptionError:
        return False
    if request.args or not outcome.rstrip().endswith(")"):
        return False
    columns = data if isinstance(data, Mapping) else getattr(data, "columns", ())
    known = any((x.kind, x.name) == ("outcome", request.name) for x in REGISTRY.entries())
    # With no table at hand, a column may be called "log(base=2)". So the name must be known.
    return outcome not in columns and (known or len(columns) > 0)


def as_outcome(outcome: object, person_time: object = None, data: Any = None) -> Component[Any]:
    """The component that `outcome=` and `person_time=` stand for."""
    if is_request(outcome, data):
        found = REGISTRY.resolve("outcome", outcome)
        if person_time is not None:
            raise OptionError(f"The {found} does not use {option('person_time')}. Drop that.")
        return found
    if person_time is None:
        return REGISTRY.resolve("outcome", "causaldose:plain", column=outcome)
    return REGISTRY.resolve("outcome", "causaldose:rate", events=outcome, person_time=person_time)


def has_own_model(outcome: Component[Any]) -> bool:
    """Whether a fit must run the outcome's model, and not the plain one."""
    plain = REGISTRY.resolve("outcome", "causaldose:plain").value
    return hasattr(outcome.value, "model") and type(outcome.value) is not type(plain)


def roles_of(outcome: Component[Any]) -> dict[str, Any]:
    """The columns that an outcome names."""
    roles = outcome.call(getattr, outcome.value, "columns", None)
    if not (isinstance(roles, Mapping) and roles and all(isinstance(x, str) for x in roles)):
        raise outcome.broke("must have `columns`, a dict from each role to a column's name.")
    return dict(roles)


def read_outcome(outcome: Component[Any], columns: Mapping[str, Column], kept: Mask) -> Reading:
    """Call `read`, and check what it returns."""
    first = next(iter(columns))
    parsed: dict[str, Column] = {}
    labelled: list[Column] = []
    given = {k: OutcomeColumn(x, k, k == first, kept, parsed, labelled) for k, x in columns.items()}
    found = outcome.call(outcome.value.read, given)
    if not isinstance(found, Response) or found.family not in get_args(Family):
        raise outcome.broke(f"must return Response(values=...), of a family in {get_args(Family)}.")

    def array(values: Any, what: str, kind: type = float) -> Any:
        if np.shape(values) != kept.shape or np.asarray(values).dtype.kind not in "biuf":
            raise outcome.broke(f"must return {what} as one number for each of {len(kept):,} rows.")
        return np.asarray(values, dtype=kind)

    found = attrs.evolve(
        found,
        values=array(found.values, "values"),
        weights=None if found.weights is None else array(found.weights, "weights"),
        columns={name: array(x, f"the column {name!r}") for name, x in found.columns.items()},
        left_out={why: array(x, "the rows left out", bool) for why, x in found.left_out.items()},
    )
    if found.censored and not {"time", "event"} <= found.columns.keys():
        raise outcome.broke("is censored, so it must return the columns 'time' and 'event'.")
    if found.bounds is not None:
        low, high = map(float, found.bounds)
        if not low < high:
            raise outcome.broke(f"returned the bounds {found.bounds}. Give the lower one first.")
        found = attrs.evolve(found, bounds=(low, high))
    main = parsed.get(first, columns[first])
    if found.measure is None and not (
        first in parsed and np.array_equal(main.values, found.values, equal_nan=True)
    ):
        raise outcome.broke("must say what the mean of its values is: Response(measure=...).")
    further = [(columns.get(name, main), values) for name, values in found.columns.items()]
    numeric = [parsed[role] for role in columns if role in parsed and role != first]
    return Reading(found, main, numeric, labelled, further, has_own_model(outcome))

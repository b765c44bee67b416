"""The rules that move exposures, and the amounts that users give them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from causaldose.plugin import Floats, Ints, OptionError, Sample, mid_ranks, options

_MOST_SHIFTS = 25  # on a curve. Each keeps a copy of the table while the weights are found.
_ROUNDING = 1e-9  # of a rank


def _along_ranks(values: Floats, amount: float, weights: Floats) -> Floats:
    """Each value's quantile raised by `amount`. One that would pass 0 or 1 stays as it is.

    Holding those at the edge would put a large share of the sample at its one most extreme value.
    """
    ranks, order = mid_ranks(values, weights) + amount, np.argsort(values, kind="stable")
    reached = np.cumsum(weights[order]) / weights.sum()
    places = np.searchsorted(reached, ranks - _ROUNDING).clip(max=len(values) - 1)
    return np.where((ranks > _ROUNDING) & (ranks < 1 - _ROUNDING), values[order[places]], values)


class Rule(NamedTuple):
    """How one exposure is moved, given its values, the amount and the rows' weights."""

    move: Callable[[Floats, float, Floats], Floats]
    phrase: str
    axis: str
    neutral: float  # the amount that moves no one
    limits: tuple[float, float]  # between which an amount must lie


RULES = {
    "add": Rule(
        lambda values, amount, _: values + amount,
        "changed by {}",
        "Added to each exposure",
        0,
        (-np.inf, np.inf),
    ),
    "multiply": Rule(
        lambda values, amount, _: values * amount,
        "multiplied by {}",
        "Factor on each exposure",
        1,
        (-np.inf, np.inf),
    ),
    "quantile": Rule(
        _along_ranks, "moved by {} in quantile", "Added to each exposure's quantile", 0, (-1, 1)
    ),
}


def plain(value: Any) -> Any:
    """Amounts as Python's own numbers, lists and dicts, which labels and files can hold."""
    if hasattr(value, "to_dict"):  # a pandas Series, whose order may not be the exposures'
        value = value.to_dict()
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {name: plain(x) for name, x in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [plain(x) for x in value]
    return value


def amounts_of(name: str, given: Any, exposures: Sequence[str], *, curve: bool) -> Floats:
    """The rule's amount for each of K shifts and J exposures, shape (K, J)."""
    if curve and not (isinstance(given, list) and 2 <= len(given) <= _MOST_SHIFTS):
        raise OptionError(f"With curve=True, {name} takes a list of 2 to {_MOST_SHIFTS} shifts.")
    return np.array([_one_shift(name, x, exposures) for x in (given if curve else [given])])


def _one_shift(name: str, given: Any, exposures: Sequence[str]) -> list[float]:
    count = len(exposures)
    if isinstance(given, dict):
        if set(given) != set(exposures):
            raise OptionError(
                f"{name} gives amounts for {list(given)}, but the exposures are {list(exposures)}. "
                f"Give one for each, with {RULES[name].neutral} for any that should not move."
            )
        given = [given[exposure] for exposure in exposures]
    amounts = given if isinstance(given, list) else [given] * count
    if any(isinstance(x, list | dict) for x in amounts):
        raise OptionError(f"{name} is a list of shifts. To get their curve, add curve=True.")
    if len(amounts) != count:
        raise OptionError(
            f"{name} needs one amount for all {count} exposures or one for each, and has "
            f"{len(amounts)}. For a curve along a list of shifts, add curve=True."
        )
    return [options.check_number(name, x, *RULES[name].limits, open_=True) for x in amounts]


@attrs.frozen(eq=False)
class Moves:
    """K shifts of a sample's J exposures.

    Attributes
    ----------
    table
        The dose and then the covariates, shape (n, q).
    places
        The exposures' columns in it.
    wanted, moved
        The exposures after each shift, before and after they are held within their observed
        ranges, shape (K, n, J).
    """

    table: Floats
    places: Ints
    wanted: Floats
    moved: Floats

    @classmethod
    def of(cls, rule: Rule, amounts: Floats, sample: Sample, places: Sequence[int]) -> "Moves":
        """Apply the rule with each row of amounts."""
        table = np.column_stack([sample.dose, sample.covariates])
        own = table[:, places]
        wanted = np.empty((len(amounts), *own.shape))
        for (k, j), amount in np.ndenumerate(amounts):
            wanted[k, :, j] = rule.move(own[:, j], float(amount), sample.weights)
        return cls(table, np.array(places), wanted, wanted.clip(own.min(axis=0), own.max(axis=0)))

    @property
    def own(self) -> Floats:
        """The exposures as they were observed, shape (n, J)."""
        return self.table[:, self.places]

    def changes(self, q: Callable[[Floats, Floats], Floats]) -> Floats:
        """Each row's change in q under each shift. If there is one, each exposure's own follows."""

        def at(places: Ints, values: Floats) -> Floats:
            table = self.table.copy()
            table[:, places] = values
            return q(table[:, 0], table[:, 1:])

        found = [at(self.places, moved) for moved in self.moved]
        if len(self.moved) == 1:
            found += [at(j, x) for j, x in zip(self.places, self.moved[0].T, strict=True)]
        return np.column_stack(found) - q(self.table[:, 0], self.table[:, 1:])[:, None]

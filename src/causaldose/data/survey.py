"""The clusters, strata and domain of a design: how they nest, and whether there are enough."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from causaldose.core.dependence import stratified_freedom
from causaldose.data.cells import Levels, by_first_appearance, to_levels
from causaldose.data.factors import Factor, crosses
from causaldose.data.roles import Selection
from causaldose.errors import DataError, OptionError
from causaldose.numerics.arrays import Floats, Ints
from causaldose.tables.column import Column, Mask
from causaldose.tables.text import fold, listing, option

_MIN_CLUSTERS = 5
_FEW_CLUSTERS = 40
# National surveys draw two units in each of about 15 strata, and t intervals hold there.
_FEW_DEGREES = 12
_FEW_IN_STRATA = 2 * _FEW_DEGREES
_MARKS = {"true": 1.0, "yes": 1.0, "1": 1.0, "false": 0.0, "no": 0.0, "0": 0.0}


@attrs.frozen(eq=False)
class Sampling:
    """The design's columns, for every row given.

    Attributes
    ----------
    ways
        The clusters: none, one or two columns.
    drawn
        The rows that were sampled, whether or not they are analyzed.
    as_given
        With strata, the clusters as they were before those analyzed were renumbered.
    """

    ways: tuple[Factor, ...]
    strata: Factor | None
    drawn: Mask
    as_given: Levels | None = None

    @classmethod
    def of(cls, given: Selection, drawn: Mask) -> "Sampling":
        """Read the columns as labels."""
        ways = tuple(Factor(x, to_levels(x)) for x in (given.cluster, given.second_cluster) if x)
        strata = None if given.strata is None else Factor(given.strata, to_levels(given.strata))
        return cls(ways, strata, drawn)

    @property
    def columns(self) -> list[Factor]:
        """The clusters and the strata."""
        return [*self.ways, *filter(None, [self.strata])]

    @property
    def groups(self) -> Levels | None:
        """The clusters that folds keep whole."""
        return self.ways[0].levels if self.ways else None

    def settled(self, rows: Mask, adjusted_for: set[str]) -> "Sampling":
        """With the clusters as they are among `rows`, those analyzed.

        Of two that are nested, the larger says all. Of two that cross, that with more goes first.
        """
        ways = sorted(self.ways, key=lambda x: (-x.n_levels(rows), x.column.name))
        codes = [x.levels.codes[rows] for x in ways]
        if len(ways) == 2 and not crosses(codes[0], codes[1]):
            ways = ways[1:]
        if self.strata is None or not ways:
            return attrs.evolve(self, ways=tuple(ways))
        if len(ways) == 2:
            raise OptionError(
                f"Clusters that cross cannot both lie within strata. Leave out {option('strata')}, "
                "which errs toward a larger variance, or give one cluster."
            )
        # Surveys often number their clusters from 1 again in each stratum. A label that is also
        # adjusted for must instead mean one cluster wherever it appears.
        (way,) = ways
        reused = way.column.name not in adjusted_for
        levels = _nested(way, self.strata.levels, rows, self.drawn, reused)
        return attrs.evolve(self, ways=(attrs.evolve(way, levels=levels),), as_given=way.levels)

    def arrays(self, rows: Ints, count: int) -> dict[str, Any]:
        """The fields of a `Sample` that has `count` copies of these rows."""
        codes = [by_first_appearance(x.levels.codes[rows]) for x in self.ways]
        if not codes and count > 1:  # a row's copies are one unit
            codes = [np.arange(len(rows))]
        found = dict(zip(("clusters", "second_clusters"), codes, strict=False))
        if self.strata is not None:
            present, sizes = self._counts(self.strata.levels, rows)
            stratum = self.strata.levels.codes[rows]
            found["strata"] = by_first_appearance(stratum)
            if (sizes > present)[stratum].any():
                found["stratum_sizes"] = sizes[stratum]
        return {name: np.tile(values, count) for name, values in found.items()}

    def described(self, rows: Ints) -> dict[str, Any]:
        """The fields of its `DataRecord`."""
        found: dict[str, Any] = {"cluster": None, "n_clusters": None, "second_cluster": None}
        for role, way in zip(("cluster", "second_cluster"), self.ways, strict=False):
            found |= {role: way.column.name, f"n_{role}s": way.n_levels(rows)}
        if self.strata is not None:
            found["n_strata"] = self.strata.n_levels(rows)
        return found

    def review(self, rows: Ints, account: str) -> Iterator[str]:
        """Refuse a design with too little for a variance, and warn of one with little."""
        enough = _FEW_CLUSTERS if self.strata is None else _FEW_IN_STRATA
        for way in self.ways:
            yield from _review_clusters(way.column, way.levels.take(rows), enough, account)
        if self.strata is not None:
            present, sizes = self._counts(self.strata.levels, rows)
            yield from _review_strata(self.strata, present, sizes, account)

    def _counts(self, strata: Levels, rows: Ints) -> tuple[Ints, Ints]:
        """Each stratum's units among `rows`, and in the whole design."""
        present, whole = (_units(strata, self.as_given, x)[0] for x in (rows, self.drawn))
        size = len(strata.labels)
        return np.bincount(present, minlength=size), np.bincount(whole, minlength=size)


def read_subset(column: Column) -> Floats:
    """1 for the rows of the domain, 0 for the others, and NaN where it is not known."""
    levels = to_levels(column)
    words = [fold(label) for label in levels.labels]
    if others := [x for x, word in zip(levels.labels, words, strict=True) if word not in _MARKS]:
        raise DataError(
            f"The subset {column} must be true or false, or 1 or 0, in each row, but has "
            f"{listing(others, 3)}. Give a column that is true for the rows to analyze."
        )
    return levels.lookup([_MARKS[word] for word in words])


def _units(strata: Levels, clusters: Levels | None, rows: Ints | Mask) -> tuple[Ints, Ints]:
    """The stratum and the label of each unit that these rows have: a cluster, or else a row."""
    homes = strata.codes[rows]
    labels = np.arange(len(homes)) if clusters is None else clusters.codes[rows]
    known, size = (homes >= 0) & (labels >= 0), labels.max(initial=0) + 1
    return np.divmod(np.unique((homes * size + labels)[known]), size)


def _nested(way: Factor, strata: Levels, rows: Mask, drawn: Mask, reused: bool) -> Levels:
    """Clusters that each lie in one stratum. If `reused`, each stratum may number its own."""
    groups = way.levels
    homes, labels = _units(strata, groups, rows)
    if len(labels) == len(np.unique(labels)):
        return groups
    designs = (homes, labels), _units(strata, groups, drawn)
    if not reused or all(np.bincount(x).max() < len(np.unique(y)) for x, y in designs):
        raise DataError(
            f"The clusters {way.column} are not nested in the strata: "
            f"{listing([groups.labels[np.bincount(labels).argmax()]])} is in several. Give "
            f"each stratum's clusters labels of their own, or leave out {option('strata')}."
        )
    codes, keys = np.full(len(rows), -1), strata.codes * len(groups.labels) + groups.codes
    codes[rows] = np.unique(keys[rows], return_inverse=True)[1]
    pairs = zip(homes, labels, strict=True)
    names = tuple(f"{strata.labels[x]}, {groups.labels[y]}" for x, y in pairs)
    return Levels(codes, names, groups.merged)


def _review_clusters(column: Column, groups: Levels, enough: int, account: str) -> Iterator[str]:
    """Refuse very few clusters, and warn of few."""
    count = len(groups.labels)
    if count < _MIN_CLUSTERS:
        raise DataError(
            f"Too few clusters: {column} has {count}{account}, and at least {_MIN_CLUSTERS} are "
            "needed. To adjust for a few groups, use it as a categorical covariate instead."
        )
    if count < enough:
        yield (
            f"{column} has only {count} clusters. With fewer than {enough}, p-values can "
            "be too small and bands too narrow, so read borderline results with caution."
        )
    if groups.merged:
        yield (
            f"Labels of {column} that differ only in letter case, such as "
            f"{listing(groups.merged)}, count as one cluster. Recode them if they are not."
        )


def _review_strata(strata: Factor, present: Ints, sizes: Ints, account: str) -> Iterator[str]:
    """Warn of strata with one unit, and refuse or warn of a variance from few comparisons."""
    column, freedom = strata.column, stratified_freedom(present, sizes)
    lonely = [strata.levels.labels[k] for k in np.flatnonzero((present == 1) & (sizes == 1))]
    sizes = present[present > 0]
    found = f"{sizes.sum():,} sampling units in {len(sizes):,} strata of {column}"
    if freedom < _MIN_CLUSTERS - 1:
        raise DataError(
            f"The {found}{account} leave {freedom} degrees of freedom for the variance. Merge "
            f"strata, or leave out {option('strata')}."
        )
    if freedom < _FEW_DEGREES and sizes.sum() >= _FEW_IN_STRATA:
        yield (
            f"The {found} leave only {freedom} degrees of freedom, so read borderline results "
            "with caution."
        )
    if lonely:
        yield (
            f"{column} has only one sampling unit in {listing(lonely)}. Such a unit is compared "
            "with the whole sample's mean, which overstates the variance. Merge like strata to "
            "avoid that."
        )

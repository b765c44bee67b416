"""Checks of cross-fitting schemes."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from causaldose.engine.crossfit import is_index
from causaldose.plugin import Component, Ints, Sample, Split
from causaldose.testing import common, samples
from causaldose.testing.common import require


def honors_the_seed(scheme: Component[Any]) -> None:
    """The same sample and seed give the same splits."""
    sample = samples.surveyed()
    common.require_repeatable(lambda rng: [i for s in _parts(scheme, sample, rng) for i in s])


def leaves_its_input_alone(scheme: Component[Any]) -> None:
    """Splitting does not change the sample."""
    sample = samples.surveyed()
    with common.unchanged(*common.arrays_of(sample)):
        _splits(scheme, sample, np.random.default_rng(0))


def predicts_every_row_once(scheme: Component[Any]) -> None:
    """The prediction sets hold each row exactly once."""
    for situation, sample, splits in _cases(scheme, _independent() | _clustered()):
        counts = np.bincount(np.concatenate([rows for _, rows in splits]), minlength=len(sample))
        require(
            (counts == 1).all(),
            f"Given {situation}, it predicts {np.sum(counts == 0)} row(s) never and "
            f"{np.sum(counts > 1)} more than once.",
            "Give each row one fold, the remainder too. To repeat splits, use fit(repeats=...).",
        )


def never_trains_on_predicted_rows(scheme: Component[Any]) -> None:
    """No split trains either learner on a row that it predicts."""
    for situation, _, splits in _cases(scheme, _independent()):
        shared = sum(np.isin(predict, train).sum() for train, predict in splits)
        require(
            not shared,
            f"Given {situation}, it predicts {shared} row(s) that it trains on.",
            "Leave each split's predicted rows out of its training rows.",
        )


def never_trains_on_predicted_clusters(scheme: Component[Any]) -> None:
    """No split trains on a cluster of which it predicts a row."""
    for situation, sample, splits in _cases(scheme, _clustered()):
        units = sample.units
        shared = sum(np.isin(units[predict], units[train]).sum() for train, predict in splits)
        require(
            not shared,
            f"Given {situation}, it predicts {shared} row(s) of clusters that it trains on.",
            "Give each unit a fold, and each row its unit's: fold[sample.units].",
        )


def _independent() -> dict[str, Sample]:
    sample = samples.confounded(101)
    rare = attrs.evolve(sample, outcome=np.arange(101) < 3, family="binomial")
    return {"101 rows": sample, "a rare event": rare, **samples.awkward_doses()}


def _clustered() -> dict[str, Sample]:
    uneven = attrs.evolve(samples.confounded(60), clusters=np.maximum(np.arange(60) - 40, 0))
    return {"scattered clusters": samples.surveyed(), "one large cluster and 19 small": uneven}


def _cases(
    scheme: Component[Any], situations: dict[str, Sample]
) -> Iterator[tuple[str, Sample, list[Split]]]:
    for situation, sample in situations.items():
        for seed in range(3):
            with common.given(situation):
                splits = _splits(scheme, sample, np.random.default_rng(seed))
            yield situation, sample, splits


def _splits(scheme: Component[Any], sample: Sample, rng: np.random.Generator) -> list[Split]:
    """Pairs of all rows that train either learner, and the rows predicted."""
    return [(np.concatenate(s[:-1]), s[-1]) for s in _parts(scheme, sample, rng)]


def _parts(scheme: Component[Any], sample: Sample, rng: np.random.Generator) -> list[list[Ints]]:
    """Each split's two or three arrays of rows, if that is what the scheme returns."""

    def is_split(split: list[Ints]) -> bool:
        return len(split) in (2, 3) and all(is_index(x, len(sample)) for x in split)

    found = scheme.call(lambda: [[*map(np.asarray, s)] for s in scheme.value.split(sample, rng)])
    require(
        found and all(map(is_split, found)),
        "It does not return pairs or triples of nonempty arrays of row indexes.",
        "Return [(train, predict), ...] or [(outcome's train, exposure's train, predict), ...], "
        "and turn a mask into indexes with numpy.flatnonzero.",
    )
    return found


CHECKS = [*common.checks_in(__name__), common.runs_in_an_analysis, common.runs_under_every_design]

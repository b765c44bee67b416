"""Whether the data hold people like the shifted ones, judged for each number."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from causaldose.plugin import (
    Floats,
    OverlapWarning,
    Quantities,
    Sample,
    center,
    cross_moment,
    mean,
    mid_ranks,
    snapped,
    warn,
)
from causaldose_mixtures.rules import Moves

_MANY = 0.05  # of the rows; with more held at an edge, the answer is visibly a smaller shift's
_FEW_LEVELS = 12  # up to this many, an exposure's values are levels with nothing between them
# The weights' mean square, over the share of rows that move. If normal exposures are moved by D
# standard deviations given all else, balancing their lines takes D^2, and the true weights have
# exp(D^2) - 1. At 3 those leave a twentieth of the rows in effect.
_EXTREME = 3.0
# The same D^2 among the columns' normal scores, row by row. It finds an exposure that is a bent
# copy of another column. Rows in the tails add to it on sound data too, so it may be larger.
_FAR = 10.0
_MOST_LISTED = 6


def review_values(
    moves: Moves, names: Sequence[str], sample: Sample
) -> tuple[list[str], dict[str, Any]]:
    """Warn of shifted values that no one has. Return any note, and each exposure's shares."""
    own, weights = moves.own, sample.weights

    def shares(marked: np.ndarray) -> np.ndarray:
        """For each exposure, the greatest over the shifts."""
        return np.asarray(np.max([mean(x.astype(float), weights) for x in marked], axis=0))

    between = np.zeros(moves.moved.shape, dtype=bool)
    for j, levels in enumerate(map(np.unique, own.T)):
        if len(levels) <= _FEW_LEVELS:
            between[:, :, j] = ~np.isin(snapped(moves.moved[:, :, j], levels), levels)
    if unseen := _marked(names, shares(between) > _MANY):
        warn(
            f"The shift leads to values of {_listed(unseen)} that no one has, between a few "
            "levels, so the answer is interpolated. Give each exposure an amount that leads from "
            "one of its levels to another.",
            OverlapWarning,
        )
    excess, rounding = moves.wanted - moves.moved, 1e-9 * np.ptp(own, axis=0)
    held = shares(np.abs(excess) > rounding)
    details = {"share_moved": shares(moves.moved != own), "share_held_at_edge": held}
    # No one can have less than none, so holding a value at 0 is what the user meant.
    outside = (excess > rounding) | ((excess < -rounding) & (own.min(axis=0) != 0))
    if many := _marked(names, shares(outside) > _MANY):
        warn(
            f"The shift would take up to {shares(outside).max():.0%} of the sample outside the "
            f"observed range of {_listed(many)}, so their values are held at that edge. The "
            "estimates are for the values so held. For the whole of a shift, choose a smaller one.",
            OverlapWarning,
        )
    elif held.any():
        note = (
            "Values that would leave an exposure's observed range are held at its edge: up to "
            f"{100 * held.max():.2g}% of one exposure's."
        )
        return [note], details
    return [], details


def review_weights(
    found: Quantities, moves: Moves, names: Sequence[str], sample: Sample
) -> list[str]:
    """Warn of the numbers that need extreme weights, or that no weights balance, and name them."""
    assert found.weights is not None
    weights, changed = sample.weights, moves.moved != moves.own
    moving = changed.any(axis=2).T
    is_curve = len(changed) > 1
    if not is_curve:
        moving = np.hstack([moving, changed[0]])
    share = mean(moving.astype(float), weights)
    extreme = mean(found.weights**2, weights) > _EXTREME * share
    far = _squared_distances(moves, weights) > _FAR * share
    variance = np.diag(sample.dependence.covariance(center(found.influence, weights)))
    poor = extreme | far | (np.square(found.allowance) > variance)
    if is_curve and poor.any():
        _warn(f"the curve at {_listed(_marked(names, poor))}", "Choose smaller shifts.")
    elif poor[0]:
        alone = f", and of {_listed(_marked(names[1:], poor[1:]))} alone" if poor[1:].any() else ""
        _warn(f"the shift of all together{alone}", "Choose a smaller shift.")
    elif poor.any():
        _warn(
            f"the shift of {_listed(_marked(names, poor))} alone",
            "The other columns leave too little room for it. Rely on the joint effect, which is "
            "not affected, or choose a smaller shift.",
        )
    return _marked(names, poor)


def _squared_distances(moves: Moves, weights: Floats) -> Floats:
    """For each number, the rows' mean squared Mahalanobis step, in every column's normal scores."""
    from scipy.special import ndtri

    scores = ndtri(np.column_stack([mid_ranks(column, weights) for column in moves.table.T]))
    steps = np.empty(moves.moved.shape)
    for j, place in enumerate(moves.places):
        levels, first = np.unique(moves.table[:, place], return_index=True)
        steps[:, :, j] = np.interp(moves.moved[:, :, j], levels, scores[first, place])
    steps -= scores[:, moves.places]
    centered = center(scores, weights)
    covariance = cross_moment(centered, centered, weights) + 1e-8 * np.eye(scores.shape[1])
    precision = np.linalg.inv(covariance)[np.ix_(moves.places, moves.places)]
    squares = np.vecdot(steps @ precision, steps).T
    if len(steps) == 1:
        squares = np.hstack([squares, steps[0] ** 2 * np.diag(precision)])
    return mean(squares, weights)


def _warn(what: str, advice: str) -> None:
    warn(
        f"Poor overlap for {what}: similar rows hardly ever have the shifted values, so the answer "
        f"rests on extrapolation. {advice}",
        OverlapWarning,
    )


def _marked(names: Sequence[str], marks: np.ndarray) -> list[str]:
    return [name for name, mark in zip(names, marks, strict=True) if mark]


def _listed(names: Sequence[str]) -> str:
    shown = [repr(name) for name in names[:_MOST_LISTED]]
    if len(names) > _MOST_LISTED:
        shown.append(f"{len(names) - _MOST_LISTED} more")
    *first, last = shown
    return f"{', '.join(first)} and {last}" if first else last

"""Running an adjustment, a test or a band, and holding each answer to its contract."""

from collections.abc import Mapping, Sequence

import numpy as np

from causaldose.core.component import Component
from causaldose.core.errors import CannotAdjust, DataError, warn
from causaldose.core.hypothesis import Null
from causaldose.core.inquiry import BandMethod, Decision, Envelope, Inquiry, TestMethod
from causaldose.core.interfaces import Adjustment
from causaldose.core.nuisances import Nuisances, reported
from causaldose.core.scoring import plain_details
from causaldose.core.seeds import stream
from causaldose.core.targets import Target
from causaldose.numerics.arrays import Floats

_LIMITS = ("lower", "pointwise_lower", "estimate", "pointwise_upper", "upper")  # in rising order


def run_adjustments(
    nuisances: Nuisances, steps: Sequence[Component[Adjustment]], seed: int
) -> tuple[Nuisances, dict[str, str]]:
    """Apply each in turn. Also return, by label, why any of them could not apply."""
    skipped = {}
    for place, step in enumerate(steps):
        try:
            found = step.call(step.value.adjust, nuisances, stream(seed, "adjustment", place))
        except CannotAdjust as reason:
            skipped[step.label] = str(reason)
        else:
            nuisances = _checked_nuisances(step, found, nuisances)
    if impossible := int(np.isinf(nuisances.ratio).sum()):
        raise DataError(
            f"The exposure model gives {impossible:,} row(s) a density of 0 at their own dose, "
            "so their ratio is infinite. Set max_ratio, or use another exposure learner."
        )
    return nuisances, skipped


def _checked_nuisances(step: Component[Adjustment], found: object, given: Nuisances) -> Nuisances:
    if not isinstance(found, Nuisances) or (found.sample, found.grid) != (given.sample, given.grid):
        raise step.broke(
            "must return Nuisances with the same sample and grid: attrs.evolve(nuisances, ...)."
        )
    if not np.array_equal(found.folds, given.folds) or found.known != given.known:
        raise step.broke("changed folds or known, which record how the fit was made.")
    if not isinstance(found.details, Mapping):
        raise step.broke("must keep details a dict: {**nuisances.details, ...}.")
    shape = given.outcome_grid.shape
    step.checked(found.outcome_grid, shape, "values of the regression")
    if found.curve_influence is not None:
        step.checked(found.curve_influence, shape, "values of curve_influence")
    for name in ("ratio", "ratio_grid"):
        before, after = getattr(given, name), getattr(found, name)
        if after is before:
            continue
        if np.shape(after) != np.shape(before):
            raise step.broke(f"changed the shape of {name} from {np.shape(before)}.")
        if not (after >= 0).all() or (np.isinf(after) & np.isfinite(before)).any():
            raise step.broke(f"made {name} negative, infinite or NaN.")
    if found.ratio[~given.sample.seen].any():
        raise step.broke("gave weight to rows without an outcome. Keep the ratio 0 there.")
    if not found.ratio.any() and given.ratio.any():
        raise step.broke("made every ratio 0.")
    plain_details(step, reported(found))
    _check_influence(step, found, given)
    return found


def _check_influence(step: Component[Adjustment], found: Nuisances, given: Nuisances) -> None:
    """`curve_influence` belongs to the regression and the ratio that it was computed with."""

    def kept(name: str) -> bool:
        return np.array_equal(getattr(found, name), getattr(given, name))

    if given.curve_influence is None or not kept("curve_influence"):
        return
    if not (kept("ratio") and kept("outcome_grid")):
        warn(
            f"The {step} changed the nuisances after an earlier step, such as 'second-order', had "
            "worked out their variance. The p-value and the band may then be wrong. Put it before "
            "that step."
        )


def run_test(method: Component[TestMethod], inquiry: Inquiry, null: Null) -> Decision:
    """Run a test and check its answer."""
    found = method.call(method.value.test, inquiry, null)
    if not isinstance(found, Decision) or not isinstance(found.member, str | None):
        raise method.broke("must return Decision(statistic=..., pvalue=...), with text as member.")
    pvalue = float(method.checked(found.pvalue, (), "values of the p-value"))
    if not 0 <= pvalue <= 1:
        raise method.broke(f"returned the p-value {pvalue:g}, which is not from 0 to 1.")
    return Decision(
        statistic=float(method.checked(found.statistic, (), "values of the statistic")),
        pvalue=pvalue,
        null_distribution=method.checked(found.null_distribution, (None,), "draws"),
        member=found.member,
        details=plain_details(method, found.details),
    )


def run_band(method: Component[BandMethod], inquiry: Inquiry, target: Target) -> Envelope:
    """Run a band, check its answer, and keep it to the values that the outcome's mean can take."""
    found = method.call(method.value.band, inquiry, target)
    if not isinstance(found, Envelope):
        raise method.broke("must return Envelope(estimate=..., lower=..., upper=...).")
    if (found.pointwise_lower is None) != (found.pointwise_upper is None):
        raise method.broke("must return both pointwise limits, or neither.")
    names = [name for name in _LIMITS if getattr(found, name) is not None]
    lines = np.array(
        [method.checked(getattr(found, x), target.doses.shape, f"values of {x}") for x in names]
    )
    if (np.diff(lines, axis=0) < -1e-9 * np.abs(lines).max()).any():
        raise method.broke(f"returned limits out of order. Keep {' <= '.join(names)}.")
    if target.name == "ratio" and lines.min() < 0:
        raise method.broke("returned a negative ratio.")
    low, high = _possible_means(inquiry.nuisances.sample.outcome)
    if target.name == "curve":
        lines = np.clip(lines, low, high)
    elif target.name in ("centered", "contrast"):
        lines = np.clip(lines, low - high, high - low)
    roughness = found.roughness
    if roughness is not None:
        roughness = float(method.checked(roughness, (), "values of the roughness"))
        if roughness < 0:
            raise method.broke("returned a negative roughness.")
    return Envelope(
        **dict(zip(names, lines, strict=True)),
        roughness=roughness,
        details=plain_details(method, found.details),
    )


def _possible_means(outcome: Floats) -> tuple[float, float]:
    low, high = float(outcome.min()), float(outcome.max())
    if ((outcome == low) | (outcome == high)).all():
        return low, high
    return 0.0 if low >= 0 else -np.inf, np.inf

"""Checks of bands. They find gross faults; a study measures coverage and width."""

from typing import Any, get_args

import attrs
import numpy as np
from numpy.typing import ArrayLike

from causaldose.api.fit import Fit
from causaldose.core.inquiry import TargetName, checked_target
from causaldose.core.targets import OF_RISKS, compared
from causaldose.plugin import Component, Envelope, Floats, Inquiry, Sample, mean
from causaldose.questions.band.result import Band, run_band
from causaldose.questions.choices import options_used, targets_of
from causaldose.testing import common, methods, samples
from causaldose.testing.common import require
from causaldose.testing.methods import curved

_DOSES = np.linspace(-0.8, 0.8, 5)
_SOUND_MISSES, _FAULTY_MISSES = 0.2, 0.5


def estimates_each_target(band: Component[Any]) -> None:
    """On a large sample its estimate is near the truth, for each target in `targets`."""
    for name in _targets(band):
        inquiry = _inquiry(name=name, n=2000)
        truth = _truth(name, inquiry.nuisances.sample)
        error = np.abs(_band(band, inquiry, name=name).estimate - truth).mean()
        require(
            error < np.ptp(truth) / 4,  # any other target is about twice as far, or more
            f"Its estimate of the target {name!r} is off by {error:.2g} on average.",
            "Heed target.name and target.reference, or take that name out of targets.",
        )


def covers_each_target(band: Component[Any]) -> None:
    """It mostly holds the truth at all doses at once, for each target in `targets`."""
    for name in _targets(band):
        _require_coverage(
            band, name, "Allow for the estimate's bias, and for its largest error over the doses."
        )


def widens_with_the_level(band: Component[Any]) -> None:
    """A band at level 0.99 is wider than one at 0.8."""
    low, high = (_width(_band(band, _inquiry(), level=level)) for level in (0.8, 0.99))
    require(
        high > 1.05 * low,
        f"Its mean width is {low:.3g} at level 0.8 and {high:.3g} at 0.99.",
        "Take the critical value at target.level.",
    )


def ignores_where_it_is_shown(band: Component[Any]) -> None:
    """Its limits at a dose do not depend on the other doses in `at`."""
    inquiry = attrs.evolve(_inquiry(), n_resamples=3999)
    many, one = (_band(band, attrs.evolve(inquiry), doses=at) for at in (_DOSES, _DOSES[1:2]))
    moved = _distance([many.lower[1], many.upper[1]], [one.lower[0], one.upper[0]])
    require(
        moved
        <= 0.04
        * min(many.upper[1] - many.lower[1], 2 * _width(many)),  # room for Monte Carlo error
        f"A limit moves by {moved:.3g} when its dose is asked for alone.",
        "Tune and calibrate on doses of its own from target.low to target.high.",
    )


def follows_the_order_of_the_doses(band: Component[Any]) -> None:
    """Its limits come in the order of `at`, which may be any and may repeat a dose."""
    order = [4, 0, 3, 1, 2, 0]
    inquiry = attrs.evolve(_inquiry(), n_resamples=3999)
    rising, mixed = (_band(band, attrs.evolve(inquiry), doses=x) for x in (_DOSES, _DOSES[order]))
    moved = _distance(np.array(_lines(rising))[:, order], _lines(mixed))
    require(
        moved <= 0.2 * _width(rising),  # a smaller move is for the check above to explain
        f"The estimate or a limit moves by {moved:.3g} when the doses come in another order.",
        "Return one value for each of target.doses, in their order.",
    )


def heeds_roughness_and_span(band: Component[Any]) -> None:
    """`uses` holds "roughness" exactly if that changes the band, and "span" only if it does."""
    changes: dict[str, dict[str, Any]] = {"roughness": {"roughness": 1e6}}
    if "span" in options_used(band):
        changes["span"] = {"low": -0.4, "high": 0.4}
    usual = _lines(_band(band, _inquiry(), doses=[-0.3, 0.3]))
    for name, change in changes.items():
        other = _lines(_band(band, _inquiry(), doses=[-0.3, 0.3], **change))
        methods.require_declared(band, name, not common.same(usual, other))


def heeds_weights(band: Component[Any]) -> None:
    """Rows of almost no weight have almost no say, unless it refuses weights."""
    with common.unless_refused():
        _require_coverage(band, _targets(band)[0], methods.USE_WEIGHTS, n=800, design="weighted")


def heeds_clusters(band: Component[Any]) -> None:
    """It widens when told that rows which are alike form clusters, unless it refuses clusters."""
    nuisances = _inquiry(n=1600, design="clustered").nuisances
    untold = attrs.evolve(nuisances, sample=attrs.evolve(nuisances.sample, clusters=None))
    with common.unless_refused():
        told = _width(_band(band, methods.inquire(nuisances)))
    factor = told / _width(_band(band, methods.inquire(untold)))
    require(
        factor > 1.1,
        f"Clusters of 40 similar rows make it {factor:.2f} times as wide.",
        methods.USE_CLUSTERS,
    )


def _targets(band: Component[Any]) -> list[TargetName]:
    return [name for name in get_args(TargetName) if name in targets_of(band)]


def _truth(name: TargetName, sample: Sample) -> Floats:
    if name in OF_RISKS:
        return compared(name, samples.risk(_DOSES), samples.risk(np.array(samples.REFERENCE)))
    curve, base = curved(_DOSES), curved(np.array(samples.REFERENCE))
    return {
        "curve": curve,
        "centered": curve - mean(curved(sample.dose), sample.weights),
        "contrast": curve - base,
        "ratio": curve / base,
        "slope": curved(_DOSES + 0.5) - curved(_DOSES - 0.5),  # exact for a quadratic
    }[name]


def _inquiry(seed: int = 0, name: TargetName = "curve", **data: Any) -> Inquiry:
    if name in OF_RISKS:
        return methods.inquire(samples.draw_events(seed, data.get("n", 300)), seed)
    return methods.inquire(samples.draw_nuisances(curved, seed, **data), seed)


def _band(
    band: Component[Any], inquiry: Inquiry, name: TargetName | None = None, **changes: Any
) -> Envelope:
    name = name or _targets(band)[0]
    target = checked_target(
        name, _DOSES, samples.reference_for(name), inquiry.nuisances.sample.dose
    )
    return run_band(band, inquiry, attrs.evolve(target, **changes))


def _lines(found: Envelope) -> list[Floats]:
    return [found.estimate, found.lower, found.upper]


def _width(found: Envelope) -> float:
    """The mean width where that is finite."""
    widths = found.upper - found.lower
    require(
        bool(np.isfinite(widths).any()),
        "It is infinite at every dose.",
        "Give finite limits where the doses are common.",
    )
    return float(widths[np.isfinite(widths)].mean())


def _distance(first: ArrayLike, second: ArrayLike) -> float:
    """The largest difference, which is 0 between limits that are both infinite."""
    differs = np.not_equal(first, second)
    return float(np.abs(np.array(first)[differs] - np.array(second)[differs]).max(initial=0))


def _require_coverage(band: Component[Any], name: TargetName, remedy: str, **data: Any) -> None:
    def misses(seed: int) -> bool:
        inquiry = _inquiry(seed, name, **data)
        found, truth = _band(band, inquiry, name), _truth(name, inquiry.nuisances.sample)
        return bool(((truth < found.lower) | (found.upper < truth)).any())

    event = f"its 95% band misses the target {name!r}"
    methods.require_rare(misses, _SOUND_MISSES, _FAULTY_MISSES, event, remedy)


def _answer(band: Component[Any], inquiry: Inquiry) -> list[Floats]:
    return _lines(_band(band, inquiry))


def _ask(band: Component[Any], fit: Fit) -> Band:
    name = _targets(band)[0]
    return fit.band(method=band, target=name, reference=samples.reference_for(name), at=[-1, 1])


CHECKS = [
    *methods.answer_checks(_answer),
    *common.checks_in(__name__),
    *methods.analysis_checks(_ask),
]

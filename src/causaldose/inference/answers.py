"""Running a test or a band, and holding each answer to its contract."""

import numpy as np

from causaldose.core.component import Component
from causaldose.core.hypothesis import Null
from causaldose.core.inquiry import BandMethod, Decision, Envelope, Inquiry, TestMethod
from causaldose.core.scoring import plain_details
from causaldose.core.targets import Target

_LIMITS = ("lower", "pointwise_lower", "estimate", "pointwise_upper", "upper")  # in rising order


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
    low, high = inquiry.nuisances.sample.bounds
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

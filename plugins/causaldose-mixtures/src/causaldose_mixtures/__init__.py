"""The effect of shifting several exposures at once, as an estimand for causaldose."""

from causaldose.plugin import hookimpl
from causaldose_mixtures.joint_shift import JointShift
from causaldose_mixtures.scenario import Mixture

__all__ = ["JointShift", "Mixture"]

CAUSALDOSE_INTERFACE = 1


@hookimpl
def causaldose_estimands() -> dict[str, type]:
    """Offer the estimand as "joint-shift"."""
    return {"joint-shift": JointShift}


@hookimpl
def causaldose_scenarios() -> dict[str, type]:
    """Offer the scenario as "mixture"."""
    return {"mixture": Mixture}

"""How a check says that it failed, or that it does not apply."""

# Standard errors allowed to a Monte Carlo estimate. A right one strays further once in a million.
MARGIN = 5.0


class Fault(Exception):
    """What is wrong with the component, and how to mend it."""


class NotApplicable(Exception):
    """Why the check has nothing to say about the component."""


def require(holds: object, fault: str, remedy: str) -> None:
    """Fail unless `holds`."""
    if not holds:
        raise Fault(f"{fault} {remedy}")


def only_if(applies: object, otherwise: str) -> None:
    """Skip the check unless it `applies`."""
    if not applies:
        raise NotApplicable(otherwise)

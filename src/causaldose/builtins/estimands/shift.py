"""The change in the mean outcome if everyone's dose were moved by a rule."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from causaldose.plugin import (
    Floats,
    OptionError,
    OverlapWarning,
    Quantities,
    Regressions,
    Sample,
    mean,
    options,
    warn,
)

_MOST_VALUES = 200  # more than a plot can show
_MANY_HELD = 0.05  # of the rows; from here the answer is visibly that of a smaller shift
_FEW_DOSES = 12  # up to this many, the doses are levels with nothing observed between them


class _Rule(NamedTuple):
    """How a named shift moves the doses, and the words for it."""

    move: Callable[[Floats, Floats], Floats]
    phrase: str  # with the value, or with "each value" for a curve
    axis: str


_RULES = {
    "add": _Rule(np.add, "everyone's {{dose}} were {}", "Added to {dose}"),
    "multiply": _Rule(np.multiply, "everyone's {{dose}} were multiplied by {}", "Factor on {dose}"),
    "at_most": _Rule(np.minimum, "no one's {{dose}} were above {}", "Greatest {dose} allowed"),
    "at_least": _Rule(np.maximum, "no one's {{dose}} were below {}", "Least {dose} allowed"),
}


def _number(value: object) -> float:
    """Whole numbers stay so, for the result's label."""
    number = options.check_number("A shift", value)
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def _numbers(value: Any) -> Any:
    """A rule's value, checked: None, a number, or a tuple of numbers."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if value is None:
        return None
    if isinstance(value, str) or not isinstance(value, Iterable):
        return _number(value)
    values = tuple(map(_number, value))
    if not 1 <= len(values) <= _MOST_VALUES:
        raise OptionError(f"A list of shifts takes 1 to {_MOST_VALUES}, not {len(values):,}.")
    return values


@attrs.frozen
class Shift:
    """The change in the mean outcome if each dose were moved. Give one rule.

    A dose that would leave the observed range is held at its edge.

    Parameters
    ----------
    function
        `f(dose, covariates)`: n doses and an n x q float array, giving the n new doses.
    add, multiply, at_most, at_least
        A number, or a list for a curve of shifts.

    Notes
    -----
    The estimand is the mean of Q(d(A, W), W) - Q(A, W). It needs only that each person could have
    had their new dose (Díaz and van der Laan 2012; Haneuse and Rotnitzky 2013).

    References
    ----------
    Díaz and van der Laan (2012). Population intervention causal effects based on stochastic
    interventions.

    Haneuse and Rotnitzky (2013). Estimation of the effect of interventions that modify the received
    treatment. Statistics in Medicine 32, 5260-5277.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=2 * a + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ... )
    >>> round(fit.shift(add=-0.5).estimate)
    -1
    """

    declares: ClassVar[frozenset[str]] = frozenset(
        {"in outcome units", "needs no curve", "is a linear map"}
    )

    function: Callable[[Floats, Floats], ArrayLike] | None = None
    add: Any = attrs.field(default=None, kw_only=True, converter=_numbers)
    multiply: Any = attrs.field(default=None, kw_only=True, converter=_numbers)
    at_most: Any = attrs.field(default=None, kw_only=True, converter=_numbers)
    at_least: Any = attrs.field(default=None, kw_only=True, converter=_numbers)

    methods_text = (
        "Shifts were modified treatment policies (Haneuse and Rotnitzky 2013), with shifted "
        "doses held within the observed range; they assume that each row could have had its new "
        "dose.",
        "Haneuse S, Rotnitzky A (2013). Estimation of the effect of interventions that modify "
        "the received treatment. Statistics in Medicine 32(30):5260-5277.",
    )

    def __attrs_post_init__(self) -> None:
        if self.function is not None and not callable(self.function):
            raise OptionError(
                "A shift's first argument is a function f(dose, covariates). Give a number by "
                "name, as in add=-5."
            )
        if sum(x is not None for x in attrs.astuple(self, recurse=False)) != 1:
            raise OptionError(
                "A shift takes exactly one of add, multiply, at_most, at_least or a function. To "
                "combine them, write a function f(dose, covariates)."
            )

    def estimate(self, regressions: Regressions) -> Quantities:
        """Move the doses, hold them within those observed, and debias the change."""
        sample = regressions.sample
        wanted, words = self._moved(sample)
        moved = wanted.clip(sample.dose.min(), sample.dose.max())
        held = _share(np.abs(moved - wanted) > 1e-9 * np.ptp(sample.dose), sample)
        changed = _share(moved != sample.dose[:, None], sample)
        notes = _review(sample, wanted, moved, held)
        if len(changed) == 1:
            notes.insert(0, f"That changes the dose of {_percent(changed[0])} of the sample.")
        details = {"share_held_at_edge": held, "share_moved": changed}
        if "at" not in words:  # one shift, and not a list
            details = {name: shares[0] for name, shares in details.items()}
        return regressions.debiased(
            lambda q: q(moved) - q(sample.dose)[:, None], notes=notes, details=details, **words
        )

    def _moved(self, sample: Sample) -> tuple[Floats, dict[str, Any]]:
        """The new doses, shape (n, K), and the fields of `Quantities` that describe them."""
        start = "the change in the {mean} if "
        if self.function is not None:
            words = {"description": start + "each {dose} were moved by the given function"}
            return _by_function(self.function, sample)[:, None], words
        name = next(name for name in _RULES if getattr(self, name) is not None)
        rule, values = _RULES[name], getattr(self, name)
        wanted = rule.move(sample.dose[:, None], np.atleast_1d(values))
        if not isinstance(values, tuple):
            amount = f"{values:g}"
            if name == "add":
                amount = f"{'lowered' if values < 0 else 'raised'} by {abs(values):g}"
            return wanted, {"description": start + rule.phrase.format(amount)}
        amount = "changed by each value" if name == "add" else "each value"
        return wanted, {
            "description": start + rule.phrase.format(amount),
            "names": [f"{name}={x:.10g}" for x in values],
            "at": values,
            "axis": rule.axis,
        }


def _by_function(function: Callable[[Floats, Floats], ArrayLike], sample: Sample) -> Floats:
    """The new doses that the user's function gives, checked."""
    advice = (
        "It must take the doses and the covariates' array, whose columns are "
        f"{list(sample.covariate_names[:20])}, and return one finite dose for each row."
    )
    try:
        found = function(sample.dose.copy(), sample.covariates.copy())
        moved = np.broadcast_to(np.asarray(found, dtype=float), sample.dose.shape)
    except Exception as error:
        raise OptionError(f"The shift's function failed: {error}. {advice}") from error
    if not np.isfinite(moved).all():
        raise OptionError(f"The shift's function returned NaN or infinity. {advice}")
    return moved


def _review(sample: Sample, wanted: Floats, moved: Floats, held: Floats) -> list[str]:
    """Warn of new doses that were never observed, and return a note on any that were held."""
    levels = np.unique(sample.dose)
    low, high, name = levels[0], levels[-1], repr(sample.dose_name)
    if len(levels) <= _FEW_DOSES:
        gap = np.min([np.abs(moved - level) for level in levels], axis=0)
        between = _share(gap > 1e-9 * (high - low), sample).max()
        if between > _MANY_HELD:
            warn(
                f"The shift moves {between:.0%} of the sample to values of {name} that no one has. "
                f"It has only {len(levels)}, so the answer assumes a straight line between them. "
                "Choose a shift that leads from one observed dose to another.",
                OverlapWarning,
            )
    if not held.any():
        return []
    most = "up to " if len(held) > 1 else ""
    note = (
        f"The shift would take {most}{_percent(held.max())} of the sample outside the observed "
        f"doses, {low:.6g} to {high:.6g}, so their dose is held at that edge."
    )
    # No one can have less than none, so holding a dose at 0 is what the user meant.
    outside = (wanted > moved) | ((wanted < moved) & (low != 0))
    if _share(outside, sample).max() > _MANY_HELD:
        warn(
            f"{note} The estimate is for the doses so held. For the whole of a shift, choose a "
            "smaller one.",
            OverlapWarning,
        )
        return []
    return [note]


def _share(marked: np.ndarray, sample: Sample) -> Floats:
    """The weighted share of the rows that are marked in each column."""
    return mean(marked.astype(float), sample.weights)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"

"""The change in the mean outcome if everyone's dose were moved by a rule."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from causaldose.builtins.estimands.rule import by_function
from causaldose.plugin import (
    Floats,
    OptionError,
    OverlapWarning,
    Quantities,
    Regressions,
    Sample,
    mean,
    options,
    snapped,
    warn,
)

_MOST_VALUES = 200  # more than a plot can show
_MANY_HELD = 0.05  # of the rows; from here the answer is visibly that of a smaller shift
_FEW_DOSES = 12  # up to this many, the doses are levels with nothing observed between them
_HEAP = 0.05  # of the rows, from which the weights give one dose terms of its own
_THIN = 0.2  # of a heap. Rows at its new dose must then each stand for five or more.
_LEAST_MOVE = 1e-12  # of a dose. A user may mean a far smaller shift than `snapped` would keep.


class _Rule(NamedTuple):
    """How a named shift moves the doses, and the words for it."""

    move: Callable[[Floats, Floats], Floats]
    phrase: str  # with the value, or with "each value" for a curve
    axis: str
    takes_dose: bool = False  # and not an amount


_RULES = {
    "add": _Rule(np.add, "everyone's {{dose}} were {}", "Added to {dose}"),
    "multiply": _Rule(np.multiply, "everyone's {{dose}} were multiplied by {}", "Factor on {dose}"),
    "at_most": _Rule(
        np.minimum, "no one's {{dose}} were above {}", "Greatest {dose} allowed", True
    ),
    "at_least": _Rule(np.maximum, "no one's {{dose}} were below {}", "Least {dose} allowed", True),
}


def _number(value: object) -> float:
    """Whole numbers stay so, for the result's label."""
    number = options.check_number("A shift", value)
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def _dose(value: object) -> float | str:
    """A number, or a label that only the data can check. Those of pandas.cut are intervals."""
    return str(value) if isinstance(value, str) or hasattr(value, "closed") else _number(value)


def _doses(value: Any) -> Any:
    return _numbers(value, _dose)


def _numbers(value: Any, check: Callable[[object], float | str] = _number) -> Any:
    """A rule's value, checked: None, one value, or a tuple of them."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if value is None:
        return None
    if isinstance(value, str) or not isinstance(value, Iterable):
        return check(value)
    values = tuple(map(check, value))
    if not 1 <= len(values) <= _MOST_VALUES:
        raise OptionError(f"A list of shifts takes 1 to {_MOST_VALUES}, not {len(values):,}.")
    return values


@attrs.frozen
class Shift:
    """The change in the mean outcome if each dose were moved. Give one rule.

    A dose that would leave the observed range is held at its edge. That warns if it affects over
    5% of the rows, unless the edge is a dose of 0. With at most 12 doses, so does a shift that
    takes over 5% of the rows between them.

    Parameters
    ----------
    function
        `f(dose, covariates)`: n doses and an n x q float array, giving the n new doses. It gets
        the rows analyzed, in the order of the user's table.
    add, multiply, at_most, at_least
        A number, or a list for a curve of shifts. An ordered dose is moved by its scores, and
        `at_most` or `at_least` may be one of its labels.

    Notes
    -----
    The estimand is the mean of Q(d(A, W), W) - Q(A, W). It needs only that each person could have
    had their new dose (Díaz and van der Laan 2012; Haneuse and Rotnitzky 2013).

    Like any mean of a linear map m of the regression Q, it has weights alpha(A, W) such that
    mean m(f) = mean alpha f for every function f. On a basis b, with a ridge L,

        alpha = b' (sum b b' + L)^-1 sum m(b)
        estimate = mean of m(Q) + alpha (Y - Q)

    This needs no density, and its bias is the product of the errors in Q and alpha (Chernozhukov,
    Newey and Singh 2022). The weights never see the outcome, so they are fitted on all rows, where
    they cancel any error of Q that the basis spans (Hirshberg and Wager 2021). With sampling
    weights, each row's alpha is moved to what it would be at the typical weight.

    The basis has piecewise-linear curves of the dose and of its standardized residual, their
    products with the expected dose, curves of the covariates, and the dose times each covariate. A
    dose that 5% of the rows share gets terms of its own. Q is the cross-fitted regression, before
    any adjustment. Its residuals are regressed on the same basis, as far as their marginal
    likelihood supports, so that a poor Q does not inflate the standard error.

    The interval allows for bias by treating the ridge as a prior on Q's error. What alpha leaves
    unbalanced then has a variance, which is added to the estimate's. The degrees of freedom are
    Satterthwaite's, so a few large weights widen the interval. The basis, this allowance and the
    interval are checked only by simulation.

    With fixed effects or `Fit.additive`, the map is applied to the spline that everyone shares. A
    spline smooths over a jump, which would bias a cap or floor near it. So each of about 64 cells
    of doses gets a posterior chance of holding a jump, from the score of a step there. The prior
    gives even odds to no jump, and a jump's height has the residuals' standard deviation. The
    search runs three times, each on what the last one left. The posterior mean of the bias is
    subtracted from the estimate, and its variance is added to the estimate's.

    References
    ----------
    Chernozhukov, Newey and Singh (2022). Automatic debiased machine learning of causal and
    structural effects. Econometrica 90, 967-1027.

    Díaz and van der Laan (2012). Population intervention causal effects based on stochastic
    interventions.

    Haneuse and Rotnitzky (2013). Estimation of the effect of interventions that modify the received
    treatment. Statistics in Medicine 32, 5260-5277.

    Hirshberg and Wager (2021). Augmented minimax linear estimation. The Annals of Statistics 49,
    3206-3227.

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
    at_most: Any = attrs.field(default=None, kw_only=True, converter=_doses)
    at_least: Any = attrs.field(default=None, kw_only=True, converter=_doses)

    methods_text = (
        "Shifts were modified treatment policies (Haneuse and Rotnitzky 2013), with shifted "
        "doses held within the observed range; they assume that each new dose was possible for "
        "whoever was given it.",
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
        wanted = _without_rounding(wanted, sample.dose)
        moved = wanted.clip(sample.dose.min(), sample.dose.max())
        held = _share(moved != wanted, sample)
        changed = _share(moved != sample.dose[:, None], sample)
        notes = _review(sample, wanted, moved, held)
        if self.add is not None:
            notes += _heaps(sample, moved)
        if labels := _labels(sample):
            scores = ", ".join(f"{x:g} for {label}" for x, label in labels.items())
            notes.append(f"The shift moves the scores of {{dose}}, which are {scores}.")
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
            return by_function(self.function, sample)[:, None], words
        name = next(name for name in _RULES if getattr(self, name) is not None)
        rule, values = _RULES[name], getattr(self, name)
        given = values if isinstance(values, tuple) else (values,)
        numbers = [_score(name, x, sample) for x in given]
        amounts = snapped(numbers, sample.dose) if rule.takes_dose else np.array(numbers)
        wanted = rule.move(sample.dose[:, None], amounts)
        labels = _labels(sample) if rule.takes_dose else {}
        shown = [labels.get(x, f"{x:.10g}") for x in numbers]
        if not isinstance(values, tuple):
            amount = shown[0]
            if name == "add":
                amount = f"{'lowered' if values < 0 else 'raised'} by {abs(values):.10g}"
            return wanted, {"description": start + rule.phrase.format(amount)}
        amount = "changed by each value" if name == "add" else "each value"
        return wanted, {
            "description": start + rule.phrase.format(amount),
            "names": [f"{name}={x}" for x in shown],
            "at": numbers,
            "axis": rule.axis,
        }


def _without_rounding(wanted: Floats, dose: Floats) -> Floats:
    """The new doses, which rounding alone must not move, or take off a level or past an end."""
    levels, own = np.unique(dose), dose[:, None]
    wanted = np.where(np.isclose(wanted, own, rtol=_LEAST_MOVE, atol=0), own, wanted)
    return snapped(wanted, levels if len(levels) <= _FEW_DOSES else levels[[0, -1]])


def _labels(sample: Sample) -> dict[float, str]:
    """The doses' labels, quoted, unless all of them only spell their numbers."""
    if all(x.label == f"{x.value:g}" for x in sample.dose_levels):
        return {}
    return {x.value: repr(x.label) for x in sample.dose_levels}


def _score(name: str, value: float | str, sample: Sample) -> float:
    """The number that a rule's value stands for."""
    if not isinstance(value, str):
        return value
    found = [x.value for x in sample.dose_levels if x.label.casefold() == value.strip().casefold()]
    if len(found) != 1:
        labels = ", ".join(repr(x.label) for x in sample.dose_levels[:_FEW_DOSES]) or "none"
        raise OptionError(
            f"A shift's {name} must be a number or the label of one dose, not {value!r}. The "
            f"labels of {sample.dose_name!r} are: {labels}."
        )
    return found[0]


def _review(sample: Sample, wanted: Floats, moved: Floats, held: Floats) -> list[str]:
    """Warn of new doses that were never observed, and return a note on any that were held."""
    levels = np.unique(sample.dose)
    low, name, labels = levels[0], repr(sample.dose_name), _labels(sample)
    if len(levels) <= _FEW_DOSES:
        between = _share(~np.isin(moved, levels), sample).max()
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
    span = " to ".join(labels.get(end, f"{end:.6g}") for end in levels[[0, -1]])
    note = (
        f"The shift would take {most}{_percent(held.max())} of the sample outside the observed "
        f"doses, {span}, so their dose is held at that edge."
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


def _heaps(sample: Sample, moved: Floats) -> list[str]:
    """A note if heaps of equal doses move to doses that few had, which widens the interval."""
    levels, own = np.unique(sample.dose, return_inverse=True)
    shares = np.bincount(own, sample.weights) / sample.weights.sum()
    new = snapped(moved, levels)
    there = np.where(np.isin(new, levels), np.interp(new, levels, shares), 0)
    stranded = (shares[own, None] >= _HEAP) & (there < _THIN * shares[own, None])
    if len(levels) <= _FEW_DOSES or not stranded.any():
        return []
    heap = sample.dose[np.argmax(shares[own] * stranded.any(axis=1))]
    return [
        f"The doses are heaped, as at {heap:.6g}, and the shift moves a heap to a dose that few "
        "had, which widens the interval. If the curve is straight, the average slope times the "
        "shift estimates the same effect more precisely."
    ]


def _share(marked: np.ndarray, sample: Sample) -> Floats:
    """The weighted share of the rows that are marked in each column."""
    return mean(marked.astype(float), sample.weights)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"

"""The change in the mean outcome if several exposures were moved together, and each alone."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from causaldose.plugin import (
    Floats,
    OptionError,
    Quantities,
    Regressions,
    Sample,
    center,
)
from causaldose_mixtures.basis import Basis
from causaldose_mixtures.overlap import review_values, review_weights
from causaldose_mixtures.rules import RULES, Moves, Rule, amounts_of, plain

_MOST_EXPOSURES = 50  # their products make over a thousand functions to balance
_MOST_QUOTED = 4  # amounts, in a sentence
_ASSUMPTIONS = {
    "No unmeasured confounding": (
        "The covariates hold every common cause of the outcome and any of the exposures."
    ),
    "Overlap": (
        "Each shifted combination of exposures occurs among people with the same covariates. That "
        "can hold for the joint shift and fail for one exposure's own."
    ),
    "Consistency": (
        "An outcome depends only on that person's exposures, and not on how they came about."
    ),
    "No exposure causes another": (
        "An exposure's own effect holds the others fixed, so it leaves out any effect through them."
    ),
}


def _names(exposures: object) -> list[str]:
    names = plain(exposures)
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise OptionError(f"exposures must be a list of the columns' names, not {exposures!r}.")
    if len(names) < 2:
        raise OptionError("A joint shift needs two or more exposures. For one, use fit.shift.")
    if len(names) > _MOST_EXPOSURES:
        raise OptionError(
            f"A joint shift takes up to {_MOST_EXPOSURES} exposures, not {len(names):,}. Add up "
            "those of one kind, or make covariates of those that need not move."
        )
    return names


@attrs.frozen
class JointShift:
    """The change in the mean outcome if several exposures were moved. Give one rule.

    The first number is the effect of moving them all. The effect of moving each alone follows, in
    order. A value that would leave its exposure's observed range is held at the edge.

    Parameters
    ----------
    exposures
        The names of two or more columns.
    add, multiply
        One amount for all the exposures, or one for each, as a list or a dict by name.
    quantile
        Likewise, what is added to each value's quantile in the sample: 0.25 is one quartile more.
        A value whose quantile would pass 0 or 1 stays as it is.
    curve
        Whether the rule holds a list of such shifts. The numbers are then their joint effects.

    Notes
    -----
    The estimand is the mean of Q(d(A), W) - Q(A, W), for a vector A. `details["interaction"]` tests
    whether the joint effect is the sum of the exposures' own.

    References
    ----------
    Haneuse and Rotnitzky (2013). Estimation of the effect of interventions that modify the received
    treatment. Statistics in Medicine 32, 5260-5277.

    Examples
    --------
    >>> import causaldose as cd
    >>> w, a, b, noise = np.random.default_rng(0).normal(size=(4, 1000))
    >>> table = {"y": 4 * a - 2 * b + w + noise, "a": a, "b": b, "w": w}
    >>> shift = JointShift(["a", "b"], add=0.5)
    >>> cd.estimate(table, shift, outcome="y", covariates=["w"], rng=0).estimate.round()
    array([ 1.,  2., -1.])
    """

    declares: ClassVar[frozenset[str]] = frozenset(
        {"in outcome units", "needs no curve", "is a linear map"}
    )
    refuses: ClassVar[frozenset[str]] = frozenset({"fixed effects"})

    exposures: list[str] = attrs.field(converter=_names)
    add: Any = attrs.field(default=None, kw_only=True, converter=plain)
    multiply: Any = attrs.field(default=None, kw_only=True, converter=plain)
    quantile: Any = attrs.field(default=None, kw_only=True, converter=plain)
    curve: bool = attrs.field(default=False, kw_only=True)

    methods_text = (
        "Shifts of several exposures were modified treatment policies (Haneuse and Rotnitzky "
        "2013), with each shifted value held within its exposure's observed range.",
        "Haneuse S, Rotnitzky A (2013). Estimation of the effect of interventions that modify "
        "the received treatment. Statistics in Medicine 32(30):5260-5277.",
    )

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.curve, bool):
            raise OptionError("curve is True or False. Give the list of shifts to the rule itself.")
        _rule_of(self)

    @property
    def columns(self) -> dict[str, list[str]]:
        """The exposures."""
        return {"exposures": list(self.exposures)}

    def estimate(self, regressions: Regressions) -> Quantities:
        """Move the exposures, debias the changes, and judge the overlap of each."""
        sample = regressions.sample
        moves = moves_of(self, sample, [0, *(1 + j for j in sample.exposure_columns)])
        words, basis = self._words(), Basis(moves.table, moves.places, sample.weights)
        notes, details = review_values(moves, self.exposures, sample)

        def with_interaction(q: Callable[[Floats, Floats], Floats]) -> Floats:
            changes = moves.changes(q)
            return np.column_stack([changes, changes[:, 0] - changes[:, 1:].sum(axis=1)])

        linear_map = moves.changes if self.curve else with_interaction
        whole = regressions.debiased(linear_map, basis=(basis, basis.ridges(sample)))
        found = _first(whole, len(words["names"]))
        details["poor_overlap"] = review_weights(found, moves, words["names"], sample)
        amounts = {}
        if not self.curve and np.count_nonzero(details["share_moved"]) > 1:
            details["interaction"] = test = _last_against_zero(whole, sample)
            notes.insert(0, _interaction_note(test["pvalue"], bool(details["poor_overlap"])))
            amounts = {"interaction": test["estimate"], "its_error": test["std_error"]}
        return attrs.evolve(found, notes=notes, details=details, amounts=amounts, **words)

    def example(self, n: int, rng: np.random.Generator) -> Sample:
        """Data for the conformance checks: correlated normal exposures near 5."""
        w = rng.standard_normal((n, 2))
        scores = w[:, :1] / 2 + rng.standard_normal((n, 1)) / 2
        scores = scores + rng.standard_normal((n, len(self.exposures)))
        signal = scores.mean(axis=1) + scores[:, 0] * scores[:, 1] / 4 + w.sum(axis=1)
        return Sample(
            outcome=10 + signal + rng.standard_normal(n),
            dose=5 + scores[:, 0],
            covariates=np.hstack([w, 5 + scores[:, 1:]]),
            dose_name=self.exposures[0],
            covariate_names=("w0", "w1", *self.exposures[1:]),
            exposure_columns=tuple(range(2, len(self.exposures) + 1)),
        )

    def _words(self) -> dict[str, Any]:
        """The fields of `Quantities` that say what the numbers are."""
        rule, amounts = _rule_of(self)
        shared = {"units": "change in the {mean}", "assumptions": _ASSUMPTIONS}
        start = "the change in the {mean} if {dose} were "
        alike = bool((amounts == amounts[:, :1]).all())
        if self.curve:
            at = amounts[:, 0].tolist() if alike else list(range(1, len(amounts) + 1))
            return shared | {
                "description": start + "all " + rule.phrase.format("the amount shown"),
                "names": [_quoted(x) or f"shift {k + 1}" for k, x in enumerate(amounts)],
                "at": at,
                "axis": rule.axis if alike else "Place in the list of shifts",
            }
        phrase = rule.phrase.format(_quoted(amounts[0]) or "amounts of their own")
        return shared | {
            "description": f"{start}{phrase}, together or one at a time",
            "names": ["all together", *self.exposures],
        }


def moves_of(shift: JointShift, sample: Sample, places: Sequence[int]) -> Moves:
    """What the shift does to these columns, where the dose is 0 and the covariates follow."""
    return Moves.of(*_rule_of(shift), sample, places)


def _rule_of(shift: JointShift) -> tuple[Rule, Floats]:
    """The rule that was given, and its amounts, shape (K, J)."""
    given = [name for name in RULES if getattr(shift, name) is not None]
    if len(given) != 1:
        raise OptionError("A joint shift takes exactly one of add, multiply and quantile.")
    [name] = given
    return RULES[name], amounts_of(name, getattr(shift, name), shift.exposures, curve=shift.curve)


def _quoted(amounts: Floats) -> str:
    """One shift's amounts, or nothing if they are too many to list."""
    if (amounts == amounts[0]).all():
        return f"{amounts[0]:g}"
    if len(amounts) > _MOST_QUOTED:
        return ""
    *first, last = (f"{x:g}" for x in amounts)
    return f"{', '.join(first)} and {last}"


def _first(found: Quantities, count: int) -> Quantities:
    """The answer for the first numbers only."""
    fields = ("estimate", "influence", "allowance", "freedom", "weights")
    return attrs.evolve(found, **{name: getattr(found, name)[..., :count] for name in fields})


def _last_against_zero(found: Quantities, sample: Sample) -> dict[str, float]:
    """A t test of the last number."""
    from scipy.special import stdtr

    estimate, dependence = float(found.estimate[-1]), sample.dependence
    influence = center(found.influence[:, -1:], sample.weights)
    variance = dependence.covariance(influence).item() + np.ravel(found.allowance)[-1] ** 2
    at_most = min(np.ravel(found.freedom)[-1], dependence.nominal_freedom)
    freedom, error = dependence.freedom(influence, at_most).item(), float(np.sqrt(variance))
    pvalue = 2 * stdtr(freedom, -abs(estimate) / error) if error > 0 else 1.0
    return {"estimate": estimate, "std_error": error, "pvalue": float(pvalue)}


def _interaction_note(pvalue: float, poor_overlap: bool) -> str:
    shown = "p < 0.001" if pvalue < 1e-3 else f"p = {pvalue:.2g}"
    note = (
        "The joint effect less the sum of the exposures' own is {interaction}, with a standard "
        f"error of {{its_error}}. That they do not interact has {shown}."
    )
    return f"{note} With poor overlap, that rests on extrapolation too." if poor_overlap else note

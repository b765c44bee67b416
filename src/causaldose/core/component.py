"""A component with its name and origin, and the checks at the boundary to its code."""

import json
import re
import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Generic, Literal, TypeVar, get_args

import attrs
import numpy as np

from causaldose.core.hooks import KINDS, Kind
from causaldose.core.sample import DESIGNS, Sample
from causaldose.errors import CausalDoseError, OptionError, PluginError, UnsupportedDesign
from causaldose.numerics.arrays import Floats

T = TypeVar("T", covariant=True)
R = TypeVar("R")

# What a component may say of itself in `declares`. Reports choose their words by these.
Trait = Literal[
    "is known",  # a learner: it gives the true nuisance, which adjustments then leave alone
    "in outcome units",  # an estimand: its numbers scale with the outcome, so `per` applies
    "needs no curve",  # an estimand: warnings about the curve's overlap do not concern it
    "is a linear map",  # an estimand: its numbers come from `Regressions.debiased`
    "compares like rows",  # a test: its nulls are the paper's; an estimand: it uses only residuals
    "inverts a test",  # a band: it is the envelope of the curves that a test accepts
    "reports shape",  # a band: its `details` are those that `Band` describes
    "weights residuals",  # an estimator: it multiplies the residuals by the density ratio
    "only adds a correction",  # an estimator: it leaves a regression's own curve as it is
    "adds log links",  # an ensemble: it changes nothing, and is accepted for plugins that have it
    "only caps the ratio",  # an adjustment: it does nothing if no density ratio reaches its cap
    "is a ladder",  # a function class: a band uses only one of its members
    "examines the slope",  # a section: the analysis then gives the average slope too
]

RATIO_GRID = "the density ratio on the dose grid"
_OFFERED_BY_DEFAULT: dict[Kind, frozenset[str]] = {"exposure-learner": frozenset({RATIO_GRID})}


@attrs.frozen(eq=False)
class Component(Generic[T]):
    """A resolved component.

    Attributes
    ----------
    kind
        Its kind, such as "estimator".
    value
        The object itself.
    label
        How it was asked for, such as "sobolev(kappa=100)".
    distribution, version
        The installed package that supplied it, or None.
    """

    kind: Kind
    value: T
    label: str
    distribution: str | None = None
    version: str | None = None

    def __str__(self) -> str:
        return f"{KINDS[self.kind].noun} {self.label!r}"

    def __repr__(self) -> str:
        return repr(self.label)

    @property
    def pretrained(self) -> bool:
        """Whether it is a learner that is fitted once on all rows, and not in each fold."""
        return bool(getattr(self.value, "pretrained", False))

    @property
    def declares(self) -> tuple[Trait, ...]:
        """The traits in its optional set `declares`, by which reports choose their words.

        - A learner that "is known" gives the true nuisance, which is then listed in
          `Nuisances.known`. `soft-cap` and `second-order` are skipped, and results say so.
        - An estimand "in outcome units" is rescaled by `per=`. A ratio must not declare this.
        - An estimand that "needs no curve" gets no warnings about the curve's overlap.
        - For an estimand that "is a linear map", the methods describe how `debiased` estimated it.
        - An estimand that "compares like rows" uses only `partialled`, so its summary lists no
          exposure learner. For a test with this trait, summaries explain "no-effect" and "parallel"
          as they do for the default test, and not by its docstring.
        - An adjustment that "only caps the ratio" is left out of the methods if no ratio reached
          the cap.
        - If a band "inverts a test", summaries give that as the reason when it holds a flat curve
          that the test rejects.
        - A band that "reports shape" has all the `details` of the default `causaldose.Band`.
        - For an estimator that "weights residuals", the methods describe the density ratio.
        - An estimator that "only adds a correction" is left out of the methods where a regression
          gives the curve.
        - For a function class that "is a ladder", the methods say that a band uses one member.
        - With a section that "examines the slope", an analysis with no estimand gives the average
          slope too.
        """
        given = getattr(self.value, "declares", ())
        if not isinstance(given, set | frozenset | tuple | list) or {*given} - {*get_args(Trait)}:
            raise self.broke(f"has declares = {given!r}. Give a set of some of {get_args(Trait)}.")
        return tuple(trait for trait in get_args(Trait) if trait in given)

    @property
    def description(self) -> str:
        """The first paragraph of its class's docstring, or "" if its author wrote none."""
        kind = type(self.value)
        text = " ".join((kind.__doc__ or "").strip().partition("\n\n")[0].split())
        return "" if text.startswith(f"{kind.__name__}(") else text  # as dataclasses make up

    @property
    def methods_text(self) -> tuple[str, ...]:
        """Its own words for a methods paragraph and then its references, or else nothing."""
        given: object = self.call(getattr, self.value, "methods_text", ())
        texts = (given,) if isinstance(given, str) else given
        if not isinstance(texts, tuple | list) or not all(isinstance(x, str) for x in texts):
            raise self.broke(
                f"has methods_text = {given!r}. Give a string, or a tuple of one and its "
                "references."
            )
        return tuple(" ".join(text.split()) for text in texts)

    @property
    def phrase(self) -> str:
        """What to call it inside a sentence: its `methods_text` if that is a phrase."""
        text = next(iter(self.methods_text), "")
        return text if text and not is_sentence(text) else f"the {self}"

    def broke(self, problem: str) -> PluginError:
        """The error for a breach of contract, naming the component and who supplied it."""
        origin = f" (from {self.distribution})" if self.distribution else ""
        return PluginError(f"The {self}{origin} {problem}")

    def refusal(self, design: str) -> OptionError:
        """The error for a design that the component cannot work with."""
        return OptionError(
            f"The {self} cannot work with {design}. Fit without {design}, or choose another "
            f"{KINDS[self.kind].noun}."
        )

    def call(self, function: Callable[..., R], *args: Any) -> R:
        """Call the component's code, so that a failure in it is blamed on it."""
        try:
            return function(*args)
        except UnsupportedDesign as design:
            raise self.refusal(str(design)) from None
        except (CausalDoseError, MemoryError, Warning):
            raise
        except Exception as error:
            raise self.broke(f"failed with {type(error).__name__}: {error}") from error

    def checked(
        self, values: object, shape: tuple[int | None, ...], what: str, also: float = 0
    ) -> Floats:
        """Return `values` as floats of `shape`, where None stands for any length.

        Each must be finite, or equal to `also`.
        """
        try:
            array = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise self.broke(
                f"returned a {type(values).__name__} as {what}, not an array of numbers."
            ) from None
        if array.ndim != len(shape) or any(
            want not in (None, got) for want, got in zip(shape, array.shape, strict=True)
        ):
            wanted = str(shape).replace("None", "any")
            raise self.broke(f"returned {what} of shape {array.shape}; the shape must be {wanted}.")
        if not (array[~np.isfinite(array)] == also).all():
            allowed = f"finite or {also}" if also else "finite"
            raise self.broke(f"returned NaN or infinite {what}; every value must be {allowed}.")
        return array

    def with_parts(self) -> Iterator["Component[Any]"]:
        """This component and those that it holds, such as a stack's library."""
        yield self
        if attrs.has(type(self.value)):
            fields = attrs.astuple(self.value, recurse=False)  # type: ignore[arg-type]
        else:
            fields = tuple(getattr(self.value, "__dict__", {}).values())
        for field in fields:
            for item in field if isinstance(field, tuple | list) else (field,):
                if isinstance(item, Component):
                    yield from item.with_parts()

    def offers(self) -> frozenset[str]:
        """What it provides to other components."""
        default = _OFFERED_BY_DEFAULT.get(self.kind, frozenset())
        return frozenset(getattr(self.value, "offers", default))


def claim(component: Component[Any], kind: Literal["guarantee", "departure"]) -> str:
    """Its sentence on what is proved, or its phrase for what is only simulated; or else ""."""
    name = f"methods_{kind}"  # a plugin may use the bare word, as for a departure from the null
    given: object = component.call(getattr, component.value, name, "")
    if not isinstance(given, str):
        raise component.broke(f"has {name} = {given!r}. Give a string.")
    return " ".join(given.split())


def is_sentence(text: str) -> bool:
    """Whether a `methods_text` stands on its own, and is no phrase to be put in a sentence."""
    return text.endswith(".") and not text.endswith(" et al.")


def describe(value: object) -> str:
    """A short label for an object that is the same in every run."""
    text = " ".join(re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)).split())
    return type(value).__name__ if text.startswith("<") or len(text) > 200 else text


def check_designs(components: Iterable[Component[Any]], sample: Sample) -> None:
    """Refuse a component that declares that it cannot work with one of the sample's designs."""
    for component in components:
        refused = getattr(component.value, "refuses", ())
        if isinstance(refused, str) or not set(refused) <= set(DESIGNS):
            raise component.broke(f"has refuses = {refused!r}. Give a set of some of {DESIGNS}.")
        if found := sample.designs & set(refused):
            raise component.refusal(" or ".join(sorted(found)))


def check_pairing(components: Iterable[Component[Any]]) -> None:
    """Refuse components of which one needs what none of the others offers."""
    chosen = list(components)
    offered = frozenset().union(*(component.offers() for component in chosen))
    for component in chosen:
        for need in sorted(frozenset(getattr(component.value, "needs", ())) - offered):
            others = [other for other in chosen if other is not component]
            usual = [other for other in others if need in _OFFERED_BY_DEFAULT.get(other.kind, ())]
            names = " or the ".join(map(str, usual or others))
            raise OptionError(
                f"The {component} needs {need}, which is not offered by the {names}. "
                "Choose another for one of them."
            )


def plain_details(
    owner: Component[Any], details: Mapping[str, Any], what: str = "details"
) -> dict[str, Any]:
    """A component's details as plain JSON values. `what` names them in the error."""
    try:
        text = json.dumps(dict(details), allow_nan=False, default=lambda array: array.tolist())
    except (TypeError, ValueError, AttributeError):
        problem = f"reported {what} that are not finite numbers, text or lists"
        raise owner.broke(f"{problem}: {reprlib.repr(details)}.") from None
    return dict(json.loads(text))

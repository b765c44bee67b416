"""What goes around every result: the data before it, and the method and the warnings after it."""

from collections.abc import Collection, Mapping
from typing import Any, Literal

from causaldose.core.provenance import Provenance, declares, described, setting_of
from causaldose.errors import Topic
from causaldose.render import design, words
from causaldose.render.blocks import Block

# What each step behind a result reported: the "test", the "band", or "" for any other.
Details = Mapping[str, Mapping[str, Any]]
# What a result takes from the fit: the adjusted nuisances of the curve, the regressions before any
# adjustment, or only the residuals of the outcome and the dose.
Basis = Literal["curve", "regressions", "residuals"]

_SUBGROUP_CURVE = Topic("OverlapWarning", "subgroups")
_METHOD = (
    *("recipe", "outcome", "outcome_learner", "exposure_learner", "folds", "repeats"),
    *("adjustments", "test_method", "band_method", "function_class", "estimator", "bootstrap"),
    *("seed", "resampling_seed"),
)
_OF_A_STEP = ("test", "band", "function-class", "estimator", "bootstrap")
_TOLD_ELSEWHERE = ("allows_features", "degrees_of_freedom", "bump_height", "bump_width")


def around(
    provenance: Provenance,
    *body: Block,
    details: Details | None = None,
    needs_curve: bool = True,
    estimand: str | None = None,
) -> list[Block]:
    """`body`, with the data before it, and the method and the warnings after it.

    `estimand` is the label of any that gave the result.
    """
    basis: Basis = "curve" if needs_curve else "residuals"
    if estimand is not None:
        basis = basis_of(provenance, estimand)
    warned = of_warnings(provenance, needs_curve=needs_curve)
    return [of_data(provenance), *body, of_method(provenance, details, basis), warned]


def basis_of(provenance: Provenance, estimand: str) -> Basis:
    """What the estimand with this label takes from the fit."""
    is_slope = declares(provenance, "estimand", "compares like rows", estimand)
    return "residuals" if is_slope else "regressions"


def of_data(provenance: Provenance) -> Block:
    """The columns and rows that were used."""
    data = provenance.data
    return Block(words.title(data), [design.footnote(data), *design.wording(data).summary])


def of_method(
    provenance: Provenance, reported: Details | None = None, basis: Basis = "curve"
) -> Block:
    """The components that a result rests on, the seed, and the single values that they reported."""
    settings = provenance.settings
    used = settings | _of_the_fit(provenance, basis) | _of_steps(provenance, reported or {})
    shown = {key: used[key] for key in _METHOD if used.get(key) is not None}
    parts = [words.capitalized(_listing(shown))]
    if basis == "curve":
        for name, reason in settings.get("adjustments_skipped", {}).items():
            parts.append(f"The adjustment {name} was not applied: {reason}.")
        if details := settings.get("adjustment_details"):
            parts.append(f"In the adjustments, {_listing(details)}")
    for name, values in (reported or {}).items():
        single = {
            key: value
            for key, value in values.items()
            if isinstance(value, str | int | float) and key not in _TOLD_ELSEWHERE
        }
        if single:
            parts.append(f"In the {name}, {_listing(single)}")
    if provenance.distributions:
        parts.append(f"Components from {', '.join(words.packages(provenance.distributions))}.")
    return Block("Method", parts)


def of_warnings(provenance: Provenance, *, needs_curve: bool = True) -> Block:
    """What was warned of along the way, if it bears on the answer."""
    return Block("Warnings", [f"Warning: {x}" for x in warned_of(provenance, needs_curve)])


def warned_of(provenance: Provenance, needs_curve: bool) -> list[str]:
    """The warnings, without the curve's unless the answer needs it."""
    return [
        text
        for text, topic in zip(provenance.warnings, provenance.warning_topics, strict=True)
        if needs_curve or not (topic.subject == "curve" or topic == _SUBGROUP_CURVE)
    ]


def _of_the_fit(provenance: Provenance, basis: Basis) -> dict[str, str | None]:
    """The adjustments that bear on a result, and None for the fit's settings that do not."""
    settings, data = provenance.settings, provenance.data
    steps = []
    if basis == "residuals" or not data.needs_overlap:  # no density ratio weights the rows
        steps = settings.get("adjustments_of_residuals", [])
    elif basis == "curve":
        steps = settings.get("adjustments", [])
    applied = ", ".join(x for x in steps if x not in settings.get("adjustments_skipped", {}))
    found = {"adjustments": applied or ("none" if settings.get("adjustments") == [] else None)}
    if basis == "residuals":
        found["exposure_learner"] = None
    if data.fixed_effects and not data.covariates:  # the learners had nothing to learn from
        found |= dict.fromkeys(["outcome_learner", "exposure_learner", "folds", "repeats"])
    return found


def _of_steps(provenance: Provenance, steps: Collection[str]) -> dict[str, str | None]:
    """The components of these steps, and None for others'. An analysis's parts share settings."""
    settings, found = provenance.settings, {}
    if any(x.step for x in provenance.descriptions):  # early releases did not record the steps
        for kind in _OF_A_STEP:
            labels = dict.fromkeys(x.label for x in described(provenance, kind) if x.step in steps)
            if (key := setting_of(kind)) in settings:
                found[str(key)] = ", ".join(labels) or None
    if not steps or settings.get("resampling_seed") == settings["seed"]:
        found["resampling_seed"] = None
    return found


def _listing(values: Mapping[str, Any]) -> str:
    text = "; ".join(
        f"{key.replace('_', ' ')}: {words.number(value, 4) if isinstance(value, float) else value}"
        for key, value in values.items()
    )
    return f"{text}."

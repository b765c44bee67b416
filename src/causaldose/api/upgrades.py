"""Filling in what earlier releases did not save.

They kept some facts only in their sentences and in their components' names. This is the one place
that reads those. Each function adds to a parsed document, and changes nothing that it holds.
"""

import re
from typing import Any

from causaldose.core.component import Trait
from causaldose.core.hooks import KINDS
from causaldose.core.provenance import setting_of
from causaldose.tables.text import quote

Document = dict[str, Any]

# What each built-in of releases up to 0.3.0 would have declared.
_DECLARED: dict[tuple[str, str], list[Trait]] = {
    ("test", "supremum"): ["compares like rows"],
    ("band", "spline"): ["reports shape"],
    ("band", "inversion"): ["inverts a test", "reports shape"],
    ("estimator", "one-step"): ["weights residuals", "only adds a correction"],
    ("estimator", "tmle"): ["weights residuals"],
    ("function-class", "adaptive"): ["is a ladder"],
    ("estimand", "slope"): ["compares like rows", "in outcome units", "needs no curve"],
    ("estimand", "shift"): ["in outcome units", "needs no curve"],
}
_LEAST_SQUARES = re.compile(r"^(Least squares with only [a-z ]+ gives )(\S+)(?=\. )")
_TIME_TO_EVENT = re.compile(r"(risk|mean time free) of \{outcome\}.* (within|by time) ")
_LATER_VERSION = re.compile(
    r"The fit was made by causaldose \S+, and its tests and bands by (\S+)\."
)


def upgrade_result(content: Document) -> None:
    """Complete a saved analysis."""
    # Release 0.1.0 had one test and one band, and so named neither.
    unnamed = {"test_method": "supremum"}
    if content.get("band") is not None:
        unnamed["band_method"] = "inversion"
    upgrade_provenance(content, unnamed)
    bands = [group["band"] for group in (content.get("subgroups") or {}).get("groups", [])]
    for band in filter(None, [content.get("band"), content.get("additive"), *bands]):
        if "whole" not in band["histogram"]:
            _add_whole(band["histogram"])
    estimates = content.get("estimates", [])
    groups = [group["estimate"] for x in estimates for group in x.get("groups", [])]
    for found in filter(None, [content.get("average_slope"), *estimates, *groups]):
        if "wording" not in found:
            _add_wording(found)


def upgrade_fit(content: Document) -> None:
    """Complete a saved fit."""
    upgrade_provenance(content["provenance"])
    levels = content["provenance"]["data"].get("dose_levels", [])
    content["record"]["nuisances"]["sample"].setdefault("dose_levels", levels)


def upgrade_provenance(provenance: Document, unnamed: Document | None = None) -> None:
    """Complete a saved fit's or analysis's provenance. `unnamed` has settings that it may lack."""
    warnings, settings = provenance["warnings"], provenance["settings"]
    if "warning_topics" not in provenance:
        provenance["warning_topics"] = [_topic(text) for text in warnings]
    if "covariate_widths" in provenance["data"]:  # it came with all that follows
        return
    _upgrade_data(provenance["data"])
    for text in warnings:
        if later := _LATER_VERSION.fullmatch(text):
            settings["analyzed_by"] = later[1]
    descriptions = provenance.setdefault("descriptions", [])
    today = (unnamed or {}) | spelled_for_today(settings)
    for kind in [x for x in KINDS if all(x != other["kind"] for other in descriptions)]:
        label = settings.get(setting_of(kind), today.get(setting_of(kind) or ""))
        labels = today["adjustments"] if kind == "adjustment" else filter(None, [label])
        descriptions += [{"kind": kind, "label": x} for x in labels]
    for each in descriptions:
        name = each["label"].partition("(")[0].strip().casefold()
        each["declares"] = _DECLARED.get((each["kind"], name), [])


def spelled_for_today(settings: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1.0 recorded no adjustments, and its `tmle` took the paper's path."""
    if "adjustments" in settings:
        return settings
    cap = settings["max_ratio"]
    steps = {"auto": ["truncate", "balance", "repair"], None: []}.get(cap, [f"truncate({cap})"])
    paper = {"estimator": "tmle(path='paper')"} if settings.get("estimator") == "tmle" else {}
    return {**settings, "adjustments": steps, **paper}


def _upgrade_data(data: Document) -> None:
    if data.get("person_time") is not None and data.get("measure") is None:  # release 0.2.0's rate
        data |= {
            "measure": f"rate of {{outcome}} per unit of {data['person_time']}",
            "noun": "rate",
        }
    noun = data.get("noun")
    is_binary = data.get("event") and not data.get("outcome_values") and not data.get("measure")
    data["is_risk"] = bool(noun == "risk" or is_binary) and data.get("person_time") is None
    data["censored"] = bool(_TIME_TO_EVENT.match(data.get("measure") or ""))
    columns = {f"missing {quote(name)}": name for name in (data["outcome"], *data["covariates"])}
    for exclusion in data["exclusions"]:
        exclusion["missing"] = columns.get(exclusion["reason"])
    data["covariate_widths"] = _widths(data["covariates"], data["categorical"], data["encoded"])


def _widths(covariates: list[str], categorical: list[str], encoded: list[str]) -> list[int]:
    """A categorical covariate's columns are named "covariate=level", and follow one another."""
    widths: list[int] = []
    for place, name in enumerate(covariates):
        start, width = sum(widths), 1
        spare = len(encoded) - start - len(covariates[place:])
        while (
            name in categorical and width <= spare and encoded[start + width].startswith(f"{name}=")
        ):
            width += 1
        widths.append(width)
    return widths


def _topic(warning: str) -> Document:
    """What a warning was about, from its words."""
    kind = "OverlapWarning" if "Poor overlap: " in warning else "CausalDoseWarning"
    if warning.startswith("In the subgroup "):
        return {"kind": kind, "subject": "subgroups"}
    of_curve = "The curve then rests on extrapolation" in warning
    return {"kind": kind, "subject": "curve" if of_curve else "analysis"}


def _add_whole(histogram: Document) -> None:
    """Whole doses each had a bar centered on them. Any others had 50 bars."""
    first, second = histogram["edges"][:2]
    is_centered = second - first in (0.25, 1) and ((first + second) / 2).is_integer()
    histogram["whole"] = is_centered and len(histogram["counts"]) != 50


def _add_wording(estimate: Document) -> None:
    """A slope with fixed effects kept the estimate of least squares only in a note."""
    notes = estimate.get("notes", [])
    for quoted in filter(None, map(_LEAST_SQUARES.match, notes)):
        estimate["wording"] = {
            "notes": [_LEAST_SQUARES.sub(r"\1{least_squares}", note) for note in notes],
            "amounts": {"least_squares": float(quoted[2])},
        }

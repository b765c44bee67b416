"""The Python call that repeats a fit or an estimate. Objects and arrays appear as variables."""

from collections.abc import Collection, Mapping
from typing import Any

from causaldose.core.provenance import Provenance
from causaldose.data.roles import ROLE_NAMES
from causaldose.render.safe import for_terminal

# The settings that are arguments of `fit`, in the order in which they are shown.
_FIT = (
    *("recipe", "outcome_learner", "exposure_learner", "folds", "repeats", "grid", "adjustments"),
    *("exposure_range", "missing"),
)


def fit_lines(provenance: Provenance) -> list[str]:
    """The code up to the end of the call of `fit`, with every setting spelled out."""
    objects = provenance.objects
    lines = [*_opening(objects), "fit = cd.fit(", *(["    data,"] if "data" in objects else [])]
    lines += arguments(_of_fit(provenance), objects)
    return [*lines, ").additive()" if provenance.data.additive else ")"]


def estimate_code(provenance: Provenance, estimand: str, asked: Mapping[str, Any]) -> str:
    """The code for the estimand with this label, which was `asked` with these options."""
    objects = provenance.objects
    named = "    estimands," if "estimands" in objects else f"    {estimand!r},"
    if provenance.data.has_curve:
        lines = [*fit_lines(provenance), "result = fit.estimate(", named]
    else:
        table = "    data," if "data" in objects else "    None,"
        lines = [*_opening(objects), "result = cd.estimate(", table, named]
        lines += arguments(_of_fit(provenance), objects)
    return "\n".join([*lines, *arguments(asked, objects), ")"])


def arguments(values: Mapping[str, Any], objects: Collection[str]) -> list[str]:
    """A line for each keyword argument."""
    return [f"    {k}={k if k in objects else repr(v)}," for k, v in values.items()]


def _opening(objects: Collection[str]) -> list[str]:
    supply = f"# Supply as before: {for_terminal(', '.join(objects))}."
    return ["import causaldose as cd", "", supply]


def _of_fit(provenance: Provenance) -> dict[str, Any]:
    settings = provenance.settings
    options = {name: settings[name] for name in _FIT if name in settings}
    return {**_roles(provenance), **options, "rng": settings["seed"]}


def _roles(provenance: Provenance) -> dict[str, Any]:
    """The columns that have a role, and any prevalence, as the user gave them to `fit`."""
    data, settings = provenance.data, provenance.settings
    roles = {name: getattr(data, name) for name in (*ROLE_NAMES, "prevalence")}
    # What the package chose is left to it again: a cluster that is given makes more factors.
    roles["fixed_effects"] = tuple(x.name for x in data.fixed_effects if x.reason is None)
    for factor in data.fixed_effects:
        if factor.reason is not None:
            roles["covariates"] += factor.indicators or (factor.name,)
            roles["categorical"] += () if factor.indicators else (factor.name,)
    if settings.get("automatic_cluster"):
        roles["cluster"] = None
    elif data.second_cluster is not None:
        roles["cluster"] = (data.cluster, data.second_cluster)
    if "outcome" in settings:  # a kind of outcome names its own columns
        roles |= {"outcome": settings["outcome"], "person_time": None}
    if data.exposures:  # the estimand names them
        roles["exposure"] = None
    given = {name: value for name, value in roles.items() if value not in (None, ())}
    return {name: list(x) if isinstance(x, tuple) else x for name, x in given.items()}

"""The code that repeats an analysis, in Python or for a shell. It has no control characters."""

import os
import shlex
from collections.abc import Sequence
from typing import Any

from causaldose.api.upgrades import spelled_for_today
from causaldose.core.provenance import Provenance
from causaldose.data.roles import ROLE_NAMES
from causaldose.render.safe import for_terminal

# The settings that are arguments of `fit`, and of `analyze`, in the order in which they are shown.
_FIT = (
    *("recipe", "outcome_learner", "exposure_learner", "folds", "repeats", "grid", "adjustments"),
    *("exposure_range", "missing"),
)
_ANALYZE = (
    *("null", "level", "at", "target", "reference", "roughness", "span"),
    *("test_method", "band_method", "function_class", "estimator", "bootstrap", "n_resamples"),
    *("by", "average_slope", "estimands", "additive", "regression", "by_dose", "dose_groups"),
    *("sensitivity", "contrast", "benchmarks", "calibrate", "n_replicates", "sections"),
)
_ARGUMENT_NAMES = {"test_method": "method"}  # where a setting's own name is not that


def python_code(provenance: Provenance) -> str:
    """Two calls with every setting spelled out. Objects and arrays appear as variables."""
    settings, objects = spelled_for_today(provenance.settings), provenance.objects

    def arguments(values: dict[str, Any]) -> list[str]:
        return [f"    {k}={k if k in objects else repr(v)}," for k, v in values.items()]

    def options(names: Sequence[str]) -> dict[str, Any]:
        return {_ARGUMENT_NAMES.get(x, x): settings[x] for x in names if x in settings}

    supply = f"# Supply as before: {for_terminal(', '.join(objects))}."
    lines = ["import causaldose as cd", "", supply, "fit = cd.fit("]
    if "data" in objects:
        lines.append("    data,")
    lines += arguments({**_roles(provenance), **options(_FIT), "rng": settings["seed"]})
    lines += [").additive()" if provenance.data.additive else ")", "analysis = fit.analyze("]
    lines += arguments({**options(_ANALYZE), "rng": settings["resampling_seed"]})
    return "\n".join([*lines, ")"])


def shell_command(words: Sequence[str]) -> str:
    """One line for any POSIX shell, in which `printf` supplies the control characters."""
    line = " ".join(map(_quoted, words))
    # $(...) drops the line breaks that end its text, so those come from a variable.
    if any(word.endswith("\n") for word in words):
        return f"nl=$(printf '\\n.'); {line}"
    return line


def inert_command(command: str | None) -> str | None:
    """The same command without control characters, which one saved by release 0.1.0 may have."""
    if command is None or for_terminal(command) == command:
        return command
    try:
        return shell_command(shlex.split(command))
    except ValueError:  # no shell could run it
        return for_terminal(command)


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
    given = {name: value for name, value in roles.items() if value not in (None, ())}
    return {name: list(x) if isinstance(x, tuple) else x for name, x in given.items()}


def _quoted(word: str) -> str:
    body = word.rstrip("\n")
    ending = word[len(body) :].replace("\n", '"${nl%.}"')
    if for_terminal(body) == body:
        return shlex.quote(body) + ending
    return f"\"$(printf '{''.join(map(_for_printf, body))}')\"{ending}"


def _for_printf(character: str) -> str:
    # printf would read \, % and a leading -, and the shell ' and, at a prompt, !.
    if character in "\\%-'!" or for_terminal(character) != character:
        return "".join(f"\\{byte:03o}" for byte in os.fsencode(character))
    return character

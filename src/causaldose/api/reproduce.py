"""The code that repeats an analysis, in Python or for a shell. It has no control characters."""

import os
import shlex
from collections.abc import Sequence

import attrs

from causaldose.api.upgrades import spelled_for_today
from causaldose.core.provenance import Provenance
from causaldose.questions.call import arguments, fit_lines
from causaldose.render.safe import for_terminal

# The settings that are arguments of `analyze`, in the order in which they are shown.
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

    options = {_ARGUMENT_NAMES.get(x, x): settings[x] for x in _ANALYZE if x in settings}
    lines = [*fit_lines(attrs.evolve(provenance, settings=settings)), "analysis = fit.analyze("]
    lines += arguments({**options, "rng": settings["resampling_seed"]}, objects)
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

"""Declaring a flag, the flags that commands share, and reading a flag's text as a Python value."""

import csv
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated, Any

import typer

from causaldose.core.hypothesis import NULLS
from causaldose.errors import OptionError
from causaldose.options import check_choice
from causaldose.tables.text import to_number


def flag(metavar: str, description: str, *names: str) -> Any:
    """A flag with a value. Most leave the default to Python, so `description` has to state it."""
    return typer.Option(*names, metavar=metavar, help=description, show_default=False)


def switch(name: str, description: str) -> Any:
    """A flag that takes no value."""
    return typer.Option(name, help=description, show_default=False)


NullFlag = Annotated[str, flag("NAME", "flat (default), linear, no-effect or parallel.")]
ByFlag = Annotated[str | None, flag("COLUMN", "The covariate whose levels are subgroups.")]
EstimatorFlag = Annotated[str | None, flag("NAME", "Such as one-step (default) or tmle.")]
BootstrapFlag = Annotated[str | None, flag("NAME", "Such as gaussian (default) or rademacher.")]
ResamplesFlag = Annotated[int | None, flag("N", "Bootstrap draws; 9,999 by default.")]
LevelFlag = Annotated[float, flag("X", "The confidence level; 0.95 by default.")]
PerFlag = Annotated[float | None, flag("N", "Show a rate or a risk per N, such as 1000.")]
MethodsFlag = Annotated[
    str | None, flag("PATH|-", "Write a paper's methods paragraph.", "--methods")
]
JsonFlag = Annotated[
    str | None, flag("PATH|-", "Write the result as JSON; - for standard output.", "--json")
]
ReportFlag = Annotated[str | None, flag("PATH", "Write one self-contained HTML page.", "--report")]


def checked_null(null: str) -> str:
    """The null's name. Any other curve needs Python."""
    check_choice("null", null, NULLS)
    return null


def items(name: str, texts: Iterable[str]) -> list[str]:
    """The items of a repeatable, comma-separated flag. Double quotes protect commas, as in CSV."""
    found: list[str] = []
    for text in texts:
        try:
            rows = list(csv.reader([text], skipinitialspace=True, strict=True))
        except csv.Error:
            raise OptionError(
                f"Cannot read {name} {text!r}. Separate items with commas, and put double quotes "
                "around one that holds a comma: 'age,\"weight, kg\"'."
            ) from None
        found += [item.strip() for row in rows for item in row if item.strip()]
    return found


def components(texts: Iterable[str]) -> list[str]:
    """The components of a repeatable flag, split at the commas outside brackets and quotes."""
    found = []
    for text in texts:
        depth, current = 0, ""
        for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
            if token == "(":
                depth += 1
            elif token == ")":
                depth -= 1
            if token == "," and depth == 0:
                found.append(current)
                current = ""
            else:
                current += token
        found.append(current)
    return [each.strip() for each in found if each.strip()]


def number_or_word(text: str) -> Any:
    """A number if the text is one, and otherwise the text."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def dose_range(text: str) -> tuple[float | None, float | None]:
    """The ends of --exposure-range."""
    try:
        low, high = (
            None if end.strip().casefold() in ("", "none") else float(end)
            for end in text.split(",")
        )
    except ValueError:
        raise OptionError(
            f"--exposure-range takes LOW,HIGH, as in '0,20' or, with an open end, ',20'. "
            f"Got {text!r}."
        ) from None
    return low, high


def shift(text: str) -> str:
    """The estimand that --shift stands for."""
    name, _, listed = text.partition("=")
    rule = name.strip().replace("-", "_")
    items = [x.strip() for x in listed.split(",")]
    numbers = [to_number(x) for x in items]
    takes_labels = rule in ("at_most", "at_least") and all(items)
    if not rule.isidentifier() or (None in numbers and not takes_labels):
        raise OptionError(
            f"--shift takes a rule and its values, as in 'add=-5' or 'at_most=10,20'. Got {text!r}."
        )
    pairs = zip(items, numbers, strict=True)
    value = ", ".join(repr(label) if x is None else f"{x:.15g}" for label, x in pairs)
    value = f"[{value}]" if len(numbers) > 1 else value
    return f"causaldose:shift({rule}={value})"


def target_dose(text: str) -> str:
    """The section that --target-dose stands for."""
    pairs = [item.partition("=") for item in items("--target-dose", [text])]
    if not all(name.strip().isidentifier() and value for name, _, value in pairs):
        raise OptionError(
            "--target-dose takes change or ratio, and any reference and side, as in "
            f"'ratio=0.5,reference=0'. Got {text!r}."
        )
    spelled = (f"{name.strip()}={number_or_word(value.strip())!r}" for name, _, value in pairs)
    return f"target-dose({', '.join(spelled)})"

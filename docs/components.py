"""A hook of mkdocs, which puts the built-in components and the checks in the API reference.

mkdocstrings would show a component as its private class, and cannot see the arguments of an
`attrs` class. Users know it by its name and those arguments. The conformance checks are private
functions too, whose names and rules a plugin's author sees in a failure.
"""

import inspect
import re
from typing import Any

from causaldose.core.hooks import KINDS
from causaldose.core.registry import REGISTRY
from causaldose.testing.run import CHECKS

_HEADING = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)  # of a section of a docstring


def components() -> str:
    """A section for each kind, and in it an entry for each name."""
    built_in = [entry for entry in REGISTRY.entries() if entry.distribution == "causaldose"]
    parts = []
    for kind in KINDS:
        parts.append(f"### {kind}")
        parts += [_entry(entry.name, entry.factory) for entry in built_in if entry.kind == kind]
    return "\n\n".join(parts)


def checks() -> str:
    """A table for each kind, with the name and the rule of each of its checks."""
    lines = []
    for kind, own in CHECKS.items():
        lines += ["", f"### Checks of the kind `{kind}`", "", "| Check | Rule |", "|---|---|"]
        for check in own:
            rule = " ".join((check.__doc__ or "").split()).replace("|", "&#124;")
            lines.append(f"| `{check.__name__}` | {rule} |")
    return "\n".join(lines)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The hook that mkdocs calls for each page."""
    for mark, write in (("<!-- components -->", components), ("<!-- checks -->", checks)):
        if mark in markdown:
            markdown = markdown.replace(mark, write())
    return markdown


def _entry(name: str, factory: Any) -> str:
    defaults = ", ".join(
        str(each.replace(annotation=each.empty)).replace("causaldose:", "")
        for each in inspect.signature(factory).parameters.values()
    )
    text, *sections = _HEADING.split(inspect.getdoc(factory) or "")
    parts = [f"#### {name}", f"`{name}({defaults})`", text]
    for heading, body in zip(sections[::2], sections[1::2], strict=True):
        if heading in ("Parameters", "Attributes"):
            parts.append(re.sub(r"^(\S.*)$", r"- `\1`:", body, flags=re.MULTILINE))
        elif heading == "Examples":
            parts.append(f"```pycon\n{body.strip()}\n```")
        else:
            parts.append(f"**{heading}.** {body}")
    return "\n\n".join(parts)

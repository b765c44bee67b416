"""A hook of mkdocs, which lists every command and flag from the command line's own help."""

import inspect
from typing import Any

import typer

from causaldose.cli import app

MARK = "<!-- flags -->"


def reference() -> str:
    """A section for each command. A flag that works as in `analyze` is described only there."""
    program: Any = typer.main.get_command(app)
    of_analyze = [_row(flag) for flag in program.commands["analyze"].params]
    parts = []
    for name, command in program.commands.items():
        arguments = [x for x in command.params if x.param_type_name == "argument"]
        flags = [x for x in command.params if x.param_type_name == "option"]
        shared = [x for x in flags if name != "analyze" and _row(x) in of_analyze]
        parts += [f"### causaldose {name}", inspect.cleandoc(command.help)]
        parts.append(_table([*arguments, *(x for x in flags if x not in shared)]))
        if shared:
            parts.append(f"It also takes these flags of `analyze`: {_names(shared)}.")
    return "\n\n".join(parts)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The hook that mkdocs calls for each page."""
    return markdown.replace(MARK, reference()) if MARK in markdown else markdown


def _table(parameters: list[Any]) -> str:
    return "\n".join(["| Option | Meaning |", "|---|---|", *map(_row, parameters)])


def _row(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return f"| `{parameter.metavar or parameter.name.upper()}` | {parameter.help} |"
    value = f" `{parameter.metavar}`" if parameter.metavar else ""
    required = " Required." if parameter.required else ""
    return f"| {_names([parameter])}{value} | {parameter.help}{required} |"


def _names(flags: list[Any]) -> str:
    return ", ".join(f"`{name}`" for flag in flags for name in [*flag.opts, *flag.secondary_opts])

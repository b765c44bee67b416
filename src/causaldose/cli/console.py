"""What every command shares: plain output, tidy warnings, and errors without a traceback."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer
from typer.core import TyperGroup

from causaldose.core.errors import CausalDoseError, CausalDoseWarning
from causaldose.report.safe import for_terminal

BAD_INPUT = 2


def say(text: str, *, err: bool = False) -> None:
    """Print `text` with its control characters inert, to standard error if `err`."""
    stream = sys.stderr if err else sys.stdout
    if stream is None:  # it was closed, and `print` would take None for standard output
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    inert = for_terminal(text, multiline=True).encode(encoding, "backslashreplace")
    print(inert.decode(encoding), file=stream, flush=True)


class Commands(TyperGroup):
    """Runs each command under the shared handling of warnings and errors."""

    def invoke(self, ctx: Any) -> Any:
        with _tidy_warnings():
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise  # the reader left, as `head` does; typer exits quietly
            except (CausalDoseError, CausalDoseWarning, OSError, MemoryError) as error:
                say(f"Error: {_explain(error)}", err=True)
                raise typer.Exit(BAD_INPUT) from None


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use fewer rows, grid doses or resamples."
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.strerror}: {str(error.filename)!r}. Check the path and its permissions."
    return str(error)


@contextmanager
def _tidy_warnings() -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield

"""Where a command's results go: checked before any computing, and written atomically."""

import contextlib
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import attrs

from causaldose.cli.console import say
from causaldose.core.errors import OptionError
from causaldose.core.files import write_atomically
from causaldose.data.paths import expanded, same_file

STANDARD_OUTPUT = "-"
_STREAMABLE = ("--json", "--csv")


@attrs.frozen
class Outputs:
    """The path given to each output flag, and the flag that takes standard output, if any."""

    paths: dict[str, Path]
    streamed: str | None

    @classmethod
    def checked(cls, source: str, wanted: Mapping[str, str | None]) -> "Outputs":
        """Refuse a path that cannot be written, or that is the input's or another output's."""
        taken = {"the input file": expanded(source)}
        paths, streamed = {}, None
        for flag, text in wanted.items():
            if text == STANDARD_OUTPUT:
                if flag not in _STREAMABLE or streamed:
                    rival = f", which {streamed} has" if streamed else ""
                    raise OptionError(f"{flag} cannot go to standard output{rival}. Give a path.")
                streamed = flag
            elif text is not None:
                path = _writable(flag, text)
                for owner, other in taken.items():
                    if same_file(path, other):
                        raise OptionError(
                            f"{flag} {text!r} would overwrite {owner}. Choose another path."
                        )
                paths[flag] = taken[f"the output of {flag}"] = path
        return cls(paths, streamed)

    def deliver(self, summary: str, makers: Mapping[str, Callable[[], str | bytes]]) -> None:
        """Write each file, and print the summary or the streamed output even if one fails."""
        try:
            for flag, path in self.paths.items():
                write_atomically(path, makers[flag]())
        finally:
            say(str(makers[self.streamed]()).rstrip("\n") if self.streamed else summary)


def prints_aside() -> contextlib.AbstractContextManager[object]:
    """Send what a component prints to standard error, so that it cannot mix with the results."""
    return contextlib.redirect_stdout(sys.stderr)


def _writable(flag: str, text: str) -> Path:
    path = expanded(text)
    folder = Path(os.path.realpath(path)).parent
    if path.is_dir() or text.endswith(("/", os.sep)):
        raise OptionError(f"{flag} {text!r} is a folder. Give the path of a file.")
    special = path.exists() and not path.is_file()  # a pipe or a device is written in place
    if not special and not folder.is_dir():
        raise OptionError(f"{flag} {text!r} is in a folder that does not exist. Create it first.")
    needed = [path] * path.exists() + [folder] * (not special)
    if not all(os.access(each, os.W_OK) for each in needed):
        raise OptionError(f"{flag} {text!r} cannot be written. Check the permissions.")
    return path

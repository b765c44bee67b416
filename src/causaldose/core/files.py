"""Writing a file so that a reader finds the old content or the new, never a part."""

import os
import secrets
import shutil
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace the file at `path` in one step. Text is written as UTF-8.

    A symbolic link is followed, and an existing file keeps its permissions. If writing fails,
    the old file is untouched and the `OSError` names `path`.
    """
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    given = Path(path)
    if given.exists() and not given.is_file():  # a pipe or a device cannot be replaced
        given.write_bytes(data)
        return
    target = Path(os.path.realpath(given))
    draft = target.with_name(f".causaldose-{secrets.token_hex(8)}.tmp")
    try:
        stream = draft.open("xb")
        try:
            with stream:
                if target.exists():
                    shutil.copymode(target, draft)
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None

"""A study's folder: its manifest, and a file to which finished replicates are appended."""

import base64
import json
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from causaldose.errors import CausalDoseError, DataError, OptionError
from causaldose.files import write_atomically
from causaldose.numerics.arrays import Floats
from causaldose.study.manifest import STORE_VERSION, Manifest, changes

MANIFEST, RECORDS, _LOCK = "study.json", "store.jsonl", ".lock"

Record = dict[str, Any]

_MANIFEST_KEYS = {"title", "replicates", "design", "facts"}
_RECORD_KEYS = {"scenario", "n", "replicate", "seed", "methods"}


class Task(NamedTuple):
    """The name of one replicate and, when it is handed out, the methods to run on it."""

    scenario: str
    n: int
    replicate: int
    methods: tuple[str, ...] = ()

    @classmethod
    def of(cls, record: Record) -> "Task":
        """The replicate that this record belongs to."""
        return cls(record["scenario"], record["n"], record["replicate"])


def pack(lines: Floats) -> str:
    """Lines on a study's dose axis, shape (k, m) or (m,), as short text."""
    return base64.b64encode(lines.astype("<f4").tobytes()).decode()


def unpack(text: str) -> Floats:
    """Undo `pack`, with the lines end to end."""
    return np.frombuffer(base64.b64decode(text), "<f4").astype(float)


def read_manifest(folder: Path) -> Manifest:
    """The folder's manifest, if this release can read it."""
    path = folder / MANIFEST
    try:
        manifest: Manifest = json.loads(path.read_bytes())
        version = manifest["format_version"]
    except OSError as error:
        raise DataError(
            f"Cannot read {path}: {error.strerror}. Give the output folder of a study."
        ) from None
    except (ValueError, KeyError, TypeError):
        manifest, version = {}, STORE_VERSION
    if version != STORE_VERSION:
        raise DataError(
            f"{path} has format version {version!r}, and this causaldose reads {STORE_VERSION}. "
            "Upgrade causaldose, or use another folder."
        )
    if not manifest.keys() >= _MANIFEST_KEYS:
        raise DataError(f"{path} is damaged, or is not a study's. Use another folder.")
    return manifest


def read_records(folder: Path) -> Iterator[Record]:
    """The finished replicates. A last line without its end is one that was not finished."""
    path = folder / RECORDS
    if not path.exists():
        return
    with path.open("rb") as lines:
        for number, line in enumerate(lines, 1):
            if not line.endswith(b"\n"):
                return
            try:
                record = json.loads(line)
            except ValueError:
                record = None
            if not isinstance(record, dict) or not record.keys() >= _RECORD_KEYS:
                raise DataError(
                    f"Line {number:,} of {path} is damaged. Delete that line and run the study "
                    "again, which recomputes it."
                )
            yield record


@contextmanager
def open_store(
    folder: Path, manifest: Manifest, outputs: Iterable[str], check: Callable[[Manifest], None]
) -> Iterator[tuple[Manifest, Callable[[list[Record]], None]]]:
    """Claim the folder for this design; yield its manifest and a function that stores records.

    `outputs` are patterns of the other files that the run will write. `check` may refuse to
    resume, before anything is written.
    """
    found = [path for pattern in (RECORDS, *outputs) for path in folder.glob(pattern)]
    if found and not (folder / MANIFEST).exists():  # in this order, as a run may be just beginning
        raise OptionError(
            f"{folder} holds {found[0].name} but no {MANIFEST}, so it is not a study's folder. "
            "Choose another output folder."
        )
    with _locked(folder):
        old = read_manifest(folder) if (folder / MANIFEST).exists() else manifest
        if stored := {label for record in read_records(folder) for label in record["methods"]}:
            if changed := changes(old, manifest, stored):
                raise OptionError(
                    f"{folder} holds replicates of another design:\n{changed}\n"
                    "Undo the change, or choose another output folder. To see the stored results, "
                    "give the folder itself to `causaldose study` or to load_study."
                )
            for scenario, methods in old["facts"].items():  # stored bands lie on their dose axes
                manifest["facts"][scenario] |= {x: methods[x] for x in methods if x in stored}
            check(manifest)
        write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")
        with (folder / RECORDS).open("a+b") as file:
            file.seek(0)
            file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))

            def append(records: list[Record]) -> None:
                lines = (json.dumps(record, separators=(",", ":")) + "\n" for record in records)
                file.write("".join(lines).encode())
                file.flush()

            yield manifest, append


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """SQLite's lock works on every system, and ends with its process however that dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(folder / _LOCK, timeout=0.2, isolation_level=None)
    except (OSError, sqlite3.Error) as error:
        raise OptionError(f"Cannot write to {folder} ({error}). Choose another folder.") from None
    with closing(connection):
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise OptionError(f"Cannot lock {folder} ({error}). Use another folder.") from None
            raise CausalDoseError(
                f"Another run is using {folder}. Wait for it, or choose another output folder."
            ) from None
        yield

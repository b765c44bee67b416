"""Processes that run the workloads of `cases.py`, on this source or on release 0.3.0's."""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "a574ff6"

Figures = dict[str, float]


def extract_release(folder: Path) -> Path:
    """Write the release's source into `folder`, and return that."""
    command = ["git", "-C", str(ROOT), "archive", RELEASE, "src"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        sys.exit(
            f"Release 0.3.0 is commit {RELEASE}, which git cannot find in {ROOT}. Run this in a "
            "full clone (git fetch --unshallow), or name only cases that do not use the release."
        )
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
        files.extractall(folder)
    return folder


class Worker:
    """One interpreter, with the package of `root`, no installed plugins and one BLAS thread."""

    def __init__(self, root: Path = ROOT) -> None:
        folders = root / "src", ROOT / "plugins/causaldose-comparators/src", ROOT / "tests"
        settings = {
            "PYTHONPATH": os.pathsep.join(map(str, folders)),
            "CAUSALDOSE_PLUGINS": "none",
            "PYTHONDONTWRITEBYTECODE": "",  # or start-up would include compiling the source
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
        }
        self._process = subprocess.Popen(
            [sys.executable, ROOT / "benchmarks/cases.py", root],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | settings,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.communicate()

    def __call__(self, workload: str, *args: Any, **options: Any) -> Figures:
        """A workload's figures, with the process's peak memory so far as "MB"."""
        print(json.dumps([workload, args, options]), file=self._process.stdin, flush=True)
        if not (answer := self._process.stdout.readline()):
            sys.exit(f"The workload {workload!r} failed.")
        return json.loads(answer)


def in_turn(rounds: int, runs: Sequence[Callable[[], Figures]]) -> list[Figures]:
    """Each run's median figures. The runs take turns, so that all meet the same load."""
    found = [[run() for run in runs] for _ in range(rounds)]
    return [
        {name: statistics.median(figures[name] for figures in own) for name in own[0]}
        for own in zip(*found, strict=True)
    ]

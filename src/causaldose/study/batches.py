"""Handing out a study's tasks in batches, in order, until they or the time run out."""

import itertools
import time
from collections.abc import Iterator

from causaldose.study.replicate import Task

_BATCH_SECONDS = 1.0  # long beside the cost of sending a batch, and little to lose to a kill


class Batches:
    """An iterable of batches, each sized by the time that the earlier ones took."""

    def __init__(self, tasks: Iterator[Task], count: int, deadline: float) -> None:
        self._tasks, self._left, self._deadline = tasks, count, deadline
        self._timed, self._seconds = 0, 0.0
        self.workers = 1

    def __iter__(self) -> Iterator[list[Task]]:
        while self._left and time.monotonic() < self._deadline:
            affordable = int(_BATCH_SECONDS * self._timed / max(self._seconds, 1e-3))
            # Small at first, while little is known, and at the end, to keep every worker busy.
            size = max(1, min(affordable, self._timed, self._left // (2 * self.workers)))
            self._left -= size
            yield list(itertools.islice(self._tasks, size))

    def observe(self, n_tasks: int, seconds: float) -> None:
        """Note how long a batch took."""
        self._timed += n_tasks
        self._seconds += seconds

"""Running a study on this machine."""

from collections.abc import Generator
from concurrent.futures import BrokenExecutor
from typing import Any

from causaldose.core.errors import CausalDoseError
from causaldose.core.parallel import one_thread
from causaldose.study.batches import Batches
from causaldose.study.plan import Plan
from causaldose.study.replicate import run_replicate
from causaldose.study.store import Record
from causaldose.study.worker import Parcel, run_batch

Results = Generator[list[Record], None, None]


def in_process(plan: Plan, facts: dict[str, Any], batches: Batches) -> Results:
    """Yield each replicate as it finishes."""
    for batch in batches:
        with one_thread():
            records = [run_replicate(plan, facts, task) for task in batch]
        yield records


def on_joblib(parcel: Parcel, batches: Batches, workers: int) -> Results:
    """Yield each batch as one of `workers` processes finishes it."""
    from joblib import Parallel, delayed, parallel_config

    batches.workers = workers
    with parallel_config(backend="loky", inner_max_num_threads=1):
        pool = Parallel(workers, return_as="generator_unordered", batch_size=1)
    try:
        for records, seconds in pool(delayed(run_batch)(parcel, batch) for batch in batches):
            batches.observe(len(records), seconds)
            yield records
    except BrokenExecutor as error:
        raise CausalDoseError(
            "A worker process died, perhaps for lack of memory. Finished replicates are stored: "
            "run the study again, with fewer jobs, to resume."
        ) from error

"""`run_study`: from a study file to a folder of results, which it resumes if that is safe."""

import math
import os
import time
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from causaldose.errors import OptionError, warn
from causaldose.numerics.threads import count_workers, one_thread, progress_bar
from causaldose.options import check_count, check_number
from causaldose.study.cluster import on_dask
from causaldose.study.manifest import Manifest, make_manifest
from causaldose.study.outputs import PATTERNS, check_outputs, write_outputs
from causaldose.study.plan import Schedule
from causaldose.study.replicate import run_replicates
from causaldose.study.result import StudyResult, load_study
from causaldose.study.spec import MAX_REPLICATES, Source, read_study
from causaldose.study.store import Record, Task, open_store, read_records, unpack
from causaldose.study.workers import Batches, Parcel, on_joblib

_TOLERANCE = 1e-5  # relative; bands are stored in single precision, and machines round differently


def run_study(
    study: Source,
    *,
    output: str | os.PathLike[str] | None = None,
    replicates: int | None = None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    max_minutes: float | None = None,
    progress: bool | None = None,
) -> StudyResult:
    """Run what is left of a simulation study, and write its tables, figures and page.

    Parameters
    ----------
    study
        The path of a TOML study file, or a dict with the same keys, which `causaldose.study` lists.
    output
        The folder for the results. By default NAME-results beside NAME.toml, or study-results
        for a dict. Replicates that it already holds are kept, and each method's first is run
        again to check that its code gives the same numbers. Methods may be added.
    replicates
        How many replicates, instead of the study's own count.
    n_jobs
        Worker processes; by default one for every core. 1 runs in this process. The results are
        the same for any number.
    scheduler
        The address of a Dask scheduler, to run there instead.
    max_minutes
        Hand out no more work after this long, and summarize what is finished.
    progress
        Whether to show progress. By default it shows on a terminal.

    Raises
    ------
    OptionError
        If the study is invalid, or the folder holds replicates of another design or other code,
        or a file that may hold data has the name of an output.
    PluginError
        If a scenario breaks its contract, or a worker lacks a component.

    Notes
    -----
    Replicates are saved as they finish, and run in rounds, so a stopped study has nearly the same
    count in every row. A lower `replicates` summarizes the first ones and keeps the rest. A method,
    or a level of a method's factor, may be added later, and gives the results that it would have
    had from the start. Once it has results, it must stay in the study.

    A folder holds one design. If the seed, `alpha`, `sample_sizes`, scenarios, defaults, package
    versions, or a stored method or its code have changed, the study refuses to resume and says what
    changed. Rerunning one replicate of each method catches an edit to any code that the method
    calls, unless the edit leaves that replicate unchanged. A method that gives other numbers on
    every run gets a warning instead.

    A replicate's failure is recorded, but a missing library or a lack of memory stops the study. On
    Linux and macOS the workers end with the run, however it is killed.

    With Dask, only this process writes to the folder, and the replicates of a worker that dies are
    run again. The study stops, and can be resumed, if a worker lacks a component, the scheduler is
    silent for 10 seconds, or there are no workers for 60 seconds. The cluster stays up afterwards.

    References
    ----------
    The scenarios "setting-1" and "setting-2" are those of the simulation study in Hudson et al.
    (2024), Section 5.

    Examples
    --------
    >>> import tempfile
    >>> linear = {"outcome_learner": "glm", "exposure_learner": "normal"}
    >>> methods = [{"label": "linear", "fit": linear, "test": {}}]
    >>> study = dict(seed=1, replicates=2, sample_sizes=[100], scenarios=["setting-2"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = run_study(study | {"methods": methods}, output=folder, n_jobs=1)
    >>> result.complete, list(result.summary["measure"])
    (True, ['power'])
    """
    deadline = math.inf
    if max_minutes is not None:
        deadline = time.monotonic() + 60 * check_number("max_minutes", max_minutes, 0)
    if scheduler is not None and n_jobs is not None:
        raise OptionError("A scheduler has its own workers. Give it or a number of jobs, not both.")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise OptionError(f"scheduler must be an address, as tcp://HOST:PORT, not {scheduler!r}.")
    workers = count_workers(-1 if n_jobs is None else n_jobs)
    spec = read_study(study)
    if replicates is not None:
        count = check_count("replicates", replicates, 1, MAX_REPLICATES)
        spec = attrs.evolve(spec, replicates=count)
    plan = Schedule.of(spec)
    with one_thread():
        wanted = make_manifest(plan)
    folder = output_folder(study, output)
    recheck = partial(_recheck, plan, folder)
    with open_store(folder, wanted, PATTERNS, recheck) as (manifest, append):
        check_outputs(folder, manifest)
        facts = manifest["facts"]
        batches = _remaining(plan, folder, deadline)
        if scheduler is not None and batches.left:
            results = on_dask(Parcel.of(plan, facts), batches, scheduler)
        elif workers > 1 and batches.left:
            results = on_joblib(Parcel.of(plan, facts), batches, workers)
        else:
            results = (run_replicates(plan, facts, batch) for batch in batches)
        with closing(results), progress_bar("Replicates", batches.left, show=progress) as advance:
            for records in results:
                append(records)
                for _ in records:
                    advance()
        result = load_study(folder)
        write_outputs(result, manifest)
    return result


def output_folder(study: Source, output: str | os.PathLike[str] | None) -> Path:
    """The folder that was asked for, or the study's default."""
    if output is not None:
        return Path(output)
    if isinstance(study, Mapping):
        return Path("study-results")
    return Path(study).with_name(f"{Path(study).stem}-results")


def _remaining(plan: Schedule, folder: Path, deadline: float) -> Batches:
    """The tasks not yet stored. Replicates go round by round, so an early stop is balanced."""
    count, sizes = plan.study.replicates, plan.study.sample_sizes
    done: dict[Task, set[str]] = {}
    for record in read_records(folder):
        if record["replicate"] < count:
            done.setdefault(Task.of(record), set()).update(record["methods"])

    def missing(task: Task) -> tuple[str, ...]:
        arms = plan.cases[task.scenario].arms
        return tuple(arm.label for arm in arms if arm.label not in done.get(task, ()))

    everything = (Task(label, n, k) for k in range(count) for label in plan.cases for n in sizes)
    tasks = (task._replace(methods=methods) for task in everything if (methods := missing(task)))
    finished = sum(not missing(task) for task in done)
    return Batches(tasks, count * len(plan.cases) * len(sizes) - finished, deadline)


def _recheck(plan: Schedule, folder: Path, manifest: Manifest) -> None:
    """Run each method again on its first replicate of the least size, and refuse other numbers.

    Versions and digests can miss an edit to the code that a method calls.
    """
    firsts: dict[str, Record] = {}
    for record in read_records(folder):
        for label in record["methods"]:
            if label not in firsts or record["n"] < firsts[label]["n"]:
                firsts[label] = record

    def rerun(label: str, task: Task) -> Any:
        alone = task._replace(methods=(label,))
        return run_replicates(plan, manifest["facts"], [alone])[0]["methods"][label]

    for label, record in firsts.items():
        task = Task.of(record)
        now = rerun(label, task)
        changed = _differences(record["methods"][label], now)
        if not changed:
            continue
        if _differences(now, rerun(label, task)):
            warn(
                f"The method {label!r} gives other numbers each time it runs, so an edit to its "
                "code would go unnoticed. Draw its random numbers from the rng that it is given."
            )
            continue
        raise OptionError(
            f"The method {label!r} no longer gives the numbers stored in {folder}: replicate "
            f"{task.replicate} of {task.scenario!r} at n = {task.n} differs in "
            f"{', '.join(changed)}. Its code, or a library that it calls, has changed. Undo the "
            "change, or choose another output folder."
        )


def _differences(old: Record, new: Record) -> list[str]:
    """The measures that differ. Times and the wording of messages may."""
    names = (x for x in old | new if not x.endswith("_seconds") and x not in ("warnings", "errors"))
    return [x for x in names if not _agree(x, old.get(x), new.get(x))]


def _agree(name: str, old: Any, new: Any) -> bool:
    """Whether two values of a measure are the same: names exactly, and numbers up to rounding."""
    if old is None or new is None or name in ("member", "name"):
        return bool(old == new)
    if name == "skipped":  # the reasons are messages
        return bool(old.keys() == new.keys())
    if isinstance(old, dict):
        return not _differences(old, new)
    old, new = (unpack(x) if isinstance(x, str) else np.array(x, float) for x in (old, new))
    slack = _TOLERANCE * np.abs(old[np.isfinite(old)]).max(initial=0)
    return bool(old.shape == new.shape and np.allclose(old, new, 0, slack, equal_nan=True))

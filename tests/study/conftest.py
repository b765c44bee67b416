import itertools

import pytest

from causaldose.core.registry import REGISTRY
from causaldose.study import run_study


@pytest.fixture(autouse=True)
def _own_registrations(monkeypatch):
    monkeypatch.setattr(REGISTRY, "local", {})


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a study in this process, in a new folder, without the slow drawing of figures."""
    monkeypatch.setattr("causaldose.study.run.write_outputs", lambda *_: None)
    monkeypatch.setattr("causaldose.study.manifest._PILOT_ROWS", 1_000)
    folders = (tmp_path / f"run-{k}" for k in itertools.count())

    def go(study, **options):
        where = {} if "scheduler" in options else {"n_jobs": 1}
        return run_study(study, **{"output": next(folders), **where, **options})

    return go

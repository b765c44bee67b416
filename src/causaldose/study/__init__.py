"""Simulation studies: scenarios x sample sizes x methods x replicates."""

from causaldose.study.result import StudyResult, load_study
from causaldose.study.run import run_study

__all__ = ["StudyResult", "load_study", "run_study"]

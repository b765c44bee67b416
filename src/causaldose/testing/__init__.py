"""Conformance checks for components: the contract of each kind, as tests that can be run.

Use `conformance_tests` with pytest, or `check_component` in a notebook. A failure states the rule
and what was found.

The checks catch only gross mistakes, on small and easy data. A test of size 0.1 passes, and so does
a band that covers 80% of the time. Measure size, power and coverage with `causaldose.study`.
"""

from causaldose.testing.run import ConformanceError, check_component, conformance_tests

__all__ = ["ConformanceError", "check_component", "conformance_tests"]

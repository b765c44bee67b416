"""Conformance checks for components: the contract of each kind, as tests that can be run."""

from causaldose.testing.run import ConformanceError, check_component, conformance_tests

__all__ = ["ConformanceError", "check_component", "conformance_tests"]

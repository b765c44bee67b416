"""Outcome and exposure learners."""

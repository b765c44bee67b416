"""Exposure learners."""

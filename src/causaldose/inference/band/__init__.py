"""Simultaneous bands, by inverting the test."""

"""Simultaneous confidence bands."""

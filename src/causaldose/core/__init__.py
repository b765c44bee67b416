"""Interfaces, hooks, the registry, errors and the values that the stages exchange."""

"""The objects that users hold: a fit and its results."""

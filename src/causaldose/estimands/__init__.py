"""The built-in estimands."""

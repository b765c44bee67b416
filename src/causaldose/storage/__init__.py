"""The formats of saved fits and results."""

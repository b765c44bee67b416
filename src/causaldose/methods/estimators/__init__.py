"""Estimators of the scores."""

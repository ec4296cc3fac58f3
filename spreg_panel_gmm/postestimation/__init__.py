"""Impacts, tests and prediction for fitted models."""

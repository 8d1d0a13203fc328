"""Comparisons: sweeps of scenarios, and efficiency studies of estimators."""

"""Multilevel Monte Carlo. ``estimator`` has the method, and ``diagnostics`` checks its premises."""

"""Multilevel Monte Carlo.

``estimator`` has the method. It works on a ``hierarchy`` of ``levels``; ``diagnostics`` checks its premises.
"""

"""Runners, stopping rules, the driver loop and the executors. Nothing here knows a particular estimator."""

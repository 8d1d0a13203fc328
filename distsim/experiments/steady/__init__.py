"""Steady-state simulation: long runs whose output is correlated and starts from an untypical state."""

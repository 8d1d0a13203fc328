"""Nested simulation: the mean of an inner simulation over uncertain inputs (Andradóttir and Glynn)."""

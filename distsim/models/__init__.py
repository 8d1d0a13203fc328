"""Calling the user's function: its random streams, its parameters and its outputs."""

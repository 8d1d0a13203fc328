"""The tuned path for Numba models."""

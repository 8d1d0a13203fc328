"""Numba routines that fill tables of draws. Numba is slow to import, so they are loaded on first use."""

"""Numba's caches of users' models name the type of ``rng`` by this path, and cannot be read without it."""

from distsim.compiled.inline_rng import StreamType

__all__ = ["StreamType"]

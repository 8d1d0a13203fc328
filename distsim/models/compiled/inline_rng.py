"""Numba's caches of users' models name the types of ``rng`` by this path, and cannot be read without it."""

from distsim.compiled.inline_rng import StreamType, TapedType

__all__ = ["StreamType", "TapedType"]

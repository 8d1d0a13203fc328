"""These schemas are defined in schema.py."""

from distsim.engine.schema import BATCHES, GROUPS, MOMENTS, NAMES

__all__ = ["BATCHES", "GROUPS", "MOMENTS", "NAMES"]

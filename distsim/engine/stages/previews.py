"""These names are defined in evidence.py."""

from distsim.engine.stages.evidence import MOST_PREVIEWED, Previews

__all__ = ["MOST_PREVIEWED", "Previews"]

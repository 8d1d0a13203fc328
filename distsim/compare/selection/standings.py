from distsim.compare.selection.state import SCHEMAS

__all__ = ["SCHEMAS"]

"""Experiments of chains: each chain runs in order, and chains side by side."""

"""Experiments of independent, numbered rows, sampled in one stage after another."""

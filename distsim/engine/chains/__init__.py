"""This package runs experiments whose steps depend on each other, such as recursions and long series.

A chain is one sequence of steps, each of which starts from the state that the last one left. The steps of one
chain run in order, and several independent chains run in parallel.
"""

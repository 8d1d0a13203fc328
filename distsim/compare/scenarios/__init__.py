"""This package reads the scenarios of a sweep or a selection.

A scenario is one choice of the model's parameters. The user gives only its overrides, which are the
parameters that it sets. The others keep their values in the experiment's ``params``, or the model's defaults.

- ``parsing.py`` turns a grid, a list, a dict or a table into each scenario's overrides.
- ``table.py`` reads a file or a data frame, whose cells get the types that the model expects.
- ``labels.py`` labels the scenarios that have no name, and names scenarios in warnings.
- ``scenario_set.py`` puts these together, and binds each scenario to the experiment. Start there.
"""

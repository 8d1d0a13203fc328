"""This package holds the public functions that compare several runs.

- ``sweep/`` runs scenarios on common random numbers, and estimates their differences from a baseline.
- ``selection/`` finds the best scenario by sequential elimination (ranking and selection).
- ``study/`` repeats whole runs, to compare estimators by their risk, coverage and rate of convergence.
- ``scenarios/`` reads and labels the scenarios of a sweep or a selection.

Each of the first three checks its input and builds an ``ExecutionPlan`` of several runners, which
``distsim.running.session`` then executes. Each also has a presenter, which prints and draws its result.
"""

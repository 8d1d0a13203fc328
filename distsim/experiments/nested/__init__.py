"""Nested simulation: the mean of r(Z), from outer points z and an inner run of effort t at each.

"The paper" is Andradóttir and Glynn, Computing Bayesian Means Using Simulation.

Start at ``estimator`` and ``schedule``. The split between points and effort comes from ``fixed_split`` if the
user gave m or t. Otherwise ``pilot_schedule`` gives each stage its share of the budget, and ``planner``
spends it on the ``design`` of least error, by an ``error_model`` fitted to the stages before.

``sampler`` makes a stage's rows, ``stage_estimate`` reads them, ``pooling`` weights the stages together, and
``interval`` gives each mean's error. Those stages are *uniform*: every point gets the same effort.

Steps, quantiles and shortfalls have stages of their own, in ``tails``. ``sharing`` divides the work between
the two kinds. ``answer`` joins what both have found. ``checkpoint`` says how the stages are stored.
"""

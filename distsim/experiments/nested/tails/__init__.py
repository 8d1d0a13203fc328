"""The tails of r(Z): the chance of a step, a quantile and a shortfall.

Each has a boundary, and only the points near it need long inner runs. So every point climbs a ``ladder`` of
doubling efforts, and stops at the rung where it is clear of every boundary.

``catalogue`` lists the boundaries, with ``steps`` to find those of a transform. ``schedule`` and ``planner``
choose each stage's ladder, and ``sampler`` climbs it into the ``columns`` of a row. ``stage_estimate`` reads
a stage, by way of ``survival`` for quantiles; ``profiles`` has what it teaches the planner; and ``interval``
gives the answer.
"""

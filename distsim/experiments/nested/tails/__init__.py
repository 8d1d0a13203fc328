"""The tails of r(Z): the chance of a step, a quantile and a shortfall.

Each has a boundary, and only the points near it need long inner runs. So every point climbs a ``ladder`` of
doubling efforts, and stops at the rung where it is clear of every boundary.

``steps`` finds the boundaries of a transform. ``schedule`` and ``planner`` choose each stage's ladder, and
``sampler`` makes its points ``climb`` into the ``columns`` of a row. From a stage's ``measures`` come its
``estimates``, by way of ``survival`` for quantiles, and the ``profiles`` and ``drifts`` that plan the next.
``stage_estimate`` holds those together, and ``interval`` pools the stages.
"""

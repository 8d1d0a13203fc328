"""Adaptive inner sampling estimates the tails of r(Z): probabilities, quantiles and expected shortfalls.

Each such estimate depends on which side of a *threshold* r(z) lies: the jump of a step function such as
"loss > 2", or the quantile itself. Inner noise puts some outer points on the wrong side, which biases the
estimate, but only the points near the threshold need long inner runs to avoid that. So:

1. Every outer point is run at the lowest two of some *refinement levels*, whose inner efforts double.
2. It goes on to the next level while its *distance* to some threshold is at most 3 standard errors.
3. The other points play Russian roulette: 1 in 8 goes on, and its later changes count 8 times. The estimate
   therefore has the same mean as if every point had reached the finest level.
4. The bias that remains is estimated by comparing the finest level with a *coarse* level, two below it.

The first stage is a *pilot*, in which a few points go through every level, to measure the inner noise and
bias. Each later stage is planned from the one before. The rules and their constants are distsim's own, and
docs/tails.md describes them for users. Start reading at ``levels`` and ``refinement``.

Planning, on the driver
    steps            finds out whether a transform is a step function, and where its thresholds are
    schedule         gives each stage its budget
    planner          chooses a stage's number of points and its levels
    small_budget     designs the one stage of a budget that is too small for a pilot
    levels           the record of those levels, and the method's main constants
Sampling, on the workers
    sampler          makes the inner runs, level by level
    refinement       selects the points to refine, and computes their rows
    columns          defines the columns of a row, and reads their means on the driver
Estimation, on the driver
    stage_estimate   collects the results of one stage from the four modules below it here
    estimates        gives each tail estimate, with its variance and bias
    survival         reads a quantile and a shortfall from the empirical survival function
    profiles         measures the distribution near each threshold, for the planner
    bias_drift       detects a bias of the inner runs themselves, in a pilot
    pooling          weights the stages together, and gives any warning
"""

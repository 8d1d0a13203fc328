"""Steady-state simulation estimates the long-run mean of a correlated series whose start is untypical.

The estimate r(t) is the average over a run of length t, after its warm-up is cut. It obeys a central limit
theorem, which gives the interval:

    sqrt(t) * (r(t) - r) => sigma * N(0, 1),    interval = r(t) ± z * sigma / sqrt(t)

The time-average variance constant sigma**2 includes all the autocovariances, and estimating it is the main
problem. See Glynn and Iglehart (1988), A New Class of Strongly Consistent Variance Estimators for
Steady-State Simulations, section 1.

A run does not keep its observations. Each independent chain keeps a bounded number of batch means, and the
batches double in size as it grows. ``distsim.analyze`` puts a saved series into the same form.

The files are:

- ``experiment``: the public class ``SteadyState``.
- ``method``: the checked options that say how a series is analysed.
- ``sampler``: the calls of the process, and their batch means, on the workers.
- ``recorded``: the batch means of a saved series.
- ``cycles``: the sums over regenerative cycles.
- ``estimator``: the interface to the engine.
- ``series``: the batch means of all the chains, and the cut of their warm-up.
- ``variance``: the variance of a time average, by the chosen method.
- ``inference``: the intervals and the details.
- ``diagnostics``: the reasons why an interval may not cover.
- ``presenter``: the summary, and the plot of the warm-up.
"""

"""Stochastic approximation finds a root (Robbins-Monro) or a minimum (Kiefer-Wolfowitz) of a noisy function.

Both methods run the recursion

    theta_n = theta_(n-1) - gain / n * Z_n

where Z_n is a noisy gradient at theta_(n-1). In Robbins-Monro, the model returns Z itself. In
Kiefer-Wolfowitz, Z is a central difference of the model's values, whose width shrinks with n. The error falls
like n ** (-1/2) and n ** (-1/3) respectively, if the gain is large enough. See Glynn and Whitt (1992), The
Asymptotic Efficiency of Simulation Estimators, examples 5 and 6. Robbins-Monro may also take longer steps and
report the mean of its iterates, which is Polyak-Ruppert averaging.

An interval needs the variance of Z and the slope of its mean, near the root. To measure the slope, distsim
lets a few iterations make a probe, which takes Z again on either side of theta.

The files are:

- ``experiment``: the public classes ``RobbinsMonro`` and ``KieferWolfowitz``.
- ``options``: their checked options, and the rates that those imply.
- ``recursion``: the iterations and the probes, which run in Python or compiled.
- ``sums``: the running sums that the recursion gathers.
- ``sampler``: the task that advances one chain, on a worker.
- ``linearised``: the slope, and the iterate's covariance and bias, from those sums.
- ``estimator``: the intervals, and the reasons not to trust them.
"""

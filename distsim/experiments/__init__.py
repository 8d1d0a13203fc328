"""This package holds the kinds of experiment, each in a module or a package of its own.

A kind supplies three parts. Its sampler runs on the workers and calls the user's model. Its estimator runs on
the driver, plans the work, and turns summaries of the samples into estimates with confidence intervals. Its
presenter says what a result prints and draws. The engine does everything else.

- ``replications`` estimates means, functions of means and quantiles from replications of a model.
- ``nested`` estimates functions of a conditional mean by nested simulation.
- ``steady`` estimates the steady-state means of long series.
- ``search`` finds a root or an optimum by stochastic approximation (Robbins-Monro and Kiefer-Wolfowitz).
- ``derivative`` estimates the gradient of a mean by finite differences.
- ``limit`` estimates the limit of a sequence of biased estimates.
- ``rotation`` estimates an integral over [0, 1] from randomly rotated grids.
- ``multilevel`` implements multilevel Monte Carlo.
- ``sensitivity`` estimates Sobol's sensitivity indices.
- ``information`` estimates the expected value of perfect and of partial perfect information.

No kind imports another. Code that several of them need is in ``shared``.
"""

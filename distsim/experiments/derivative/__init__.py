"""This package estimates the derivative of a model's mean by finite differences whose width shrinks.

This is the recursive derivative estimator of Glynn and Whitt (1992), The Asymptotic Efficiency of Simulation
Estimators, section 5, example 7. With Z(theta) the model's output, the estimate is the mean of

    X_k = (Z(theta + h_k) - Z(theta)) / h_k,    h_k = h * k ** -power,    k = 1, 2, ...

The paper takes forward differences on independent random numbers, for which the best power is 1/4. distsim
adds central differences and common random numbers, a pilot that chooses h and the power, and probes of the
bias. A probe takes a difference at two widths, on the same random numbers, and the gap between the two shows
the bias. The interval is widened to allow for it.

The files are:

- ``experiment``: the public class ``Derivative``.
- ``scheme``: the kind of difference, the schedule of widths, and the layout of a row.
- ``sampler``: the differences and the probes, on the workers.
- ``pilot``: the choice of the widths.
- ``diagnostics``: the reasons why an interval may not cover.
- ``estimator``: the two stages, the bias and the interval.
"""

from distsim.experiments.derivative.experiment import Derivative

__all__ = ["Derivative"]  # Users' pickles name it by this path.

"""This package holds the code that several kinds of experiment need, since no kind may import another.

An experiment checks its options, binds the user's function, calls it, and forms intervals. The files follow
those steps.

Options:

- ``base`` has the base class of all experiments.
- ``inputs`` reads a model's uncertain inputs, as distributions or as a table of draws.
- ``draws`` matches the columns of such a table to the model's parameters.
- ``vectors`` reads options that have a number for each coordinate of a parameter vector.

Calling the model:

- ``binding`` wraps a function as a plain, vectorized or compiled model.
- ``arguments`` finds, in a model's bytecode, a fixed seed, a rounded theta or a state that is dropped.
- ``effort_argument`` reads whether its second parameter is meant for the effort that it is given.
- ``row_calls`` keeps track of failures when one sampling unit needs several calls.
- ``probes`` schedules the extra calls that measure a slope or a curvature.

Intervals and warnings:

- ``means`` parses and differentiates smooth functions of means, for the delta method.
- ``fieller`` replaces the delta method's interval by Fieller's where such a function is far from linear.
- ``heavy_tails`` warns of outputs whose variance may be infinite.
- ``table_error`` gives the error of treating a finite table of draws as the distribution itself.

The package ``uncertain`` has the randomized quasi-Monte Carlo rounds that ``Sensitivity`` and
``ValueOfInformation`` are both built on.
"""

"""Multilevel Monte Carlo (Giles 2008) estimates the limit of the mean of ever finer simulations.

Let P_l be the model's output at level l, which grows more accurate and more expensive with l. The mean at the
finest level L is a telescoping sum:

    E[P_L] = E[P_0] + the sum over l = 1, ..., L of E[P_l - P_(l-1)]

One call of the model at level l returns P_l ("fine") and P_(l-1) ("coarse") from the same random numbers.
Their difference varies little, so the expensive levels need few calls.

A run is a series of stages, each of which makes more calls at one level. After every stage:

1. Bound each level's variance from below by the decay of those before, since rare differences may carry it.
2. Extrapolate the last mean differences, at their fitted rate, to the bias that remains at level L.
3. Add the means up, and widen their confidence interval by an allowance for that bias.
4. Give each level a count in proportion to sqrt(variance / cost).
5. Add a level if the levels are not yet seen to converge, or if that would narrow the interval for the same
   cost. Otherwise extend the level that is furthest behind its count.

The files are:

- ``experiment``: the public class ``Multilevel``.
- ``sampler``: the calls of the model, on the workers.
- ``levels``: the summary of one level, and the stage that extends it.
- ``hierarchy``: the levels that the estimate uses, taken together.
- ``fit``: steps 1 and 2.
- ``estimator``: step 3, and the interface to the engine.
- ``allocation``: steps 4 and 5.
- ``diagnostics``: the checks of the method's assumptions.
- ``model_code``: the checks that read the model's bytecode.
- ``presenter``: the plots of the levels.
"""

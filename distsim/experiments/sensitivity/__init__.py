"""This package estimates Sobol's sensitivity indices of a noisy model's mean, by the pick-freeze method.

Write f(X) for the model's mean at the inputs X. A group of inputs G has the indices

    first-order = Var(E[f | G]) / Var(f)
    total       = E[Var(f | all inputs but G)] / Var(f)

The design is that of Jansen (1999) and of Saltelli and others (2010). Each sampling unit, or *row*, has two
independent points A and B, and for each group a *mixed point*, which is A with that group's inputs taken from
B. Products of the changes from A to the other points estimate the three variances.

The points are Sobol's, in independent randomizations whose spread gives the intervals. A run grows in
*rounds*, as ``shared/uncertain`` describes. A polynomial, the *surrogate*, is fitted to the rows of any round
that is small enough, and later rounds use it as a control variate.

- ``experiment`` has the public class and checks its options.
- ``design`` has the groups, the settings of a round, the layout of a row, and their checkpoint format.
- ``sampler`` makes a row's calls, and ``products`` turns them into unbiased estimates of the variances.
- ``surrogate`` fits and evaluates the polynomial.
- ``cross_fit`` uses all the rows of a small run both to fit it and to estimate.
- ``constants`` finds the outputs that vary only by rounding.
- ``indices`` forms the ratios of the variances, with their intervals.
- ``planner`` chooses the size of the next round.
- ``estimator`` joins those steps on the driver, and adds the warnings.
- ``presenter`` prints and draws the result.
"""

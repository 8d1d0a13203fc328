"""Sobol's indices of a noisy model's mean, by pick and freeze.

A row has two independent points A and B, and for each group a *mixed* one, which is A with that group's
inputs from B. ``design`` has a round's layout, ``sampler`` makes its calls, and ``products`` turns them into
unbiased estimates of variances. ``surrogate`` is a polynomial that the round before has fitted, and which
serves as a control variate. ``indices`` has the ratios and their intervals, and ``planner`` chooses the next
round.
"""

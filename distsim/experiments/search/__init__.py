"""Stochastic approximation: Robbins-Monro and Kiefer-Wolfowitz.

``iterate`` is the recursion, and gathers ``sums`` as it goes. From those, ``linearised`` gives the iterate's
variance and bias, and ``estimator`` the interval.
"""

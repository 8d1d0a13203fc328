"""Stochastic approximation: Robbins-Monro and Kiefer-Wolfowitz."""

"""This package provides the ``rng`` through which an unchanged model draws a sampling scheme's uniforms.

generator          a NumPy Generator that computes each draw by inversion
sources            the interface through which it gets standard uniform, normal and exponential draws
points             the assignment of the scheme's uniforms to replications, generators and draws
plain_models       the sources for a model that makes one replication in a call
vectorized_models  the sources for a model that makes many, with ``trials`` to learn how it draws
"""

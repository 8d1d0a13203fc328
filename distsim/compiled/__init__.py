"""This package runs models that are compiled with Numba, with no Python between one replication and the next.

model            ``CompiledModel``, which the rest of distsim calls
specializations  the model's machine code for given types of arguments
loops            the compiled loop over replications, with ``return_values`` to store the outputs
inline_rng       the ``rng`` that the model receives, with ``sfc64`` and ``ziggurat`` for NumPy's algorithms
rng_methods      its distributions, with ``domains`` to check their parameters
tape             its draws under a sampling scheme, such as Sobol points
lanes            the same model, 16 replications at a time in SIMD registers
sums             faster sums for the outputs' moments
"""

"""This scheme is plain Monte Carlo: each replication draws from a pseudo-random stream of its own."""

from distsim.sampling.schemes.base import ErrorUnits, SamplingScheme

SCHEME = SamplingScheme("independent", ErrorUnits.ROWS)

"""Only a path that earlier releases wrote into Numba's caches. The code is in ``distsim.compiled``."""

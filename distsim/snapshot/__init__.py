"""A snapshot is the model as it is in memory: its code, and every value that this code can reach.

A run takes one snapshot, so that workers, the check at a resume and Numba's cache all see the same model.
``graph`` builds it. ``packing`` and ``unpacking`` send it to workers, ``digest`` turns it into text that can
be compared, and ``jit`` recompiles Numba functions when it changes. ``stores``, ``holders``, ``targets`` and
``caches`` find what the model's own code writes to, so that scenarios can be kept apart.

Two terms are used throughout. A *definition* is a module, class or function that a worker cannot get from a
library, so that it must be sent by value. A *variable* is a named place that holds a value, such as a global,
a class attribute or a closure's cell.
"""

"""What the model is: its code as it is in memory, and all that this code reaches in the user's modules.

``graph`` finds it. ``packing`` sends it to workers, ``digest`` compares it, and ``jit`` keys compiled
code on it.
"""

"""The ``rng`` that a sampling scheme hands to an unchanged model. It makes its draws by inversion."""

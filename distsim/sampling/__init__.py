"""Where random numbers come from.

``streams`` gives each call of a model its pseudo-random stream. ``sobol`` and ``point_sets`` give points in
the unit cube, and ``distributions`` turns those into a model's uncertain inputs. A sampling scheme, in
``schemes``, puts dependent points behind the ``rng`` of an unchanged model, through the generator in ``rng``.
"""

# Independent randomizations of a point set. Fewer would make the interval rough, and more would leave each
# with fewer points, on which the gain depends.
RANDOMIZATIONS = 16

UNIFORM, NORMAL, EXPONENTIAL = KINDS = (0, 1, 2)  # the standard draws, from which the others are made

"""This package supplies every random number that a run uses.

``streams`` gives each call of a model its pseudo-random stream. ``sobol`` and ``point_sets`` give points in
the unit cube, and ``distributions`` turns those into a model's uncertain inputs. A sampling scheme, in
``schemes``, makes the replications of an unchanged model depend on each other, as antithetic pairs do. The
subpackage ``rng`` passes the scheme's uniforms to the model through a NumPy Generator.
"""

# The number of independent randomizations of a point set. With fewer, the confidence interval would have too
# few degrees of freedom. With more, each would have fewer points, and so would reduce the variance less.
RANDOMIZATIONS = 16

# These codes name the three standard distributions, from whose draws the others are computed. The code calls
# them the kinds of draw, and uses them as array indices.
UNIFORM, NORMAL, EXPONENTIAL = KINDS = (0, 1, 2)

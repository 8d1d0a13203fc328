"""The points behind an unchanged model: its ``rng`` turns their coordinates into draws.

A replication's coordinates are independent and uniform, and each serves one draw at most. So a replication
has the model's own law, whatever it draws and however many. Only the replications depend on each other.
"""

INDEPENDENT, ANTITHETIC, SOBOL = METHODS = ("independent", "antithetic", "sobol")

# Independent randomisations of Sobol's points; replication i belongs to set i % SETS. Fewer would make the
# interval rough, and more would leave each set with fewer points, on which the gain depends.
SETS = 16

UNIFORM, NORMAL, EXPONENTIAL = KINDS = (0, 1, 2)  # of standard draw, from which the others are made

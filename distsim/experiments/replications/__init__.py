"""This package estimates means, functions of means and quantiles from replications of a model.

The run is one endless stage. Each *row* is the outputs of one replication, and the engine keeps only a
summary of the rows' moments. An analysis goes from that summary to its estimates in three steps:

1. A *fit* holds the outputs' means, adjusted by any control variates, and gives Student's interval for any
   linear combination of them.
2. A *derived value* is a smooth function of the means. The delta method makes it such a combination.
3. Quantiles come from sketches of the order statistics.

With antithetic pairs or Sobol points, the rows depend on each other. They then fall into independent
*randomizations*, each of which is one pair or one scrambling of the points, and the standard errors come from
the spread among those. Only the fit changes, so the other steps serve every sampling scheme.

- ``experiment`` has the public class and checks its options.
- ``sampler`` makes the replications, and ``estimator`` analyses them.
- ``catalogue`` lists a run's estimates, once the outputs' names are known.
- ``fit`` and ``derived`` are the first two steps above.
- ``kinks`` finds a step or a kink of a derived value near the means.
- ``unseen_events`` bounds the means of events that were never seen, or always.
- ``independence`` tests that the replications of a vectorized call are independent.
- ``curve_bands`` gives simultaneous confidence bands for curves.
- ``tail_warnings`` warns of heavy tails and of extreme skewness.
- ``randomized_fit`` and ``randomized_estimators`` are the versions for antithetic pairs and Sobol points.
- ``variance_ratios`` measures how much variance those schemes saved.
- ``design`` has the course of a run on Sobol points, and ``pilot`` chooses a rotation of its normal draws.
- ``presenter`` adds to the printed result.
"""

from distsim.experiments.replications.experiment import Replications

__all__ = ["Replications"]  # users' pickles name it by this path

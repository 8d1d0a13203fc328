"""Independent replications: means, functions of means, quantiles, control variates and budgets."""

from distsim.experiments.replications.experiment import Replications

__all__ = ["Replications"]  # users' pickles name it by this path

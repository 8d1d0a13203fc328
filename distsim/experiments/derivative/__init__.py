"""The derivative of a mean, by finite differences whose width shrinks as the run goes on."""

from distsim.experiments.derivative.experiment import Derivative

__all__ = ["Derivative"]  # users' pickles name it by this path

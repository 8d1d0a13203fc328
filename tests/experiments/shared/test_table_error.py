import numpy as np
import pytest
from scipy.signal import lfilter

from distsim.engine.analysis import Analysis
from distsim.experiments.shared import table_error
from distsim.sampling.distributions import EmpiricalDistribution


def test_the_error_of_a_markov_chain_is_that_of_its_effective_size():
    """An AR(1) of coefficient 0.8 has the integrated time 9, which 100,000 draws show to about 4%."""
    chain = lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=100_000))
    analysis = Analysis(targets=("value",))
    table_error.record(analysis, {"value": 4.0}, False, EmpiricalDistribution({"z": chain}, None))
    assert analysis.details["draws_stderr"] ** 2 == pytest.approx(4 * 9 / 100_000, rel=0.15)

import pytest
from scipy import stats

from distsim.stats import comparisons


@pytest.mark.parametrize(("units", "error"), [(10, 0.05), (100, 1e-6)])
def test_the_critical_value_leaves_the_error_in_one_tail(units, error):
    assert stats.t(units - 1).sf(comparisons.critical_value(units, error)) == pytest.approx(error)

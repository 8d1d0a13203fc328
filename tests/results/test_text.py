import pytest

from distsim import Estimate
from distsim.results import tables, text


@pytest.mark.parametrize("value", [7.123456789e-9, 7.123456789, 7.123456789e9])
@pytest.mark.parametrize("share", [1e-17, 1e-15, 5e-13])
def test_an_interval_of_rounding_error_prints_six_digits(value, share):
    half_width = share * value
    estimate = Estimate(value, half_width / 2, value - half_width, value + half_width)
    short = f"{value:.6g}"
    assert tables.interval_cells(estimate) == [short, f"{short} to {short}", "0"]
    assert text.rounded(value, half_width) == short and text.plus_minus(estimate) == f"{short} ± 0"


def test_noise_on_a_large_offset_keeps_its_digits():
    assert text.rounded(1_700_000_000.1234, 0.012) == "1,700,000,000.123"


def test_the_bound_of_an_unseen_event_is_not_printed_as_half_its_size():
    assert text.plus_minus(Estimate(0.0, 0.0, 0.0, 0.036)) == "0.000 (0.000 to 0.036)"

"""Each saves time, and must give what the long way does."""

import pickle
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import bits

import distsim
from distsim.compiled import sums
from distsim.engine import stopping
from distsim.engine.stages import scheduler
from distsim.stats import counts, histograms, moments, tails
from distsim.stats.intervals import ConfidenceLevel, interval

seeds = st.integers(0, 2**32)


@given(seeds, st.integers(1, 4), st.integers(1, 300) | st.integers(300, 70_000), st.booleans())
def test_the_compiled_moments_have_numpys_bits(seed, width, n, linked):
    data = np.random.default_rng(seed).lognormal(size=(width, n))
    groups, undefined = (tuple(range(min(width, 3))),) if linked else (), (0,) if seed % 3 == 0 else ()
    basis = moments.basis(width, groups, undefined=undefined)

    def made():
        first = basis.reduce(data)
        return first.sums.tobytes(), basis.merge(first, basis.reduce(data[:, ::3] + 1)).sums.tobytes()

    assert moments._compiled == (sums.product_sums, sums.shift_sums)
    compiled = made()
    with mock.patch.object(moments, "_compiled", None):
        assert made() == compiled


@given(seeds, st.lists(st.integers(1, 3000), min_size=2, max_size=6), st.sampled_from([0, 1, 9]))
def test_extremes_that_earlier_ones_beat_are_not_missed(seed, sizes, digits):
    rng = np.random.default_rng(seed)
    first, *later = [rng.normal(rng.normal(), 3, size).round(digits) for size in sizes]
    found = tails.reduce(first)
    for values in later:
        found = tails.merge(found, tails.reduce_beyond(values, found, values.min(), values.max()))
    ordered = np.sort(np.concatenate([first, *later]))
    assert np.array_equal(found, [ordered[: tails.KEPT], ordered[-tails.KEPT :]])


@given(seeds, st.integers(10, 3000), st.sampled_from([0, 9]))
def test_a_histogram_is_numpys(seed, n, digits):
    values = np.random.default_rng(seed).normal(0, 30, n).round(digits)
    made = histograms.make_histograms({"x": values})["x"]
    assert np.array_equal(made.counts, np.histogram(values, made.edges)[0])


@given(st.floats(0.01, 0.99), st.integers(5, 500), st.sampled_from([1.0, 3.0]), st.booleans())
def test_an_interval_that_skips_adjustment_needed_none(mean, n, greatest, sequential):
    level = ConfidenceLevel(0.95, sequential)
    made = interval(mean, mean * (greatest - mean) / (n - 1), n - 1, level)
    figures = np.array([[made.value], [made.stderr], [made.low], [made.high]])
    mended = counts.adjusted_ends(figures, np.array([n]), np.array([greatest]), level)
    assert not counts.needs_no_adjustment(made, greatest, level) or np.array_equal(mended, figures[2:])


def shifting(rng, size, kind, offset):
    """Rare jumps move the mean and the variance at once, which is what could upset a bound on the count."""
    u = rng.random(size)
    jumps = np.where(u < 0.002, 300.0, 0.0)
    return offset + [rng.normal(size=size), u < 0.01, u < 0.99, jumps + u, u / 100 - jumps][kind]


@pytest.mark.slow
@given(
    seeds,
    st.integers(0, 4),
    st.sampled_from([0, 0, 2]),
    st.floats(-2.5, 0),
    st.sampled_from(["a", "r", "ar"]),
)
def test_skipping_interim_analyses_changes_no_stop(seed, kind, offset, log_tolerance, which):
    experiment = distsim.Replications(shifting, vectorized=True, params={"kind": kind, "offset": offset})
    options = {f"{one}tol": 10**log_tolerance for one in which} | {"n": 30_000, "seed": seed, "workers": 1}
    quick = distsim.run(experiment, **options)
    with mock.patch.object(stopping, "stop_bounds", lambda *args: stopping.StopBounds()):
        assert bits(distsim.run(experiment, **options)) == bits(quick)


def test_most_interim_analyses_are_skipped():
    with mock.patch.object(stopping, "check_tolerance", wraps=stopping.check_tolerance) as judge:
        result = distsim.run(lambda rng: rng.exponential(), rtol=0.01, seed=1, workers=1)
    assert result.n > 30_000 and judge.call_count < 45  # of 150, and the trace needs 22


@pytest.mark.parametrize("options", [{"n": 3000}, {"n": 96}, {"rtol": 0.05}])
def test_a_postponed_trace_is_the_one_that_would_be_stored(options, tmp_path, monkeypatch):
    def figures(result):
        return [{**row, "run_id": None} for row in result._rows("trace")]

    def model(rng):
        return {"x": rng.exponential() if rng.random() < 0.9 else np.nan, "y": rng.random()}

    options = options | {"seed": 1, "on_error": "skip", "workers": 1}
    postponed = distsim.run(model, **options)
    assert b"SampleMeans" not in pickle.dumps(postponed)
    monkeypatch.setattr(scheduler, "_MAX_POSTPONED_VALUES", 0)
    distsim.run(model, out=tmp_path, **options)
    assert figures(postponed) == figures(distsim.load(tmp_path)) != []

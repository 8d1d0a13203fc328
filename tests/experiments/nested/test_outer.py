import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter
from support import warned

import distsim
from distsim import InputError, Nested

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import arviz

RNG = np.random.default_rng(0)
MU, THETA = RNG.normal(size=(4, 50)), RNG.normal(size=(4, 50, 3))
POSTERIOR = xr.Dataset({"mu": (("chain", "draw"), MU), "theta": (("chain", "draw", "school"), THETA)})


def groups(**datasets):
    """ArviZ's own object, which from its version 1 is xarray's tree."""
    return (
        arviz.InferenceData(**datasets)
        if arviz.__version__.startswith("0.")
        else xr.DataTree.from_dict(datasets)
    )


def inner(rng, t, mu, theta):
    assert isinstance(mu, float) and theta.shape == (3,)
    return mu * theta[2] + rng.normal() / t**0.5


def level(rng, t, mu):
    return np.mean(mu) + rng.normal() / t**0.5


def run(outer, model=inner, budget=2e4):
    return distsim.run(Nested(model, outer, bias_order=None), budget=budget, seed=1, workers=1)


def saved(tree, path, **options):
    tree.to_netcdf(path, **options)
    return path


@pytest.mark.parametrize(
    "form",
    [
        lambda path: POSTERIOR,
        lambda path: POSTERIOR.transpose("school", "draw", "chain"),
        lambda path: POSTERIOR.stack(sample=("chain", "draw")),
        lambda path: dict(POSTERIOR.data_vars),
        lambda path: POSTERIOR.assign(sigma=("school", [1, 2, 3])),
        lambda path: xr.DataTree.from_dict({"posterior": POSTERIOR, "prior": POSTERIOR + 1}),
        lambda path: groups(prior=POSTERIOR + 1, posterior=POSTERIOR),
        lambda path: saved(groups(prior=POSTERIOR + 1, posterior=POSTERIOR), str(path)),
        lambda path: saved(POSTERIOR, path, engine="scipy"),
    ],
)
def test_every_form_equals_the_chains_end_to_end(form, tmp_path):
    stacked = run({"mu": MU.ravel(), "theta": THETA.reshape(-1, 3)})
    assert run(form(tmp_path / "fit.nc")).estimate == stacked.estimate


def test_plain_arrays_that_look_like_chains_get_a_warning():
    assert warned(run({"mu": RNG.normal(size=(4, 500))}, level), "If those are 4 chains")


def test_mistakes(tmp_path):
    (tmp_path / "cut.nc").write_bytes(b"\x89HDF\r\n")
    with pytest.raises(InputError, match="cannot be read as netCDF"):
        run(tmp_path / "cut.nc")
    with pytest.raises(InputError, match="no group 'posterior'"):
        run(groups(prior=POSTERIOR))
    with pytest.raises(InputError, match="dimension 'draw'"):
        run(POSTERIOR.rename(draw="step"))


@pytest.mark.slow
@pytest.mark.parametrize("phi", [0, 0.9])
def test_the_error_of_the_draws_agrees_with_arviz(phi):
    chains = lfilter([1], [1, -phi], np.random.default_rng(1).normal(size=(4, 3000)))[:, 500:]
    posterior = xr.Dataset({"mu": (("chain", "draw"), chains)})
    found = run(posterior, level, budget=1e6)
    assert found.details["draws_stderr"] == pytest.approx(float(arviz.mcse(posterior)["mu"]), rel=0.2)
    assert "only more draws can reduce" in repr(found) and not found.warnings
    assert ("independent ones" in repr(found)) == (phi > 0)
    shuffled = posterior.to_dataframe().reset_index().sample(frac=1, random_state=1)
    for other in (
        posterior.to_dataframe(["draw", "chain"]),
        posterior.stack(sample=("draw", "chain")),
        shuffled,
    ):
        again = run(other, level, 1e6).details["draws_stderr"]
        assert again == pytest.approx(found.details["draws_stderr"], rel=0.2)


@pytest.mark.parametrize(
    "shift", [np.full(200, 100.0), xr.DataArray(100.0), xr.DataArray([99, 101, 98, 102], dims="chain")]
)
def test_an_input_that_has_no_draws_is_passed_too(shift):
    found = run({"mu": POSTERIOR["mu"], "shift": shift}, lambda rng, t, mu, shift=0: mu + shift)
    assert found.estimate.value == pytest.approx(100 + MU.mean(), abs=0.05)


def test_it_is_not_printed_when_it_is_small_and_a_sorted_table_is_no_chain():
    draws = np.sort(RNG.normal(size=200_000))
    found = run(pd.DataFrame({"mu": draws}), level, budget=2000)
    assert found.details["draws_stderr"] < 0.005 and "draws" not in repr(found)


def test_an_input_may_have_any_name_that_the_inner_run_can_take():
    def run(name):
        experiment = distsim.Nested(lambda rng, t, **inputs: inputs[name], {name: stats.norm()}, m=20, t=1)
        return distsim.run(experiment, seed=1, workers=1).estimate

    assert run("") == run("z")

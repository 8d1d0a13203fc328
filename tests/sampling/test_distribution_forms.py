"""SciPy's distributions in the forms that are easy to get wrong."""

import numpy as np
import pytest
from scipy import stats

from distsim import InputError
from distsim.sampling.distributions import FunctionOfUniforms, UnivariateInput

UNIFORMS = np.linspace(0.01, 0.99, 25)


def draws(distribution):
    return UnivariateInput("dose", distribution, "inputs").at(UNIFORMS[:, None])["dose"]


@pytest.mark.parametrize(
    "distribution",
    [
        stats.binom(6, 0.3, 0.25),
        stats.hypergeom(20, 7, 12, -1.5),
        stats.rv_discrete(values=([1, 4], [0.3, 0.7]))(0.5),
        stats.geom(1e-20),
    ],
)
def test_discrete_values_that_no_integer_holds_are_kept(distribution):
    assert draws(distribution).tolist() == distribution.ppf(UNIFORMS).tolist()


@pytest.mark.parametrize(
    "distribution", [stats.binom(6, 0.3), stats.binom(6, 0.3, 2), stats.nbinom(2.5, p=0.3)]
)
def test_a_whole_shift_or_a_fractional_shape_still_gives_integers(distribution):
    assert draws(distribution).dtype == np.int64


@pytest.mark.parametrize("name", ["Uniform", "Binomial", "Mixture", "rv_histogram"])
def test_a_class_must_be_called(name):
    if not hasattr(stats, name):
        pytest.skip("this SciPy lacks the class")
    with pytest.raises(InputError, match=r"inputs\['dose'\] is a class.* Call it"):
        draws(getattr(stats, name))


def test_parameters_that_are_text_are_named():
    with pytest.raises(InputError, match=r"'dose'.* Check its parameters"):
        draws(stats.norm("3"))


@pytest.mark.parametrize("axis", [None, 1])
def test_a_function_of_uniforms_must_treat_each_row_alone(axis):
    def shares(u):
        return {"share": u / u.sum(axis=axis, keepdims=True)}

    notes = FunctionOfUniforms(shares, 3, "outer").notes
    assert ["'share'" in note and "axis=1" in note for note in notes] == ([] if axis else [True])

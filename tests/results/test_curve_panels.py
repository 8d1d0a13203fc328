import pandas as pd
import pytest

import distsim


@pytest.mark.parametrize("name", ["waiting", "in_queue"])
def test_a_curve_and_its_quantiles_have_the_name_of_its_index_on_their_axis(name):
    def model(rng):
        return {name: pd.Series(rng.random(5), index=pd.Index(range(10, 15), name="hour"))}

    result = distsim.run(distsim.Replications(model, quantiles={name: [0.5]}), n=50, seed=1, workers=1)
    figure = result.plot([name, f"{name}_q0.5"])
    assert len(figure.axes) == 3 and {axes.get_xlabel() for axes in figure.axes} == {"hour"}

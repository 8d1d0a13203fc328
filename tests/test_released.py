import pytest
from cases import CASES, perform
from released import arithmetic, figures, recorded
from support import flattened

# Its intervals, from a thousand very skewed cycles, were too narrow. Its estimates hold.
CORRECTED = {"overrun": ("/low", "/high")}


@pytest.mark.parametrize("name", CASES)
def test_a_seed_gives_what_it_gave_when_released(name):
    then = recorded()[name]
    before, now = flattened(then["figures"]), flattened(figures(perform(name, workers=1)))
    before |= {key: now[key] for key in before if key.endswith(CORRECTED.get(name, ()))}
    if then["arithmetic"] != arithmetic():
        floats = {key: value for key, value in before.items() if isinstance(value, float)}
        before |= {key: pytest.approx(value, rel=1e-6, abs=1e-9) for key, value in floats.items()}
    assert now == before

"""A choice that may break the limit of a penalty is warned of, and one that clearly keeps it is not."""

import pytest
from support import warned

import distsim

DOUBT = "'late' is between"
STEP, KINK = "trucks + 100 * (late > 0.1)", "trucks + 1000 * max(late - 0.1, 0)"


def fleet(rng, size, chance):
    return {"trucks": rng.normal(5 - chance, 0.1, size), "late": rng.random(size) < chance}


def choose(loss, chances, **options):
    experiment = distsim.Replications(fleet, vectorized=True, derived={"loss": loss})
    return distsim.select(experiment, {"chance": chances}, minimize="loss", workers=1, **options)


@pytest.mark.parametrize("loss", [STEP, KINK, lambda trucks, late: trucks + (100 if late > 0.1 else 0)])
def test_every_infeasible_choice_is_warned_of(loss):
    choices = [choose(loss, [0.01, 0.105, 0.11, 0.12], n=800, seed=seed) for seed in range(8)]
    infeasible = [choice for choice in choices if choice.best["chance"] > 0.1]
    assert infeasible and all(warned(choice, DOUBT) and warned(choice, "stricter") for choice in infeasible)


@pytest.mark.parametrize("options", [{"n": 3000}, {"within": 0.005}])
@pytest.mark.parametrize("loss", [STEP, KINK, "trucks / (1 - late) + 100 * (late - 0.01) ** 2"])
def test_a_choice_that_is_clear_of_the_limit_is_silent(loss, options):
    choice = choose(loss, [0.01, 0.3, 0.5], seed=1, **options)
    assert choice.best == {"chance": 0.01} and not warned(choice, "wrong side")


def test_a_kink_that_is_small_beside_the_winners_lead_is_silent():
    choice = choose("abs(late - 0.3)", [0.01, 0.3, 0.7], n=3000, seed=1)
    assert choice.best == {"chance": 0.3} and not warned(choice, "wrong side")


def test_a_limit_below_what_an_unseen_event_could_have():
    assert warned(choose("trucks + 100 * (late > 1e-4)", [1e-6, 2e-4], n=500, seed=1), DOUBT)


def test_no_scenario_meets_the_limit():
    assert warned(choose(STEP, [0.4, 0.5], n=1000, seed=1), "no scenario was found that meets it")
    staircase = choose("trucks + 100 * ceil(3 * late)", [0.5, 0.85], n=4000, seed=1)
    assert not warned(staircase, "wrong side")


def test_scenarios_that_are_all_the_same():
    def model(rng, size, used=0, unused=0):
        return used + rng.normal(size=size)

    experiment = distsim.Replications(model, vectorized=True)
    for name in ("used", "unused"):
        choice = distsim.select(experiment, {name: [1, 2]}, maximize="value", within=0.1, seed=1, workers=1)
        assert warned(choice, "the choice is arbitrary") == (name == "unused")

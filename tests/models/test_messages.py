import logging
import warnings

import pytest
from support import ON_PROCESSES

import distsim

PLACES = pytest.mark.parametrize(
    "where", [{"workers": 1}, {}, ON_PROCESSES], ids=["inline", "thread", "processes"]
)


def fit(rng):
    x = rng.random()
    warnings.warn(f"did not converge: {x}", stacklevel=1)
    logging.getLogger("fit").error("%d patients left", 100 * x)
    logging.getLogger("fit").info("fitted")
    logging.getLogger("fit").debug("unwanted")
    return x


def check(where, caplog):
    caplog.set_level(logging.INFO, "fit")
    with pytest.warns(UserWarning) as caught:
        found = distsim.run(fit, n=20, seed=1, **where)
    first = distsim.replay(lambda rng: rng.random(), 1, 0)["value"]
    assert len(caught) == 1 and found.warnings == [
        f"The model gave a UserWarning 20 times: did not converge: {first}",
        f"The model logged at level ERROR 20 times: {int(100 * first)} patients left",
    ]
    return [record.getMessage().lstrip("0123456789 ") for record in caplog.records if record.name == "fit"]


@PLACES
def test_each_is_told_once_with_its_count(where, caplog):
    logged = check(where, caplog)
    if where == ON_PROCESSES:
        assert logged == ["patients left (20 times)", "fitted (20 times)"]
    else:  # in this process, the handlers get every record
        assert logged[:40] == ["patients left", "fitted"] * 20


@pytest.mark.slow
def test_from_ray_too(caplog):
    assert check({"address": "local"}, caplog) == ["patients left (20 times)", "fitted (20 times)"]


@PLACES
def test_the_users_filters_hold(where):
    with warnings.catch_warnings(action="ignore"):
        assert len(distsim.run(fit, n=5, **where).warnings) == 1
    with warnings.catch_warnings(action="error"), pytest.raises(distsim.ModelError, match="converge"):
        distsim.run(fit, n=5, **where)


def test_a_record_keeps_its_own_fields(caplog):
    def day(rng):
        logging.getLogger("ward").warning("full", extra={"ward": "acute"})
        return rng.random()

    distsim.run(day, n=5, **ON_PROCESSES)
    assert [(record.ward, record.getMessage()) for record in caplog.records] == [("acute", "full (5 times)")]


def test_the_hooks_are_taken_out_again():
    def hooks():
        return (
            warnings.showwarning,
            list(warnings.filters),
            logging.getLogRecordFactory(),
            logging.Handler.filter,
        )

    before = hooks()
    distsim.run(lambda rng: rng.random(), n=5)
    assert hooks() == before


def test_endless_kinds_are_bounded():
    def varied(rng):
        logging.getLogger("varied").warning("".join(rng.choice(list("ghijklmn"), 12)))
        return rng.random()

    found = distsim.run(varied, n=1000, seed=1)
    assert len(found.warnings) == 11 and "990 more" in found.warnings[-1]

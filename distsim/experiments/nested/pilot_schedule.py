"""When the run chooses its own split: each stage's share of the budget, and which stages are pilots.

A pilot is replicated, so that it measures the inner noise. It counts in the estimate like any other stage.
A plain budget goes to two pilots and one main stage. With a tolerance, ``seconds`` or ``n``, the stages grow.
They are the same whatever the tolerance, so that a tighter one can go on from a looser one.
"""

from collections.abc import Iterator

from distsim.engine.rule import Rule
from distsim.engine.stages.evidence import Finished
from distsim.errors import InputError
from distsim.experiments.nested.design import Design
from distsim.experiments.nested.planner import Allowance, Planner
from distsim.experiments.nested.stage_estimate import StageEstimate
from distsim.stats.growth import Growth

WORTH_A_STAGE = 0.05  # of the budget; what is left below this would narrow the interval by 2.5% at most

_PILOT_SHARES = (1 / 256, 1 / 16)  # each is 16 times the last, so the planner never extrapolates further
_LARGEST_PILOT = 1 / 4  # for a budget so small that the usual shares buy no pilot
_ENOUGH_PILOT = 1 / 32  # after one this large, a second would teach little

# Stages grow fast while little is at stake, and then so as to overshoot a stop by little. The first buys the
# first pilot's 32 points, twice, with efforts that show a bias.
_GROWTH = Growth(0.6, first=4096, opening_stages=3, opening_factor=3, last_stretch=1.3)
_PILOT_EVERY = 4  # stages, to keep the error model up to date with the efforts


def next_design(planner: Planner, finished: Finished[StageEstimate], rule: Rule) -> Design | None:
    left = rule.whole_budget_left(finished.cost)
    if finished.stages and left < WORTH_A_STAGE * (rule.budget or 0):
        return None
    for allowance in _allowances(finished, rule, left, planner.method.debias):
        if design := planner.best(allowance):
            return design
    if finished.stages:
        return None
    raise InputError(
        f"The budget of {rule.budget:g} is too small for rule={planner.method.point_rule!r} to choose "
        "its own split. Raise it to 1,000 or more, or give m and t."
    )


def is_growing(rule: Rule) -> bool:
    """Whether the run may end before its budget does, so that it must have an estimate at every size."""
    return rule.budget is None or rule.sequential or bool(rule.seconds or rule.n)


def _allowances(
    finished: Finished[StageEstimate], rule: Rule, left: float, debias: bool
) -> Iterator[Allowance]:
    """In order of preference: a rule may need more than the first offers. The last is all that is left."""
    if is_growing(rule) or rule.budget is None:
        yield from _growing(finished, left)
    else:
        yield from _pilots(finished, rule.budget, debias)
    yield Allowance(int(left), finished.cost + left, is_pilot=False)


def _pilots(finished: Finished[StageEstimate], budget: float, debias: bool) -> Iterator[Allowance]:
    done = finished.stages
    if done >= len(_PILOT_SHARES) or any(stage.cost >= _ENOUGH_PILOT * budget for stage in finished.results):
        return
    for share in (*_PILOT_SHARES[done:], _LARGEST_PILOT):
        # A later pilot that extrapolates is planned as if it were the whole run.
        horizon = budget * share if done and debias else budget
        yield Allowance(int(share * budget), horizon, is_pilot=True)


def _growing(finished: Finished[StageEstimate], left: float) -> Iterator[Allowance]:
    is_pilot = finished.stages < _GROWTH.opening_stages or finished.stages % _PILOT_EVERY == 0
    budget = int(_GROWTH.next_budget(finished.cost, left, finished.stages))
    while budget < left:
        yield Allowance(budget, finished.cost + budget, is_pilot)
        budget *= 2

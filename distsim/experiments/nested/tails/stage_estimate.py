"""What one stage of ladders found."""

from collections.abc import Sequence
from typing import NamedTuple

from distsim.engine.stages.evidence import Sample
from distsim.experiments.nested.catalogue import Catalogue, Edge
from distsim.experiments.nested.design import Design
from distsim.experiments.nested.tails import columns, drifts, profiles
from distsim.experiments.nested.tails.drifts import Drift
from distsim.experiments.nested.tails.estimates import Estimates, Tail
from distsim.experiments.nested.tails.ladder import Ladder, Orders
from distsim.experiments.nested.tails.measures import Measures, finished_groups
from distsim.experiments.nested.tails.profiles import Profile
from distsim.sampling.distributions import InputDistribution

_FEWEST_GROUPS = 4  # fewer give a Student interval too wide to be of use


class TailEstimate(NamedTuple):
    design: Design  # with the randomisations that were finished
    n: int
    cost: float
    retried: int  # points with a run that failed and was made again
    cut_short: int  # those whose run kept failing
    tails: tuple[Tail, ...]  # as the catalogue lists them
    profiles: tuple[Profile, ...]  # by boundary
    drifts: tuple[Drift, ...]  # likewise, if it was a survey

    @property
    def ladder(self) -> Ladder:
        assert self.design.ladder is not None
        return self.design.ladder


def of(
    sample: Sample[Design], listed: Catalogue, outer: InputDistribution, orders: Orders
) -> TailEstimate | None:
    """None if too few randomisations are finished."""
    if (groups := len(finished_groups(sample))) < _FEWEST_GROUPS:
        return None
    measures = Measures(sample, listed)
    found, learnt = _by_boundary(Estimates(measures, orders.at_boundary, outer.squared_masses), listed)
    surveyed = range(len(listed.boundaries) * measures.ladder.is_survey)
    cost, retried, cut_short = (round(measures.mean[column] * measures.n) for column in columns.POINT)
    return TailEstimate(
        sample.setting._replace(groups=groups),
        measures.n,
        cost,
        retried,
        cut_short,
        tuple(found[name] for name in listed.tails),
        tuple(learnt),
        tuple(drifts.of(measures, k, orders) for k in surveyed),
    )


def _by_boundary(estimates: Estimates, listed: Catalogue) -> tuple[dict[str | None, Tail], list[Profile]]:
    measures, found, learnt = estimates.measures, dict[str | None, Tail](), []
    for (name, step), own in zip(listed.steps.items(), measures.places.steps, strict=True):
        edges = [k for k, one in enumerate(listed.boundaries) if isinstance(one, Edge) and one.name == name]
        found[name] = estimates.of_step(own, edges, step.height)
    for k, one in enumerate(listed.boundaries):
        if isinstance(one, Edge):
            learnt.append(
                profiles.of_edge(measures, k, found[one.name].clear_bias / listed.steps[one.name].height)
            )
        else:
            made = estimates.of_level(k, one)
            found |= {one.quantile: made.quantile, one.shortfall: made.shortfall}
            learnt.append(profiles.of_level(measures, k, one, made))
    return found, learnt


def latest_survey(stages: Sequence[TailEstimate]) -> TailEstimate:
    return next(stage for stage in reversed(stages) if stage.ladder.is_survey)


def credible(stages: Sequence[TailEstimate]) -> Sequence[TailEstimate]:
    """Those from the latest survey on, if that found a bias which the ladders before it did not allow for."""
    for k in reversed(range(len(stages))):
        least = max((drift.first_effort for drift in stages[k].drifts if drift.is_seen), default=0)
        if least and any(
            one.ladder.is_pooled or 2 * one.ladder.first < least for one in stages[:k] if not one.drifts
        ):
            return stages[k:]
    return stages

"""A leg of a search: set the recursion up, run it, and say what went wrong if it stopped early."""

from dataclasses import replace

import numpy as np

from distsim.engine.chains.sampler import Arrival, ChainSampler, Leg
from distsim.engine.schema import ARRAY, Schema, record
from distsim.errors import Failure, InputError
from distsim.experiments.search import iterate, sums
from distsim.experiments.search.iterate import Chain, Recursion, Scratch, Vector
from distsim.experiments.search.options import Search
from distsim.experiments.shared import probes
from distsim.models import guard as guards
from distsim.models.function_model import FunctionModel
from distsim.models.guard import Guard
from distsim.models.model import FAULTS
from distsim.sampling.streams import Streams
from distsim.stats import Array

DIVERGENCE_CURE = (
    "Lower the gain, set bounds, or check the sign: the recursion steps against the gradient, to a minimum."
)
_FAR = 100  # times the start's own size: a model that fails so far away is not the one to blame


class SearchSampler(ChainSampler[Chain]):
    def __init__(self, model: FunctionModel, search: Search, chains: int) -> None:
        super().__init__(model, chains)
        self.search = search

    def first_state(self) -> Chain:
        d = len(self.search.start)
        return Chain(self.search.start, np.zeros(2 * d), np.zeros(sums.SLOTS * sums.offsets(d).size))

    def schema(self) -> Schema[Chain]:
        return record("search chain", Chain, theta=ARRAY, totals=ARRAY, sums=ARRAY)

    def __call__(self, work: Leg[Chain], guard: Guard) -> Arrival[Chain]:
        search, d = self.search, len(self.search.start)
        vector = self._vector
        chain, done = Chain(*map(vector, work.state)), np.array([work.start])
        point, out = (
            np.zeros(1 if search.is_scalar else (1, d)),
            np.zeros((1 if search.takes_differences else d, 1)),
        )
        scratch = Scratch(point.reshape(d), out, vector(np.zeros(3 * d)))
        path = np.zeros((work.stop - work.start if work.keep else 0, d))
        probed = vector(probes.between(work.start, work.stop))
        arguments = (done, work.stop, self._recursion(work.chain), chain, scratch, probed, path)
        failure = None
        with self.model.watching() as notes:
            try:
                status = self.model.loop(iterate.iterate, Streams(work.seed), point, guard, *arguments)
            except InputError as error:
                return Arrival(None, notes, problem=str(error))
            except FAULTS as error:
                status, failure = iterate.NOT_FINITE, guards.failure(0, error)
        if status == iterate.MISSHAPEN:
            label = self.model.signature.label
            return Arrival(None, notes, problem=f"{label} must return {len(out)} number(s) from every call.")
        if status != iterate.FINE:
            index = int(done[0]) * self.chains + work.chain
            return Arrival(None, notes, failure=self._failure(index, status, failure, point))
        kept = self.observations(work, dict(zip(search.names, path.T, strict=True))) if work.keep else None
        return Arrival(Chain(*map(np.array, chain)), notes, kept)

    def _vector(self, values: Array) -> Vector:
        """A copy, which the recursion may write to."""
        return np.array(values) if self.compiled else values.tolist()

    def _recursion(self, chain: int) -> Recursion:
        search, vector = self.search, self._vector
        return Recursion(
            gain=vector(search.gain),
            width=vector(search.width),
            low=vector(search.low),
            high=vector(search.high),
            takes_differences=search.takes_differences,
            step_power=search.step_power,
            chain=chain,
            chains=self.chains,
            offsets=sums.offsets(len(search.start)),
        )

    def _failure(self, index: int, status: int, raised: Failure | None, point: Array) -> Failure:
        what = "it returned NaN or infinity" if status == iterate.NOT_FINITE else "the step was too large"
        failure, start = raised or Failure(index, what), self.search.start
        why = f"{failure.error} at theta={point[0].tolist()}"
        if status == iterate.DIVERGED or not (np.abs(point - start) <= _FAR * (1 + np.abs(start))).all():
            why = f"the iterate diverged: {why}. {DIVERGENCE_CURE}"
        return replace(failure, index=index, error=why)

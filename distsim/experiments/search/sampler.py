"""The sampler of a stochastic approximation advances one chain by some iterations, on a worker.

It sets up the buffers for ``recursion``, runs that, and turns a bad status into a message for the user.
"""

from dataclasses import replace

import numpy as np

from distsim.engine.chains.sampler import ChainSampler, ChainSegment, SegmentResult
from distsim.engine.schema import ARRAY, Schema, record
from distsim.errors import Failure, InputError
from distsim.experiments.search import recursion, sums
from distsim.experiments.search.options import SearchOptions
from distsim.experiments.search.recursion import RecursionScratch, RecursionSettings, SearchChain, Vector
from distsim.experiments.shared import probes
from distsim.experiments.shared.arguments import theta_warnings
from distsim.models import guard as guards
from distsim.models.function_model import FunctionModel
from distsim.models.guard import Guard
from distsim.models.model import CALL_EXCEPTIONS
from distsim.sampling.streams import Streams
from distsim.stats import Array

DIVERGENCE_ADVICE = (
    "Lower the gain, set bounds, or check the sign: the recursion steps against the gradient, to a minimum."
)
# If the model fails further from the start than this times 1 + |start|, the message blames the recursion.
_DIVERGED_DISTANCE = 100


class SearchSampler(ChainSampler[SearchChain]):
    """The sampler that runs the Robbins-Monro or Kiefer-Wolfowitz recursion."""

    def __init__(self, model: FunctionModel, options: SearchOptions, chains: int) -> None:
        super().__init__(model, chains)
        self.options = options
        self.records_each_call = not self.compiled  # an iteration may need many
        self.offsets, self.slot_size = sums.slot_layout(len(options.start))

    def first_state(self) -> SearchChain:
        d = len(self.options.start)
        return SearchChain(self.options.start, np.zeros(2 * d), np.zeros(sums.SLOTS * self.slot_size))

    def notes(self) -> tuple[str, ...]:
        return tuple(theta_warnings(self.model, self.options.start, "start"))

    def schema(self) -> Schema[SearchChain]:
        return record("search chain", SearchChain, theta=ARRAY, totals=ARRAY, sums=ARRAY)

    def advance(self, work: ChainSegment[SearchChain], guard: Guard) -> SegmentResult[SearchChain]:
        """Make the iterations of one chain segment, and return the chain's new state or what went wrong."""
        options = self.options
        d = len(options.start)
        chain = SearchChain(*map(self._copy_as_vector, work.state))
        done = np.array([work.start])
        # The model is passed point[0], which is a number or an array of d.
        point = np.zeros(1 if options.is_scalar else (1, d))
        outputs = 1 if options.takes_differences else d
        z = self._copy_as_vector(np.zeros(3 * d))
        scratch = RecursionScratch(point.reshape(d), np.zeros((outputs, 1)), z)
        path = np.zeros((work.stop - work.start if work.keep else 0, d))
        probe_iterations = self._copy_as_vector(probes.between(work.start, work.stop))
        arguments = (done, work.stop, self._settings(work.chain), chain, scratch, probe_iterations, path)

        raised = None
        with self.model.collecting_warnings() as notes:
            try:
                streams = Streams(work.seed)
                status = self.model.run_loop(recursion.run_iterations, streams, point, guard, *arguments)
            except InputError as error:
                return SegmentResult(None, notes, input_error=str(error))
            except CALL_EXCEPTIONS as error:
                status, raised = recursion.NOT_FINITE, guards.record_failure(0, error)
        if status == recursion.WRONG_SHAPE:
            message = f"{self.model.signature.label} must return {outputs} number(s) from every call."
            return SegmentResult(None, notes, input_error=message)
        if status != recursion.SUCCESS:
            index = int(done[0]) * self.chains + work.chain
            return SegmentResult(None, notes, failure=self._describe_failure(index, status, raised, point))
        iterates = dict(zip(options.names, path.T, strict=True))
        observations = self.observations(work, iterates) if work.keep else None
        return SegmentResult(SearchChain(*map(np.array, chain)), notes, observations)

    def _copy_as_vector(self, values: Vector) -> Vector:
        """Return a copy that the recursion may write to: an array if it is compiled, and otherwise a list."""
        array = np.array(values)
        return array if self.compiled else array.tolist()

    def _settings(self, chain_index: int) -> RecursionSettings:
        """Return the options in the form that the recursion takes."""
        options = self.options
        return RecursionSettings(
            gain=self._copy_as_vector(options.gain),
            width=self._copy_as_vector(options.width),
            low=self._copy_as_vector(options.low),
            high=self._copy_as_vector(options.high),
            takes_differences=options.takes_differences,
            step_power=options.step_power,
            chain_index=chain_index,
            chains=self.chains,
            offsets=self.offsets,
        )

    def _describe_failure(self, index: int, status: int, raised: Failure | None, point: Array) -> Failure:
        """Return the failure of an iteration, which names theta. ``raised`` is the model's error, if any."""
        cause = "it returned NaN or infinity" if status == recursion.NOT_FINITE else "the step was too large"
        failure = raised or Failure(index, cause)
        message = f"{failure.error} at theta={point[0].tolist()}"
        start = self.options.start
        max_distance = _DIVERGED_DISTANCE * (1 + np.abs(start))
        if status == recursion.DIVERGED or not (np.abs(point - start) <= max_distance).all():
            message = f"the iterate diverged: {message}. {DIVERGENCE_ADVICE}"
        return replace(failure, index=index, error=message)

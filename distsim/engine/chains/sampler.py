"""The sampler of an experiment of chains advances one chain from one step to a later one, on a worker."""

from abc import abstractmethod
from functools import partial
from math import ceil
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from distsim.engine.chains.user_state import UnstorableStateError
from distsim.engine.runner import with_index
from distsim.engine.schema import Schema
from distsim.engine.tasks import BaseSampler
from distsim.errors import Failure, InputError
from distsim.models.call_records import CallRecord, key_of
from distsim.models.function_model import FunctionModel
from distsim.models.guard import Guard, thread_state
from distsim.stats import Columns

ChainState = TypeVar("ChainState")  # all that one chain carries from step to step, with its summary so far
POSITION_COLUMNS = ("index", "chain", "step")  # the columns of the observations that are not outputs


class ChainSegment(NamedTuple, Generic[ChainState]):
    """The work of one task: the steps of one chain from ``start`` up to, but not including, ``stop``."""

    seed: int
    chain: int  # the chain's number, from 0
    start: int
    stop: int
    state: ChainState  # after `start` steps
    keep: bool = False  # whether to return the observation of each step


class SegmentResult(NamedTuple, Generic[ChainState]):
    """The result of one chain segment."""

    state: ChainState | None  # at the end of the segment; None after a failure or bad input
    notes: set[str]  # warnings for the user
    observations: Columns | None = None  # the observation of each step, if the segment asked for them
    failure: Failure | None = None  # the call of the model that failed
    input_error: str | None = None  # the message of an InputError that the runner is to raise


class ChainSampler(BaseSampler[ChainSegment[ChainState], SegmentResult[ChainState]]):
    """The base of the samplers of chains. Calling one with a chain segment runs its steps."""

    def __init__(self, model: FunctionModel, chains: int) -> None:
        super().__init__(model)
        self.model = model
        self.chains = chains
        self.records_each_call = False  # whether `advance` has its calls recorded one by one

    def __call__(self, work: ChainSegment[ChainState], guard: Guard) -> SegmentResult[ChainState]:
        """Run a segment's steps. By default, a single indivisible block is recorded as one call."""
        recorder = thread_state.recorder
        if not recorder:
            return self.advance(work, guard)
        compute = partial(self.advance, work, guard)
        block_steps = self.pause_points(work.start)[1] - work.start
        is_one_block = work.stop - work.start <= block_steps
        if self.records_each_call and (is_one_block or recorder.uses_records):
            return compute()
        if not is_one_block:
            return recorder.time_calls(ceil((work.stop - work.start) / block_steps), compute)
        key = key_of(work.seed, work.chain, work.start, work.stop)
        return recorder.call(key, compute, self._to_record, self._from_record)

    def _to_record(self, result: SegmentResult[ChainState]) -> CallRecord | None:
        """Return the record of a segment, or None if it has failed or its state cannot be stored."""
        if result.state is None:
            return None
        schema = self.schema()
        try:
            details = {"state": schema.encode(result.state), "notes": sorted(result.notes)}
            schema.decode(details["state"])  # this fails if the state's classes cannot be found again
        except (UnstorableStateError, RecursionError, InputError):
            return None
        columns = result.observations or {}
        details["positions"] = {name: columns[name] for name in POSITION_COLUMNS if name in columns}
        names = tuple(name for name in columns if name not in POSITION_COLUMNS)
        return CallRecord(names, np.array([columns[name] for name in names]), details)

    def _from_record(self, record: CallRecord) -> SegmentResult[ChainState]:
        details = record.details
        columns = details["positions"] | dict(zip(record.names or (), record.data, strict=True))
        return SegmentResult(self.schema().decode(details["state"]), set(details["notes"]), columns or None)

    @abstractmethod
    def advance(self, work: ChainSegment[ChainState], guard: Guard) -> SegmentResult[ChainState]:
        """Make the steps of one segment, and return the chain's new state or what went wrong."""

    @abstractmethod
    def first_state(self) -> ChainState:
        """Return the state in which every chain starts."""

    @abstractmethod
    def schema(self) -> Schema[ChainState]:
        """Return the schema by which a checkpoint stores one chain's state."""

    def pause_points(self, position: int) -> tuple[int, int]:
        """Return the nearest positions where a chain can pause: one at or before this one, and one after it.

        The steps between the two are an indivisible block, such as those of one call of the model.
        """
        return position, position + 1

    def notes(self) -> tuple[str, ...]:
        """Return the warnings that are known before any step."""
        return ()

    def observations(self, segment: ChainSegment[ChainState], values: Columns) -> Columns:
        """Return a segment's outputs with their position columns, as observations to keep.

        The position columns are "index", "chain" and "step", and index i is step i // chains of chain
        i % chains. An output that has one of those names, before any underscores, gains an underscore.
        """
        steps = np.arange(segment.start, segment.stop)
        position = {"chain": np.full(len(steps), segment.chain), "step": steps}
        outputs = {
            f"{name}_" if name.rstrip("_") in position else name: column for name, column in values.items()
        }
        return with_index(steps * self.chains + segment.chain, position | outputs)

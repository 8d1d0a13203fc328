"""Call a function that makes many replications at once, as ``model(rng, size, **params)``.

The replications of one call are a *block*. They share one random stream, so their values depend on where the
block starts and ends. For results that do not depend on how the work is divided into tasks, the blocks are
fixed by the indices alone: 0 to 63, 64 to 127, 128 to 255, and so on, doubling up to a largest size.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import cast

import numpy as np

from distsim.errors import InputError
from distsim.models import guard, outputs, shared_draws
from distsim.models.calls import Calls
from distsim.models.function_model import FunctionModel, NamedColumns
from distsim.models.guard import Guard
from distsim.models.model import CALL_EXCEPTIONS, Model
from distsim.models.outputs import Names, Rows, UnusableOutput
from distsim.models.reader import OutputReader
from distsim.models.shared_draws import DrawWatcher
from distsim.sampling.rng import trials, vectorized_models
from distsim.sampling.rng.plain_models import find_normal_draws
from distsim.sampling.rng.points import SchemePoints
from distsim.sampling.rng.sources import DrawSourceFactory
from distsim.sampling.rng.vectorized_models import BlockSources, DrawPlan
from distsim.sampling.schemes.base import ErrorUnits, SamplingScheme
from distsim.stats import Array
from distsim.stats.powers_of_two import floor_power_of_two

# These sizes are judgements, and changing either changes the results. The first blocks are small, so that a
# short run wastes little. The largest hides the overhead of a call, and its arrays still fit in the cache.
_MIN_BLOCK_SIZE = 64
_MAX_BLOCK_SIZE = 8192

# The source of the draws for each of a block's calls. None stands for the ordinary pseudo-random stream.
_DrawSources = Sequence[DrawSourceFactory | None]


class VectorizedModel(Model):
    """A model that makes a block of replications in each call of ``function``, which may be compiled."""

    vectorized = True

    def __init__(self, function: FunctionModel) -> None:
        self._function = function
        self.signature = function.signature
        self.values = function.values
        self.reader = function.reader
        self.undefined = function.undefined
        self.timed = function.timed
        self.compiled = function.compiled
        self._draw_plan: DrawPlan | None = None  # see _find_draw_plan
        self._notes: set[str] = set()  # warnings for the result

    def __reduce__(self) -> tuple[type["VectorizedModel"], tuple[FunctionModel]]:
        return type(self), (self._function,)

    @property
    def supports_threads(self) -> bool:
        return self._function.supports_threads

    def block_bounds(self, index: int) -> tuple[int, int]:
        power_of_two = floor_power_of_two(max(index, 1))
        size = min(max(power_of_two, _MIN_BLOCK_SIZE), _MAX_BLOCK_SIZE)
        start = index - index % size
        return start, start + size

    def call_spans(self, calls: Calls) -> list[range]:
        count = len(calls.indices)
        ends = [0] if calls.in_fixed_blocks else [0, count]
        while ends[-1] < count:
            _, block_end = self.block_bounds(calls.start + ends[-1])
            ends.append(min(block_end - calls.start, count))
        return [range(*span) for span in pairwise(ends)]

    def in_whole_calls(self, calls: Calls) -> Calls:
        if not (calls.in_fixed_blocks and len(calls.indices)):
            return calls
        start, _ = self.block_bounds(calls.start)
        _, stop = self.block_bounds(calls.start + len(calls.indices) - 1)
        if stop - start == len(calls.indices):
            return calls
        return replace(calls, indices=range(start, stop), start=start)

    def make_calls(self, calls: Calls, limits: Guard) -> Rows:
        evaluate = self._evaluate_in_fixed_blocks if calls.in_fixed_blocks else self._evaluate_as_one_block
        with self._function.collecting_warnings() as notes:
            rows = evaluate(calls, limits)
        rows.notes |= notes | self._notes
        return rows

    def _evaluate_as_one_block(self, calls: Calls, limits: Guard) -> Rows:
        """Make the whole batch in one call, on the stream of its first index."""
        first = int(calls.indices[0])
        rows = self._evaluate_block(calls, range(first, first + len(calls.indices)), first, [None], limits)
        rows.failures = [replace(item, index=item.index - first + calls.start) for item in rows.failures]
        return rows

    def _evaluate_in_fixed_blocks(self, calls: Calls, limits: Guard) -> Rows:
        """Make each block that the batch overlaps in full, and keep the part that the batch asks for."""

        def pieces() -> Iterator[tuple[Rows, int]]:
            for span in self.call_spans(calls):
                first, stop = calls.start + span.start, calls.start + span.stop
                block = range(*self.block_bounds(first))
                draw_sources = self._draw_sources(calls.points, block, limits.timeout)
                rows = self._evaluate_block(calls, block, first, draw_sources, limits)
                rows.data = rows.data[:, : len(span)]
                rows.failures = [failure for failure in rows.failures if failure.index < stop]
                yield rows, len(span)

        return outputs.join_batches(pieces(), calls.names)

    def _evaluate_block(
        self, calls: Calls, block: range, first: int, draw_sources: _DrawSources, limits: Guard
    ) -> Rows:
        """Return a block's rows from index ``first`` on. If a call fails, all those rows fail.

        The model is called once for each source of draws, and the rows of those calls are interleaved.
        """
        start_time = guard.cpu_clock() if self.timed else 0.0
        size = len(block) // len(draw_sources)
        try:
            for index, reason in limits.crashing_indices.items():
                if index in block:
                    raise UnusableOutput(reason)
            results = [
                self._call(calls, block.start + k, size, draw_source, limits.timeout)
                for k, draw_source in enumerate(draw_sources)
            ]
            names, data = _interleave(results)
            rows = Rows(names, data[:, first - block.start :], notes=set(self.reader.notes))
        except InputError as error:
            return Rows(None, np.empty((0, 0)), input_error=str(error))
        except CALL_EXCEPTIONS as error:
            failure = guard.record_failure(first, error)
            if limits.skip:
                failures = [replace(failure, index=index) for index in range(first, block.stop)]
                rows = Rows(None, np.empty((0, len(failures))), failures)
            else:
                rows = Rows(None, np.empty((0, 0)), [failure])
        if self.timed:
            seconds_per_row = (guard.cpu_clock() - start_time) / len(block)
            rows = self._add_cpu_output(rows, slice(None), seconds_per_row)
        return outputs.fail_non_finite(rows, first, limits.skip, self.undefined)

    def _call(
        self, calls: Calls, index: int, size: int, source: DrawSourceFactory | None, timeout: float | None
    ) -> tuple[Names, Array]:
        """Call the model on stream ``index``, and return its outputs' names and an array (outputs, size)."""
        call = partial(self._call_and_read, index=index, size=size, source=source, timeout=timeout)
        if check := shared_draws.take_request():
            can_watch = not (self.compiled or self.signature.seeded or self._function.params.has_generators)
            with suppress(*CALL_EXCEPTIONS):  # the model may need a plain generator, so it is called again
                return check.call_and_check(call, calls, size, can_watch, _MAX_BLOCK_SIZE)
        return call(calls)

    def _call_and_read(
        self,
        calls: Calls,
        index: int,
        size: int,
        source: DrawSourceFactory | None,
        timeout: float | None,
        watcher: DrawWatcher | None = None,
    ) -> tuple[Names, Array]:
        """Make one call, with a ``watcher`` of its draws if one is given, and read what it returns."""
        named = cast(NamedColumns, calls.named)  # a vectorized model is never given a column of tuples

        def call_with_size(other_size: int) -> object:
            """Make an extra call, which shows the reader along which axis the replications lie."""
            cycled = {name: column[np.arange(other_size) % size] for name, column in named.items()}
            return self._function.call_once(calls.streams, index, (other_size,), timeout, named=cycled)

        value = self._function.call_once(calls.streams, index, (size,), timeout, source, named, watcher)
        return self.reader.read_block(value, size, call_with_size)

    # The rest applies under a sampling scheme, such as antithetic pairs or Sobol points.

    def normal_draw_positions(self, scheme: SamplingScheme, timeout: float | None) -> Array:
        requests = vectorized_models.requests_per_replication(self._find_draw_plan(scheme, timeout))
        return find_normal_draws(requests, trials.trial_points(scheme).coordinate_slice(0))

    def _draw_sources(self, points: SchemePoints | None, block: range, timeout: float | None) -> _DrawSources:
        """Return the source of draws for each of the calls that make a block.

        The members of an antithetic pair go to separate calls, so that no model can mix their draws.
        """
        if points is None:
            return [None]
        has_pairs = points.scheme.error_units is ErrorUnits.CONSECUTIVE_RANDOMIZATIONS
        call_count = points.group_size if has_pairs else 1
        plan = self._find_draw_plan(points.scheme, timeout)
        return [BlockSources(points, plan, block[k::call_count]) for k in range(call_count)]

    def _find_draw_plan(self, scheme: SamplingScheme, timeout: float | None) -> DrawPlan:
        """Return the plan that says along which axis of each of the model's draws the replications lie.

        Trial calls find it, once. Quasi-random points are not independent, so they would bias a model that
        mixes the replications of one call. Such a model gets an empty plan, and so only pseudo-random draws.
        """
        if self._draw_plan is None:
            trial = partial(self._trial_call, timeout)
            plan = trials.infer_draw_plan(trial)
            is_point_set = scheme.error_units is ErrorUnits.INTERLEAVED_RANDOMIZATIONS
            if is_point_set and trials.mixes_replications(trial, plan, trials.trial_points(scheme)):
                plan = ()
                self._notes.add(
                    "In a trial call, the draws of some replications changed the outputs of others, as after "
                    f"a reshape, a sort or a mean over the block. So the run used no {scheme.description}. "
                    "Draw each array with `size` as one of its axes, and keep the replications apart along "
                    "it."
                )
            self._draw_plan = plan
        return self._draw_plan

    def _trial_call(self, timeout: float | None, size: int, draw_source: DrawSourceFactory) -> Array | None:
        """Return the outputs of a call that does not count, or None if the model fails for this size."""
        with suppress(*CALL_EXCEPTIONS):
            value = self._function.call_once(trials.TRIAL_STREAMS, 0, (size,), timeout, draw_source)
            # A new reader is used, since the run's own would remember the trial's outputs.
            reader = OutputReader(self._function.outputs, self.undefined)
            return reader.read_block(value, size, lambda other_size: None)[1]
        return None


def _interleave(results: list[tuple[Names, Array]]) -> tuple[Names, Array]:
    """Join the outputs of several calls, taking a replication from each in turn."""
    if len(results) == 1:
        return results[0]
    first_names = results[0][0]
    layers = [
        data if names == first_names else outputs.reorder_outputs(first_names, names, data)
        for names, data in results
    ]
    return first_names, np.stack(layers, axis=-1).reshape(len(first_names), -1)
